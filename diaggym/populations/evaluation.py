"""Score a rule on many models, each against its exact optimum.

With a model's surplus a = gain − never-test gain, and its headroom b = optimal gain − never-test
gain, the score is R = Σ a / Σ b. By the delta method, its standard error is √n sd(a − R b) / Σ b.
"""

import math
import os
import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from diaggym.base import usage
from diaggym.base.errors import InputError, ModelError, TooLargeError
from diaggym.base.progress import progress_bar, reporting
from diaggym.base.types import PolicyLike
from diaggym.model.loading import ModelSource, load_model
from diaggym.model.parameters import Model
from diaggym.policies.audit import AuditCache
from diaggym.policies.checked import CheckedPolicy
from diaggym.policies.rules import apply_rule
from diaggym.populations.population import Population
from diaggym.scoring.evaluation import evaluate_if_solvable
from diaggym.solver.solution import optimum

_LEVELS = (0.0, 0.05, 0.25, 0.5, 0.75, 0.95, 1.0)
_WORST_ROWS = 10
_FULLY_CHECKED = 10  # models
_ROUNDING = 1e-12  # of the never-test gain
_QUIET_SECONDS = 1.0
_MAKE_A_RULE = (
    "To score a policy, pass the rule `lambda model: policy`, or population.with_context(policy) "
    "if it reads the context"
)


@dataclass(frozen=True, repr=False)
class PopulationEvaluation:
    """A rule's exact results on many models, from `evaluate_population`.

    Attributes:
        score: the pooled score, Σ (gain − never-test gain) / Σ (optimal gain − never-test gain).
            So 1 is optimal in every model, and 0 is as good as never testing. What the rule loses
            where no test pays counts too. NaN only if no test pays in any model.
        standard_error: of `score` as an estimate for the population that the models were drawn
            from, by the delta method. It can be too small if a few models make up most of the
            regret. NaN for a single model.
        quantiles: of the single models' scores, over the models where a test pays. The keys are 0
            (the lowest score), 0.05, 0.25, 0.5 (the median), 0.75, 0.95 and 1.
        below_never_testing: the share of all models in which the gain is below that of never
            testing, by more than rounding.
        worst: the ten rows with the largest regret, the largest first.
        rows: a dict for each model, in order, as `pandas.DataFrame` takes them. It has the model's
            "index", its "optimal_gain" and "never_test_gain", and the fields of `Evaluation`.
        models: the models, so that `models[row["index"]]` is that of a row.
    """

    score: float
    standard_error: float
    quantiles: dict[float, float]
    below_never_testing: float
    worst: list[dict[str, float]]
    rows: list[dict[str, float]]
    models: list[Model]

    def __repr__(self) -> str:
        return (
            f"PopulationEvaluation(score={self.score:z.4f}, "
            f"standard_error={self.standard_error:.4f}, "
            f"below_never_testing={self.below_never_testing:.3f}, models={len(self.rows)})"
        )


@usage.counted("evaluate_population")
def evaluate_population(
    rule: Callable[[Model], PolicyLike],
    models: Iterable[ModelSource],
    *,
    check: bool = True,
    progress: bool = True,
) -> PopulationEvaluation:
    """Score a rule exactly on each of many models, and pool the results.

    Args:
        rule: a function that takes a `Model`, and returns a policy for it: anything that `evaluate`
            takes. `lambda model: policy` uses one policy for all, and `Population.with_context`
            makes a rule from a policy that reads the context.
        models: a list, as from `Population.sample`, or any other iterable. An entry may also be a
            scenario's name or file, or a mapping of fields.
        check: make sure that the policies neither sample nor have memory. Every query of every
            policy is repeated, and then asked in another batch. The many further rounds of
            `evaluate` go to ten of the models, evenly spread, and to each one whose policy draws
            random numbers. With False, a policy that samples gets a wrong score without a warning.
        progress: show on standard error how far it has come, once it takes over a second.

    Returns:
        The pooled score with its standard error, a row for each model, and summaries of the rows.

    Raises:
        ValueError: if `models` is empty or no list of models, or if `rule` gives no policy for the
            first of them. Also if `evaluate` would refuse a model or its policy. These errors and
            the rule's or the policy's own name the model by its index.
        TypeError: if `rule` is no function.

    Warns:
        UserWarning: as `evaluate` does, but not about bounds on x and k, which differ among the
            models. Each warning is given once, for the first model that causes it.

    Example:
        >>> import numpy as np
        >>> import diaggym
        >>> def one_test_if_alone(model):
        ...     def policy(observations):
        ...         x, k, p = observations.T
        ...         declaration = np.where(p >= model.threshold_belief, 1, 2)
        ...         return np.where((x == 1) & (k == 0), 0, declaration)
        ...     return policy
        >>> models = diaggym.load_population("Table1").sample(100, seed=0)
        >>> result = diaggym.evaluate_population(one_test_if_alone, models)
        >>> round(result.score, 2), round(result.standard_error, 2), result.below_never_testing
        (0.28, 0.04, 0.65)
    """
    if not callable(rule):
        is_swapped = callable(models) or hasattr(models, "predict")
        advice = "The rule comes first, and then the models" if is_swapped else _MAKE_A_RULE
        raise TypeError(f"rule must be a function of a model, not {type(rule).__name__}. {advice}")
    loaded = _load_models(models)
    stride = math.ceil(len(loaded) / _FULLY_CHECKED)
    cache = AuditCache()
    warned: set[object] = set()
    rows = []
    bar = progress_bar("Models", len(loaded), progress, delay=_QUIET_SECONDS)
    with bar as advance, reporting(None):
        for index, model in enumerate(loaded):
            with _naming_errors(index), _warning_once(index, warned):
                policy = rule(model) if index else _first_policy(rule, model)
                rounds = 1 if index % stride else None
                checked = CheckedPolicy(
                    policy, model, check_determinism=check, rounds=rounds, cache=cache
                )
                rows.append(_row(index, model, checked))
            advance(1)
    return _pool(rows, loaded)


def _load_models(models: Iterable[ModelSource]) -> list[Model]:
    if isinstance(models, Population):
        raise InputError("models must be a list, not a Population: pass population.sample(1000)")
    if isinstance(models, str | os.PathLike | Mapping) or not isinstance(models, Iterable):
        raise InputError(
            f"models must be a list, not {type(models).__name__}: pass "
            "diaggym.load_population(...).sample(1000), or [model] for a single one"
        )
    loaded = []
    for index, source in enumerate(models):
        with _naming_errors(index):
            loaded.append(load_model(source))
    if not loaded:
        raise InputError("models is empty. A generator can be used only once")
    return loaded


def _first_policy(rule: Callable[[Model], PolicyLike], model: Model) -> PolicyLike:
    """Only a call tells a rule from a policy. Later errors are the rule's own."""
    try:
        return apply_rule(rule, model)
    except InputError as error:
        if not isinstance(error, ModelError | TooLargeError):
            error.args = (f"{error}. {_MAKE_A_RULE}",)
        raise


def _row(index: int, model: Model, policy: CheckedPolicy) -> dict[str, float]:
    evaluation = evaluate_if_solvable(policy, model).evaluation
    return {
        "index": index,
        "optimal_gain": optimum(model).gain,
        "never_test_gain": model.never_test_gain,
        **vars(evaluation),
    }


def _pool(rows: list[dict[str, float]], models: list[Model]) -> PopulationEvaluation:
    columns = ("gain", "optimal_gain", "never_test_gain", "score")
    gain, optimal, never, scores = (np.array([row[name] for row in rows]) for name in columns)
    pays = ~np.isnan(scores)
    surplus = np.where(abs(gain - never) > _ROUNDING * abs(never), gain - never, 0.0)
    headroom = np.where(pays, optimal - never, 0.0)
    total = headroom.sum() or math.nan
    score = surplus.sum() / total
    spread = np.std(surplus - score * headroom, ddof=1) if len(rows) > 1 else math.nan
    quantiles = np.quantile(scores[pays] if pays.any() else scores, _LEVELS)
    return PopulationEvaluation(
        score=float(score),
        standard_error=float(spread * math.sqrt(len(rows)) / total),
        quantiles=dict(zip(_LEVELS, quantiles.tolist(), strict=True)),
        below_never_testing=float(np.mean(surplus < 0)),
        worst=sorted(rows, key=lambda row: -row["regret"])[:_WORST_ROWS],
        rows=rows,
        models=models,
    )


@contextmanager
def _naming_errors(index: int) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        _name_model(error, index)
        raise


@contextmanager
def _warning_once(index: int, warned: set[object]) -> Iterator[None]:
    """Warnings that differ only in their numbers count as one. The user's filters still apply."""
    show = warnings.showwarning

    def show_if_new(message: Warning, category: type[Warning], *place: Any) -> None:
        kind = (category, re.sub(r"[\W\d]", "", str(message)))
        if kind not in warned:
            warned.add(kind)
            _name_model(message, index)
            show(message, category, *place)

    warnings.showwarning = show_if_new  # type: ignore[assignment]
    try:
        yield
    finally:
        warnings.showwarning = show


def _name_model(error: Exception, index: int) -> None:
    if error.args == (str(error),):
        error.args = (f"model {index}: {error}",)
    else:
        error.add_note(f"This happened with model {index}.")
