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


class ScoringTask(NamedTuple):
    """The model that a policy is scored on, and the observations and actions that it has there."""

    model: Model
    observation: str  # "belief" or "results"
    space: spaces.Box
    num_actions: int
    allow_memory: bool

    @property
    def integer_columns(self) -> np.ndarray:
        """A mask of the columns of an observation that are whole numbers: x and each k."""
        return np.array([name[0] in "xk" for name in column_names(self.model)])

    def require_observation(self, trained: str) -> None:
        """Refuse a policy that was trained on the other kind of observation."""
        if trained != self.observation:
            raise InputError(
                f"the policy or its environment is for observation={trained!r}, but it would be "
                f"shown {self.observation!r}: use diaggym.simulate(..., observation={trained!r})"
            )

    def require_same_layout(self, trained: Iterable[tuple[Model, str]]) -> None:
        """Refuse unless each model, with its kind of observation, has the task's columns."""
        ours = ", ".join(column_names(self.model))
        for model, observation in trained:
            self.require_observation(observation)
            if (theirs := ", ".join(column_names(model))) != ours:
                raise InputError(
                    f"the model learned from ({theirs}), but the scenario shows ({ours})"
                )

    def check_bounds(self, trained: Iterable[Sequence[float]]) -> None:
        """Warn unless the task's `max_queue` and `max_tests` are among the `trained` pairs."""
        known = {(int(max_queue), int(max_tests)) for max_queue, max_tests in trained}
        scored = bounds_of(self.model)
        if known and scored not in known:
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
        if self.model.servers == 1:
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
        is_whole = np.isfinite(space.high) & (space.high == np.floor(space.high))
        high_matches = np.where(self.integer_columns, is_whole, space.high == self.space.high)
        is_rescaled = (space.high == 1).all() and not (self.space.high == 1).all()
        return bool(high_matches.all() and (space.low == self.space.low).all() and not is_rescaled)


def bounds_of(model: Model) -> tuple[int, int]:
    """The longest queue, and the most tests of a customer."""
    return model.max_queue, most_tests(model)
