"""The built-in learners behind the interface of every agent: `train(make_env, seed, steps)`."""

import importlib
import importlib.util
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import replace
from functools import partial

from gymnasium.vector import VectorEnv

from diaggym.toolkit import suggestion, whole_number
from diaggym_agents.policies.encoders import Encoder
from diaggym_agents.policies.greedy import TablePolicy
from diaggym_agents.policies.trained import TrainedPolicy
from diaggym_agents.settings import all_settings, tracks_of, with_changes
from diaggym_agents.training import reward_wrappers, wrappers

LEARNERS = tuple(all_settings())
# For measuring the rewards, before learning begins.
_PROBE_NUM_ENVS = 32
_PROBE_ITERATIONS = 128
# A short run gets fewer sub-environments, so that each still runs long enough to meet a queue.
_MIN_STEPS_PER_ENV = 2000


class Learner:
    """A built-in learner with its tuned settings for a track.

    Call it as `learner(make_env, seed, steps)`, or pass it to the benchmark as an agent.

    Args:
        name: one of `learners_of(track)`.
        track: "assisted", "standard", "online" or "hidden".
        **changes: new values for any of `settings`. Those of the algorithm are described by
            `diaggym_agents.learners.<name>.learn`. The others say how it meets DiagGym, and a
            learner has only those that its track sets:

            - reward: the reward signal, which is passed to `make_env`.
            - copies: the most sub-environments. A run has at most one for every 2,000 steps.
            - restart_every: the time limit in steps, or -1 for none.
            - random_starts: the probability that an episode begins with a random queue.
            - encoding: "features" for a network, "cells" for a table, and "results" or "news"
              for a network on the hidden track. "news" also marks the step in which a result came.
            - reward_size: what the mean absolute reward while testing is scaled to. Up to 4,096
              of the steps are spent measuring it. 0 turns this off.
            - reward_spread: what the root mean square of the first 4,096 rewards is scaled to.
              0 turns this off.
            - centred: whether to subtract the best reward seen for an untested customer from
              every departure.
            - edge_visits: the queue limit is the longest queue that this many steps reached since
              the last checkpoint. Beyond it the policy only declares. 0 sets no limit.

    Attributes:
        name: the learner's name.
        track: the track whose settings it has.
        settings: every setting by name, with `changes` applied.
        budget: the number of steps that the benchmark gives it by default.
        is_reference: whether it knows the model's form, and so is shown outside the ranking.

    Raises:
        ValueError: if the track, the learner on that track or a setting is unknown.
        ModuleNotFoundError: if it needs a package of the `agents` extra that is not installed.

    Example:
        >>> from functools import partial
        >>> import gymnasium as gym
        >>> from diaggym_agents import Learner
        >>> learner = Learner("differential_q", "standard", epsilon=0.4)
        >>> learner.settings["epsilon"], learner.budget
        (0.4, 1000000)
        >>> make_env = partial(gym.make_vec, "diaggym/FiveTests-v0")
        >>> *_, policy = learner(make_env, seed=0, steps=1000)
        >>> policy([[1, 0, 0.52], [3, 0, 0.52]]).shape
        (2,)
    """

    def __init__(self, name: str, track: str = "assisted", **changes: object) -> None:
        if name not in (known := learners_of(track)):
            if others := tracks_of(name):
                raise ValueError(f"{name} is a learner of the {others[0]} track, not of {track}")
            raise ValueError(f"unknown learner {name!r}; {suggestion(name, known)}")
        if missing := missing_packages(name, track):
            raise ModuleNotFoundError(
                f'{name} needs {missing[0]}: in a clone of DiagGym, run pip install ".[agents]"',
                name=missing[0],
            )
        entry = all_settings(track)[name]
        self.name = name
        self.track = track
        self.budget = entry["budget"]
        self.is_reference = entry.get("reference", False)
        self.settings = with_changes(entry.get("environment", {}) | entry["algorithm"], changes)
        self._algorithm = {key: self.settings[key] for key in entry["algorithm"]}
        folder = "references" if self.is_reference else "learners"
        self._module = f"diaggym_agents.{folder}.{name}"

    def __repr__(self) -> str:
        if self.track == "assisted":
            return f"Learner({self.name!r})"
        return f"Learner({self.name!r}, track={self.track!r})"

    def __call__(
        self, make_env: Callable[..., VectorEnv], seed: int, steps: int
    ) -> Iterator[TrainedPolicy]:
        """Train from scratch. Nothing happens until the result is iterated.

        Args:
            make_env: makes a Gymnasium vector environment of a scenario, in any autoreset mode.
                It gets the keywords `num_envs`, `max_episode_steps` and, on the assisted track,
                `reward`. On the hidden track it must set `observation="results"` itself.
            seed: seeds the environment and the learner.
            steps: the most steps, summed over the sub-environments.

        Yields:
            The policy at up to ten checkpoints, spaced geometrically from 1,000 steps to the end.

        Raises:
            ValueError: if `seed` or `steps` is not a whole number, if `steps` is too few for one
                update, or if the environment has the wrong kind of observation for the track.
        """
        algorithm = importlib.import_module(self._module)
        steps = whole_number("steps", steps, 1)
        seed = whole_number("seed", seed)
        settings = self.settings
        if "encoding" not in settings:  # a reference agent makes its own environment
            yield from algorithm.train(make_env, seed, steps, **self._algorithm)
            return

        if "reward" in settings:
            make_env = partial(make_env, reward=settings["reward"])
        reward_scale = 1.0
        if settings.get("reward_size"):
            with closing(make_env(num_envs=_PROBE_NUM_ENVS)) as probe:
                iterations = min(_PROBE_ITERATIONS, steps // (10 * probe.num_envs))
                measured = reward_wrappers.measure_reward_scale(probe, seed, iterations)
            reward_scale = measured / settings["reward_size"]
            steps -= iterations * probe.num_envs

        num_envs = max(min(settings["copies"], steps // _MIN_STEPS_PER_ENV), 1)
        env = make_env(num_envs=num_envs, max_episode_steps=settings["restart_every"])
        with closing(env):
            encoder = Encoder.of(settings["encoding"], env)
            wrapped, queues = self._wrap(env, encoder, reward_scale, seed)
            for greedy, _ in algorithm.learn(wrapped, seed, steps, **self._algorithm):
                if isinstance(greedy, TablePolicy):
                    # Or one noisy test at the longest queue seen would hold for all longer ones.
                    greedy = replace(greedy, barred_if_unseen=encoder.tests)
                limit = queues.queue_limit(settings["edge_visits"]) if queues else None
                yield TrainedPolicy(encoder, greedy, limit)

    def _wrap(
        self, env: VectorEnv, encoder: Encoder, reward_scale: float, seed: int
    ) -> tuple[VectorEnv, wrappers.RecordQueueLengths | None]:
        """The environment that the algorithm sees, and its layer that finds the queue limit."""
        settings = self.settings
        queues = None
        env = wrappers.SameStepAutoreset(env)
        if settings.get("random_starts"):
            env = wrappers.ExploringStarts(env, settings["random_starts"], encoder.max_queue, seed)
        if settings.get("edge_visits"):
            env = queues = wrappers.RecordQueueLengths(env, encoder)
        if settings.get("centred"):
            env = reward_wrappers.CentreRewards(env, encoder.servers)
        if settings.get("reward_spread"):
            env = reward_wrappers.ScaleRewards(env, settings["reward_spread"])
        return wrappers.EncodeObservations(env, encoder, reward_scale), queues


def learners_of(track: str) -> tuple[str, ...]:
    """List the built-in learners of a track, with its reference agent if it has one.

    Args:
        track: "assisted", "standard", "online" or "hidden".

    Returns:
        The names that `Learner(name, track)` takes, whether or not their packages are installed.

    Raises:
        ValueError: if the track is unknown.

    Example:
        >>> from diaggym_agents import learners_of
        >>> learners_of("hidden")
        ('recurrent_pqn', 'recurrent_ppo', 'pqn')
    """
    return tuple(all_settings(track))


def missing_packages(name: str, track: str = "assisted") -> list[str]:
    """The packages that a learner needs and that are not installed."""
    needs = all_settings(track)[name]["needs"]
    return [need for need in needs if not importlib.util.find_spec(need)]
