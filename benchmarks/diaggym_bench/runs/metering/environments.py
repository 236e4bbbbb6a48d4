"""Environments that count every step, and hold an agent to the rules of its track.

The mixins serve single and vector environments alike, so what they pass through is untyped. They
tell the two apart by `truncated`, which for a single environment is always False.
"""

import gc
import multiprocessing
import os
import weakref
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

from diaggym import Model, Population
from diaggym.toolkit import (
    DiagnosisEnv,
    DiagnosisVectorEnv,
    PopulationEnv,
    PopulationVectorEnv,
    layout,
)
from diaggym_bench import held_out
from diaggym_bench.runs.metering import counters, last_steps, rules
from diaggym_bench.runs.metering.trajectory import Recorder

ONE_ENVIRONMENT = "allows only one environment"
_OPEN: "weakref.WeakSet[_Recorded]" = weakref.WeakSet()


def new_rng(folder: str) -> np.random.Generator:
    """A stream of its own for each environment, and the same ones in every run of a seed.

    Subprocesses race each other, so each numbers its environments apart from the others.
    """
    process = multiprocessing.current_process()._identity  # its place in the tree of processes
    number = counters.next_number(folder, "-".join(map(str, ("streams", *process))))
    key = (2**31, *process, number) if process else (number,)
    seed = rules.read_setup(folder).seed
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))


class _Metered:
    """Counts steps and aids, refuses the aids that the track forbids, and keeps the last steps."""

    _is_metered = True
    _bare_step: Callable[..., Any]
    _belief_bytes: Callable[[], bytes]
    _source_name: str  # "model" or "population"
    observation_kind: str
    observation_space: Any
    action_space: gym.Space

    def __init__(self, folder: str, reward: str = "expected", **arguments: object) -> None:
        super().__init__(reward=reward, **arguments)  # type: ignore[call-arg]
        setup = rules.read_setup(folder)
        self._folder = folder
        self._track = setup.track
        self._has_stepped = False
        self._slot = counters.shared.slots[reward]
        self._steps_per_call = getattr(self, "num_envs", 1)
        if reward != "expected":
            self._require_aids(f"allows only the default reward, not reward={reward!r}")
        if self.observation_kind != (required := setup.track.observation):
            self._require_aids(
                f"allows only observation={required!r}, not {self.observation_kind!r}"
            )
            counters.shared.add(folder, "other_observation")
        source = self._source_name
        if (task := getattr(self, source)) != setup.task:
            self._require_aids(f"allows only the scenario's own {source}, with no field changed")
            counters.shared.add(folder, "other_model")
        is_as_scored = task == setup.task and self.observation_kind == required
        self._keeps_steps = setup.keeps_last_steps and is_as_scored
        self._writer_key = (folder, self.observation_space.shape[-1])
        self._last_observation = b""
        # An agent that never passes a seed still gets the same run every time.
        self.np_random = new_rng(folder)
        self.action_space.seed(int(self.np_random.integers(2**31)))

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> Any:
        if self._has_stepped and self._track.single_trajectory:
            rules.refuse(self._folder, "allows a single trajectory: no reset after the first step")
        outcome = super().reset(seed=seed, options=options)  # type: ignore[misc]
        self._last_observation = np.atleast_2d(outcome[0])[: last_steps.MAX_ENVS].tobytes()
        counters.shared.add(self._folder, "restarts", self._has_stepped)
        if (state := (options or {}).get("state")) is not None:
            if np.asarray(state, float)[..., layout.QUEUE].any():
                self._require_aids(
                    "allows restarts only from the empty system, so no exploring starts"
                )
            counters.shared.add(self._folder, "start_states", self._track.allows_aids)
        return outcome

    def step(self, action: Any) -> Any:
        outcome = self._step_and_keep(action) if self._keeps_steps else self._bare_step(action)
        self._has_stepped = True
        counters.shared[self._folder][self._slot] += self._steps_per_call
        truncated = outcome[3]
        if truncated is not False and truncated.any():  # a vector environment restarts itself
            counters.shared.add(self._folder, "restarts")
        return outcome

    def _step_and_keep(self, action: Any) -> Any:
        beliefs = self._belief_bytes()
        outcome = self._bare_step(action)
        if self._last_observation:
            if outcome[3] is False:
                actions = bytes((action,))
                observation = outcome[0]
            else:
                actions = np.asarray(action)[: last_steps.MAX_ENVS].astype(np.uint8).tobytes()
                observation = outcome[0][: last_steps.MAX_ENVS]
            writer = last_steps.writers[self._writer_key]
            writer.add(id(self), actions, self._last_observation, beliefs)
            self._last_observation = observation.tobytes()
        return outcome

    def _require_aids(self, rule: str) -> None:
        """Refuse with this rule, unless the track allows aids."""
        if not self._track.allows_aids:
            rules.refuse(self._folder, rule)


class _Recorded(_Metered):
    """Records the single trajectory of an online run. The first environment to step has it."""

    model: Model

    def __init__(self, folder: str, **arguments: Any) -> None:
        if any(env._folder == folder for env in _OPEN):
            gc.collect()  # one that was made only to read its spaces does not count
        if any(env._folder == folder for env in _OPEN) or Recorder.has_begun(folder):
            rules.refuse(folder, f"{ONE_ENVIRONMENT}, and make_env has given it already")
        self._recorder: Recorder | None = None
        super().__init__(folder, **arguments)
        _OPEN.add(self)

    def step(self, action: Any) -> Any:
        recorder = self._recorder or self._begin_trajectory()
        outcome = self._bare_step(action)
        if outcome[3] is not False:  # a vector of one
            action = action[0]
        try:
            recorder.file.write_byte(action)
        except ValueError:  # the file is full
            recorder.open_next()
            recorder.file.write_byte(action)
        recorder.file.write(outcome[0])
        recorder.counts[self._slot] += 1
        return outcome

    def close(self, **arguments: object) -> None:
        _OPEN.discard(self)
        super().close(**arguments)  # type: ignore[misc]

    def __getstate__(self) -> dict[str, object]:
        """A copy does not share the trajectory."""
        return vars(self) | {"_recorder": None}

    def _begin_trajectory(self) -> Recorder:
        if counters.next_number(self._folder, "trajectories") > 0:
            rules.refuse(self._folder, f"{ONE_ENVIRONMENT}, and another has already taken a step")
        self._recorder = Recorder(self._folder, self.model)
        self._has_stepped = True
        return self._recorder


class _HeldOutGuard(_Metered):
    """Keeps an agent from a population's held-out models, and notes whether it sees the context."""

    population: Population
    context_names: tuple[str, ...]

    def __init__(self, folder: str, **arguments: Any) -> None:
        super().__init__(folder, **arguments)
        self._has_context = bool(self.context_names)
        counters.shared.add(folder, "made_without_context", not self._has_context)

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> Any:
        outcome = super().reset(seed=seed, options=options)
        given = (options or {}).get("model")
        for model in given if isinstance(given, list | tuple | np.ndarray) else [given]:
            if model is not None and held_out.contains(self.population, model):
                rules.refuse(self._folder, "allows no training on a held-out model")
        return outcome

    def step(self, action: Any) -> Any:
        if self._has_context and not self._has_stepped:
            counters.shared.add(self._folder, "stepped_with_context")
        return super().step(action)


# Scoring replaces a class marked `_is_transparent` with a plain one, and so counts no steps in it.
class MeteredEnv(_Metered, DiagnosisEnv):
    """What `make_env()` makes."""

    _is_transparent = True
    _bare_step = DiagnosisEnv.step


class MeteredVectorEnv(_Metered, DiagnosisVectorEnv):
    """What `make_env(num_envs=n)` makes."""

    _is_transparent = True
    _bare_step = DiagnosisVectorEnv.step


class RecordedEnv(_Recorded, MeteredEnv):
    """What `make_env()` makes on the online track."""

    _is_transparent = True


class RecordedVectorEnv(_Recorded, MeteredVectorEnv):
    """What `make_env(num_envs=1)` makes on the online track."""

    _is_transparent = True


class MeteredPopulationEnv(_HeldOutGuard, PopulationEnv):
    """What `make_env()` makes for a population."""

    _is_transparent = True
    _bare_step = PopulationEnv.step


class MeteredPopulationVectorEnv(_HeldOutGuard, PopulationVectorEnv):
    """What `make_env(num_envs=n)` makes for a population."""

    _is_transparent = True
    _bare_step = PopulationVectorEnv.step


def _leave_trajectory_to_parent() -> None:
    for env in _OPEN:
        env._recorder = None


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_leave_trajectory_to_parent)
