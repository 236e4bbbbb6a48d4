"""Make a policy from a function that returns values, or that takes one observation at a time.

Pickles of an adapter name its classes and attributes, and those of `calling.py`. A run key is a
hash of such a pickle, so none of these names may change.
"""

from collections import defaultdict
from functools import partial

import numpy as np
import numpy.typing as npt

from diaggym.base.types import BatchPolicy, PolicyLike
from diaggym.policies.calling import Caller, Setting, call_strategies
from diaggym.policies.outputs import OutputError, read_best, read_one


def greedy(values: PolicyLike) -> BatchPolicy:
    """Make the policy that takes the action with the largest value or logit, the first in a tie.

    Args:
        values: a function, a torch module or an object with `.predict`, which maps observations
            of shape `(n, width)` to a number for each action, of shape `(n, actions)`. A torch
            module is given a tensor, in eval mode and without gradients.

    Returns:
        A policy that maps observations of shape `(n, width)` to actions of shape `(n,)`, and a
        single observation to a single action. It raises `ValueError` if the values have the wrong
        shape or hold a NaN.

    Raises:
        TypeError: if `values` is not callable and has no `.predict`.

    Example:
        >>> import numpy as np
        >>> import diaggym
        >>> def values(observations):  # of testing, declaring positive and declaring negative
        ...     x, k, p = observations.T
        ...     return np.column_stack([1000 * (k < 1), 180 * p, 135 * (1 - p)])
        >>> policy = diaggym.greedy(values)
        >>> policy(np.array([[1, 0, 0.5], [1, 1, 0.9], [1, 1, 0.1]])).tolist()
        [0, 1, 2]
        >>> round(diaggym.evaluate(policy, "FiveTests").score, 4)
        0.7826
    """
    return Greedy(values, Setting())


def per_observation(act: PolicyLike) -> BatchPolicy:
    """Make a policy of batches from one that takes a single observation at a time.

    It calls `act` once for each row, so it is much slower than a function of whole batches.

    Args:
        act: a function, a torch module or an object with `.predict`, which maps an observation of
            shape `(width,)` to an action, or to a probability for each action. If it returns
            values, combine the adapters: `per_observation(greedy(act))`.

    Returns:
        A policy that maps observations of shape `(n, width)` to actions of shape `(n,)`, or to
        probabilities of shape `(n, actions)` if any answer is a row of them. It raises
        `ValueError` if an answer is neither.

    Raises:
        TypeError: if `act` is not callable and has no `.predict`.

    Example:
        >>> import diaggym
        >>> def act(observation):  # test once, then declare
        ...     x, k, p = observation
        ...     if k < 1:
        ...         return 0
        ...     return 1 if p >= 3 / 7 else 2
        >>> round(diaggym.evaluate(diaggym.per_observation(act), "FiveTests").score, 4)
        0.7826
    """
    return PerObservation(act, Setting())


class Greedy:
    """The policy that `greedy` returns."""

    def __init__(self, inner: PolicyLike, setting: Setting) -> None:
        self.inner = inner
        strategies = call_strategies(inner, setting_for(inner, setting), for_values=True)
        self._call = Caller(strategies, partial(read_best, actions=setting.num_actions))

    def __call__(self, observations: npt.ArrayLike) -> np.ndarray:
        return self._call(np.asarray(observations))


class PerObservation:
    """The policy that `per_observation` returns."""

    def __init__(self, inner: PolicyLike, setting: Setting) -> None:
        self.inner = inner
        self._setting = setting_for(inner, setting)
        self._callers = defaultdict(self._new_caller, {0: self._new_caller()})

    def __call__(self, observations: npt.ArrayLike) -> np.ndarray:
        rows = np.asarray(observations)
        if rows.ndim == 1:
            return self._callers[0](rows)
        # A caller holds a recurrent model's state, and each sub-environment needs its own.
        by_row = self._setting.allow_memory
        answers = [self._callers[i if by_row else 0](row) for i, row in enumerate(rows)]
        width = max((answer.size for answer in answers), default=1)
        if width > 1:
            answers = [_as_probabilities(answer, width) for answer in answers]
        return np.array(answers)

    def _new_caller(self) -> Caller:
        return Caller(
            call_strategies(self.inner, self._setting),
            partial(read_one, actions=self._setting.num_actions),
        )


def innermost(policy: PolicyLike) -> PolicyLike:
    """The policy without its adapters."""
    return innermost(policy.inner) if isinstance(policy, Greedy | PerObservation) else policy


def is_per_observation(policy: PolicyLike) -> bool:
    """Whether one of the policy's adapters makes a call for each row."""
    if isinstance(policy, Greedy):
        return is_per_observation(policy.inner)
    return isinstance(policy, PerObservation) or getattr(policy, "_calls_by_row", False) is True


def rebuild_adapters(policy: PolicyLike, inner: PolicyLike, setting: Setting) -> PolicyLike:
    """`inner` in the same adapters as `policy` has, made anew for `setting`."""
    if isinstance(policy, Greedy | PerObservation):
        return type(policy)(rebuild_adapters(policy.inner, inner, setting), setting)
    return inner


def setting_for(policy: PolicyLike, setting: Setting) -> Setting:
    """An adapter is given plain observations, so that only the innermost call normalises them."""
    return setting if innermost(policy) is policy else setting._replace(normalize=None)


def _as_probabilities(answer: np.ndarray, width: int) -> np.ndarray:
    if answer.size == width:
        return answer
    if answer.ndim or answer not in np.arange(width):
        raise OutputError(
            f"the policy returned {answer.tolist()}, not an action or {width} numbers"
        )
    return np.arange(width) == answer
