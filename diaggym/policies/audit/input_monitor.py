"""Notice a function that hands plain observations to a model that learned from changed ones."""

from __future__ import annotations

import sys
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from diaggym.base.optional_libraries import is_instance
from diaggym.base.types import BatchPolicy, PolicyLike
from diaggym.base.warnings import warn
from diaggym.policies.audit.object_graph import referenced_objects
from diaggym.policies.audit.task import ScoringTask
from diaggym.policies.audit.training_state import (
    ALGORITHM_MODULE,
    expects_changed_observations,
    is_algorithm,
)

if TYPE_CHECKING:
    from stable_baselines3.common.base_class import BaseAlgorithm


def agents_to_monitor(policy: PolicyLike, task: ScoringTask) -> tuple[BaseAlgorithm, ...]:
    """The Stable-Baselines3 models inside a policy that learned from changed observations."""
    if ALGORITHM_MODULE not in sys.modules:
        return ()
    agents = filter(is_algorithm, referenced_objects(policy))
    return tuple(agent for agent in agents if expects_changed_observations(agent, task))


class InputMonitor:
    """A `BatchPolicy` that, during its first call, sees what the agents' networks are given."""

    def __init__(self, policy: BatchPolicy, agents: Iterable[BaseAlgorithm]) -> None:
        self._policy = policy
        self._modules = [module for agent in agents for module in agent.policy.modules()]

    def __call__(self, observations: np.ndarray) -> np.ndarray:
        inputs: list[object] = []
        hooks = [
            module.register_forward_pre_hook(lambda _, arguments: inputs.extend(arguments))
            for module in self._modules
        ]
        self._modules = []
        try:
            answers = self._policy(observations)
        finally:
            for hook in hooks:
                hook.remove()
        if any(_is_start_of(observations, each) for each in inputs):
            warn(
                "the policy hands plain observations to a model that learned from changed ones. "
                "Pass the model itself, or make the change first, as with env.normalize_obs"
            )
        return answers


def _is_start_of(observations: np.ndarray, network_input: Any) -> bool:
    """Whether the input is a tensor of the first rows of the observations, unchanged."""
    if not is_instance(network_input, "torch", "Tensor") or not observations.any():
        return False
    return network_input.tolist() == observations[: len(network_input)].tolist()
