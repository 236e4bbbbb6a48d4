"""What lies between an agent and the DiagGym environments that it acts in."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np

from diaggym.envs.common import autoreset_mode_of
from diaggym.envs.single import DiagnosisEnv
from diaggym.model.parameters import Model
from diaggym.policies import layers
from diaggym.policies.probing import Finding, probe
from diaggym.policies.workers import on_each_worker

_CHANGERS = (
    gym.ObservationWrapper
    | gym.ActionWrapper
    | gym.vector.VectorObservationWrapper
    | gym.vector.VectorActionWrapper
)


@dataclass
class Stack:
    """`change`, `doubt` and `actions` are as in a `Finding`."""

    change: str | None = None
    doubt: str | None = None
    actions: tuple[int, ...] | None = None
    bases: set[tuple[Model, str]] = field(default_factory=set)  # with what they show
    normalizers: list[Any] = field(default_factory=list)  # each VecNormalize, from the inside out

    @property
    def normalizes(self) -> bool:
        return any(normalizer.norm_obs for normalizer in self.normalizers)

    @property
    def is_plain(self) -> bool:
        return not (self.change or self.doubt or self.actions or self.normalizes)

    def normalized(self, observations: np.ndarray) -> np.ndarray:
        for normalizer in self.normalizers:
            observations = normalizer.normalize_obs(observations)
        return observations


def look_into(env: Any, masked: bool) -> Stack:
    """Well-known wrappers are taken at their word. With any other, a copy is tried out."""
    found = layers.all_layers(env)
    bottoms = [layer for layer in found if not layers.below(layer)]
    strange = [layer for layer in found if not layers.is_well_known(layer)]
    if all(map(layers.is_base, bottoms)):
        finding = probe(env, masked) if strange else Finding()
        stack = Stack(*finding, bases={(base.model, base.observation_kind) for base in bottoms})
    elif layers.is_remote(bottoms[0]):
        stack = _across_processes(env, bottoms[0], bool(strange), masked)
    else:
        stack = Stack(doubt=f"is a {type(bottoms[0]).__name__}, which cannot be looked into")
    if stack.doubt and any(isinstance(layer, _CHANGERS) for layer in strange):
        stack.change = f"has a wrapper for observations or actions, and {stack.doubt}"
    if strange and (stack.change or stack.doubt):
        names = ", ".join(dict.fromkeys(type(layer).__name__ for layer in strange))
        stack.change = stack.change and f"(with {names}) {stack.change}"
        stack.doubt = stack.doubt and f"(with {names}) {stack.doubt}"
    stack.normalizers = [layer for layer in reversed(found) if layers.is_normalizer(layer)]
    return stack


def _across_processes(env: Any, remote: Any, strange_here: bool, masked: bool) -> Stack:
    """Each worker looks into its own copy. The layers here are tried out over plain ones."""
    try:
        stacks = on_each_worker(remote, partial(look_into, masked=masked))
    except Exception as error:
        return Stack(doubt=f"is in processes that cannot be asked ({error})")
    stack = next((each for each in stacks if each.change or each.doubt), stacks[0])
    bases = [next(iter(each.bases), None) for each in stacks]
    stack.bases = {base for base in bases if base}
    if stack.change or stack.doubt:
        return stack
    if len({each.actions for each in stacks}) > 1 or (strange_here and stack.actions):
        stack.change = "changes the actions, in more than one way"
    elif strange_here:
        stack.change, stack.doubt, stack.actions = probe(env, masked, _local(remote, bases))
    return stack


def _local(remote: Any, bases: list[Any]) -> Any:
    """Plain environments in this process, behind the same interface as `remote`."""
    makers: list[Any] = [partial(DiagnosisEnv, model, observation=kind) for model, kind in bases]
    if not layers.is_vec_env(remote):
        return gym.vector.SyncVectorEnv(makers, autoreset_mode=autoreset_mode_of(remote))
    from stable_baselines3.common.vec_env import DummyVecEnv

    return DummyVecEnv(makers)
