"""Step a copy of an environment, and compare what its wrappers show and do with the plain one."""

from __future__ import annotations

import io
import warnings
from collections.abc import Iterator
from contextlib import redirect_stdout
from typing import TYPE_CHECKING, Any

import gymnasium as gym
import numpy as np
import numpy.typing as npt

from diaggym.base import usage
from diaggym.base.global_rng import GlobalStates
from diaggym.pathway import layout
from diaggym.pathway.observations import action_masks, effective_action_table
from diaggym.policies.audit.env_copy import copy_layers
from diaggym.policies.audit.probe_env import ProbeEnv
from diaggym.policies.audit.wrapper_chain import is_normalizer, is_vec_env

if TYPE_CHECKING:
    from diaggym.policies.audit.wrapper_chain import Layer

_DECISIONS = 2048
_FEWEST_STEPS = 64


class UnsupportedChangeError(Exception):
    """The wrappers do what the scorer cannot repeat. The text goes on from "the environment"."""


def probe_action_map(
    env: Layer, masked: bool, encoded: bool, local: Layer | None
) -> tuple[int, ...] | None:
    """The action that each action becomes inside the wrappers, or None if all stay as they are.

    `masked` and `encoded` are as in `audit_wrappers`. `local` replaces layers in other processes.

    Raises:
        UnsupportedChangeError: if the wrappers do more than map actions and apply `VecNormalize`.
    """
    with usage.paused(), GlobalStates(), warnings.catch_warnings(), redirect_stdout(io.StringIO()):
        warnings.simplefilter("ignore")
        return _ProbeRun(copy_layers(env, local), masked, encoded).action_map()


class _ProbeRun:
    """Sends random actions through copied layers, and sees what reaches the probes under them."""

    def __init__(self, layers: list[Layer], masked: bool, encoded: bool) -> None:
        self._env: Any = layers[0]  # with any of three interfaces
        self._masked = masked
        self._rng = np.random.default_rng(0)
        self._probes: list[ProbeEnv] = [layer for layer in layers if isinstance(layer, ProbeEnv)]
        for probe in self._probes:
            probe.start_probing(self._rng)
        self._normalizers = [layer for layer in reversed(layers) if is_normalizer(layer)]
        for normalizer in self._normalizers:
            normalizer.training = False
        encoders = (vars(layer).get("_encoder") for layer in layers if encoded)
        self._encode = next(filter(None, encoders), None)
        self._previous: np.ndarray | None = None
        self._is_single = isinstance(layers[0], gym.Env)
        self._is_vec_env = is_vec_env(layers[0])
        self._num_envs = 1 if isinstance(layers[0], gym.Env) else layers[0].num_envs

    def action_map(self) -> tuple[int, ...] | None:
        space = getattr(self._env, "single_action_space", None) or self._env.action_space
        if not isinstance(space, gym.spaces.Discrete) or space.start:
            raise UnsupportedChangeError(f"changes the actions: it takes {space}")
        num_outer = int(space.n)
        num_inner = int(self._probes[0].probed_queues.action_count)
        sent, masks = zip(*self._random_steps(num_outer), strict=True)
        # Whether each outer action could, by all that was seen, be mapped to each inner one.
        possible = np.ones((num_outer, num_inner), bool)
        for probe, actions in self._by_probe(sent):
            _rule_out(possible, probe, actions.ravel())
        if not possible.any(axis=1).all():
            raise UnsupportedChangeError("changes the actions, by the state or at random")
        action_map = [
            action if action < num_inner and row[action] else int(row.argmax())
            for action, row in enumerate(possible)
        ]
        if masks[0] is not None:
            for probe, shown in self._by_probe(masks):
                _require_plain_masks(probe, shown.reshape(-1, num_outer), action_map)
        return None if action_map == list(range(num_inner)) else tuple(action_map)

    def _by_probe(self, by_step: npt.ArrayLike) -> Iterator[tuple[ProbeEnv, np.ndarray]]:
        """Split an array of shape `(steps, num_envs, ...)` among the probes."""
        ends = np.cumsum([probe.probed_queues.num_envs for probe in self._probes])[:-1]
        return zip(self._probes, np.split(np.array(by_step), ends, axis=1), strict=True)

    def _random_steps(self, num_actions: int) -> Iterator[tuple[np.ndarray, np.ndarray | None]]:
        """Take random actions, and yield them with the masks that were shown before."""
        env = self._env
        observations = env.reset() if self._is_vec_env else env.reset()[0]
        for _ in range(max(_DECISIONS // self._num_envs, _FEWEST_STEPS)):
            self._require_plain(observations)
            actions = self._rng.integers(num_actions, size=self._num_envs)
            masks = self._masks()
            for probe in self._probes:
                probe.expect_step()
            observations, _, *ended, _ = env.step(actions[0] if self._is_single else actions.copy())
            if any(probe.awaits_step for probe in self._probes):
                raise UnsupportedChangeError("does not pass on every action")
            if any(probe.took_extra_steps for probe in self._probes):
                raise UnsupportedChangeError("takes steps of its own")
            yield actions, masks
            if not self._is_vec_env and np.any(ended):
                observations = env.reset()[0]

    def _require_plain(self, observations: npt.ArrayLike) -> None:
        """The observations must be the probes' own, after any encoding and `VecNormalize`."""
        plain = np.concatenate([probe.plain_observations() for probe in self._probes])
        expected = self._encode(plain, self._previous) if self._encode else plain
        self._previous = plain
        for normalizer in self._normalizers:
            expected = np.asarray(normalizer.normalize_obs(expected))
        rows = np.asarray(observations)[None] if self._is_single else np.asarray(observations)
        if rows.shape != expected.shape or rows.dtype.kind not in "iuf":
            raise UnsupportedChangeError("changes the shape of the observations")
        is_close = np.abs(rows - expected) <= 1e-6 * np.abs(expected) + 1e-9
        if not is_close.all():
            row = is_close.all(axis=1).argmin()
            before = plain[row].astype(np.float64).round(4).tolist()
            after = rows[row].astype(np.float64).round(4).tolist()
            raise UnsupportedChangeError(f"changes the observations: it shows {before} as {after}")

    def _masks(self) -> np.ndarray | None:
        if not self._masked:
            return None
        if self._is_vec_env:
            return np.stack(self._env.env_method("action_masks")).astype(bool)
        if self._is_single:
            return np.array([self._env.get_wrapper_attr("action_masks")()], bool)
        return None  # Gymnasium's vector wrappers do not pass masks on


def _rule_out(possible: np.ndarray, probe: ProbeEnv, sent: np.ndarray) -> None:
    """Strike out each inner action that would have had another effect than the one received."""
    states = np.concatenate(probe.probed_states)
    received = np.concatenate(probe.received_actions)
    effective = effective_action_table(probe.probed_queues.model, states)
    same_effect = effective == effective[np.arange(len(states)), received, None]
    busy = states[:, layout.QUEUE] > 0
    np.logical_and.at(possible, sent[busy], same_effect[busy])


def _require_plain_masks(probe: ProbeEnv, shown: np.ndarray, action_map: list[int]) -> None:
    states = np.concatenate(probe.probed_states)
    differs = action_masks(probe.probed_queues.model, states)[:, action_map] != shown
    if differs[states[:, layout.QUEUE] > 0].any():
        raise UnsupportedChangeError("has action masks of its own")
