"""Find out what the wrappers between an agent and a DiagGym environment do."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING

import gymnasium as gym
import numpy as np

from diaggym.envs.common import autoreset_mode_of
from diaggym.envs.single import DiagnosisEnv
from diaggym.policies.audit import wrapper_chain
from diaggym.policies.audit.probing import UnsupportedChangeError, probe_action_map
from diaggym.policies.audit.remote_calls import call_in_workers
from diaggym.policies.audit.task import BaseEnv

if TYPE_CHECKING:
    from stable_baselines3.common.vec_env import VecNormalize

    from diaggym.policies.audit.wrapper_chain import Layer, RemoteEnv

_OBSERVATION_AND_ACTION_WRAPPERS = (
    gym.ObservationWrapper
    | gym.ActionWrapper
    | gym.vector.VectorObservationWrapper
    | gym.vector.VectorActionWrapper
)


@dataclass
class WrapperAudit:
    """What an environment's wrappers do. Each text goes on from "the environment".

    Attributes:
        change: what they do that the scorer cannot repeat.
        warning: why they could not be checked.
        action_map: the action that each action becomes, unless all stay as they are.
        base_envs: each environment under the wrappers.
        normalizers: each `VecNormalize`, from the inside out.
    """

    change: str | None = None
    warning: str | None = None
    action_map: tuple[int, ...] | None = None
    base_envs: set[BaseEnv] = field(default_factory=set)
    normalizers: list[VecNormalize] = field(default_factory=list)

    @property
    def normalizes(self) -> bool:
        return any(normalizer.norm_obs for normalizer in self.normalizers)

    @property
    def is_plain(self) -> bool:
        """Whether the wrappers are known to leave observations and actions as they are."""
        return not (self.change or self.warning or self.action_map or self.normalizes)

    @property
    def summary(self) -> str:
        """Why the environment is not plain."""
        supported = "normalises the observations" if self.normalizes else "changes the actions"
        return self.change or self.warning or supported

    def normalize(self, observations: np.ndarray) -> np.ndarray:
        for normalizer in self.normalizers:
            observations = np.asarray(normalizer.normalize_obs(observations))
        return observations


def audit_wrappers(env: Layer, masked: bool, encoded: bool = False) -> WrapperAudit:
    """Trust well-known wrappers. If there is any other, step a copy of them all.

    `masked` says whether the policy reads action masks, so that changes to those count too.
    `encoded` says that the caller repeats what a layer's `_encoder(observations, previous)` does.
    """
    layers = wrapper_chain.all_layers(env)
    leaves = [layer for layer in layers if not wrapper_chain.inner_layers(layer)]
    unknown = [layer for layer in layers if not wrapper_chain.is_well_known(layer)]
    bases = [layer for layer in leaves if wrapper_chain.is_base_env(layer)]
    if len(bases) == len(leaves):
        audit = _probe(env, masked, encoded) if unknown else WrapperAudit()
        audit.base_envs = set(map(wrapper_chain.describe_base, bases))
    elif wrapper_chain.is_remote(leaves[0]):
        audit = _audit_across_processes(env, leaves[0], bool(unknown), masked, encoded)
    else:
        audit = WrapperAudit(warning=f"is a {type(leaves[0]).__name__}, which cannot be inspected")
    if audit.warning and any(
        isinstance(each, _OBSERVATION_AND_ACTION_WRAPPERS) for each in unknown
    ):
        audit.change = f"has a wrapper for observations or actions, and {audit.warning}"
    if unknown:
        names = ", ".join(dict.fromkeys(type(layer).__name__ for layer in unknown))
        audit.change = audit.change and f"(with {names}) {audit.change}"
        audit.warning = audit.warning and f"(with {names}) {audit.warning}"
    audit.normalizers = [layer for layer in reversed(layers) if wrapper_chain.is_normalizer(layer)]
    return audit


def _probe(env: Layer, masked: bool, encoded: bool, local: Layer | None = None) -> WrapperAudit:
    try:
        return WrapperAudit(action_map=probe_action_map(env, masked, encoded, local))
    except UnsupportedChangeError as change:
        return WrapperAudit(change=str(change))
    except Exception as error:  # a user's wrapper may fail in any way
        return WrapperAudit(warning=f"could not be probed ({type(error).__name__}: {error})")


def _audit_across_processes(
    env: Layer, remote: RemoteEnv, has_unknown_layers: bool, masked: bool, encoded: bool
) -> WrapperAudit:
    """Each worker audits its own environment. The layers here are probed over plain ones."""
    try:
        audits = call_in_workers(remote, partial(audit_wrappers, masked=masked, encoded=encoded))
    except Exception as error:
        return WrapperAudit(warning=f"is in processes that cannot be asked ({error})")
    bases = [next(iter(each.base_envs)) for each in audits if each.base_envs]
    audit = next((each for each in audits if each.change or each.warning), audits[0])
    audit.base_envs = set(bases)
    if audit.change or audit.warning:
        return audit
    if len({each.action_map for each in audits}) > 1 or (has_unknown_layers and audit.action_map):
        return replace(audit, change="changes the actions, in more than one way")
    if has_unknown_layers:
        outer = _probe(env, masked, encoded, _local_env(remote, bases))
        return replace(outer, base_envs=audit.base_envs)
    return audit


def _local_env(remote: RemoteEnv, bases: list[BaseEnv]) -> Layer:
    """Plain environments in this process, behind the same interface as `remote`."""
    makers = [partial(_plain_env, base) for base in bases]
    if isinstance(remote, gym.vector.AsyncVectorEnv):
        return gym.vector.SyncVectorEnv(makers, autoreset_mode=autoreset_mode_of(remote))
    from stable_baselines3.common.vec_env import DummyVecEnv

    return DummyVecEnv(list(makers))


def _plain_env(base: BaseEnv) -> gym.Env:
    if base.population is None:
        return DiagnosisEnv(base.model, observation=base.observation)
    return gym.make(
        "diaggym/Population-v0",
        population=base.population,
        context=bool(base.context),
        observation=base.observation,
    ).unwrapped
