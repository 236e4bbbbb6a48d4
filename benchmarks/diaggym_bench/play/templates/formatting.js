// Numbers and elements. Text reaches the page only as text nodes, so a name is never markup.

const $ = (id) => document.getElementById(id);

function element(tag, className, ...children) {
  const made = document.createElement(tag);
  if (className) made.className = className;
  made.append(...children);
  return made;
}

function amount(value) {
  const digits = Math.abs(value) >= 100 ? { maximumFractionDigits: 0 } : { maximumSignificantDigits: 3 };
  return (value + 0).toLocaleString("en-US", digits).replace("-", "−");
}

const signed = (value) => (value > 0 ? "+" : "") + amount(value);
const counted = (count, noun) => `${count.toLocaleString("en-US")} ${noun}${count === 1 ? "" : "s"}`;
const capitalised = (text) => text.charAt(0).toUpperCase() + text.slice(1);
const typeName = (positive) => (positive ? "positive" : "negative");

// Only certainty reads as 0% or 100%.
function percent(probability) {
  if (probability > 0 && probability < 0.001) return "under 0.1%";
  if (probability < 1 && probability > 0.999) return "over 99.9%";
  return `${Number((100 * probability).toFixed(1))}%`;
}

const testName = (setup, test) => setup.testNames?.[test] ?? `Test ${test + 1}`;
const testFacts = (setup, test) => setup.tests[Math.min(test, setup.tests.length - 1)];

function resultsInWords(setup, results) {
  if (!results.length) return "no results";
  if (setup.testNames && results.length <= 6) {
    return results.map(({ test, positive }) => `${testName(setup, test)} ${typeName(positive)}`).join(", ");
  }
  const positives = results.filter((result) => result.positive).length;
  const parts = [[positives, "positive"], [results.length - positives, "negative"]].filter(([count]) => count);
  return `${parts.map((part) => part.join(" ")).join(" and ")} ${results.length === 1 ? "result" : "results"}`;
}
