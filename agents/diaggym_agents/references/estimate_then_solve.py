"""Certainty equivalence (Mandl, 1974): follow the optimum of the model estimated so far.

It knows the form of the paper's model and none of its numbers, and so shows how little learning
has to cost. The first four customers get each declaration once untested and once tested. After
that, the estimate is solved anew whenever a number has been read off, and whenever the steps have
grown by the factor `growth`, for the sake of the rates.
"""

from collections.abc import Callable, Iterator
from contextlib import closing

import numpy as np
from gymnasium.vector import VectorEnv

from diaggym import Action, solve
from diaggym_agents.policies.encoders import Encoder
from diaggym_agents.policies.greedy import TablePolicy
from diaggym_agents.policies.trained import TrainedPolicy
from diaggym_agents.references.estimation import ModelEstimator, Observation
from diaggym_agents.training.checkpoints import checkpoint_ranges

__all__ = ["train"]

_FIRST_CUSTOMERS = [
    (is_tested, declaration)
    for is_tested in (True, False)
    for declaration in (Action.DECLARE_POSITIVE, Action.DECLARE_NEGATIVE)
]


def train(
    make_env: Callable[..., VectorEnv], seed: int, steps: int, growth: float, prior_ticks: float
) -> Iterator[TrainedPolicy]:
    """Estimate the model and follow its optimum, along a single trajectory without resets.

    `Learner("estimate_then_solve", "online")` calls this with its tuned settings.

    Args:
        make_env: makes a vector environment of the paper's model, with beliefs and the default
            reward. It is called once, with `num_envs=1` and `max_episode_steps=-1`.
        seed: seeds the environment.
        steps: the number of steps, at least 1.
        growth: the estimate is solved again when the steps have grown by this factor.
        prior_ticks: the estimate of each test's rate starts from that of all tests together,
            with the weight of this many uniformized steps.

    Yields:
        The policy at up to ten checkpoints, spaced geometrically from 1,000 steps to the end.

    Raises:
        ValueError: if the environment has several servers, a free order, test stages or a
            follow-up, or shows results in the place of beliefs.
    """
    with closing(make_env(num_envs=1, max_episode_steps=-1)) as env:
        encoder = Encoder.of("cells", env)
        if (encoder.width, encoder.action_count) != (3, 3):
            raise ValueError(
                "estimate_then_solve knows only the paper's model: one server, tests in a fixed "
                "order, no stages and no follow-up"
            )
        observation = _as_tuple(env.reset(seed=seed)[0])
        _, _, base_rate = observation
        agent = _Agent(encoder, base_rate, growth, prior_ticks)
        for period in checkpoint_ranges(steps):
            for step in period:
                action = agent.act(observation, step)
                observed, reward, *_ = env.step(np.array([action]))
                next_observation = _as_tuple(observed)
                agent.estimator.update(observation, action, reward.item(), next_observation)
                observation = next_observation
            yield agent.policy()


class _Agent:
    """Follows `_FIRST_CUSTOMERS`, and then the optimum of the latest estimate."""

    def __init__(
        self, encoder: Encoder, base_rate: float, growth: float, prior_ticks: float
    ) -> None:
        self.estimator = ModelEstimator(
            base_rate, encoder.max_queue, encoder.max_tests, prior_ticks
        )
        self._encoder = encoder
        self._base_rate = base_rate
        self._growth = growth
        self._script = list(_FIRST_CUSTOMERS)
        self._solved_at = 0  # the step of the latest solution
        self._known_when_solved = 0
        self._actions: dict[Observation, int] = {}  # those of the latest solution, once asked for
        self._seen: dict[Observation, None] = {}  # an ordered set

    def act(self, observation: Observation, step: int) -> int:
        self._seen[observation] = None
        if observation[0] == 0:
            return Action.TEST
        if self._script:
            return self._scripted_action(*observation)
        knows_more = self.estimator.known_count > self._known_when_solved
        if knows_more or step >= self._growth * self._solved_at:
            self._solution = solve(self.estimator.model())
            self._solved_at = step
            self._known_when_solved = self.estimator.known_count
            self._actions = {}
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

    def _scripted_action(self, queue: int, tests_done: int, belief: float) -> int:
        is_tested, declaration = self._script[0]
        can_test = queue < self._encoder.max_queue and tests_done < self._encoder.max_tests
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


def _as_tuple(observations: np.ndarray) -> Observation:
    queue, tests_done, belief = observations[0].tolist()
    return int(queue), int(tests_done), belief
