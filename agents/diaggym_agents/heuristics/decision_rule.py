"""A rule of thumb as a policy."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from diaggym import Model
from diaggym.toolkit import (
    POSITIVE,
    TEST,
    Chooser,
    act_on_each,
    best_declaration,
    column_names,
    declaration_value,
    most_tests,
    priced_threshold,
    waiting_cost,
)


@dataclass(frozen=True)
class Rule:
    """A policy that applies `choose` to each customer. `parameters` are its tuned values."""

    model: Model = field(repr=False)
    choose: Chooser = field(repr=False)
    parameters: dict[str, Any] = field(default_factory=dict)
    trained_observation = "belief"  # so that `simulate` refuses to show it results

    def __call__(self, observations: np.ndarray) -> np.ndarray:
        states, width = np.asarray(observations), len(column_names(self.model))
        if states.shape[-1:] != (width,):
            raise ValueError(f"observations must have the shape (n, {width}), not {states.shape}")
        return act_on_each(self.model, states, self.choose)


def testing_while(model: Model, condition: Callable[[np.ndarray, np.ndarray], Any]) -> Chooser:
    """Otherwise make the better declaration.

    A follow-up's time is priced as the best policy without tests would price it.
    """
    surplus = model.never_test_gain - model.arrival_rate * declaration_value(model, model.base_rate)

    def choose(queue: np.ndarray, customers: np.ndarray) -> np.ndarray:
        threshold, testing = model.threshold_belief, condition(queue, customers)
        if model.follow_up_rate:
            threshold = priced_threshold(model, waiting_cost(model, queue) + surplus)
            testing = testing & (customers["tests_done"] < most_tests(model))
        actions = np.where(testing, TEST, best_declaration(customers["belief"], threshold))
        return np.where(customers["treated"], POSITIVE, actions)

    return choose
