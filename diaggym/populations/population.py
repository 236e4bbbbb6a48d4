"""A population: a scenario in which any number may be a uniform range."""

import os
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np

from diaggym.base.errors import ModelError
from diaggym.base.types import BatchPolicy, PolicyLike
from diaggym.base.validation import shown, whole_number
from diaggym.model import stand_ins
from diaggym.model.environments import environment_attribute, runs_population
from diaggym.model.loading import POPULATIONS, ModelSource, build_model, load_model, locate
from diaggym.model.parameters import FIELDS, Model, given_fields, most_tests
from diaggym.model.scenario_files import read_fields
from diaggym.populations import ranges
from diaggym.populations.context_rule import ContextRule

PopulationSource: TypeAlias = "Population | ModelSource"

# Sets the streams of `sample` apart from those that any seed gives an environment.
_SAMPLE_KEY = (0x706F70, 0x73616D)
_SAME_THROUGHOUT = ("max_tests", "test_order", "test_stages", "servers")
_TOLERANCE = 1e-6  # a context has been through float32


class Population:
    """A distribution of models, from `load_population`. It is immutable and hashable.

    Its *context* is the vector of the numbers that it draws for a model.

    Attributes:
        context_names: the name of each entry of the context, such as "base_rate", or
            "sensitivity[0]" for the first test. Their order does not depend on that of the file.

    Example:
        >>> import diaggym
        >>> population = diaggym.load_population("Table1")
        >>> population.context_names[:3]
        ('utilization', 'true_negative_value', 'sensitivity[0]')
        >>> models = population.sample(1000, seed=0)
        >>> population.context(models[0]).shape
        (14,)
    """

    def __init__(self, _values: Mapping[str, Any]) -> None:
        self._given = dict(sorted(_values.items()))
        corners = ranges.corner_models(self._given)
        self._widest = max(corners, key=lambda model: model.max_queue)
        self._most_tests = max(map(most_tests, corners))
        self._values = ranges.for_each_test(self._given, self._widest.max_tests)
        self._drawn = ranges.drawn_numbers(self._values)
        self._low = np.array([each.low for each in self._drawn], float)
        self._high = np.array([each.high for each in self._drawn], float)
        self._is_whole = np.array([each.field == "max_queue" for each in self._drawn], bool)

    @property
    def context_names(self) -> tuple[str, ...]:
        """The name of each entry of the context."""
        return tuple(each.name for each in self._drawn)

    def sample(self, count: int, seed: int = 0) -> list[Model]:
        """Draw independent models.

        A seed gives the same models in every release, and a larger `count` only adds to them. No
        seed makes `diaggym/Population-v0` draw them.

        Args:
            count: how many.
            seed: a whole number from 0 up.

        Returns:
            The models.

        Raises:
            ValueError: if `count` or `seed` is not a whole number.
        """
        shape = (whole_number("count", count), len(self._drawn))
        sequence = np.random.SeedSequence(whole_number("seed", seed), spawn_key=_SAMPLE_KEY)
        # numpy promises the same bits in every version, but not the same `Generator.random`.
        uniforms = (np.random.PCG64(sequence).random_raw(shape) >> np.uint64(11)) * 2.0**-53
        return [self._model(numbers) for numbers in self._numbers(uniforms)]

    def context(self, model: ModelSource) -> np.ndarray:
        """Read a model's values of the numbers that this population draws.

        Args:
            model: one with this population's number and order of tests, stages and servers. Its
                values may lie outside the ranges, as those of a shifted population do.

        Returns:
            A float32 vector in the order of `context_names`, as the environment shows it.

        Raises:
            ModelError: if the model is wrong, or has other tests, stages, servers or follow-up.
        """
        return self._numbers_of(load_model(model)).astype(np.float32)

    def with_context(self, policy: PolicyLike) -> Callable[[Model], BatchPolicy]:
        """Make a rule for `evaluate_population` from a policy that reads the context.

        Args:
            policy: anything that `evaluate` takes, but for the observations of
                `diaggym/Population-v0`, in which the context follows (x, k, p).

        Returns:
            A function `rule(model)`, which gives the policy for that model: it takes plain
            observations, and shows them to `policy` with the model's context.

        Raises:
            ValueError: if the policy is known to have learned from other observations.
            TypeError: if `policy` is no policy.
        """
        return ContextRule(policy, self.context_names, self.context, self._widest)

    def to_dict(self) -> dict[str, Any]:
        """The fields as plain data, which `load_population` reads back.

        Returns:
            Numbers, text, lists, and each range as `{"low": ..., "high": ...}`, by field name.
        """
        return {name: ranges.as_data(value) for name, value in self._given.items()}

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Population):
            return NotImplemented
        return self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._drawn)

    def __repr__(self) -> str:
        return f"load_population({self.to_dict()})"

    def __reduce__(self) -> tuple[object, ...]:
        """A pickle holds the fields alone, so that the attributes are free to change."""
        return load_population, (self.to_dict(),)

    def _key(self) -> tuple[object, ...]:
        """The ranges, one of the models, and which fields are worked out from what is drawn."""
        is_derived = ("threshold_belief" in self._values, self._values.get("max_queue") is None)
        return self._drawn, self._model(self._low), is_derived

    def _numbers(self, uniforms: np.ndarray) -> np.ndarray:
        """Contexts in float64, from numbers in [0, 1) along the last axis."""
        numbers = self._low + (self._high - self._low + self._is_whole) * uniforms
        numbers = np.where(self._is_whole, np.floor(numbers), numbers)
        return np.minimum(numbers, self._high)  # against rounding

    def _fields(self, numbers: Any) -> dict[str, Any]:
        return ranges.with_numbers(self._values, self._drawn, numbers)

    def _model(self, numbers: np.ndarray) -> Model:
        return build_model(self._fields(numbers.tolist()))

    def _numbers_of(self, model: Model) -> np.ndarray:
        for name in _SAME_THROUGHOUT:
            if (theirs := getattr(model, name)) != (ours := getattr(self._widest, name)):
                raise ModelError(f"the model has {name}={theirs}, but the population has {ours}")
        if bool(model.follow_up_rate) != bool(self._widest.follow_up_rate):
            raise ModelError("only one of the model and the population has a follow_up_rate")
        costs = self._widest.waiting_cost
        numbers = []
        for each in self._drawn:
            value = stand_ins.value_of(each.field, model)
            if each.field == "waiting_cost" and np.shape(value) != np.shape(costs):
                raise ModelError(
                    f"the model's waiting_cost is {shown(value)}, but the population's is "
                    + (f"a list of {np.size(costs)}" if np.ndim(costs) else "one number")
                )
            if isinstance(value, tuple) and each.position is not None:
                value = value[each.position]
            numbers.append(value)
        return np.array(numbers, float)

    def _member(self, source: ModelSource) -> Model:
        """The model, if the population could have drawn it."""
        model = load_model(source)
        numbers = self._numbers_of(model)
        for each, number in zip(self._drawn, numbers, strict=True):
            if not each.low * (1 - _TOLERANCE) <= number <= each.high * (1 + _TOLERANCE):
                raise ModelError(
                    f"the model's {each.name} is {number:g}, outside the population's range of "
                    f"{each.low:g} to {each.high:g}: make the environment with a wider range"
                )
        drawn = self._model(numbers.clip(self._low, self._high))
        for name in FIELDS:
            if not _is_close(name, model, drawn):
                raise ModelError(
                    f"the model's {name} is {shown(getattr(model, name))}, where the population "
                    f"would have {shown(getattr(drawn, name))}"
                )
        # Within the tolerance, a model could still leave the observation space.
        return model if model.max_queue <= self._widest.max_queue else drawn


def draw_model(population: Population, rng: np.random.Generator) -> Model:
    """One model, from one uniform number of `rng` for each entry of the context."""
    return population._model(population._numbers(rng.random(len(population._drawn))))


def _is_close(name: str, model: Model, drawn: Model) -> bool:
    theirs = getattr(model, name)
    ours = getattr(drawn, name)
    if theirs == ours or name == "test_names":
        return True
    if name == "max_queue":  # rounding can move the default
        return name in model._defaulted and name in drawn._defaulted
    if name == "waiting_cost" and np.shape(theirs) != np.shape(ours):
        return False
    return np.allclose(theirs, ours, rtol=10 * _TOLERANCE, atol=0)


def load_population(source: PopulationSource, /, **overrides: object) -> Population:
    """Make a population of random models from a name, a file or a mapping.

    A population is written as a scenario is, but any number may be a uniform range,
    `{"low": 0.1, "high": 0.6}`. The ranges are independent. One for a per-test field is drawn for
    each test, or once if the tests are unlimited. `max_tests`, `test_order`, `test_stages` and
    `servers` cannot be ranges.

    Args:
        source: a name in `POPULATIONS`, the path of a TOML or JSON file, a mapping of fields, a
            `Population` or its environment. Or anything that `load_model` takes, to be given
            ranges by `overrides`.
        **overrides: new numbers or ranges for fields of `Model`, `utilization` or
            `threshold_belief`.

    Returns:
        The checked population: every model that it can draw is valid.

    Raises:
        ModelError: if the source cannot be read, if a field is unknown, missing or wrong, or if a
            range could give an invalid model.

    Warns:
        UserWarning: if a tuple such as (0.5, 0.8), which looks like a range, is read as a list.

    Example:
        >>> import diaggym
        >>> population = diaggym.load_population("FiveTests", base_rate={"low": 0.2, "high": 0.8})
        >>> population.context_names
        ('base_rate',)
    """
    changes = ranges.read_ranges(overrides)
    if isinstance(source, str | os.PathLike):
        path = locate(source, POPULATIONS, "population")
        try:
            return Population(ranges.merged(ranges.read_ranges(read_fields(path)), changes))
        except ModelError as error:
            raise ModelError(f"{os.fspath(source)}: {error}") from None
    return Population(ranges.merged(ranges.read_ranges(_written_fields(source)), changes))


def _written_fields(source: Any) -> Mapping[str, object]:
    if isinstance(source, Population):
        return source.to_dict()
    if isinstance(source, Mapping):
        return source
    if runs_population(source):
        return environment_attribute(source, "population")[0].to_dict()
    return given_fields(load_model(source))
