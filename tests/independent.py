"""Answers worked out apart from the package: plain tables, a linear program, value iteration."""

import json
from pathlib import Path

import numpy as np
from scipy import optimize, sparse
from scipy.sparse import csgraph

DATA = Path(__file__).with_name("data")
ROOT = Path(__file__).parents[1]
SUITE = json.loads((DATA / "suite.json").read_text())
EXTENSIONS = json.loads((DATA / "extensions.json").read_text())
UNLIMITED = json.loads((DATA / "unlimited.json").read_text())


def per_test(value, k):
    return value[k] if isinstance(value, tuple) else value


def cost(model, x):
    if not isinstance(model.waiting_cost, tuple):
        return model.waiting_cost * x**model.waiting_exponent
    costs = [0, *model.waiting_cost]
    while len(costs) <= x:
        costs.append(2 * costs[-1] - costs[-2])
    return costs[x]


def pay(model, p):
    return (
        p * model.true_positive_value - (1 - p) * model.false_positive_cost,
        (1 - p) * model.true_negative_value - p * model.false_negative_cost,
    )


def results(model, k, p):
    """(probability, posterior) of each possible result."""
    alpha, beta = per_test(model.sensitivity, k), per_test(model.specificity, k)
    joint = [(alpha * p, (1 - beta) * (1 - p)), ((1 - alpha) * p, beta * (1 - p))]
    return [(a + b, a / (a + b)) for a, b in joint if a + b > 0]


class Table:
    """Equation (5) written out: states, and for each action a reward, a time and a transition row.

    Beliefs are never merged or pruned. `starts` are further (k, p) to include.
    """

    def __init__(self, model, starts=()):
        self.model = model
        nodes = list(dict.fromkeys([(0, model.base_rate), *starts]))
        for k, p in nodes:
            if k < model.max_tests:
                nodes += [(k + 1, q) for _, q in results(model, k, p) if (k + 1, q) not in nodes]
        nodes = list(dict.fromkeys(nodes))
        self.tick = model.arrival_rate + np.max(model.test_rate)
        self._write_out(nodes, 3)

    def _write_out(self, nodes, actions):
        self.states, self.actions = [(0, *nodes[0])], actions
        self.states += [(x, *node) for x in range(1, self.model.max_queue + 1) for node in nodes]
        self.index = {state: i for i, state in enumerate(self.states)}
        size = len(self.states)
        self.rewards, self.times = np.zeros((2, actions, size))
        entries = [[] for _ in range(actions)]
        for i, state in enumerate(self.states):
            for action in range(actions):
                self.rewards[action, i], self.times[action, i], row = self._step(*state, action)
                entries[action] += [
                    (i, self.index[following], probability) for following, probability in row
                ]
        self.moves = []
        for listed in entries:
            rows, columns, probabilities = zip(*listed, strict=True)
            self.moves.append(
                sparse.csr_array((probabilities, (rows, columns)), (size, size), float)
            )

    def _step(self, x, k, p, action):
        model, arrival = self.model, self.model.arrival_rate / self.tick
        if x == 0:
            return 0, 1 / self.tick, [((1, k, p), arrival), ((0, k, p), 1 - arrival)]
        if action or k == model.max_tests or x == model.max_queue:
            reward = pay(model, p)[action - 1] if action else max(pay(model, p))
            return reward, 0, [((x - 1, 0, model.base_rate), 1)]
        done = per_test(model.test_rate, k) / self.tick
        row = [((x + 1, k, p), arrival), ((x, k, p), max(1 - arrival - done, 0))]
        row += [((x, k + 1, q), done * probability) for probability, q in results(model, k, p)]
        return -cost(model, x) / self.tick - done * per_test(model.test_cost, k), 1 / self.tick, row

    def linear_program(self):
        """The least g with g·time + J(s) ≥ reward + E J(s′) for every state and action."""
        identity = sparse.identity(len(self.states))
        rows = [
            sparse.hstack([-self.times[a][:, None], self.moves[a] - identity])
            for a in range(self.actions)
        ]
        objective = np.eye(1, len(self.states) + 1)[0]
        bounds = [(None, None), (0, 0)] + [(None, None)] * (len(self.states) - 1)
        tight = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
        result = optimize.linprog(
            objective, sparse.vstack(rows), -self.rewards.ravel(), bounds=bounds, options=tight
        )
        assert result.success, result.message
        return result.fun

    def value_iteration(self):
        """The gain and the action values, by damped relative value iteration per step."""
        values, stacked = np.zeros(len(self.states)), sparse.vstack(self.moves).tocsr()
        for _ in range(1_000_000):
            q = self.rewards + (stacked @ values).reshape(self.actions, -1)
            change = q.max(axis=0) - values
            if np.ptp(change) < 1e-13 * (1 + np.abs(values).max()):
                return change.mean() * (self.tick + self.model.arrival_rate), q.T
            values += 0.8 * (change - change[0])
        raise AssertionError("value iteration did not converge")

    def discounted_value(self, rate):
        """J of the empty system in equation (A1)."""
        factor = 1 / (1 + rate * self.times)
        values, stacked = np.zeros(len(self.states)), sparse.vstack(self.moves).tocsr()
        for _ in range(1_000_000):
            updated = (factor * (self.rewards + (stacked @ values).reshape(self.actions, -1))).max(
                axis=0
            )
            if np.abs(updated - values).max() < 1e-13 * (1 + np.abs(values).max()):
                return updated[0]
            values = updated
        raise AssertionError("value iteration did not converge")

    def frequencies(self, probabilities):
        """How often per unit of time each (state, action) is taken, by a dense linear solve."""
        chain = sum(probabilities[:, [a]] * self.moves[a].toarray() for a in range(self.actions))
        reached = csgraph.breadth_first_order(sparse.csr_array(chain), 0)[0]
        balance = chain[np.ix_(reached, reached)].T - np.eye(len(reached))
        balance[0] = 1
        share = np.zeros(len(chain))
        share[reached] = np.linalg.solve(balance, np.eye(len(reached))[0])
        taken = share[:, None] * probabilities
        return taken / (taken * self.times.T).sum()


class RichTable(Table):
    """The same for a free order, stages and a follow-up. A state is its observation, in full."""

    def __init__(self, model):
        self.model, self.free = model, model.test_order == "free"
        fastest = max(model.test_stages * np.max(model.test_rate), model.follow_up_rate or 0)
        self.tick, actions = model.arrival_rate + fastest, model.max_tests + 2 if self.free else 3
        self.root = (model.base_rate, (0,) * model.max_tests, False)  # stages done of each test
        nodes, seen = [self.root], {self.root}
        for node in nodes:
            for action in range(actions):
                for _, child in (self._work(*node, action) or (0, 0, []))[2]:
                    if child not in seen:
                        seen.add(child)
                        nodes.append(child)
        self._write_out(nodes, actions)
        self.observations = np.array([self._show(*state) for state in self.states])

    def _show(self, x, p, stages, treated):
        m = self.model.test_stages
        shown = [s / m for s in stages] if self.free else [sum(stages) % m / m] * (m > 1)
        return [x, stages.count(m), p, *shown, *[treated] * bool(self.model.follow_up_rate)]

    def _work(self, p, stages, treated, action):
        """(rate, fee, outcomes), or None for a release."""
        model, m = self.model, self.model.test_stages
        left = [j for j, s in enumerate(stages) if s < m]
        if action not in (1, 2) and not left:
            action = 1 if p >= model.threshold_belief - 1e-12 else 2
        if treated or action == 2 or (action == 1 and not model.follow_up_rate):
            return None
        if action == 1:
            return model.follow_up_rate, 0, [(1, (p, tuple(s // m * m for s in stages), True))]
        wanted = max(action - 2, 0)
        j = next((j for j in left if stages[j]), wanted if wanted in left else left[0])
        after, rate = (*stages[:j], stages[j] + 1, *stages[j + 1 :]), per_test(model.test_rate, j)
        if after[j] < m:
            return m * rate, 0, [(1, (p, after, False))]
        outcomes = [
            (probability, (round(q, 14), after, False)) for probability, q in results(model, j, p)
        ]
        return m * rate, per_test(model.test_cost, j), outcomes

    def _step(self, x, *rest):
        *node, action = rest
        model, arrival = self.model, self.model.arrival_rate / self.tick
        if x == 0:
            return 0, 1 / self.tick, [((1, *node), arrival), ((0, *node), 1 - arrival)]
        work = self._work(*node, action)
        if work is None or x == model.max_queue:
            positive, negative = pay(model, node[0])
            if model.follow_up_rate:
                reward = positive if node[2] else negative
            else:
                reward = {1: positive, 2: negative}.get(action, max(positive, negative))
            return reward, 0, [((x - 1, *self.root), 1)]
        done = work[0] / self.tick
        row = [((x + 1, *node), arrival), ((x, *node), max(1 - arrival - done, 0))]
        row += [((x, *child), done * probability) for probability, child in work[2]]
        return -cost(model, x) / self.tick - done * work[1], 1 / self.tick, row
