"""Greedy policies on a learner's own inputs. They act with numpy alone.

The classes and their fields are named in pickles and `.npz` files, so they keep their names.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import numpy.typing as npt

if TYPE_CHECKING:
    from scipy.spatial import KDTree

MASK_PENALTY = -1e9  # added to the value or the logit of a masked action
UNTRIED = np.finfo(np.float64).min  # the value of an untried action: above a masked one's −∞


def as_rows(observations: npt.ArrayLike) -> np.ndarray:
    """A float32 copy of a batch, with each observation flattened."""
    array = np.array(observations, np.float32, order="C")
    return array.reshape(len(array), -1)


def offset_basis(action_count: int) -> np.ndarray:
    """The matrix that reads a network's outputs as the first action's value and offsets from it.

    The small differences that decide the policy thereby have outputs of their own.
    """
    basis = np.eye(action_count, dtype=np.float32)
    basis[0] = 1.0
    return basis


@dataclass(frozen=True, eq=False)
class NetworkPolicy:
    """The action with the largest output of a ReLU network."""

    weights: list[np.ndarray]
    biases: list[np.ndarray]
    normalised: bool = False  # each hidden layer gets mean 0 and variance 1 before its ReLU
    masked: bool = False  # a row ends with a flag for each action, which is 1 where it is masked

    def __call__(self, observations: npt.ArrayLike) -> np.ndarray:
        return self.outputs(as_rows(observations)).argmax(axis=1)

    def outputs(self, rows: np.ndarray) -> np.ndarray:
        hidden = rows
        for weight, bias in zip(self.weights[:-1], self.biases[:-1], strict=True):
            if self.normalised:  # centring the weights is cheaper than centring every row
                weight = weight - weight.mean(axis=1, keepdims=True)
                bias = bias - bias.mean()
            hidden = hidden @ weight
            hidden += bias
            if self.normalised:
                variance = np.einsum("ij,ij->i", hidden, hidden) / len(bias)
                hidden /= np.sqrt(variance + 1e-5)[:, None]
            np.maximum(hidden, 0, out=hidden)
        outputs = hidden @ self.weights[-1] + self.biases[-1]
        return outputs + MASK_PENALTY * rows[:, -outputs.shape[1] :] if self.masked else outputs

    def followed_by(self, matrix: np.ndarray) -> "NetworkPolicy":
        """The same network with its outputs multiplied by `matrix`."""
        return replace(
            self,
            weights=[*self.weights[:-1], self.weights[-1] @ matrix],
            biases=[*self.biases[:-1], self.biases[-1] @ matrix],
        )


@dataclass(frozen=True, eq=False)
class TablePolicy:
    """The best action in an observation's row or, if it has none, in the nearest row."""

    keys: np.ndarray  # the observation of each row
    values: np.ndarray
    barred_if_unseen: tuple[int, ...] = ()  # actions to mask for an observation without a row

    def __call__(self, observations: npt.ArrayLike) -> np.ndarray:
        return self.outputs(as_rows(observations)).argmax(axis=1)

    def outputs(self, rows: np.ndarray) -> np.ndarray:
        distances, nearest = self._tree.query(rows)
        values = self.values[nearest]
        for action in self.barred_if_unseen:
            values[distances > 0, action] = -np.inf
        return values

    @cached_property
    def _tree(self) -> "KDTree":
        from scipy.spatial import KDTree

        return KDTree(self.keys)


@dataclass(eq=False)
class RecurrentPolicy:
    """An LSTM, and a network that reads its hidden state beside the observation.

    It keeps a state for each row of the batch, so row i must always be sub-environment i.
    """

    gate_weights: np.ndarray  # from the observation and the hidden state, in torch's order of gates
    gate_biases: np.ndarray
    head: NetworkPolicy
    has_memory = True

    def __post_init__(self) -> None:
        self.memory: np.ndarray | None = None  # hidden and cell state, of shape (2, rows, units)

    def fresh(self) -> "RecurrentPolicy":
        """The same policy with an empty memory."""
        return replace(self)

    def __call__(self, observations: npt.ArrayLike) -> np.ndarray:
        return self.outputs(as_rows(observations)).argmax(axis=1)

    def outputs(self, rows: np.ndarray) -> np.ndarray:
        self.memory = self._next_memory(rows)
        return self.head.outputs(np.hstack([self.memory[0], rows]))

    def peek(self, rows: np.ndarray) -> np.ndarray:
        """The outputs, without remembering `rows`."""
        return self.head.outputs(np.hstack([self._next_memory(rows)[0], rows]))

    def _next_memory(self, rows: np.ndarray) -> np.ndarray:
        shape = (2, len(rows), len(self.gate_biases) // 4)
        hidden, cell = np.zeros(shape, np.float32) if self.memory is None else self.memory
        if len(hidden) != len(rows):
            raise ValueError(
                f"this policy remembers {len(hidden)} sub-environments: use its .fresh()"
            )
        # By unit and row, so that each gate is contiguous.
        gates = self.gate_weights.T @ np.hstack([rows, hidden]).T + self.gate_biases[:, None]
        input_gate, forget_gate, cell_gate, output_gate = gates.reshape(4, -1, len(rows))
        cell = _sigmoid(forget_gate) * cell.T + _sigmoid(input_gate) * np.tanh(cell_gate)
        hidden = _sigmoid(output_gate) * np.tanh(cell)
        return np.stack([hidden.T, cell.T])


def _sigmoid(values: np.ndarray) -> np.ndarray:
    return 0.5 + 0.5 * np.tanh(0.5 * values)


GreedyPolicy = NetworkPolicy | TablePolicy | RecurrentPolicy
