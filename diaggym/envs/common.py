"""What the single and the vector environment share, besides their `Queues`."""

import dataclasses
import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from enum import Enum
from operator import attrgetter
from typing import Any, NoReturn

import numpy as np
from gymnasium.envs.registration import EnvSpec
from gymnasium.vector import AutoresetMode, VectorEnv
from numpy.typing import ArrayLike

from diaggym.base.errors import InputError, UnknownFieldError, suggestion
from diaggym.envs.queues import Queues
from diaggym.envs.stepping import BELIEF, FIRST_CUSTOMER
from diaggym.model.loading import ModelSource, is_field, load_model
from diaggym.model.parameters import FIELDS, Model, given_fields
from diaggym.model.stand_ins import STAND_INS, value_of
from diaggym.pathway import layout
from diaggym.pathway.layout import empty_state
from diaggym.pathway.observations import checked_states

RENDER_MODES = ["ansi", "rgb_array"]


def make_model(source: ModelSource, overrides: dict[str, object]) -> Model:
    with unknown_keywords(overrides):
        return load_model(source, **overrides)


@contextmanager
def unknown_keywords(overrides: dict[str, object]) -> Iterator[None]:
    """TorchRL tries out `frameskip`, and goes on only if the error has Python's own words."""
    try:
        yield
    except UnknownFieldError as error:
        for name in overrides:
            if not is_field(name):
                raise UnknownFieldError(f"unexpected keyword argument {name!r}: {error}") from None
        raise


class EnvAttributes:
    """The attributes that say what an environment is."""

    _queues: Queues
    _spec: EnvSpec | None = None
    _source_name = "model"
    _is_metered = False  # whether the benchmark runner made it, and so counts its steps itself

    @property
    def model(self) -> Model:
        return self._queues.model

    @model.setter
    def model(self, _: Model) -> None:
        self._refuse_change("model")

    @property
    def running_model(self) -> Model | None:
        """`model`, under a name that no `set_attr` on a wrapper has covered."""
        return self._queues.model

    def _belief_bytes(self) -> bytes:
        """Each sub-environment's first belief in float64, for scoring where it is hidden."""
        return self._queues.state[FIRST_CUSTOMER + BELIEF].tobytes()

    @property
    def observation_kind(self) -> str:
        """What `observation=` was: "belief" or "results"."""
        return self._queues.observation

    @property
    def spec(self) -> EnvSpec | None:
        return self._spec

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        """Keep the arguments as plain data, so that the spec survives JSON."""
        if spec is not None:
            given = {n: v.value if isinstance(v, Enum) else v for n, v in spec.kwargs.items()}
            given |= {n: v.item() for n, v in given.items() if isinstance(v, np.bool_)}
            of_model = {n: v for n, v in given.items() if n == self._source_name or is_field(n)}
            try:
                json.dumps(of_model)
            except TypeError:
                given = {name: value for name, value in given.items() if name not in of_model}
                given[self._source_name] = self._source_fields()
            spec = dataclasses.replace(spec, kwargs=given)
        self._spec = spec

    def _source_fields(self) -> dict[str, Any]:
        """The argument `_source_name` as plain data, with the overrides applied."""
        return given_fields(self.model)

    def _refuse_change(self, name: str) -> NoReturn:
        refuse_change(name)


def refuse_change(name: str, task: str = "diaggym/Diagnosis-v0") -> NoReturn:
    raise AttributeError(
        f"an environment keeps its {name}: make another with gym.make({task!r}, {name}=...)"
    )


def _fixed_argument(name: str, read: Callable[[EnvAttributes], object]) -> property:
    """Gymnasium's `set_attr` goes to the layer that has the attribute, so that can refuse."""
    return property(read, lambda env, _: env._refuse_change(name))


def _of_model(name: str) -> Callable[[EnvAttributes], object]:
    return lambda env: value_of(name, env.model)


_ARGUMENTS: dict[str, Callable[[EnvAttributes], object]] = {
    **{name: _of_model(name) for name in (*FIELDS, *STAND_INS)},
    "reward": attrgetter("_queues.reward"),
    "observation": attrgetter("_queues.observation"),
}
for _name, _read in _ARGUMENTS.items():
    setattr(EnvAttributes, _name, _fixed_argument(_name, _read))


def autoreset_mode_of(env: VectorEnv) -> AutoresetMode:
    """The vectorizer's own word where it has one: Gymnasium 1.2.0 shares their `metadata`."""
    mode = env.metadata.get("autoreset_mode", AutoresetMode.NEXT_STEP)
    if env.metadata is env.unwrapped.metadata:
        mode = getattr(env.unwrapped, "autoreset_mode", mode)
    return AutoresetMode(mode)


def checked_render_mode(render_mode: str | None) -> str | None:
    if render_mode not in (None, *RENDER_MODES):
        advice = suggestion(str(render_mode), RENDER_MODES)
        raise InputError(f"unknown render_mode {render_mode!r}; {advice}")
    return render_mode


def start_states(
    model: Model, options: dict[str, Any], allowed: tuple[str, ...]
) -> np.ndarray | None:
    """Where `reset` starts: `options["state"]`, or else None for the empty system."""
    for name in options:
        if name not in allowed:
            raise InputError(f"unknown reset option {name!r}; {suggestion(str(name), allowed)}")
    if options.get("state") is None:
        return None
    states = checked_states(model, _widened(model, options["state"]))
    if states.ndim > 2:
        raise InputError(f"options['state'] must be one state or a batch, not {states.shape}")
    rows = states.reshape(-1, states.shape[-1])
    beliefs = rows[:, layout.belief_columns(model)]
    # An observation holds the base rate in float32, and may come back as a start state.
    layout.undo_rounding(beliefs, model.base_rate)
    empty = empty_state(model)
    idle = np.arange(model.servers) >= rows[:, :1]
    if (rows[rows[:, layout.QUEUE] == 0] != empty).any() or (
        beliefs[idle] != model.base_rate
    ).any():
        raise InputError(
            f"an idle server serves nobody: its entries must be as in {tuple(empty.tolist())}"
        )
    return states


def require_one_state(start: np.ndarray | None) -> None:
    if start is not None and start.ndim != 1:
        raise InputError("a single environment starts from one state, not a batch")


def _widened(model: Model, states: ArrayLike) -> ArrayLike:
    """(x, k, p) serves any model: the first customer has had the first k tests, and no more."""
    try:
        short = np.array(states, np.float64)
    except (TypeError, ValueError):
        return states
    if short.shape[-1:] != (3,):
        return states
    wide = np.tile(empty_state(model), (*short.shape[:-1], 1))
    wide[..., :3] = short
    if model.test_order == "free" and model.max_tests:
        tests_done = short[..., layout.TESTS_DONE, None]
        wide[..., layout.progress_columns(model)] = np.arange(model.max_tests) < tests_done
    return wide
