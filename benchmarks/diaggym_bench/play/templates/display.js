// Show a game in progress. `step` is what has just happened, if anything.

function showGame(game, step) {
  showQueue(game, step);
  showResults(game, step);
  if (!game.setup.hideBelief) {
    $("belief").textContent = percent(game.belief);
    $("needle").style.left = `${100 * game.belief}%`;
  }
  for (const button of document.querySelectorAll("[data-action]")) {
    const action = Number(button.dataset.action);
    const choice = game.choiceOf(action);
    const describe = action in game.setup.declarations ? describeDeclaration : describeTest;
    const [label, detail] = describe(game, action, choice);
    button.setAttribute("aria-disabled", choice === undefined);
    button.querySelector("b").textContent = label;
    button.querySelector("small").textContent = detail;
  }
  const rows = [...($("tests")?.tBodies[0].rows ?? [])];
  rows.forEach((row, test) => row.classList.toggle("next", rows.length > 1 && test === game.results.length));
}

// What has once grown keeps its height, so that the buttons stay under the finger.
function keepButtonsStill() {
  const parts = document.querySelectorAll("#results, #event, .tests");
  let width;
  $("game").addEventListener("pointerdown", () => {
    width = innerWidth;
    for (const part of parts) part.style.minHeight = `${part.getBoundingClientRect().height}px`;
  });
  addEventListener("resize", () => innerWidth === width || parts.forEach((part) => part.removeAttribute("style")));
}

function showQueue(game, step) {
  const drawn = innerWidth > 560 ? 20 : 7;
  const people = Array.from({ length: Math.min(game.queue, drawn) }, () => {
    const person = document.createElementNS($("person").namespaceURI, "svg");
    person.appendChild(document.createElementNS(person.namespaceURI, "use")).setAttribute("href", "#person");
    return person;
  });
  if (step?.event === "arrival") people.at(-1).classList.add("new");
  $("people").replaceChildren(...people, game.queue > drawn ? `+${game.queue - drawn}` : "");
  $("queue").textContent = `${game.queue} in the queue`;
  const cost = game.tables.waitingCost[game.queue] * game.setup.uniformizationRate;
  $("queue-cost").textContent = `costing ${amount(cost)} per hour`;
}

function showResults(game, step) {
  const { setup, results } = game;
  const alike = setup.tests.length === 1 && !setup.testOfAction; // then only the signs matter
  const items = results.map(({ test, positive }) => {
    const name = element("span", alike ? "unseen" : "", `${testName(setup, test)} `);
    const sign = element("span", "", positive ? "+" : "−");
    sign.setAttribute("aria-hidden", "true");
    return element("li", typeName(positive) + (alike ? " sign" : ""), name, sign, element("span", "unseen", typeName(positive)));
  });
  const positives = results.filter((result) => result.positive).length;
  $("count").textContent = alike && results.length > 3 ? `: ${positives} +, ${results.length - positives} −` : "";
  if (step?.event.endsWith("result")) items.at(-1).classList.add("new");
  for (const [test, stages] of Object.entries(game.stages)) {
    if (results.some((result) => result.test === Number(test))) continue;
    items.push(element("li", "pending", `${testName(setup, Number(test))}: ${stages} of ${setup.stages} stages`));
  }
  $("results").replaceChildren(...(items.length ? items : [element("li", "pending", "None yet")]));
}

function describeTest(game, action, choice) {
  const { setup, results } = game;
  const test = setup.testOfAction?.[action] ?? results.length;
  const name = testName(setup, test);
  if (choice !== undefined) {
    const { sensitivity, specificity, time, fee } = testFacts(setup, test);
    const price = `takes ${time}${fee === "0" ? "" : `, costs ${fee}`}`;
    if (setup.testOfAction) return [name, `spots ${sensitivity}, clears ${specificity}\n${price}`];
    const verb = test in game.ticksWorked ? "Go on with" : "Run";
    return [`${verb} ${setup.testNames ? name : name.toLowerCase()}`, `Spots ${sensitivity} of positives, clears ${specificity} of negatives\n${capitalised(price)}`];
  }
  const result = results.find((earlier) => earlier.test === test);
  if (result) return [name, `came back ${typeName(result.positive)}`];
  return setup.testOfAction ? [name, whyMasked(game)] : ["Run a test", whyMasked(game)];
}

function describeDeclaration(game, action, choice) {
  const { pay, rightFor } = game.setup.declarations[action];
  const label = `Declare ${typeName(rightFor)}`;
  if (choice === undefined) return [label, whyMasked(game)];
  const [ifRight, ifWrong] = [pay[rightFor], pay[1 - rightFor]];
  const mean = game.tables.payoffs[2 * game.node + action - 1];
  const { onlyCosts, hideBelief } = game.setup;
  const lines = [onlyCosts ? `costs ${amount(-ifWrong)} if wrong` : `${signed(ifRight)} if right, ${signed(ifWrong)} if wrong`];
  if (!hideBelief) lines.push(`${onlyCosts ? amount(-mean) : signed(mean)} on average`);
  if (game.tables.completionProbability[choice] > 0) lines.push(-1 in game.ticksWorked ? "go on with the follow-up" : "after a follow-up");
  return [label, lines.join("\n")];
}

function whyMasked(game) {
  if (game.queue >= game.setup.maxQueue) return "The queue is full";
  return game.results.length >= game.setup.mostTests ? "No test is left" : "Another test is under way";
}

// What has just happened, and its colour.
function describeEvent(game, step) {
  if (!step) return [game.steps.at(-1).queue || game.declared ? "Your game is as you left it." : "Your first customer is here. Run a test, or declare now.", ""];
  const test = game.tables.test[step.choice];
  const name = test < 0 ? "The follow-up" : capitalised(testName(game.setup, test));
  const next = step.queue > 1 ? "The next customer is ready." : "After a pause, a new customer arrives.";
  const paid = game.setup.onlyCosts ? `cost ${amount(-step.reward)}` : signed(step.reward);
  switch (step.event) {
    case "arrival": return [`A customer joined the queue. ${name} has not finished.`, ""];
    case "positive result": return [`${name} came back positive.`, "positive"];
    case "negative result": return [`${name} came back negative.`, "negative"];
    default: return [`${capitalised(step.event)}: customer ${step.customer} was ${typeName(step.type)} (${paid}). ${next}`, step.event];
  }
}

function showEvent(game, step) {
  const [text, tone] = describeEvent(game, step);
  $("event").className = `event ${tone}`;
  $("event").replaceChildren(element("span", step ? "new" : "", text));
  // A screen reader also gets what the eye takes from the cards.
  const belief = game.setup.hideBelief ? "" : ` Probability of being positive: ${percent(game.belief)}.`;
  $("spoken").replaceChildren(element("span", "", `${text} ${game.queue} in the queue.${belief}`));
}
