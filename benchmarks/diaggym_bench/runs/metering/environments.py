"""Environments that count every step, and hold an agent to the rules of its track."""

import gc
import os
import weakref
from collections.abc import Callable
from typing import Any

import numpy as np

from diaggym import Model
from diaggym.toolkit import DiagnosisEnv, DiagnosisVectorEnv
from diaggym_bench.runs.metering import counters, last_steps
from diaggym_bench.runs.metering.counters import shared
from diaggym_bench.runs.metering.trajectory import Recorder

ONE_COPY = "allows one copy of the environment"
_OPEN: "weakref.WeakSet[_Recorded]" = weakref.WeakSet()


class _Metered:
    _is_metered = True
    _bare_step: Callable[..., Any]
    _belief_bytes: Callable[[], bytes]
    model: Model
    observation_kind: str
    action_space: Any

    def __init__(self, folder: str, reward: str = "expected", **arguments: Any) -> None:
        super().__init__(reward=reward, **arguments)  # type: ignore[call-arg]
        self._folder, self._terms, self._has_stepped = folder, counters.terms_of(folder), False
        self._slot, self._steps_per_call = shared.slots[reward], getattr(self, "num_envs", 1)
        if reward != "expected":
            self._bar_aid(f"allows only the default reward, not reward={reward!r}")
        if self.observation_kind != (required := self._terms.track.observation):
            self._bar_aid(f"allows only observation={required!r}, not {self.observation_kind!r}")
            counters.count(folder, "other_observation")
        if self.model != self._terms.model:
            self._bar_aid("allows only the scenario's own model, with no field changed")
            counters.count(folder, "other_model")
        is_as_scored = (self.model, self.observation_kind) == (self._terms.model, required)
        self._keeps_steps = self._terms.keeps_last_steps and is_as_scored
        self._seen = b""
        # An agent that never passes a seed still gets the same run every time.
        self.np_random = counters.new_generator(folder)
        self.action_space.seed(int(self.np_random.integers(2**31)))

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> Any:
        if self._has_stepped and self._terms.track.one_life:
            counters.refuse(self._folder, "allows one life: no reset after the first step")
        outcome = super().reset(seed=seed, options=options)  # type: ignore[misc]
        self._seen = np.atleast_2d(outcome[0])[: last_steps.MOST_ENVS].tobytes()
        counters.count(self._folder, "restarts", self._has_stepped)
        if (state := (options or {}).get("state")) is not None:
            if np.asarray(state, float)[..., 0].any():
                self._bar_aid("allows restarts only from the empty system, so no start states")
            counters.count(self._folder, "start_states", self._terms.track.allows_aids)
        return outcome

    def step(self, action: Any) -> Any:
        outcome = self._remembered_step(action)
        self._has_stepped = True
        shared[self._folder][self._slot] += self._steps_per_call
        if outcome[3] is not False and outcome[3].any():  # a vector environment restarts itself
            counters.count(self._folder, "restarts")
        return outcome

    def _remembered_step(self, action: Any) -> Any:
        if not self._keeps_steps:
            return self._bare_step(action)
        beliefs = self._belief_bytes()
        outcome = self._bare_step(action)
        if self._seen:
            if outcome[3] is False:
                actions, seen = bytes((action,)), outcome[0]
            else:
                actions = np.asarray(action)[: last_steps.MOST_ENVS].astype(np.uint8).tobytes()
                seen = outcome[0][: last_steps.MOST_ENVS]
            last_steps.writers[self._folder].add(id(self), actions, self._seen, beliefs)
            self._seen = seen.tobytes()
        return outcome

    def _bar_aid(self, rule: str) -> None:
        if not self._terms.track.allows_aids:
            counters.refuse(self._folder, rule)


class _Recorded(_Metered):
    """The one life of an online run. The first environment to take a step has it."""

    def __init__(self, folder: str, **arguments: Any) -> None:
        if any(env._folder == folder for env in _OPEN):
            gc.collect()  # one that was made only to read its spaces is no second copy
        if any(env._folder == folder for env in _OPEN) or Recorder.has_begun(folder):
            counters.refuse(folder, f"{ONE_COPY}, and make_env has given it already")
        self._recorder: Recorder | None = None
        super().__init__(folder, **arguments)
        _OPEN.add(self)

    def step(self, action: Any) -> Any:
        recorder = self._recorder or self._claim_life()
        outcome = self._remembered_step(action)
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

    def close(self, **arguments: Any) -> None:
        _OPEN.discard(self)
        super().close(**arguments)  # type: ignore[misc]

    def __getstate__(self) -> dict[str, Any]:
        """A copy does not share the life."""
        return vars(self) | {"_recorder": None}

    def _claim_life(self) -> Recorder:
        if counters.ticket(self._folder, "life") > 0:
            counters.refuse(self._folder, f"{ONE_COPY}, and another has already taken a step")
        self._recorder, self._has_stepped = Recorder(self._folder, self.model), True
        return self._recorder


class MeteredEnv(_Metered, DiagnosisEnv):
    _bare_step = DiagnosisEnv.step


class MeteredVectorEnv(_Metered, DiagnosisVectorEnv):
    _bare_step = DiagnosisVectorEnv.step


class RecordedEnv(_Recorded, MeteredEnv):
    pass


class RecordedVectorEnv(_Recorded, MeteredVectorEnv):
    pass


def _leave_lives_to_parent() -> None:
    for env in _OPEN:
        env._recorder = None


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_leave_lives_to_parent)
