"""The built-in learners behind the interface of every agent: `train(make_env, seed, steps)`."""

import importlib
import importlib.util
from collections.abc import Callable, Iterator
from contextlib import closing
from functools import partial
from typing import Any

from gymnasium.vector import VectorEnv

from diaggym.toolkit import suggestion, whole_number
from diaggym_agents.policies.encoders import Encoder
from diaggym_agents.policies.trained import TrainedPolicy
from diaggym_agents.settings import all_settings, changed, tracks_of
from diaggym_agents.training import reward_wrappers, wrappers

LEARNERS = tuple(all_settings())
_PROBE_COPIES, _PROBE_ROUNDS = 32, 128


class Learner:
    """A built-in learner with its tuned settings for a track, any of which `changes` may replace.

    Call it as `learner(make_env, seed, steps)`. It yields a policy at checkpoints as it learns.
    """

    def __init__(self, name: str, track: str = "assisted", **changes: Any) -> None:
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
        self.name, self.track = name, track
        self.budget: int = entry["budget"]
        self.is_reference: bool = entry.get("reference", False)  # shown outside the ranking
        self.settings = changed(entry.get("environment", {}) | entry["algorithm"], changes)
        self._algorithm = {key: self.settings[key] for key in entry["algorithm"]}
        folder = "references" if self.is_reference else "learners"
        self._module = f"diaggym_agents.{folder}.{entry.get('file', name)}"

    def __repr__(self) -> str:
        track = f", track={self.track!r}" * (self.track != "assisted")
        return f"Learner({self.name!r}{track})"

    def __call__(
        self, make_env: Callable[..., Any], seed: int, steps: int
    ) -> Iterator[TrainedPolicy]:
        algorithm, steps = importlib.import_module(self._module), whole_number("steps", steps, 1)
        seed = whole_number("seed", seed)
        if "encoding" not in self.settings:  # it meets the environment in a way of its own
            yield from algorithm.train(make_env, seed, steps, **self._algorithm)
            return
        settings, reward_scale = self.settings, 1.0
        if "reward" in settings:
            make_env = partial(make_env, reward=settings["reward"])
        if settings.get("reward_size"):
            with closing(make_env(num_envs=_PROBE_COPIES)) as probe:
                rounds = min(_PROBE_ROUNDS, steps // (10 * probe.num_envs))
                measured = reward_wrappers.measure_reward_scale(probe, seed, rounds)
            reward_scale = measured / settings["reward_size"]
            steps -= rounds * probe.num_envs

        # A short run gets fewer copies, so that each still lives long enough to meet a queue.
        copies = max(min(settings["copies"], steps // 2000), 1)
        with closing(make_env(num_envs=copies, max_episode_steps=settings["restart_every"])) as env:
            encoder = Encoder.of(settings["encoding"], env)
            watch, env = self._wrapped(env, encoder, seed)
            env = wrappers.Encoded(env, encoder, reward_scale)
            for snapshot in algorithm.learn(env, seed, steps, **self._algorithm):
                greedy = wrappers.declaring_if_unseen(snapshot.policy, encoder.tests)
                edge = watch.edge(settings["edge_visits"]) if watch else None
                yield TrainedPolicy(encoder, greedy, edge)

    def _wrapped(
        self, env: VectorEnv, encoder: Encoder, seed: int
    ) -> tuple[wrappers.QueueWatch | None, VectorEnv]:
        settings, watch, env = self.settings, None, wrappers.SameStepRestarts(env)
        if settings.get("random_starts"):
            env = wrappers.RandomStarts(env, settings["random_starts"], seed)
        if settings.get("edge_visits"):
            env = watch = wrappers.QueueWatch(env, encoder)
        if settings.get("centred"):
            env = reward_wrappers.CentredReleases(env, encoder.servers)
        if settings.get("reward_spread"):
            env = reward_wrappers.SizedRewards(env, settings["reward_spread"])
        return watch, env


def learners_of(track: str) -> tuple[str, ...]:
    """The names of a track's built-in learners."""
    return tuple(all_settings(track))


def missing_packages(name: str, track: str = "assisted") -> list[str]:
    needs = all_settings(track)[name]["needs"]
    return [need for need in needs if not importlib.util.find_spec(need)]
