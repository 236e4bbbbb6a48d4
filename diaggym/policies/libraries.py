"""The objects of TorchRL, Tianshou and RLlib, whose modules want a container of observations.

Each module acts as in its own library's evaluation, which `make recipes` checks.
"""

import sys
from typing import Any, NoReturn

import numpy as np

from diaggym.base.errors import HasMemoryError
from diaggym.policies.networks import as_tensor, is_instance

_TIANSHOU = "tianshou.algorithm.algorithm_base"
_PLAIN_TRANSFORMS = {
    *("Compose", "ModuleList", "DoubleToFloat", "InitTracker", "StepCounter"),
    *("RewardClipping", "RewardScaling", "RewardSum", "VecGymEnvTransform"),
}


def library_function(module: Any) -> Any:
    """A function of the module and a batch of observations; None for other modules."""
    if is_instance(module, "tensordict.nn", "TensorDictModuleBase"):
        return _torchrl
    if is_instance(module, _TIANSHOU, "Policy") or is_instance(module, _TIANSHOU, "Algorithm"):
        return _tianshou
    if is_instance(module, "ray.rllib.core.rl_module.rl_module", "RLModule"):
        return _rllib
    return None


def environments_in(source: Any) -> tuple[list[Any], str | None]:
    """The Gymnasium environments in one of TorchRL or Tianshou, or else why they say too little."""
    if is_instance(source, "torchrl.envs", "TransformedEnv"):
        names = {type(part).__name__ for part in source.transform.modules()} - _PLAIN_TRANSFORMS
        if names:
            return [], f"has {', '.join(sorted(names))}, which may change observations or actions"
        return environments_in(source.base_env)
    if is_instance(source, "torchrl.envs", "GymWrapper"):
        return [source._env], None
    if is_instance(source, "tianshou.env", "DummyVectorEnv"):
        return [source.workers[0].env], None
    return [], f"is a {type(source).__name__}, which cannot be looked into"


def _torchrl(module: Any, observations: np.ndarray) -> Any:
    tensordict = sys.modules["tensordict"]
    if "is_init" in module.in_keys:
        _refuse_memory()
    rows = as_tensor(observations, module)
    batch = tensordict.TensorDict({"observation": rows}, rows.shape[:-1])
    with tensordict.nn.set_interaction_type("deterministic"):
        return module(batch)


def _tianshou(module: Any, observations: np.ndarray) -> Any:
    policy, batch = getattr(module, "policy", module), sys.modules["tianshou.data"].Batch
    was_training, policy.is_within_training_step = policy.is_within_training_step, False
    samples = not getattr(policy, "deterministic_eval", True)
    if samples:
        policy.deterministic_eval = True  # an action that it drew would not be used
    try:
        answer = policy(batch(obs=observations, info=batch()))
    finally:
        policy.is_within_training_step = was_training
        if samples:
            policy.deterministic_eval = False
    if answer.get("state") is not None:
        _refuse_memory()
    if "dist" in answer and samples:
        return {"probs": answer.dist.probs}
    if chance := getattr(policy, "eps_inference", 0):
        count = policy.action_space.n
        return {"probs": (1 - chance) * np.eye(count)[answer.act] + chance / count}
    return {"action": answer.act, "logits": answer.get("logits")}


def _rllib(module: Any, observations: np.ndarray) -> Any:
    if module.is_stateful():
        _refuse_memory()
    answer = module.forward_inference({"obs": as_tensor(observations, module)})
    if "actions" in answer:
        return answer
    return {
        "action": answer["action_dist_inputs"].argmax(-1),
        "logits": answer["action_dist_inputs"],
    }


def _refuse_memory() -> NoReturn:
    raise HasMemoryError(
        "a recurrent module has memory: pass diaggym.simulate a function that keeps its state"
    )
