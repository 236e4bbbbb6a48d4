"""Make a model from a name, an environment id, a file or a mapping."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import MISSING, fields
from pathlib import Path
from typing import Any, TypeAlias

import gymnasium as gym
from gymnasium.vector import VectorEnv

from diaggym.base import validation
from diaggym.base.errors import ModelError, UnknownFieldError, suggestion
from diaggym.model import scenario_files, stand_ins
from diaggym.model.environments import model_of_environment
from diaggym.model.parameters import FIELDS, PER_TEST_FIELDS, Model, given_fields

ModelSource: TypeAlias = Model | str | os.PathLike[str] | Mapping[str, object] | gym.Env | VectorEnv

SCENARIOS = (
    "FiveTests",
    "OneSided",
    "Symmetric",
    "Ambiguous",
    "Asymmetric",
    "HeavyTraffic",
    "QuadraticCost",
    "TwelveTests",
    "Workup",
)
EXTENDED_SCENARIOS = (
    "HeartClinic",
    "Menu",
    "SteadyTests",
    "TestAndTreat",
    "TwoServers",
    "ThreeServers",
)
ALL_SCENARIOS = SCENARIOS + EXTENDED_SCENARIOS
POPULATIONS = ("Table1", "Table1Heavy", "Table1Sharp")
_KNOWN = (*FIELDS, *stand_ins.STAND_INS)
_REQUIRED = tuple(f.name for f in fields(Model) if f.default is MISSING)


def load_model(source: ModelSource, /, **overrides: object) -> Model:
    """Make a model from a scenario, a file or another model, and change any of its fields.

    Args:
        source: a scenario's name such as "FiveTests", an environment id, the path of a TOML or JSON
            file of fields, a mapping of fields, a `Model`, or a DiagGym environment in any
            wrappers.
        **overrides: new values for fields of `Model`. `utilization` = ρ sets both rates, to
            λ = ρ/(1 + ρ) and μ = 1/(1 + ρ). `threshold_belief` sets the `true_positive_value` that
            leads to it. A `max_queue` or `max_tests` that was left to its default is worked out
            again.

    Returns:
        The checked model.

    Raises:
        ModelError: if the source cannot be read, or a field is unknown, missing or wrong.

    Warns:
        UserWarning: if Stable-Baselines3's `set_attr` was used to change the environment, which has
            no effect.

    Example:
        >>> import diaggym
        >>> model = diaggym.load_model("FiveTests", waiting_cost=2)
        >>> model.max_tests, model.max_queue
        (5, 16)
    """
    if isinstance(source, Model):
        if not overrides:
            return source
        return build_model(stand_ins.merged(given_fields(source), _clean(overrides)))
    if isinstance(source, Mapping):
        return build_model(stand_ins.merged(_clean(source), _clean(overrides)))
    if not isinstance(source, str | os.PathLike):
        return load_model(model_of_environment(source), **overrides)
    changes = _clean(overrides)
    path = locate(source, ALL_SCENARIOS, "scenario")
    try:
        return build_model(stand_ins.merged(_clean(scenario_files.read_fields(path)), changes))
    except ModelError as error:
        raise ModelError(f"{os.fspath(source)}: {error}") from None


def with_tests(model: Model, order: Sequence[int], **overrides: object) -> Model:
    """The model with only the tests in `order`, by their places in its list."""
    lists = {name: getattr(model, name) for name in (*PER_TEST_FIELDS, "test_names")}
    chosen = {n: [v[i] for i in order] for n, v in lists.items() if isinstance(v, tuple)}
    return load_model(model, **chosen, max_tests=len(order), **overrides)


def is_field(keyword: str) -> bool:
    return next(iter(scenario_files.plain_keys([(keyword, None)]))) in _KNOWN


def scenario_name(source: str) -> str | None:
    """The built-in scenario that a name or an environment id stands for, if any."""
    name = source.removeprefix("diaggym:").removeprefix("diaggym/").removesuffix("-v0")
    return next((known for known in ALL_SCENARIOS if known.lower() == name.lower()), None)


def population_name(source: str) -> str | None:
    """The built-in population that a name or the environment id stands for, if any."""
    name = source.removeprefix("diaggym:").removeprefix("diaggym/").lower()
    if name == "population-v0":
        return POPULATIONS[0]
    return next((known for known in POPULATIONS if known.lower() == name), None)


def scenario_path(name: str) -> Path:
    return Path(__file__).parent.with_name("scenarios") / f"{name}.toml"


def locate(source: str | os.PathLike[str], names: Sequence[str], kind: str) -> Path:
    """The file that a path, or the name of a scenario or a population, stands for.

    An error says that it is no `kind`, and suggests one of `names`.
    """
    if not isinstance(source, str):
        return Path(source)
    if name := scenario_name(source) or population_name(source):
        return scenario_path(name)
    if Path(source).suffix:
        return Path(os.path.expanduser(source))  # noqa: PTH111 (pathlib raises on "~nobody")
    advice = suggestion(source.removeprefix("diaggym/"), names)
    raise ModelError(f"{source!r} is no {kind} and no .toml or .json file; {advice}")


def known_fields(written: Mapping[str, object]) -> dict[str, object]:
    """The values under the fields' own names, if all are known and none is set twice."""
    values = scenario_files.plain_keys(written.items())
    for name in values:
        if name not in _KNOWN:
            advice = suggestion(name, _KNOWN)
            raise UnknownFieldError(f"unknown field {validation.shown(name)}; {advice}")
    stand_ins.refuse_clash(values)
    return values


def build_model(values: Mapping[str, Any]) -> Model:
    """The model of these fields, which hold no text, and of stand-ins that are in range."""
    if missing := [name for name in _REQUIRED if not stand_ins.is_set(name, values)]:
        has_no_rate = set(stand_ins.STAND_INS["utilization"]) <= set(missing)
        hint = " (utilization can stand for both rates)" if has_no_rate else ""
        raise ModelError(f"missing {', '.join(missing)}{hint}")
    stand_ins.check_threshold(values)
    return Model(**stand_ins.replaced(values))


def _clean(written: Mapping[str, object]) -> dict[str, object]:
    values = known_fields(written)
    for name, value in values.items():
        if scenario_files.has_range(name, value):
            raise ModelError(
                f"{name} is a range, so this is a population and not one model: use "
                "diaggym.load_population, or `diaggym sweep`"
            )
    return stand_ins.checked({name: scenario_files.unquote(name, v) for name, v in values.items()})
