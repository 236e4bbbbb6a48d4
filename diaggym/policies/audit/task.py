"""What a policy is scored on, and how that compares with what it was trained on."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple, TypeGuard

import numpy as np
from gymnasium import spaces

from diaggym.base.errors import InputError
from diaggym.base.types import has_trained_bounds
from diaggym.base.warnings import warn
from diaggym.model.parameters import Model, most_tests
from diaggym.pathway.layout import column_names
from diaggym.pathway.observations import observation_space

USE_A_FUNCTION = "pass a function that applies the same change and calls model.predict"
USE_WITH_CONTEXT = "pass population.with_context(policy) to diaggym.evaluate_population"


class BaseEnv(NamedTuple):
    """An environment under all wrappers. For a population, `model` only gives the layout."""

    model: Model
    observation: str
    population: object = None
    context: tuple[str, ...] = ()


class ScoringTask(NamedTuple):
    """The model that a policy is scored on, and the observations and actions that it has there."""

    model: Model
    observation: str  # "belief" or "results"
    space: spaces.Box
    num_actions: int
    allow_memory: bool
    context: tuple[str, ...] = ()  # the names of the entries that end `space`
    any_bounds: bool = False  # whether `model` is one of many, whose bounds differ

    @property
    def plain_width(self) -> int:
        """The entries of an observation before the context."""
        return len(self.space.low) - len(self.context)

    @property
    def integer_columns(self) -> np.ndarray:
        """A mask of the columns before the context that are whole numbers: x and each k."""
        return np.array([name[0] in "xk" for name in column_names(self.model)])

    def require_observation(self, trained: str) -> None:
        """Refuse a policy that was trained on the other kind of observation."""
        if trained != self.observation:
            raise InputError(
                f"the policy or its environment is for observation={trained!r}, but it would be "
                f"shown {self.observation!r}: use diaggym.simulate(..., observation={trained!r})"
            )

    def require_context(self, trained: tuple[str, ...]) -> None:
        """Refuse a policy that was trained with another context, or with none."""
        if trained == self.context:
            return
        if not self.context:
            raise InputError(f"the policy reads a population's context: {USE_WITH_CONTEXT}")
        if not trained:
            raise InputError(
                "the policy learned without a context: in the place of with_context(policy), pass "
                "the rule `lambda model: policy`"
            )
        raise InputError(
            f"the policy learned from the context ({', '.join(trained)}), but the population's is "
            f"({', '.join(self.context)}): use with_context of the one that it learned on"
        )

    def require_same_layout(self, trained: Iterable[BaseEnv]) -> None:
        """Refuse unless each environment has the task's columns and kind of observation."""
        ours = ", ".join(column_names(self.model))
        for env in trained:
            self.require_observation(env.observation)
            self.require_context(env.context)
            if (theirs := ", ".join(column_names(env.model))) != ours:
                raise InputError(
                    f"the model learned from ({theirs}), but the scenario shows ({ours})"
                )

    def check_bounds(self, trained: Iterable[Sequence[float]]) -> None:
        """Warn unless the task's `max_queue` and `max_tests` are among the `trained` pairs."""
        known = {(int(max_queue), int(max_tests)) for max_queue, max_tests in trained}
        scored = bounds_of(self.model)
        if known and scored not in known and not self.any_bounds:
            max_queue, max_tests = max(known)
            warn(
                f"the policy was trained with other bounds (max_queue {max_queue}, max_tests "
                f"{max_tests}) than it is scored with ({scored[0]} and {scored[1]}): is it the "
                "right scenario?"
            )

    def check_space_of(self, policy: object) -> None:
        """Warn if a policy's `observation_space` is not the task's, unless it states its bounds."""
        if has_trained_bounds(policy):
            return
        space = getattr(policy, "observation_space", None)
        if self._could_be_plain(space):
            self.check_bounds([space.high[:2].tolist()])
        elif isinstance(space, spaces.Box) and space.shape == self.space.shape:
            warn(f"the policy was made for observations in {space}, but is shown {self.space}")

    def require_plain_space(self, space: spaces.Space) -> None:
        """Refuse a space of changed observations, and warn about one with other bounds."""
        if self._could_be_plain(space):
            self.check_bounds([space.high[:2].tolist()])
            return
        if self.model.servers == 1 and not self.context:
            other = "belief" if self.observation == "results" else "results"
            if self._replace(space=observation_space(self.model, other))._could_be_plain(space):
                self.require_observation(other)
        raise InputError(
            f"the model learned from changed observations, in {space}: {USE_A_FUNCTION}"
        )

    def _could_be_plain(self, space: object) -> TypeGuard[spaces.Box]:
        """Whether a scenario like the task's, with any bounds, has this observation space."""
        if not isinstance(space, spaces.Box) or space.shape != self.space.shape:
            return False
        plain = slice(self.plain_width)
        high = space.high[plain]
        our_high = self.space.high[plain]
        is_whole = np.isfinite(high) & (high == np.floor(high))
        high_matches = np.where(self.integer_columns, is_whole, high == our_high)
        low_matches = space.low[plain] == self.space.low[plain]
        is_rescaled = (high == 1).all() and not (our_high == 1).all()
        return bool(high_matches.all() and low_matches.all() and not is_rescaled)


def bounds_of(model: Model) -> tuple[int, int]:
    """The longest queue, and the most tests of a customer."""
    return model.max_queue, most_tests(model)
