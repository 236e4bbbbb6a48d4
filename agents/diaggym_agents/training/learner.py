"""The built-in learners behind the interface of every agent: `train(make_env, seed, steps)`."""

import importlib
import importlib.util
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import replace
from functools import partial
from types import ModuleType
from typing import cast

from gymnasium.vector import VectorEnv
from gymnasium.wrappers.vector import TransformReward

from diaggym import Dataset
from diaggym.toolkit import suggestion, whole_number
from diaggym_agents.aids import ExploringStarts
from diaggym_agents.aids.agent import apply_aids
from diaggym_agents.aids.autoreset import SameStepAutoreset
from diaggym_agents.aids.dataset import apply_aids_to_dataset
from diaggym_agents.aids.queue_limit import QueueCounts, summarize
from diaggym_agents.policies.encoders import AIDED_KINDS, Encoder
from diaggym_agents.policies.greedy import GreedyPolicy, TablePolicy
from diaggym_agents.policies.trained import TrainedPolicy
from diaggym_agents.settings import (
    PLAIN,
    all_settings,
    entry_of,
    the_tracks,
    tracks_of,
    with_changes,
)
from diaggym_agents.training import scaling

LEARNERS = tuple(all_settings())
_NORMALISED = "normalised"  # as an encoding: "raw", behind a running normalisation
# For measuring the rewards, before learning begins.
_PROBE_NUM_ENVS = 32
_PROBE_ITERATIONS = 128
# A short run gets fewer sub-environments, so that each still runs long enough to meet a queue.
_MIN_STEPS_PER_ENV = 2000


class Learner:
    """A built-in learner with its tuned settings for a track.

    Call it as `learner(make_env, seed, steps)`, or pass it to the benchmark as an agent. On the
    offline track it is `learner(data, seed, steps)`.

    Args:
        name: one of `learners_of(track)`, which have the aids, or of
            `learners_of(track, plain=True)`, which have none.
        track: "assisted", "standard", "online", "hidden", "unseen" or "offline".
        **changes: new values for any of `settings`. Those of the algorithm are described by
            `diaggym_agents.learners.<name without "plain_">.learn`. The others say how it meets
            DiagGym, and a learner has only those that its track sets:

            - reward: the reward signal, which is passed to `make_env`.
            - copies: the most sub-environments. A run has at most one for every 2,000 steps.
            - restart_every: the time limit in steps, or -1 for none.
            - random_starts: the probability that an episode begins with a random queue.
            - encoding: "features" for a network, "cells" for a table, and "results" or "news"
              for a network on the hidden track. "news" also marks the step in which a result came.
              Without aids: "raw", "normalised" by the running mean and variance, either with
              "_results" added for the hidden track, and "grid64" for a table with 64 equal parts
              of each entry's range.
            - reward_size: what the mean absolute reward while testing is scaled to. Up to 4,096
              of the steps are spent measuring it. 0 turns this off.
            - reward_spread: what the root mean square of the first 4,096 rewards, or of all those
              of a log, is scaled to. 0 turns this off.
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
        if name not in (known := learners_of(track) + learners_of(track, plain=True)):
            if others := tracks_of(name):
                raise ValueError(f"{name} is a learner of {the_tracks(others)}, not of {track}")
            raise ValueError(f"unknown learner {name!r}; {suggestion(name, known)}")
        if missing := missing_packages(name, track):
            raise ModuleNotFoundError(
                f'{name} needs {missing[0]}: in a clone of DiagGym, run pip install ".[agents]"',
                name=missing[0],
            )
        entry = entry_of(name, track)
        self.name = name
        self.track = track
        self.budget = entry["budget"]
        self.is_reference = entry.get("reference", False)
        self.settings = with_changes(entry.get("environment", {}) | entry["algorithm"], changes)
        self._algorithm = {key: self.settings[key] for key in entry["algorithm"]}
        folder = "references" if self.is_reference else "learners"
        self._module = f"diaggym_agents.{folder}.{name.removeprefix(PLAIN)}"

    def __repr__(self) -> str:
        if self.track == "assisted":
            return f"Learner({self.name!r})"
        return f"Learner({self.name!r}, track={self.track!r})"

    def __call__(
        self, make_env: Callable[..., VectorEnv] | Dataset, seed: int, steps: int
    ) -> Iterator[TrainedPolicy]:
        """Train from scratch. Nothing happens until the result is iterated.

        Args:
            make_env: makes a Gymnasium vector environment of a scenario, in any autoreset mode.
                It gets the keywords `num_envs`, `max_episode_steps` and, on the assisted track,
                `reward`. On the hidden track it must set `observation="results"` itself, and on
                the unseen track it makes `diaggym/Population-v0`. On the offline track, give a
                `diaggym.Dataset` in its place.
            seed: seeds the environment and the learner.
            steps: the most steps, summed over the sub-environments or from the start of the log.

        Yields:
            The policy at up to ten checkpoints, spaced geometrically from 1,000 steps to the end.
            From a log there is one policy.

        Raises:
            TypeError: if an offline learner is given no dataset, or another learner is given one.
            ValueError: if `seed` or `steps` is not a whole number, if `steps` is too few for one
                update, or if the environment has the wrong kind of observation for the track.
        """
        algorithm = importlib.import_module(self._module)
        steps = whole_number("steps", steps, 1)
        seed = whole_number("seed", seed)
        settings = self.settings
        if isinstance(make_env, Dataset) != (self.track == "offline"):
            needs = "a diaggym.Dataset" if self.track == "offline" else "make_env, not a dataset"
            raise TypeError(f"{self.name} is a learner of the {self.track} track: it takes {needs}")
        if isinstance(make_env, Dataset):
            yield self._learn_from_log(algorithm, make_env, seed, steps)
            return
        if "encoding" not in settings:  # a reference agent makes its own environment
            yield from algorithm.train(make_env, seed, steps, **self._algorithm)
            return

        if "reward" in settings:
            make_env = partial(make_env, reward=settings["reward"])
        reward_scale = 1.0
        if settings.get("reward_size"):
            with closing(make_env(num_envs=_PROBE_NUM_ENVS)) as probe:
                iterations = min(_PROBE_ITERATIONS, steps // (10 * probe.num_envs))
                measured = scaling.measure_reward_scale(probe, seed, iterations)
            reward_scale = measured / settings["reward_size"]
            steps -= iterations * probe.num_envs

        num_envs = max(min(settings["copies"], steps // _MIN_STEPS_PER_ENV), 1)
        env = make_env(num_envs=num_envs, max_episode_steps=settings["restart_every"])
        with closing(env):
            encoder, counts = self._encoder_and_counts(env)
            wrapped = self._wrap(env, encoder, counts, reward_scale, seed)
            for greedy, _ in algorithm.learn(wrapped, seed, steps, **self._algorithm):
                if isinstance(wrapped, scaling.NormaliseObservations):
                    greedy = wrapped.fold_into(greedy)
                yield self._trained(greedy, encoder, counts)

    def _learn_from_log(
        self, algorithm: ModuleType, data: Dataset, seed: int, steps: int
    ) -> TrainedPolicy:
        settings = self.settings
        data = data[:steps]
        encoder, counts = self._encoder_and_counts(data)
        reward_rms = settings.get("reward_spread", 0)
        data = apply_aids_to_dataset(data, encoder, settings["centred"], reward_rms, counts)
        fold_into = None
        if settings["encoding"] == _NORMALISED:
            data, fold_into = scaling.normalise_dataset(data)
        ((greedy, _),) = algorithm.learn(data, seed, steps, **self._algorithm)
        return self._trained(fold_into(greedy) if fold_into else greedy, encoder, counts)

    def _encoder_and_counts(
        self, source: VectorEnv | Dataset
    ) -> tuple[Encoder, QueueCounts | None]:
        encoder = Encoder.of(self.settings["encoding"].replace(_NORMALISED, "raw"), source)
        if not self.settings.get("edge_visits"):
            return encoder, None
        return encoder, QueueCounts(encoder, forgets=False, fits_payoffs=False)

    def _trained(
        self, greedy: GreedyPolicy, encoder: Encoder, counts: QueueCounts | None
    ) -> TrainedPolicy:
        if isinstance(greedy, TablePolicy) and encoder.kind in AIDED_KINDS:
            # Or one noisy test at the longest queue seen would hold for all longer ones.
            greedy = replace(greedy, barred_if_unseen=encoder.tests)
        limit = None
        if counts:
            limit = summarize(counts.records, encoder, self.settings["edge_visits"]).limit
            counts.clear_visits()  # a network forgets what it no longer meets
        return TrainedPolicy(encoder, greedy, limit)

    def _wrap(
        self,
        env: VectorEnv,
        encoder: Encoder,
        counts: QueueCounts | None,
        reward_scale: float,
        seed: int,
    ) -> VectorEnv:
        """The environment that the algorithm sees."""
        settings = self.settings
        if probability := settings.get("random_starts"):
            env = cast(VectorEnv, ExploringStarts(env, probability=probability, seed=seed))
        else:
            env = SameStepAutoreset(env)
        if reward_scale != 1:
            env = TransformReward(env, lambda rewards: rewards / reward_scale)
        centred = settings.get("centred", False)
        env = apply_aids(env, encoder, centred, settings.get("reward_spread", 0), counts)
        if settings["encoding"].startswith(_NORMALISED):
            env = scaling.NormaliseObservations(env, width=encoder.entries)
        return env


def learners_of(track: str, plain: bool = False) -> tuple[str, ...]:
    """List the built-in learners of a track, with its reference agent if it has one.

    Args:
        track: "assisted", "standard", "online", "hidden", "unseen" or "offline".
        plain: list the learners without aids instead. The assisted track has none.

    Returns:
        The names that `Learner(name, track)` takes, whether or not their packages are installed.

    Raises:
        ValueError: if the track is unknown.

    Example:
        >>> from diaggym_agents import learners_of
        >>> learners_of("hidden")
        ('recurrent_pqn', 'recurrent_ppo', 'pqn')
        >>> learners_of("hidden", plain=True)
        ('plain_recurrent_pqn', 'plain_recurrent_ppo', 'plain_pqn')
    """
    return tuple(all_settings(track, plain))


def missing_packages(name: str, track: str = "assisted") -> list[str]:
    """The packages that a learner needs and that are not installed."""
    needs = entry_of(name, track)["needs"]
    return [need for need in needs if not importlib.util.find_spec(need)]
