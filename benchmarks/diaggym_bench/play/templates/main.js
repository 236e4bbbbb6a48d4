// Join the game, its storage and the controls.

const setup = JSON.parse($("setup").textContent);
const packed = JSON.parse($("tables").textContent);
const storage = new GameStorage(setup.id);
const tables = {};
let game, record, shownAt;

function freshRecord(attempt) {
  const seed = setup.seed ?? String(crypto.getRandomValues(new Uint32Array(1))[0]);
  return { seed, attempt, presses: "" };
}

function resume(stored) {
  record = stored;
  game = new Game(setup, tables, record.seed);
  for (const entry of record.presses.split(" ").slice(1)) game.act(...entry.split(":").map(Number));
  return show(null);
}

async function show(step) {
  shownAt = performance.now();
  $("customer").textContent = Math.min(game.declared + 1, setup.customers);
  $("earnings").textContent = amount(setup.onlyCosts ? -game.earnings : game.earnings);
  $("progress").style.width = `${(100 * game.declared) / setup.customers}%`;
  if (game.over) return showEnd();
  $("game").hidden = false;
  $("end").hidden = true;
  if ($("tools").parentNode !== $("footer")) $("footer").append($("tools"));
  showGame(game, step);
  showEvent(game, step);
}

async function showEnd() {
  const ended = game;
  if ($("scoring")) showReview(ended, await review(ended));
  if (game !== ended) return; // started again meanwhile
  $("account").textContent = `You were right about ${game.right} of ${counted(game.declared, "customer")}. ${account(game)}`;
  $("spoken").textContent = "";
  $("end-tools").append($("tools"));
  $("game").hidden = true;
  $("end").hidden = false;
  $("end-title").focus();
  scrollTo(0, 0);
}

function account({ earnings, pay, fees, waiting }) {
  const charges = `${fees ? `${amount(fees)} for tests and ` : ""}${amount(waiting)} for waiting`;
  if (setup.onlyCosts) return `Your costs were ${amount(-earnings)}: ${amount(-pay)} for wrong declarations, plus ${charges}.`;
  return `You earned ${amount(earnings)}: ${amount(pay)} from declarations, less ${charges}.`;
}

function press(action) {
  const seconds = Math.round(performance.now() - shownAt) / 1000;
  const step = game.act(action, seconds);
  if (!step) return;
  record.presses += ` ${action}:${seconds}`; // text, as it is stored after every press
  record.saved = false;
  storage.save(record);
  show(step);
}

function save() {
  saveFile(`${setup.fileName}-log.csv`, logAsCsv(game, record));
  record.saved = true;
  storage.save(record);
}

function startAgain() {
  const played = record.presses.length > 0;
  if (played && !record.saved && !confirm("This game's log has not been saved. Start again anyway?")) return;
  resume(freshRecord(record.attempt + Number(played)));
  storage.save(record);
  document.querySelector("[data-action]").focus();
}

function listen() {
  const buttons = [...document.querySelectorAll("[data-action]")];
  for (const button of buttons) button.addEventListener("click", () => press(Number(button.dataset.action)));
  addEventListener("keydown", (event) => {
    if (event.repeat && event.key === "Enter") event.preventDefault(); // a held key decides once
    if (event.repeat || event.ctrlKey || event.metaKey || event.altKey || !$("keys").checked) return;
    const withKey = (key) => buttons.find((button) => button.getAttribute("aria-keyshortcuts") === key);
    // On a layout without that letter or digit, the key in its usual place serves.
    const typed = /^[a-z0-9]$/i.test(event.key) ? event.key.toUpperCase() : event.code.replace(/^(Key|Digit)/, "");
    if (!withKey(typed) || game.over) return;
    event.preventDefault();
    withKey(typed).click();
  });
  $("save").addEventListener("click", save);
  $("again").addEventListener("click", startAgain);
  // Two tabs play one game, so that neither overwrites the other's.
  addEventListener("storage", (event) => event.key === storage.key && event.newValue && resume(storage.load()));
}

async function start() {
  await Promise.all(Object.keys(packed).map(async (name) => { tables[name] = await unpack(packed[name]); }));
  await resume(storage.load() ?? freshRecord(1));
  storage.save(record);
  listen();
  keepButtonsStill();
  document.body.dataset.ready = "";
}

start().catch((error) => {
  $("event").textContent = $("spoken").textContent = "This page cannot run here. It needs a browser from 2023 or later.";
  throw error;
});
