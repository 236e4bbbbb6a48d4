"""The parameters of one diagnostic queue."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from functools import cached_property, partial, reduce
from itertools import pairwise
from typing import Any, cast, overload

import numpy as np

from diaggym.base import formulas, validation
from diaggym.base.errors import ModelError, suggestion
from diaggym.base.formulas import FloatOrArray
from diaggym.model.never_testing import best_treatment

MAX_QUEUE_LIMIT = 1_000_000
MAX_TESTS_LIMIT = 1_000_000
MAX_FREE_TESTS = 62
MAX_STAGES = 1000
MAX_SERVERS = 64
TEST_ORDERS = ("fixed", "free")
# The fields beyond the paper's model, with the values that give that model.
EXTENSIONS: dict[str, Any] = {
    "test_order": "fixed",
    "test_stages": 1,
    "follow_up_rate": None,
    "servers": 1,
}
PER_TEST_FIELDS = ("test_rate", "sensitivity", "specificity", "test_cost")
NUMBER_CHECKS = {
    "arrival_rate": validation.positive,
    "test_rate": validation.positive,
    "base_rate": validation.probability,
    "sensitivity": validation.probability,
    "specificity": validation.probability,
    "true_positive_value": validation.non_negative,
    "true_negative_value": validation.non_negative,
    "false_negative_cost": validation.non_negative,
    "false_positive_cost": validation.non_negative,
    "waiting_cost": validation.positive,
    "waiting_exponent": validation.positive,
    "test_cost": validation.non_negative,
}
# The default of a field that is always a number once the model is made.
_AUTOMATIC = cast("int", None)


@dataclass(frozen=True, kw_only=True)
class Model:
    """The parameters of a diagnostic queue: frozen, hashable, and checked when made.

    Customers arrive in a Poisson stream, and each is positive or negative. A server runs tests,
    which take an exponential time and give a noisy result, until it declares a type. Right
    declarations pay, wrong ones may cost, and everyone present costs waiting. The model is that of
    Alizamir, de Véricourt and Sun (2013, doi:10.1287/mnsc.1120.1576), unless `test_order`,
    `test_stages`, `follow_up_rate` or `servers` is set.

    A field marked "per test" takes one number for every test, or a list with an entry for each. To
    change a field use `load_model(model, field=value)`, which works out the defaults again.

    Attributes:
        arrival_rate: λ, customers per unit of time.
        test_rate: μ, results per unit of time; per test.
        base_rate: the share of positive customers, and so the belief before any test.
        sensitivity: the probability that a positive customer tests positive; per test.
        specificity: the probability that a negative customer tests negative; per test.
        true_positive_value: paid for declaring a positive customer positive.
        true_negative_value: paid for declaring a negative customer negative.
        false_negative_cost: charged for declaring a positive customer negative.
        false_positive_cost: charged for declaring a negative customer positive.
        waiting_cost: with x customers present, a unit of time costs c(x) = `waiting_cost` times
            x^`waiting_exponent`. Or a rising list c(1), c(2), ..., continued by its last step.
        waiting_exponent: see `waiting_cost`; at most 10.
        test_cost: charged when a test completes; per test.
        max_tests: the most tests for one customer. By default the length of the lists or, without a
            list, None for unlimited.
        max_queue: with so many customers present, the server must declare. By default the first x
            at which no test can pay for its waiting.
        test_order: "fixed", or "free" to let the server choose among the tests that are not done.
        test_stages: the exponential stages of a test, whose mean time stays the same (Erlang).
        follow_up_rate: if given, a positive declaration is paid only after a follow-up by the same
            server, which ends at this rate.
        servers: how many share the queue. Several need the defaults of the last three fields.
        test_names: a label for each test, for tables and pictures.

    Raises:
        ModelError: if a value is wrong, or the fields do not go together.

    Example:
        >>> import diaggym
        >>> model = diaggym.Model(
        ...     arrival_rate=1, test_rate=4, base_rate=0.3, sensitivity=[0.9, 0.7], specificity=0.8,
        ...     true_positive_value=30, true_negative_value=10,
        ... )
        >>> model.max_tests, model.threshold_belief, model.never_test_gain
        (2, 0.25, 9.0)
    """

    arrival_rate: float
    test_rate: float | Sequence[float]
    base_rate: float
    sensitivity: float | Sequence[float]
    specificity: float | Sequence[float]
    true_positive_value: float
    true_negative_value: float
    false_negative_cost: float = 0.0
    false_positive_cost: float = 0.0
    waiting_cost: float | Sequence[float] = 1.0
    waiting_exponent: float = 1.0
    test_cost: float | Sequence[float] = 0.0
    max_tests: int | None = None
    max_queue: int = _AUTOMATIC
    test_order: str = "fixed"
    test_stages: int = 1
    follow_up_rate: float | None = None
    servers: int = 1
    test_names: Sequence[str] | None = None

    # Not fields, so that `dataclasses.asdict` gives what `load_model` takes.
    _defaulted = cast("tuple[str, ...]", ())
    _tests = cast("tuple[tuple[float, ...], ...]", ())

    def __post_init__(self) -> None:
        known = self.__dict__  # the way to write to a frozen dataclass
        known["_defaulted"] = tuple(n for n in ("max_tests", "max_queue") if known[n] is None)
        for name, check in NUMBER_CHECKS.items():
            if name in PER_TEST_FIELDS or name == "waiting_cost":
                known[name] = validation.one_or_many(name, known[name], check)
            else:
                known[name] = check(name, known[name])
        if sum(stakes(self)) == 0:
            raise ModelError(
                "nothing is at stake: true_positive_value, true_negative_value, "
                "false_negative_cost and false_positive_cost are all 0"
            )
        known["max_tests"] = _number_of_tests(self)
        tests = _test_rows(self)
        known["_tests"] = tests[:1] if len(set(tests)) == 1 else tests
        known.update(_checked_extensions(self))
        _check_combination(self)
        _check_waiting_cost(self)
        known["max_queue"] = _longest_queue(self)

    @property
    def threshold_belief(self) -> float:
        """θ: the belief from which declaring positive is the better declaration."""
        positive, negative = stakes(self)
        return negative / (positive + negative)

    @property
    def never_test_gain(self) -> float:
        """The highest reward per unit of time without any test. It has the score 0."""
        return self.arrival_rate * declaration_value(self, self.base_rate) + self._treating[1]

    @cached_property
    def _treating(self) -> tuple[int, float]:
        """Without tests: the longest queue at which a follow-up pays, and what that gains."""
        if self.follow_up_rate is None:
            return 0, 0.0
        positive, negative = payoffs(self, self.base_rate)
        return best_treatment(
            self.arrival_rate / self.follow_up_rate,
            self.follow_up_rate * (positive - negative),
            partial(waiting_cost, self),
            self.max_queue,
        )

    @property
    def steps_per_time(self) -> float:
        """The environment's steps per unit of time, which is the same under every policy.

        A policy's gain is its mean reward per step times this.
        """
        return uniformization_rate(self) + self.arrival_rate

    def to_dict(self) -> dict[str, Any]:
        """The fields as plain data, which `load_model` reads back.

        Returns:
            Numbers, text and lists by field name. `test_order`, `test_stages`, `follow_up_rate`,
            `servers` and `test_names` are left out while they have their defaults.
        """
        unused = (EXTENSIONS | {"test_names": None}).items()
        values = [(name, getattr(self, name)) for name in FIELDS]
        return {
            n: list(v) if isinstance(v, tuple) else v for n, v in values if (n, v) not in unused
        }


FIELDS = tuple(entry.name for entry in fields(Model))


def stack_models(values: Mapping[str, object]) -> Model:
    """Many models as one, unchecked: a number may be an array with an entry for each of them.

    It serves to pack their parameter arrays at once. The values must be those of valid models
    without a follow-up, and with no array in a list of waiting costs. They give `max_tests`,
    and lists as tuples.
    """
    models = object.__new__(Model)
    known = vars(models)
    known.update(values)
    known["_tests"] = _test_rows(models)
    if models.max_queue is None:
        known["max_queue"] = _first_unprofitable_queue(models)
    return models


def _largest(values: Iterable[float]) -> float:
    """`max`, which for `stack_models` is taken entry by entry."""
    listed = list(values)
    is_stacked = np.ndarray in map(type, listed)
    return reduce(np.maximum, listed) if is_stacked else max(listed)


def given_fields(model: Model) -> dict[str, Any]:
    """The fields without those that the model worked out for itself."""
    return {name: value for name, value in model.to_dict().items() if name not in model._defaulted}


def extensions_of(model: Model) -> list[str]:
    """The fields by which a model goes beyond the paper's."""
    return [name for name, default in EXTENSIONS.items() if getattr(model, name) != default]


def is_papers_model(model: Model) -> bool:
    return EXTENSIONS.items() <= vars(model).items()


def require_papers_model(model: Model, what: str) -> None:
    if used := extensions_of(model):
        has = " and ".join(f"{name}={getattr(model, name)!r}" for name in used)
        raise ModelError(f"{what} needs the paper's model, but this one has {has}")


def stakes(model: Model) -> tuple[float, float]:
    """v̄ + c̄ and v_ + c_."""
    return (
        model.true_positive_value + model.false_negative_cost,
        model.true_negative_value + model.false_positive_cost,
    )


def payoffs(model: Model, belief: FloatOrArray) -> tuple[FloatOrArray, FloatOrArray]:
    """r+(p) and r−(p), for a number or an array."""
    return (
        formulas.positive_payoff(belief, model.true_positive_value, model.false_positive_cost),
        formulas.negative_payoff(belief, model.true_negative_value, model.false_negative_cost),
    )


def declaration_value(model: Model, belief: float) -> float:
    """The most that an untreated customer pays if declared at once."""
    positive, negative = payoffs(model, belief)
    return negative if model.follow_up_rate else max(positive, negative)


def uniformization_rate(model: Model) -> float:
    """Λ = λ + the highest rate at which work can end. A uniformized step, or tick, lasts 1/Λ."""
    testing = model.servers * model.test_stages * _largest(row[0] for row in model._tests)
    return model.arrival_rate + _largest([testing, model.follow_up_rate or 0.0])


def rows_of_tests(model: Model) -> tuple[tuple[float, ...], ...]:
    """(rate, sensitivity, specificity, fee) per test; one row if all tests are the same."""
    return model._tests


def tabulate_tests(model: Model) -> np.ndarray:
    return np.array(model._tests)


def look_up_tests(model: Model, tests_done: int | np.ndarray) -> np.ndarray:
    """(rate, sensitivity, specificity, fee) of the test that follows `tests_done` results."""
    return tabulate_tests(model).take(tests_done, axis=0, mode="clip").T


@overload
def waiting_cost(model: Model, queue: int) -> float: ...
@overload
def waiting_cost(model: Model, queue: np.ndarray) -> np.ndarray: ...
def waiting_cost(model: Model, queue: int | np.ndarray) -> float | np.ndarray:
    """c(x), for a whole number or an array of them."""
    if not isinstance(model.waiting_cost, tuple):
        return cast(float, model.waiting_cost) * queue**model.waiting_exponent
    listed = np.append(0.0, model.waiting_cost)
    last = len(listed) - 1
    return listed[np.minimum(queue, last)] + np.maximum(queue - last, 0) * (listed[-1] - listed[-2])


def tabulate_waiting_cost(model: Model) -> np.ndarray:
    """c(0), ..., c(max_queue)."""
    return waiting_cost(model, np.arange(model.max_queue + 1))


def best_earning_rate(model: Model) -> float:
    """The most that all servers together can earn per unit of time, over declaring at once.

    A test earns μ_k·(VOI − fee_k), most at θ, and all of it in its last stage. With a follow-up
    it is that which earns, and most for a customer who is surely positive.
    """
    if model.follow_up_rate:
        return model.follow_up_rate * stakes(model)[0]
    uncertainty = model.threshold_belief * stakes(model)[0]
    return (model.servers * model.test_stages) * _largest(
        rate * (uncertainty * abs(sensitivity + specificity - 1) - fee)
        for rate, sensitivity, specificity, fee in model._tests
    )


def most_tests(model: Model) -> int:
    """`max_tests` or, if tests are unlimited, a count that no policy reaches in practice.

    Every test races the next arrival, and the queue's cap ends a diagnosis. So a customer gets
    K results with at most the probability of fewer than `max_queue` arrivals among K + `max_queue`
    events, which Chernoff's bound puts below e^−46 ≈ 1e-20.
    """
    if model.max_tests is not None:
        return model.max_tests
    arrivals = (math.sqrt(23) + math.sqrt(23 + model.max_queue)) ** 2
    events = arrivals * uniformization_rate(model) / model.arrival_rate
    return min(math.ceil(events) - model.max_queue, 2**24)  # float32 counts no further


def _number_of_tests(model: Model) -> int | None:
    values = {name: getattr(model, name) for name in PER_TEST_FIELDS}
    lengths = {name: len(value) for name, value in values.items() if isinstance(value, tuple)}
    listing = ", ".join(f"{name} has {length}" for name, length in lengths.items())
    if len(set(lengths.values())) > 1:
        raise ModelError(f"the lists need one entry per test, but differ in length: {listing}")
    listed = max(lengths.values(), default=None)
    if model.max_tests is None and listed is None:
        return None
    wanted = listed if model.max_tests is None else model.max_tests
    number = validation.count("max_tests", wanted, MAX_TESTS_LIMIT)
    if listed not in (None, number):
        raise ModelError(f"max_tests is {number}, but the lists have one entry per test: {listing}")
    return number


def _test_rows(model: Model) -> tuple[tuple[float, ...], ...]:
    values = [getattr(model, name) for name in PER_TEST_FIELDS]
    length = max(len(value) if isinstance(value, tuple) else 1 for value in values)
    columns = [value if isinstance(value, tuple) else (value,) * length for value in values]
    return tuple(zip(*columns, strict=True))


def _checked_extensions(model: Model) -> dict[str, object]:
    order = model.test_order
    rate = model.follow_up_rate
    names = model.test_names
    if not isinstance(order, str) or order not in TEST_ORDERS:
        advice = suggestion(str(order), TEST_ORDERS)
        raise ModelError(f"test_order is {validation.shown(order)}; {advice}")
    return {
        "test_stages": validation.count("test_stages", model.test_stages, MAX_STAGES),
        "servers": validation.count("servers", model.servers, MAX_SERVERS),
        "follow_up_rate": None if rate is None else validation.positive("follow_up_rate", rate),
        "test_names": None if names is None else validation.labels("test_names", names),
    }


def _check_combination(model: Model) -> None:
    count = model.max_tests
    if model.servers > 1 and (clash := extensions_of(model)[:-1]):
        raise ModelError(f"servers={model.servers} does not combine with {' or '.join(clash)}")
    if model.test_order == "free" and (count is None or count > MAX_FREE_TESTS):
        raise ModelError(
            f"test_order='free' needs a max_tests of at most {MAX_FREE_TESTS}, "
            f"not {count or 'unlimited'}"
        )
    if model.test_names is not None and len(model.test_names) != count:
        raise ModelError(
            f"test_names has {len(model.test_names)} names, but max_tests is {count or 'unlimited'}"
        )


def _check_waiting_cost(model: Model) -> None:
    if model.waiting_exponent > 10:
        raise ModelError(f"waiting_exponent is {model.waiting_exponent:g}, above the limit of 10")
    if isinstance(model.waiting_cost, tuple):
        if any(later <= earlier for earlier, later in pairwise(model.waiting_cost)):
            costs = validation.shown(list(model.waiting_cost))
            raise ModelError(f"waiting_cost must rise with every customer, but is {costs}")
        if model.waiting_exponent != 1:
            raise ModelError("waiting_exponent cannot be combined with a list in waiting_cost")


def _longest_queue(model: Model) -> int:
    """`max_queue` as given, or else the first x at which no test can pay for its waiting."""
    if model.max_queue is not None:
        return validation.count("max_queue", model.max_queue, MAX_QUEUE_LIMIT)
    bound = int(_first_unprofitable_queue(model))
    if bound > MAX_QUEUE_LIMIT:
        raise ModelError(
            f"testing could pay with over {MAX_QUEUE_LIMIT:,} customers waiting, the limit of "
            "max_queue: raise waiting_cost or set max_queue"
        )
    return bound


def _first_unprofitable_queue(model: Model) -> int:
    """A binary search without branches, so that it serves `stack_models` too."""
    best_rate = best_earning_rate(model)
    longest = 0
    for bit in reversed(range(MAX_QUEUE_LIMIT.bit_length())):
        longest += 2**bit * (waiting_cost(model, longest + 2**bit) <= best_rate)
    return longest + 1
