// What outlives the page: the saved game and the log.

// A game is its seed and the player's presses; playing them again restores all the rest.
// Where a browser denies a file its storage, the tab's history still survives a reload.
class GameStorage {
  constructor(id) { this.key = `diaggym:${id}:${location.pathname}`; }

  load() {
    try {
      const stored = localStorage.getItem(this.key);
      if (stored && !history.state?.[this.key]) return JSON.parse(stored);
    } catch { /* fall back on the history */ }
    return history.state?.[this.key] ?? null;
  }

  save(record) {
    try {
      localStorage.setItem(this.key, JSON.stringify(record));
      if (history.state) history.replaceState(null, "");
    } catch {
      history.replaceState({ [this.key]: record }, "");
    }
  }
}

function logAsCsv(game, record) {
  const rows = game.steps.map((step) => [
    step.queue, ...game.entries(step.node), step.action, step.customer, step.event,
    Number(step.reward.toPrecision(10)), step.seconds ?? "", record.seed, record.attempt,
  ].join(","));
  return `${game.setup.logHeader}\n${rows.join("\n")}\n`;
}

function saveFile(name, text) {
  const link = document.createElement("a");
  link.href = URL.createObjectURL(new Blob([text], { type: "text/csv" }));
  link.download = name;
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60_000);
}
