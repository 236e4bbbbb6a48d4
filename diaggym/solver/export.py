"""The environment as sparse arrays, for other solvers."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from diaggym.base import usage
from diaggym.model.loading import ModelSource, load_model
from diaggym.solver.engine import engine_for

if TYPE_CHECKING:
    from scipy.sparse import csr_array


@dataclass(frozen=True, eq=False)
class SparseMDP:
    """The environment as a finite Markov decision process, from `to_sparse_mdp`.

    Attributes:
        states: float64 (n, entries), the observation of each state. State 0 is the empty system.
        transitions: for each action, a scipy CSR array (n, n) of the probabilities of one step.
        rewards: (n, actions), the expected reward of that step.
        masks: boolean (n, actions), False where an action is masked. Its transitions and its
            reward then repeat those of an allowed action.
        steps_per_time: the best mean reward per step, times this, is the optimal gain.
    """

    states: np.ndarray
    transitions: tuple["csr_array", ...]
    rewards: np.ndarray
    masks: np.ndarray
    steps_per_time: float


@usage.counted("to_sparse_mdp")
def to_sparse_mdp(model: ModelSource, *, prune: bool = True) -> SparseMDP:
    """Write out one step of the environment for every state and action, for another solver.

    Args:
        model: a scenario's name, id or file, a mapping of fields, a `Model` or an environment.
        prune: whether to mask the work that would not pay even without a queue, and leave out
            the states behind it. That is the problem which `solve` works on, and it has the same
            optimum.

    Returns:
        The states, transitions, rewards and action masks.

    Raises:
        ModelError: if the model is wrong.
        TooLargeError: past 20 million states or 60 million pairs of state and action with one
            server, and past 30 million states with several.

    Example:
        >>> import diaggym
        >>> mdp = diaggym.to_sparse_mdp("FiveTests")
        >>> mdp.rewards.shape, mdp.transitions[diaggym.Action.TEST].shape
        ((1396, 3), (1396, 1396))
    """
    model = load_model(model)
    return SparseMDP(*engine_for(model).export(model, prune), model.steps_per_time)
