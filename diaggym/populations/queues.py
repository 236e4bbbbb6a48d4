"""Queues that each run a model of their own, drawn anew at each restart."""

from collections.abc import Sequence

import numpy as np
from gymnasium import spaces

from diaggym.base.errors import TooLargeError
from diaggym.envs import stepping
from diaggym.envs.queues import SIGNALS, Queues
from diaggym.model import stand_ins
from diaggym.model.parameters import Model, stack_models, waiting_cost
from diaggym.pathway import dynamics, layout
from diaggym.pathway.observations import observation_space
from diaggym.populations.population import Population

_MAX_COST_ENTRIES = 50_000_000


def population_space(population: Population, observation: str, context: bool) -> spaces.Box:
    """The space that holds the observations of all its models."""
    plain = observation_space(population._widest, observation)
    low = plain.low
    high = plain.high.copy()
    high[layout.tests_columns(population._widest)] = population._most_tests
    if context:
        low = np.append(low, population._low).astype(np.float32)
        high = np.append(high, population._high).astype(np.float32)
        high = np.where(high > low, high, 2 * low + 1)  # Gymnasium warns of equal bounds
    return spaces.Box(low, high, dtype=np.float32)


class PopulationQueues(Queues):
    """`model` is the population's widest, which gives the layout. `model_of` has those that run.

    Attributes:
        next_models: if set, the model for each sub-environment that `restart` does not draw.
    """

    def __init__(
        self, population: Population, num_envs: int, reward: str, observation: str, context: bool
    ) -> None:
        super().__init__(population._widest, num_envs, reward, observation)
        self.space = population_space(population, observation, context)
        self.next_models: Sequence[Model | None] | None = None
        self._population = population
        self._numbers = np.tile(population._numbers_of(self.model), (num_envs, 1))
        self._models = np.full(num_envs, None)  # each is made only if someone asks for it
        self._blank_observations = np.zeros((num_envs, len(self.space.low)), np.float32)
        # By column, so that one instruction reads a parameter of several sub-environments.
        self.param_array = np.asfortranarray(np.tile(self.param_array, (num_envs, 1)))
        fields = {each.field for each in population._drawn}
        has_own_costs = bool(fields & {"waiting_cost", "waiting_exponent"})
        has_cost_list = has_own_costs and isinstance(self.model.waiting_cost, tuple)
        self._can_stack = not (self.model.follow_up_rate or has_cost_list)
        if has_own_costs:
            if num_envs * len(self.waiting_costs) > _MAX_COST_ENTRIES:
                raise TooLargeError(
                    f"{num_envs:,} tables of waiting costs for up to {self.model.max_queue:,} "
                    "customers are too large: lower num_envs, or set max_queue"
                )
            self.waiting_costs = np.tile(self.waiting_costs, (num_envs, 1))

    def model_of(self, index: int) -> Model:
        if self._models[index] is None:
            self._models[index] = self._population._model(self._numbers[index])
        return self._models[index]

    def restart(
        self, mask: np.ndarray, states: np.ndarray | None = None, draws: np.ndarray | None = None
    ) -> None:
        given = np.full(self.num_envs, None) if self.next_models is None else self.next_models
        is_given = mask & np.not_equal(given, None)  # type: ignore[call-overload]
        self._draw_models(mask & ~is_given)
        for index in np.flatnonzero(is_given).tolist():
            self._models[index] = given[index]
            self._numbers[index] = self._population._numbers_of(self._models[index])
            self._pack([index], self._models[index])
        if self._blank_observations.shape[1] > self.width:
            contexts = self._numbers[mask].clip(self._population._low, self._population._high)
            self._blank_observations[mask, self.width :] = contexts
        super().restart(mask, states, draws)

    def _draw_models(self, mask: np.ndarray) -> None:
        """Each sub-environment draws from its own stream."""
        population = self._population
        uniforms = np.zeros((len(population._drawn), self.num_envs))
        stepping.draw_numbers(self.state, mask, uniforms)
        indices = np.flatnonzero(mask)
        numbers = self._numbers[indices] = population._numbers(uniforms.T[indices])
        self._models[indices] = None
        if self._can_stack:  # making each `Model` would take longer than its episode's steps
            fields = stand_ins.replaced(population._fields(numbers.T))
            self._pack(indices, stack_models(fields | {"max_tests": population._most_tests}))
        else:
            for index in indices.tolist():
                self._pack([index], self.model_of(index))

    def _pack(self, indices: Sequence[int] | np.ndarray, models: Model) -> None:
        """Write the rows of one model, or of `stack_models`."""
        entries = dynamics.list_params(models, SIGNALS[self.reward], self.observation == "results")
        if (more := len(entries) - self.param_array.shape[1]) > 0:  # equal tests take less room
            self.param_array = np.pad(self.param_array, [(0, 0), (0, more)])
        self.param_array[indices, : len(entries)] = np.stack(np.broadcast_arrays(*entries), -1)
        if self.waiting_costs.ndim == 2:
            queues = np.arange(self.waiting_costs.shape[1])[:, None]
            self.waiting_costs[indices] = waiting_cost(models, queues).T

    def _new_observations(self) -> np.ndarray:
        return self._blank_observations.copy()
