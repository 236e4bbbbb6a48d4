"""Several servers as a plain MDP over every state, as docs/servers.md describes it."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from independent import cost, pay, per_test


class PlainServers:
    """A state is (x, customers), and a customer (k, p). A step that is a tick takes 1/Λ."""

    def __init__(self, model):
        self.model, self.actions = model, 1 + 2 * model.servers
        rates = [per_test(model.test_rate, k) for k in range(model.max_tests)]
        self.ticks = model.arrival_rate + model.servers * max(rates)
        self._beliefs, self.states, number = {}, [(0, ())], {(0, ()): 0}
        entries, tallies = [], []
        for state in self.states:
            for action in range(self.actions):
                tally, moves = self._step(*state, action)
                for probability, after in moves:
                    if after not in number:
                        number[after] = len(self.states)
                        self.states.append(after)
                    entries.append((len(tallies), number[after], probability))
                tallies.append(tally)
        rows, columns, probabilities = zip(*entries, strict=True)
        self.moves = sparse.csr_array((probabilities, (rows, columns)))
        self.tallies = np.array(tallies)
        idle = [(0, model.base_rate)] * model.servers
        self.observations = np.array(
            [[x, *np.ravel([*served, *idle][: model.servers])] for x, served in self.states]
        )

    def _state(self, x, served):
        served = [*served, *[(0, self.model.base_rate)] * self.model.servers]
        served = served[: min(x, self.model.servers)]
        served = [(k, self._beliefs.setdefault((k, round(p, 11)), p)) for k, p in served]
        return x, tuple(sorted(served, reverse=True))

    def _step(self, x, served, action):
        """(reward, time, x·time, results, found, cleared), and the moves."""
        model = self.model
        action = action if action <= 2 * len(served) else 0
        if action == 0 and served and (x == model.max_queue or served[0][0] == model.max_tests):
            action = 1 if served[0][1] >= model.threshold_belief - 1e-12 else 2
        if action:
            place, is_negative = divmod(action - 1, 2)
            p, after = served[place][1], self._state(x - 1, served[:place] + served[place + 1 :])
            right = (0, 1 - p) if is_negative else (p, 0)
            return (pay(model, p)[is_negative], 0, 0, 0, *right), [(1.0, after)]
        moves, spent = [(model.arrival_rate / self.ticks, self._state(x + 1, served))], 0.0
        for place, (k, p) in enumerate(served):
            rate, hit, pass_, fee = (
                per_test(getattr(model, name), k)
                for name in ("test_rate", "sensitivity", "specificity", "test_cost")
            )
            spent += rate * fee
            for if_positive, if_negative in ((hit, 1 - pass_), (1 - hit, pass_)):
                if probability := p * if_positive + (1 - p) * if_negative:
                    after = (
                        *served[:place],
                        (k + 1, p * if_positive / probability),
                        *served[place + 1 :],
                    )
                    moves.append((rate * probability / self.ticks, self._state(x, after)))
        results, time = sum(probability for probability, _ in moves[1:]), 1 / self.ticks
        moves.append((1 - results - moves[0][0], (x, served)))
        return (
            -(spent + (cost(model, x) if x else 0)) * time,
            time,
            x * time,
            results,
            0,
            0,
        ), moves

    def _follow(self, probabilities):
        """The mean of each tally per step, and the relative values of the rewards."""
        size = len(self.states)
        picks = sparse.csr_array(
            (
                probabilities.ravel(),
                (np.repeat(np.arange(size), self.actions), np.arange(probabilities.size)),
            )
        )
        system = (sparse.eye_array(size) - picks @ self.moves).tocsc()
        answer = spsolve(
            sparse.hstack([np.ones((size, 1)), system[:, 1:]], "csc"), picks @ self.tallies
        )
        return answer[0], np.append(0, answer[1:, 0])

    def metrics(self, policy):
        """Gain, mean queue, tests per customer and the two accuracies."""
        answer = policy(self.observations.astype(np.float32))
        means, _ = self._follow(np.eye(self.actions)[answer] if answer.ndim == 1 else answer)
        gain, _, queue, results, found, cleared = means / means[1]
        customers = self.model.arrival_rate * np.array(
            [1, self.model.base_rate, 1 - self.model.base_rate]
        )
        return (gain, queue, *(results, found, cleared) / customers)

    def optimum(self):
        """The gain and the action values, by policy iteration."""
        choice = np.ones(len(self.states), int)
        while True:
            means, values = self._follow(np.eye(self.actions)[choice])
            table = (self.tallies[:, 0] + self.moves @ values).reshape(-1, self.actions)
            table -= table.max(axis=1, keepdims=True)
            worse = table[np.arange(len(choice)), choice] < -1e-10
            if not worse.any():
                return means[0] / means[1], table
            choice[worse] = table.argmax(axis=1)[worse]
