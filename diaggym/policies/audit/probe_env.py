"""Environments to put under a copy of the user's wrappers.

They record each action that arrives, and then jump to another state. So a few steps cover long
queues and late tests, which an ordinary run would hardly reach.
"""

from functools import cache, lru_cache

import numpy as np
import numpy.typing as npt

from diaggym.envs.queues import Queues
from diaggym.envs.single import DiagnosisEnv
from diaggym.envs.stepping import CUSTOMER_ROWS, FIRST_CUSTOMER, QUEUE
from diaggym.envs.vector import DiagnosisVectorEnv
from diaggym.model.parameters import Model, most_tests
from diaggym.pathway.layout import is_test
from diaggym.policies.audit.wrapper_chain import core_class, describe_base, is_transparent

_NUM_STATES = 4096
_LONGEST_WALK = 400


@lru_cache(maxsize=4)
def varied_states(model: Model) -> np.ndarray:
    """Customers at every depth of testing in queues of every length, as `Queues.state`."""
    rng = np.random.default_rng(0)
    walks = Queues(model, _NUM_STATES)
    states = walks.state.copy()
    idle_servers = states[FIRST_CUSTOMER:, :1].copy()
    all_actions = np.arange(walks.action_count)
    walks.streams[:] = rng.integers(2**63, size=_NUM_STATES)
    length = min(4 * most_tests(model) * model.test_stages + 4, _LONGEST_WALK)
    stops = (rng.random(_NUM_STATES) ** 2 * length).astype(int)
    for step in range(length):
        states[:, stops == step] = walks.state[:, stops == step]
        walks.state[QUEUE] = max(min(model.servers, model.max_queue - 1), 1)
        tests = rng.choice(all_actions[is_test(model, all_actions)], _NUM_STATES)
        takes_any_action = rng.random(_NUM_STATES) < 1 / length
        walks.step(np.where(takes_any_action, rng.choice(all_actions, _NUM_STATES), tests))
    uniform = rng.integers(model.max_queue + 1, size=_NUM_STATES)
    log_uniform = np.rint((model.max_queue + 1.0) ** rng.random(_NUM_STATES)) - 1
    distribution = rng.choice(3, _NUM_STATES, p=[0.5, 0.47, 0.03])
    states[QUEUE] = np.choose(distribution, [uniform, log_uniform, model.max_queue])
    is_idle = np.arange(model.servers).repeat(CUSTOMER_ROWS)[:, None] >= states[QUEUE]
    np.copyto(states[FIRST_CUSTOMER:], idle_servers, where=is_idle)
    return states


class ProbeEnv:
    """Records the state and the action of the first step after each `expect_step`.

    Attributes:
        probed_states, received_actions: an array for each such step, by sub-environment.
        awaits_step: whether no step has arrived since `expect_step`.
        took_extra_steps: whether more ever followed, besides repeats and waits in the empty system.
    """

    _queues: Queues

    def start_probing(self, rng: np.random.Generator) -> None:
        """In place of `__init__`, as a probe gets its attributes from the environment it copies."""
        self._probe_rng = rng
        self._probed_env = describe_base(self)  # type: ignore[arg-type]
        self._varied_states = varied_states(self._probed_env.model)
        self._counts_extra_steps = False
        self.probed_states: list[np.ndarray] = []
        self.received_actions: list[np.ndarray] = []
        self.awaits_step = False
        self.took_extra_steps = False

    @property
    def probed_queues(self) -> Queues:
        return self._queues

    def plain_observations(self) -> np.ndarray:
        """A row for each sub-environment. A vector environment's queues add the context."""
        rows = self._queues.observe()
        context = vars(self).get("_context")
        return rows if context is None else np.hstack([rows, context[None]])

    def expect_step(self) -> None:
        self.awaits_step = True
        self._counts_extra_steps = True

    def reset(self, *, seed: int | None = None, options: dict[str, object] | None = None) -> object:
        self._counts_extra_steps = False  # a wrapper may step after a reset
        if self._probed_env.population:  # the varied states are those of one model
            options = {**(options or {}), "model": self._probed_env.model}
        return super().reset(seed=seed, options=options)  # type: ignore[misc]

    def step(self, action: npt.ArrayLike) -> tuple[object, ...]:
        queues = self._queues
        states = queues.states()
        queues.ages[:] = 0
        _, *rest = super().step(action)  # type: ignore[misc]
        actions = np.array(action, np.int64).reshape(-1)
        if self.awaits_step:
            self.probed_states.append(states)
            self.received_actions.append(actions)
        elif self._counts_extra_steps:
            same_state = (states == self.probed_states[-1]).all(axis=1)
            is_repeat = same_state & (actions == self.received_actions[-1])
            self.took_extra_steps |= bool((states[~is_repeat, 0] > 0).any())
        self.awaits_step = False
        chosen = self._probe_rng.integers(_NUM_STATES, size=queues.num_envs)
        queues.state[QUEUE:] = self._varied_states[QUEUE:, chosen]
        observations = self.plain_observations()
        return (observations[0] if isinstance(self, DiagnosisEnv) else observations, *rest)


@cache
def _probe_of(core: type) -> type:
    return type(f"Probe{core.__name__}", (ProbeEnv, core), {"__module__": __name__})


def probe_class(base: DiagnosisEnv | DiagnosisVectorEnv) -> type:
    """A user's subclass is a wrapper like any other, so the probe goes under it."""
    kind = type(base)
    probe = _probe_of(core_class(kind))
    return probe if is_transparent(kind) else type(kind.__name__, (kind, probe), {})
