"""Step a copy of an environment, and compare what its wrappers show and do with the plain thing."""

import io
import warnings
from collections.abc import Iterator
from contextlib import redirect_stdout
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from diaggym.base import usage
from diaggym.pathway.observations import action_masks, effective_action_table
from diaggym.policies.copying import copy_stack
from diaggym.policies.layers import is_normalizer, is_vec_env
from diaggym.policies.randomness import GlobalStates
from diaggym.policies.spies import Spy

_DECISIONS, _FEWEST_STEPS = 2048, 64


class Finding(NamedTuple):
    """Each text goes on from "the environment"."""

    change: str | None = None  # what it does that the scorer cannot repeat
    doubt: str | None = None  # why nothing can be said
    actions: tuple[int, ...] | None = None  # what each action becomes, if not itself


class _Changed(Exception):
    pass


def probe(env: Any, masked: bool, local: Any = None) -> Finding:
    """`masked` says whether the policy reads the masks. `local` stands in for other processes."""
    with usage.paused(), GlobalStates(), warnings.catch_warnings(), redirect_stdout(io.StringIO()):
        warnings.simplefilter("ignore")
        try:
            return Finding(actions=_Trial(env, masked, local).actions())
        except _Changed as change:
            return Finding(change=str(change))
        except Exception as error:
            return Finding(doubt=f"could not be tried out ({type(error).__name__}: {error})")


class _Trial:
    def __init__(self, env: Any, masked: bool, local: Any) -> None:
        self._env, layers = copy_stack(env, local)
        self._masked, self._dice = masked, np.random.default_rng(0)
        self._spies: list[Any] = [layer for layer in layers if isinstance(layer, Spy)]
        self._normalizers = [layer for layer in reversed(layers) if is_normalizer(layer)]
        for spy in self._spies:
            spy.prepare(self._dice)
        for normalizer in self._normalizers:
            normalizer.training = False
        self._copies = getattr(self._env, "num_envs", 1) if not self._is_single() else 1
        self._space = getattr(self._env, "single_action_space", None) or self._env.action_space

    def actions(self) -> tuple[int, ...] | None:
        """What each action becomes. Raises `_Changed` unless that is all that the stack does."""
        if not isinstance(self._space, gym.spaces.Discrete) or self._space.start:
            raise _Changed(f"changes the actions: it takes {self._space}")
        count, inner = int(self._space.n), int(self._spies[0]._queues.action_count)
        sent, masks = zip(*self._steps(count), strict=True)
        ends = np.cumsum([spy.copies for spy in self._spies])[:-1]
        possible = np.ones((count, inner), bool)
        for spy, own in zip(self._spies, np.split(np.array(sent), ends, axis=1), strict=True):
            _rule_out(possible, spy, own.ravel())
        if not possible.any(axis=1).all():
            raise _Changed("changes the actions, by the state or by chance")
        meant = [a if a < inner and possible[a, a] else possible[a].argmax() for a in range(count)]
        if masks[0] is not None:
            for spy, shown in zip(
                self._spies, np.split(np.array(masks), ends, axis=1), strict=True
            ):
                states = np.concatenate(spy.states)
                differs = action_masks(spy.model, states)[:, meant] != shown.reshape(-1, count)
                if differs[states[:, 0] > 0].any():
                    raise _Changed("has action masks of its own")
        return None if meant == list(range(inner)) else tuple(map(int, meant))

    def _steps(self, count: int) -> Iterator[tuple[np.ndarray, np.ndarray | None]]:
        """Take random actions, and yield them with the masks that were shown before."""
        env = self._env
        seen = env.reset() if is_vec_env(env) else env.reset()[0]
        for _ in range(max(_DECISIONS // self._copies, _FEWEST_STEPS)):
            self._compare(seen)
            sent, masks = self._dice.integers(count, size=self._copies), self._masks()
            for spy in self._spies:
                spy.listen()
            seen, _, *ends, _ = env.step(sent[0] if self._is_single() else sent.copy())
            if any(spy.is_waiting for spy in self._spies):
                raise _Changed("does not pass on every action")
            if any(spy.went_on for spy in self._spies):
                raise _Changed("takes steps of its own")
            yield sent, masks
            if not is_vec_env(env) and np.any(ends):
                seen = env.reset()[0]

    def _compare(self, seen: Any) -> None:
        plain = expected = np.concatenate([spy.plain_observations() for spy in self._spies])
        for normalizer in self._normalizers:
            expected = normalizer.normalize_obs(expected)
        rows = np.asarray(seen)[None] if self._is_single() else np.asarray(seen)
        if rows.shape != plain.shape or rows.dtype.kind not in "iuf":
            raise _Changed("changes the shape of the observations")
        wrong = ~(np.abs(rows - expected) <= 1e-6 * np.abs(expected) + 1e-9).all(axis=1)
        if wrong.any():
            before, after = (np.round(np.float64(r[wrong][0]), 4).tolist() for r in (plain, rows))
            raise _Changed(f"changes the observations: it shows {before} as {after}")

    def _masks(self) -> np.ndarray | None:
        if not self._masked:
            return None
        if is_vec_env(self._env):
            return np.stack(self._env.env_method("action_masks")).astype(bool)
        if self._is_single():
            return np.array([self._env.get_wrapper_attr("action_masks")()], bool)
        return None  # Gymnasium's vector wrappers do not pass masks on

    def _is_single(self) -> bool:
        return isinstance(self._env, gym.Env)


def _rule_out(possible: np.ndarray, spy: Any, sent: np.ndarray) -> None:
    """Strike out the meanings that what arrived at the bottom speaks against."""
    states, arrived = np.concatenate(spy.states), np.concatenate(spy.arrivals)
    table, busy = effective_action_table(spy.model, states), states[:, 0] > 0
    same = table == table[np.arange(len(states)), arrived, None]
    np.logical_and.at(possible, sent[busy], same[busy])
