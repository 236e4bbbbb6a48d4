"""Call the modules of torch, TorchRL, Tianshou and RLlib, and leave them as they were.

The last three take a container of observations. Each acts here as in its own library's evaluation,
which `make recipes` checks.
"""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np

from diaggym.base.errors import HasMemoryError
from diaggym.base.optional_libraries import is_instance

if TYPE_CHECKING:
    import torch

_TIANSHOU = "tianshou.algorithm.algorithm_base"


def as_tensor(observations: np.ndarray, network: torch.nn.Module) -> torch.Tensor:
    """The observations on the device of the network's weights, and in their precision."""
    tensor = sys.modules["torch"].from_numpy(observations)
    weights = next((each for each in network.parameters() if each.is_floating_point()), tensor)
    return tensor.to(weights.device, weights.dtype)


@contextmanager
def eval_mode(networks: list[torch.nn.Module]) -> Iterator[None]:
    """Without gradients and in eval mode. Afterwards each submodule is back in its own mode."""
    modes = {part: getattr(part, "training", False) for net in networks for part in net.modules()}
    switched = {net: modes[net] for net in networks} if any(modes.values()) else {}
    try:
        for network in switched:
            _set_mode(network, False)
        with sys.modules["torch"].no_grad():
            yield
    finally:
        for network, training in switched.items():
            _set_mode(network, training)
        for part, training in modes.items():
            if getattr(part, "training", False) != training:
                part.training = training


def _set_mode(network: torch.nn.Module, training: bool) -> None:
    with suppress(NotImplementedError):  # an exported module has one mode only
        network.train(training)


def framework_call(module: object) -> Callable[[object, np.ndarray], object] | None:
    """The function that calls a module of TorchRL, Tianshou or RLlib, or None for anything else."""
    if is_instance(module, "tensordict.nn", "TensorDictModuleBase"):
        return _torchrl
    if is_instance(module, _TIANSHOU, "Policy") or is_instance(module, _TIANSHOU, "Algorithm"):
        return _tianshou
    if is_instance(module, "ray.rllib.core.rl_module.rl_module", "RLModule"):
        return _rllib
    return None


def _torchrl(module: Any, observations: np.ndarray) -> object:
    tensordict = sys.modules["tensordict"]
    if "is_init" in module.in_keys:
        _refuse_memory()
    rows = as_tensor(observations, module)
    batch = tensordict.TensorDict({"observation": rows}, rows.shape[:-1])
    with tensordict.nn.set_interaction_type("deterministic"):
        return module(batch)


def _tianshou(module: Any, observations: np.ndarray) -> object:
    policy = getattr(module, "policy", module)
    batch = sys.modules["tianshou.data"].Batch
    was_training = policy.is_within_training_step
    policy.is_within_training_step = False
    samples = not getattr(policy, "deterministic_eval", True)
    if samples:
        policy.deterministic_eval = True  # an action that it drew would not be used
    try:
        output = policy(batch(obs=observations, info=batch()))
    finally:
        policy.is_within_training_step = was_training
        if samples:
            policy.deterministic_eval = False
    if output.get("state") is not None:
        _refuse_memory()
    if "dist" in output and samples:
        return {"probs": output.dist.probs}
    if epsilon := getattr(policy, "eps_inference", 0):
        count = policy.action_space.n
        return {"probs": (1 - epsilon) * np.eye(count)[output.act] + epsilon / count}
    return {"action": output.act, "logits": output.get("logits")}


def _rllib(module: Any, observations: np.ndarray) -> object:
    if module.is_stateful():
        _refuse_memory()
    output = module.forward_inference({"obs": as_tensor(observations, module)})
    if "actions" in output:
        return output
    return {
        "action": output["action_dist_inputs"].argmax(-1),
        "logits": output["action_dist_inputs"],
    }


def _refuse_memory() -> NoReturn:
    raise HasMemoryError(
        "a recurrent module has memory: pass diaggym.simulate a function that keeps its state"
    )
