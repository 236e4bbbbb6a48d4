"""The formulas of the task, each written once for plain Python and for compiled kernels.

A belief p is the probability of the positive type. The *stakes* are what a right answer gains
over a wrong one: v̄ + c̄ for a positive customer and v_ + c_ for a negative one.

Kernels in other files may call these functions: see `jit`.
"""

from enum import IntEnum
from typing import TypeVar

import numpy as np

from diaggym.base.jit import inlined

IntOrArray = TypeVar("IntOrArray", int, np.ndarray)
FloatOrArray = TypeVar("FloatOrArray", float, np.ndarray)

# Beliefs this close to θ count as a tie, so that rounding cannot change a declaration.
TIE = 1e-12
TEST, POSITIVE, NEGATIVE = range(3)
EXPECTED, REALIZED, SHAPED = range(3)


class Action(IntEnum):
    """The three actions that every model has. Each is an `int`.

    Attributes:
        TEST: 0, go on testing for one step. In a free order it runs the first test of the list.
        DECLARE_POSITIVE: 1, declare the customer positive and turn to the next.
        DECLARE_NEGATIVE: 2, declare the customer negative and turn to the next.
    """

    TEST = TEST
    DECLARE_POSITIVE = POSITIVE
    DECLARE_NEGATIVE = NEGATIVE


@inlined
def positive_payoff(
    belief: FloatOrArray, true_positive_value: float, false_positive_cost: float
) -> FloatOrArray:
    """r+(p) = p·v̄ − (1 − p)·c_."""
    return belief * true_positive_value - (1.0 - belief) * false_positive_cost


@inlined
def negative_payoff(
    belief: FloatOrArray, true_negative_value: float, false_negative_cost: float
) -> FloatOrArray:
    """r−(p) = (1 − p)·v_ − p·c̄."""
    return (1.0 - belief) * true_negative_value - belief * false_negative_cost


@inlined
def result_probability(
    belief: FloatOrArray, if_positive: FloatOrArray | float, if_negative: FloatOrArray | float
) -> FloatOrArray:
    """The probability of a result, given its likelihood under each type."""
    return belief * if_positive + (1.0 - belief) * if_negative


@inlined
def posterior(belief: float, if_positive: float, if_negative: float) -> float:
    """Bayes' rule, equations (1) and (2). An impossible result leaves the belief as it was."""
    probability = result_probability(belief, if_positive, if_negative)
    return belief * if_positive / probability if probability > 0.0 else belief


@inlined
def information_value(
    belief: FloatOrArray,
    sensitivity: FloatOrArray | float,
    specificity: FloatOrArray | float,
    positive_stake: float,
    negative_stake: float,
) -> FloatOrArray:
    """VOI = E r*(p′) − r*(p), for numbers or arrays.

    With m = r+ − r−, the better payoff is (r+ + r− + |m|)/2, and only |m| is not a martingale.
    """
    positive = belief * positive_stake
    negative = (1.0 - belief) * negative_stake
    margin = positive - negative
    margin_if_positive = positive * sensitivity - negative * (1.0 - specificity)
    return 0.5 * (abs(margin_if_positive) + abs(margin - margin_if_positive) - abs(margin))


@inlined
def perfect_information_value(belief: float, positive_stake: float, negative_stake: float) -> float:
    """What learning the true type would add to r*(p): no amount of testing gains more."""
    return min(belief * positive_stake, (1.0 - belief) * negative_stake)
