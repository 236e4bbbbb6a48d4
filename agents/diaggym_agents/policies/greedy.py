"""Greedy policies on a learner's own inputs. They act with numpy alone."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

BARRED = -1e9  # added to the value or the logit of a barred action


def as_rows(observations: Any) -> np.ndarray:
    array = np.array(observations, np.float32, order="C")
    return array.reshape(len(array), -1)


@dataclass(frozen=True, eq=False)
class NetworkPolicy:
    """The action with the largest output of a ReLU network."""

    weights: list[np.ndarray]
    biases: list[np.ndarray]
    normalised: bool = False  # each hidden layer gets mean 0 and variance 1 before its ReLU
    masked: bool = False  # a row ends with a flag for each action, which is 1 where it is barred

    def __call__(self, observations: Any) -> np.ndarray:
        return self.outputs(as_rows(observations)).argmax(axis=1)

    def outputs(self, rows: np.ndarray) -> np.ndarray:
        hidden = rows
        for weight, bias in zip(self.weights[:-1], self.biases[:-1], strict=True):
            if self.normalised:  # centring the weights is cheaper than centring every row
                weight, bias = weight - weight.mean(axis=1, keepdims=True), bias - bias.mean()
            hidden = hidden @ weight
            hidden += bias
            if self.normalised:
                variance = np.einsum("ij,ij->i", hidden, hidden) / len(bias)
                hidden /= np.sqrt(variance + 1e-5)[:, None]
            np.maximum(hidden, 0, out=hidden)
        outputs = hidden @ self.weights[-1] + self.biases[-1]
        return outputs + BARRED * rows[:, -outputs.shape[1] :] if self.masked else outputs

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

    keys: np.ndarray
    values: np.ndarray
    barred_if_unseen: tuple[int, ...] = ()

    def __call__(self, observations: Any) -> np.ndarray:
        return self.outputs(as_rows(observations)).argmax(axis=1)

    def outputs(self, rows: np.ndarray) -> np.ndarray:
        distances, nearest = self._tree.query(rows)
        values = self.values[nearest]
        for action in self.barred_if_unseen:
            values[distances > 0, action] = -np.inf
        return values

    @cached_property
    def _tree(self) -> Any:
        from scipy.spatial import KDTree

        return KDTree(self.keys)


@dataclass(eq=False)
class RecurrentPolicy:
    """An LSTM, and a network on its output beside the row itself. Row i is always copy i.

    It remembers what it is shown: `fresh()` gives a copy that has seen nothing.
    """

    gate_weights: np.ndarray  # from the row and the last output to the gates, in torch's order
    gate_biases: np.ndarray
    head: NetworkPolicy
    has_memory = True

    def __post_init__(self) -> None:
        self.memory: Any = None  # the LSTM's output and cell, by copy

    def fresh(self) -> "RecurrentPolicy":
        return replace(self)

    def __call__(self, observations: Any) -> np.ndarray:
        return self.outputs(as_rows(observations)).argmax(axis=1)

    def outputs(self, rows: np.ndarray) -> np.ndarray:
        self.memory = self._after(rows)
        return self.head.outputs(np.hstack([self.memory[0], rows]))

    def peek(self, rows: np.ndarray) -> np.ndarray:
        """The outputs, without remembering `rows`."""
        return self.head.outputs(np.hstack([self._after(rows)[0], rows]))

    def _after(self, rows: np.ndarray) -> np.ndarray:
        shape = (2, len(rows), len(self.gate_biases) // 4)
        output, cell = np.zeros(shape, np.float32) if self.memory is None else self.memory
        if len(output) != len(rows):
            raise ValueError(f"this policy remembers {len(output)} copies: use its .fresh()")
        # By unit and copy, so that each gate is one block of memory.
        gates = self.gate_weights.T @ np.hstack([rows, output]).T + self.gate_biases[:, None]
        admit, keep, news, show = gates.reshape(4, -1, len(rows))
        cell = _sigmoid(keep) * cell.T + _sigmoid(admit) * np.tanh(news)
        return np.stack([(_sigmoid(show) * np.tanh(cell)).T, cell.T])


def _sigmoid(values: np.ndarray) -> np.ndarray:
    return 0.5 + 0.5 * np.tanh(0.5 * values)


Greedy = NetworkPolicy | TablePolicy | RecurrentPolicy
