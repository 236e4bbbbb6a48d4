// Look up what each decision of a finished game lost, and show the score and the mistakes.

const scoring = JSON.parse($("scoring").textContent);

// One entry for each state and action in the log, however often it occurs.
function distinctDecisions(game) {
  const decisions = new Map();
  for (const step of game.steps) {
    if (step.queue === 0) continue;
    const key = `${step.queue} ${step.choice}`;
    if (!decisions.has(key)) decisions.set(key, { ...step, steps: 0, customers: new Set() });
    decisions.get(key).steps++;
    decisions.get(key).customers.add(step.customer);
  }
  return [...decisions.values()].sort((one, other) => one.queue - other.queue);
}

// Testing when it is time to stop, or the reverse, loses at least what the best action of that
// sort does. The rest of the loss is from picking the wrong one of its sort.
function splitLoss(game, decision, losses) {
  const { queue, node, choice, steps } = decision;
  const allowed = game.choices(queue, node);
  const cheapest = (choices) => choices.reduce((best, next) => (losses[next] < losses[best] ? next : best));
  const tests = game.isTest(choice);
  const weight = steps * scoring.unit;
  const loss = weight * losses[choice];
  const least = weight * losses[cheapest(allowed.filter((other) => game.isTest(other) === tests))];
  const kinds = tests
    ? { testing_too_long: least, wrong_test: loss - least }
    : { stopping_too_early: least, wrong_declaration: loss - least };
  return { ...decision, loss, kinds, best: cheapest(allowed) };
}

async function review(game) {
  const losses = new Float64Array(game.tables.action.length);
  const mistakes = [];
  let queue = 0;
  for (const decision of distinctDecisions(game)) {
    while (queue < decision.queue) {
      (await unpack(scoring.increments[queue++])).forEach((increment, choice) => { losses[choice] += increment; });
    }
    if (losses[decision.choice] > 0) mistakes.push(splitLoss(game, decision, losses));
  }
  const loss = total(mistakes.map((mistake) => mistake.loss));
  const score = scoring.headroom === null ? null : 1 - loss / game.declared / scoring.headroom;
  return { score, loss, longestQueue: queue, mistakes: mistakes.sort((one, other) => other.loss - one.loss) };
}

const total = (numbers) => numbers.reduce((sum, number) => sum + number, 0);

function showReview(game, { score, loss, longestQueue, mistakes }) {
  $("score").textContent = score === null ? "none" : score.toFixed(3).replace(/^-(?=0\.000)/, "").replace("-", "−");
  $("score").dataset.value = score ?? "";
  $("ruler").hidden = score === null;
  $("score-needle").style.left = `${100 * Math.max(score, 0)}%`;
  $("meaning").textContent = meaning(game.setup, score, loss);
  $("mistakes").hidden = !mistakes.length;
  $("costliest").replaceChildren(...mistakes.slice(0, scoring.listed).map((mistake) => describeMistake(game, mistake)));

  const byKind = (some) => scoring.kinds.map((kind) => total(some.map((mistake) => mistake.kinds[kind] ?? 0)));
  showBars($("by-kind"), byKind(mistakes).map((amount, index) => [
    [element("i", scoring.kinds[index]), capitalised(scoring.kinds[index].replaceAll("_", " "))],
    scoring.kinds.map((_, other) => (other === index ? amount : 0)),
  ]));
  const width = Math.ceil(longestQueue / scoring.queueRanges);
  const rows = [];
  for (let first = 1; first <= longestQueue; first += width) {
    const last = Math.min(first + width - 1, longestQueue);
    const label = first === last ? counted(first, "customer") : `${first} to ${last} customers`;
    rows.push([[label], byKind(mistakes.filter(({ queue }) => first <= queue && queue <= last))]);
  }
  showBars($("by-queue"), rows);
}

function meaning({ onlyCosts }, score, loss) {
  const lost = loss > 0
    ? `Your mistakes ${onlyCosts ? "raised your expected costs" : "lowered your expected earnings"} by ${amount(loss)}.`
    : "Every one of your decisions was optimal.";
  if (score === null) return `There is no score, because the best play never tests here. ${lost}`;
  if (score < -0.0005) return `Declaring everyone without a test would have done better. ${lost}`;
  if (loss === 0) return lost;
  return `You achieved ${Math.max(Math.floor(1000 * score + 0.5), 0) / 10}% of what the best play ${onlyCosts ? "saves" : "gains"} compared with never testing. ${lost}`;
}

function describeMistake(game, { queue, node, results, choice, best, loss, customers }) {
  const { setup, tables } = game;
  const inWords = (what, [test, declare]) => (game.isTest(what)
    ? `${test} ${setup.testNames?.[tables.test[what]] ?? `test ${tables.test[what] + 1}`}`
    : `${declare} ${typeName(setup.declarations[tables.action[what]].rightFor)}`);
  const numbers = [...customers];
  const who = numbers.length > 4 ? `${numbers.length} times` : `Customer${numbers.length > 1 ? "s" : ""} ${numbers.join(", ")}`;
  const belief = setup.hideBelief ? "" : ` (${percent(game.entries(node)[1])} positive)`;
  return element("li", "",
    element("span", "", `You ${inWords(choice, ["ran", "declared"])}. `, element("b", "", `Best: ${inWords(best, ["run", "declare"])}.`)),
    element("span", "loss", amount(setup.onlyCosts ? loss : -loss)),
    element("span", "quiet", `${who} · ${queue} in the queue · ${resultsInWords(setup, results)}${belief}`));
}

// Each row is a label and its losses by kind.
function showBars(table, rows) {
  const longest = Math.max(...rows.map(([, parts]) => total(parts)));
  table.tBodies[0].replaceChildren(...rows.map(([label, parts]) => {
    const bar = element("span", "bar", ...parts.map((part, index) => {
      const piece = element("i", scoring.kinds[index]);
      piece.style.width = `${(100 * part) / longest}%`;
      return piece;
    }));
    const heading = element("th", "", ...label);
    heading.scope = "row";
    return element("tr", "", heading, element("td", "", bar), element("td", "", amount(total(parts))));
  }));
}
