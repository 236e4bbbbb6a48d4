"""The state of some queues, which both environments and `simulate` step."""

import numpy as np

from diaggym.base import formulas
from diaggym.base.errors import InputError, suggestion
from diaggym.envs import stepping
from diaggym.envs.stepping import CUSTOMER_ROWS, FIRST_CUSTOMER
from diaggym.model.parameters import Model, is_papers_model, tabulate_waiting_cost
from diaggym.pathway import dynamics, layout, observations

SIGNALS = {"expected": formulas.EXPECTED, "realized": formulas.REALIZED, "shaped": formulas.SHAPED}
# The attributes that have other names in old pickles.
_OLD_NAMES = {
    "count": "num_envs",
    "book": "param_array",
    "_book_with_beliefs": "_params_with_beliefs",
}


class Queues:
    """`num_envs` independent sub-environments. `state` is laid out as `stepping` says."""

    def __init__(
        self, model: Model, num_envs: int, reward: str = "expected", observation: str = "belief"
    ) -> None:
        if not isinstance(reward, str) or reward not in SIGNALS:
            raise InputError(f"unknown reward {reward!r}; {suggestion(str(reward), SIGNALS)}")
        self.model = model
        self.num_envs = num_envs
        self.observation = observation
        self.reward = reward
        self.space = observations.observation_space(model, observation)
        self.width = len(self.space.low)
        self.action_count = layout.action_count(model)
        self.param_array = dynamics.pack_params(model, SIGNALS[reward], observation == "results")
        self.waiting_costs = tabulate_waiting_cost(model)
        self.state = np.zeros((FIRST_CUSTOMER + CUSTOMER_ROWS * model.servers, num_envs), np.int64)
        self._beliefs()[:] = model.base_rate
        self._params_with_beliefs = dynamics.pack_params(model)
        self._extras = None if is_papers_model(model) and observation == "belief" else True

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update({_OLD_NAMES.get(name, name): value for name, value in state.items()})

    @property
    def streams(self) -> np.ndarray:
        """The state of each sub-environment's own random generator."""
        return self.state[stepping.STREAM].view(np.uint64)

    @property
    def ages(self) -> np.ndarray:
        """The steps of each episode so far."""
        return self.state[stepping.AGE]

    @property
    def events(self) -> np.ndarray:
        """What the latest step did: 0, `GOT_RESULT`, or the declaration of a departure."""
        return self.state[stepping.EVENT]

    def model_of(self, index: int) -> Model:
        """The model that a sub-environment runs."""
        return self.model

    def restart(
        self, mask: np.ndarray, states: np.ndarray | None = None, draws: np.ndarray | None = None
    ) -> None:
        """Put the sub-environments in `mask` in checked `states`, or in the empty system.

        `draws`, by server and sub-environment, settle the true types. By default the streams do.
        """
        np.copyto(self.state[stepping.AGE :], 0, where=mask)
        np.copyto(self._beliefs(), dynamics.base_rates(self.param_array), where=mask)
        if states is not None:
            states = np.broadcast_to(states, (self.num_envs, self.width))[mask]
            self.state[stepping.QUEUE, mask] = states[:, layout.QUEUE]
            customers = observations.customers_in(self.model, states)
            for row, name in enumerate(dynamics.Customer._fields):
                self._of_customers(row)[:, mask] = customers[name].T.view(np.int64)
        if draws is None:
            draws = np.zeros((self.model.servers, self.num_envs))
            stepping.draw_numbers(self.state, mask, draws)
        np.copyto(self._of_customers(stepping.IS_POSITIVE), draws < self._beliefs(), where=mask)

    def step(
        self, actions: np.ndarray, limit: int = stepping.NO_LIMIT
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, bool]:
        """Observations, rewards, durations, and whether an episode may have reached `limit` steps.

        One that had reached it before restarts instead, in no time and for no pay.
        """
        observations = self._new_observations()
        rewards = np.empty(self.num_envs)
        durations = np.empty(self.num_envs)
        oldest = stepping.step_batch(
            self.param_array,
            self.waiting_costs,
            self._extras,
            self.action_count,
            self.state,
            actions,
            observations.ravel(),
            rewards,
            durations,
        )
        if oldest < 0:
            wrong = actions[(actions < 0) | (actions >= self.action_count)][0]
            raise InputError(f"an action must be from 0 to {self.action_count - 1}, not {wrong}")
        if oldest > limit:  # taking their step back keeps this rare case out of the kernel
            overdue = self.ages > limit
            self.streams[overdue] -= stepping.STREAM_STEP
            self.restart(overdue)
            rewards[overdue] = durations[overdue] = 0.0
            return self.observe(), rewards, durations, True
        return observations, rewards, durations, oldest == limit

    def observe(self) -> np.ndarray:
        observations = self._new_observations()
        first_array = np.ascontiguousarray(np.atleast_2d(self.param_array)[0])
        stepping.observe_batch(first_array, self.state, observations.ravel())
        return observations

    def states(self) -> np.ndarray:
        """As `observe`, but in float64 and always with the beliefs."""
        states = np.empty((self.num_envs, self.width))
        stepping.observe_batch(self._params_with_beliefs, self.state, states.ravel())
        return states

    def action_masks(self) -> np.ndarray:
        by_field = self.state[FIRST_CUSTOMER:].T.reshape(self.num_envs, -1, CUSTOMER_ROWS)
        fields = by_field[:, :, : len(dynamics.Customer._fields)].copy()
        customers = fields.view(dynamics.CUSTOMER)[..., 0]
        effective = observations.tabulate_effective_actions(
            self.param_array, self.state[stepping.QUEUE], customers, self.action_count
        )
        return effective == np.arange(self.action_count)

    def _new_observations(self) -> np.ndarray:
        """An array in whose rows a kernel writes the first `width` entries."""
        return np.empty((self.num_envs, self.width), np.float32)

    def _of_customers(self, row: int) -> np.ndarray:
        """One field, by server and sub-environment."""
        return self.state[FIRST_CUSTOMER + row :: CUSTOMER_ROWS]

    def _beliefs(self) -> np.ndarray:
        return self._of_customers(stepping.BELIEF).view(np.float64)
