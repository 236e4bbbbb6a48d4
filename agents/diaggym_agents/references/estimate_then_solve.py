"""Certainty equivalence (Mandl, 1974): follow the optimum of the model estimated so far.

It knows the form of the paper's model and none of its numbers, and so shows how little learning
has to cost. The first four customers get each declaration once untested and once tested. After
that, the estimate is solved anew whenever a number has been read off, and whenever the steps have
grown by the factor `growth`, for the sake of the rates.
"""

from collections.abc import Callable, Iterator
from contextlib import closing
from typing import Any

import numpy as np

from diaggym import Action, solve
from diaggym_agents.policies.encoders import Encoder
from diaggym_agents.policies.greedy import TablePolicy
from diaggym_agents.policies.trained import TrainedPolicy
from diaggym_agents.references.estimation import Estimates, Observation
from diaggym_agents.training.continuing_env import stages

__all__ = ["train"]

_FIRST_CUSTOMERS = [
    (is_tested, declaration)
    for is_tested in (True, False)
    for declaration in (Action.DECLARE_POSITIVE, Action.DECLARE_NEGATIVE)
]


class _Server:
    def __init__(
        self, encoder: Encoder, base_rate: float, growth: float, prior_ticks: float
    ) -> None:
        self._encoder, self._base_rate, self._growth = encoder, base_rate, growth
        self.estimates = Estimates(base_rate, encoder.max_queue, encoder.max_tests, prior_ticks)
        self._script, self._solved_at, self._facts = list(_FIRST_CUSTOMERS), 0, 0
        self._actions: dict[Observation, int] = {}
        self._seen: dict[Observation, None] = {}

    def act(self, observation: Observation, step: int) -> int:
        self._seen[observation] = None
        if observation[0] == 0:
            return Action.TEST
        if self._script:
            return self._scripted(*observation)
        if self.estimates.facts > self._facts or step >= self._growth * self._solved_at:
            self._solution, self._actions = solve(self.estimates.model()), {}
            self._solved_at, self._facts = step, self.estimates.facts
        if observation not in self._actions:
            self._actions[observation] = int(self._values(np.array([observation])).argmax())
        return self._actions[observation]

    def policy(self) -> TrainedPolicy:
        """A table of the present plan, for every belief seen at every length of queue seen."""
        seen = np.array(list(self._seen))
        beliefs = np.unique(seen[:, 1:], axis=0)
        queues = np.arange(seen[:, 0].max() + 1)
        rows = np.column_stack([queues.repeat(len(beliefs)), np.tile(beliefs, (len(queues), 1))])
        cells, first = np.unique(self._encoder(rows), axis=0, return_index=True)
        unsolved = np.tile([-np.inf, 0, 0], (len(cells), 1))
        values = self._values(rows[first]) if self._solved_at else unsolved
        return TrainedPolicy(self._encoder, TablePolicy(cells, values, self._encoder.tests))

    def _scripted(self, queue: int, done: int, belief: float) -> int:
        is_tested, declaration = self._script[0]
        can_test = queue < self._encoder.max_queue and done < self._encoder.max_tests
        if is_tested and can_test and belief == self._base_rate and 0 < belief < 1:
            return Action.TEST
        del self._script[0]
        return declaration

    def _values(self, rows: np.ndarray) -> np.ndarray:
        """Q, with a test only where it is better than both declarations."""
        estimate = self._solution.model
        states = np.minimum(rows, np.array([estimate.max_queue, estimate.max_tests, 1]))
        values = self._solution.q_values(states)
        values[values[:, 1:].max(axis=1) == 0, Action.TEST] = -np.inf
        return values


def train(
    make_env: Callable[..., Any], seed: int, steps: int, growth: float, prior_ticks: float
) -> Iterator[TrainedPolicy]:
    """Act for `steps` steps in one copy, yielding its policy on the way.

    Each test's rate starts from that of all tests together, with the weight of `prior_ticks`.
    """
    with closing(make_env(num_envs=1, max_episode_steps=-1)) as env:
        encoder = Encoder.of("cells", env)
        if (encoder.width, encoder.action_count) != (3, 3):
            raise ValueError(
                "estimate_then_solve knows only the paper's model: one server, tests in a fixed "
                "order, no stages and no follow-up"
            )
        observation = _plain(env.reset(seed=seed)[0])
        server = _Server(encoder, observation[2], growth, prior_ticks)
        for stage in stages(steps):
            for step in stage:
                action = server.act(observation, step)
                outcome, reward, *_ = env.step(np.array([action]))
                before, observation = observation, _plain(outcome)
                server.estimates.note(before, action, reward.item(), observation)
            yield server.policy()


def _plain(observations: np.ndarray) -> Observation:
    queue, done, belief = observations[0].tolist()
    return int(queue), int(done), belief
