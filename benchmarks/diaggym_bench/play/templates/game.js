// The game, with no rule of its own: what is allowed, where it leads, how likely that is and what
// it pays are all looked up in the tables of tables.py. A "choice" is one action at one node, and a
// "tick" is one uniformized step of time.

// A number in [0, 1) that depends only on the seed and on what it is drawn for. So no choice can
// shift anyone's arrival, type or results.
const ARRIVAL = 1, TYPE = 2, DURATION = 3, RESULT = 4;

function mix(hash, word) { // the finaliser of MurmurHash3
  let h = (hash ^ Math.imul(word + 1, 0x9e3779b9)) >>> 0;
  h = Math.imul(h ^ (h >>> 16), 0x85ebca6b);
  h = Math.imul(h ^ (h >>> 13), 0xc2b2ae35);
  return (h ^ (h >>> 16)) >>> 0;
}

function drawsFrom(seed) {
  const start = [...seed].reduce((hash, digit) => mix(hash, digit.charCodeAt(0)), 0);
  return (...purpose) => mix(purpose.reduce(mix, start), start) / 2 ** 32;
}

// These only bring nearer what the player asked for, so the action holds through them.
const PROGRESS = ["stage done", "follow-up done"];

class Game {
  constructor(setup, tables, seed) {
    Object.assign(this, { setup, tables, draw: drawsFrom(seed) });
    this.tick = this.queue = this.declared = this.right = 0;
    this.pay = this.fees = this.waiting = 0;
    this.steps = []; // the log: one for each step of the environment
    this.#nextCustomer();
  }

  get over() { return this.declared >= this.setup.customers; }
  get earnings() { return this.pay - this.fees - this.waiting; }
  get belief() { return this.entries(this.node)[1]; }

  // The observation without x.
  entries(node) {
    const width = this.setup.width - 1;
    return [...this.tables.entries.subarray(node * width, (node + 1) * width)];
  }

  choices(queue = this.queue, node = this.node) {
    const { starts, lastQueue } = this.tables;
    const allowed = [];
    for (let choice = starts[node]; choice < starts[node + 1]; choice++) {
      if (queue <= lastQueue[choice]) allowed.push(choice);
    }
    return allowed;
  }

  isTest(choice) { return this.tables.test[choice] >= 0; }

  choiceOf(action) {
    return this.over ? undefined : this.choices().find((choice) => this.tables.action[choice] === action);
  }

  // Hold an action until something happens, and return that step. `seconds` is the time to decide.
  act(action, seconds) {
    if (this.choiceOf(action) === undefined) return null;
    for (let first = true; ; first = false) {
      const choice = this.choiceOf(action);
      const step = this.#log(action, choice);
      if (first) step.seconds = seconds;
      if (this.tables.completionProbability[choice] > 0) this.#work(choice, step);
      else this.#declare(action, step);
      if (step.event && !PROGRESS.includes(step.event)) return step;
    }
  }

  #log(action, choice) {
    const { queue, node, results } = this;
    const step = { queue, node, results, action, choice, customer: this.declared + 1, event: "", reward: 0 };
    this.steps.push(step);
    return step;
  }

  #arrives(step) {
    if (this.draw(ARRIVAL, this.tick++) >= this.setup.arrivalProbability) return false;
    this.queue++;
    step.event = "arrival";
    return true;
  }

  #work(choice, step) {
    const { completionProbability, test, fee, children, likelihoods, waitingCost } = this.tables;
    const job = test[choice]; // −1 for a follow-up
    this.waiting += waitingCost[this.queue];
    step.reward -= waitingCost[this.queue];
    this.ticksWorked[job] ??= 0;
    if (this.#arrives(step)) return;
    if (this.draw(DURATION, this.declared, job, this.ticksWorked[job]++) >= completionProbability[choice]) return;

    const positive = this.draw(RESULT, this.declared, job) < likelihoods[2 * choice + this.type];
    const testsDone = this.entries(this.node)[0];
    this.node = children[2 * choice + Number(positive)];
    this.fees += fee[choice];
    step.reward -= fee[choice];
    if (this.entries(this.node)[0] > testsDone) {
      this.results = [...this.results, { test: job, positive }];
      step.event = positive ? "positive result" : "negative result";
    } else if (job < 0) {
      step.event = "follow-up done";
    } else {
      this.stages[job] = (this.stages[job] ?? 0) + 1;
      step.event = "stage done";
    }
  }

  #declare(action, step) {
    const { pay, rightFor } = this.setup.declarations[action];
    step.reward = pay[this.type];
    step.event = rightFor === this.type ? "right" : "wrong";
    step.type = this.type;
    this.pay += step.reward;
    this.right += Number(rightFor === this.type);
    this.queue--;
    this.declared++;
    if (!this.over) this.#nextCustomer();
  }

  #nextCustomer() {
    Object.assign(this, { node: 0, results: [], ticksWorked: {}, stages: {} });
    this.type = Number(this.draw(TYPE, this.declared) < this.belief);
    while (this.queue === 0) this.#arrives(this.#log(0, -1));
  }
}
