"""A decision rule for one customer, as a policy."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import numpy.typing as npt

from diaggym import Action, Model
from diaggym.toolkit import (
    Chooser,
    act_on_each,
    best_declaration,
    declaration_value,
    layout,
    most_tests,
    priced_threshold,
    waiting_cost,
)


@dataclass(frozen=True)
class Rule:
    """A policy that applies `choose` to each customer. `parameters` are its settings."""

    model: Model = field(repr=False)
    choose: Chooser = field(repr=False)
    parameters: dict[str, float | list[int]] = field(default_factory=dict)
    trained_observation = "belief"  # so that `simulate` refuses to show it results

    def __call__(self, observations: npt.ArrayLike) -> np.ndarray:
        states = np.asarray(observations)
        width = len(layout.column_names(self.model))
        if states.shape[-1:] != (width,):
            raise ValueError(f"observations must have the shape (n, {width}), not {states.shape}")
        return act_on_each(self.model, states, self.choose)


def testing_while(
    model: Model, condition: Callable[[np.ndarray, np.ndarray], np.ndarray | bool]
) -> Chooser:
    """Test while `condition(queue, customers)` holds, and otherwise make the better declaration.

    A follow-up's time is priced as the best policy without tests would price it.
    """
    surplus = model.never_test_gain - model.arrival_rate * declaration_value(model, model.base_rate)

    def choose(queue: np.ndarray, customers: np.ndarray) -> np.ndarray:
        testing = condition(queue, customers)
        threshold = model.threshold_belief
        if model.follow_up_rate:
            threshold = priced_threshold(model, waiting_cost(model, queue) + surplus)
            testing = testing & (customers["tests_done"] < most_tests(model))
        actions = np.where(testing, Action.TEST, best_declaration(customers["belief"], threshold))
        return np.where(customers["treated"], Action.DECLARE_POSITIVE, actions)

    return choose
