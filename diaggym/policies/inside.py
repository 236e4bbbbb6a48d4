"""Notice a function that hands plain observations to a model that learned from other ones."""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from diaggym.base.warnings import warn
from diaggym.policies.fit import Task
from diaggym.policies.networks import is_instance
from diaggym.policies.reach import within_reach
from diaggym.policies.traces import ALGORITHMS, expects_changed_observations


def models_to_watch(policy: Any, task: Task) -> list[Any]:
    if ALGORITHMS not in sys.modules:
        return []
    near = (each for each in within_reach(policy) if is_instance(each, ALGORITHMS, "BaseAlgorithm"))
    return [agent for agent in near if expects_changed_observations(agent, task)]


class Watched:
    """Passes questions on. During the first, it notes what the models' networks are given."""

    def __init__(self, ask: Callable[[np.ndarray], np.ndarray], models: list[Any]) -> None:
        self._ask, self._parts = ask, [part for each in models for part in each.policy.modules()]

    def __call__(self, observations: np.ndarray) -> np.ndarray:
        parts, self._parts = self._parts, []
        given: list[Any] = []
        hooks = [
            part.register_forward_pre_hook(lambda _, rows: given.extend(rows)) for part in parts
        ]
        try:
            answers = self._ask(observations)
        finally:
            for hook in hooks:
                hook.remove()
        if any(_begins(observations, rows) for rows in given):
            warn(
                "the policy hands plain observations to a model that learned from changed ones. "
                "Pass the model itself, or make the change first, as with env.normalize_obs"
            )
        return answers


def _begins(observations: np.ndarray, rows: Any) -> bool:
    if not is_instance(rows, "torch", "Tensor") or not observations.any():
        return False
    return rows.tolist() == observations[: len(rows)].tolist()
