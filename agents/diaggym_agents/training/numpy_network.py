"""A small ReLU network and Adam in numpy. At this size, torch's overhead would dominate."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from diaggym_agents.policies.greedy import NetworkPolicy

_MEAN_DECAY, _SQUARE_DECAY = 0.9, 0.999


class Perceptron:
    """`parameters` is one vector, and `policy` is a view of it that follows every change."""

    def __init__(self, sizes: Sequence[int], rng: np.random.Generator, last_scale: float) -> None:
        self._shapes = [(inputs + 1, outputs) for inputs, outputs in pairwise(sizes)]
        layers = [rng.uniform(-1, 1, shape) * (shape[0] - 1) ** -0.5 for shape in self._shapes]
        layers[-1] *= last_scale
        self.parameters = np.concatenate(layers, axis=None, dtype=np.float32)
        self.policy = self.unpacked(self.parameters)
        self._gradient = np.zeros_like(self.parameters)
        self._slopes = self.unpacked(self._gradient)

    def unpacked(self, parameters: np.ndarray, masked: bool = False) -> NetworkPolicy:
        """The network of this shape that is a view of `parameters`."""
        parts = np.split(parameters, np.cumsum([rows * width for rows, width in self._shapes[:-1]]))
        layers = [part.reshape(shape) for part, shape in zip(parts, self._shapes, strict=True)]
        weights, biases = [layer[:-1] for layer in layers], [layer[-1] for layer in layers]
        return NetworkPolicy(weights, biases, masked=masked)

    def forward(self, rows: np.ndarray) -> list[np.ndarray]:
        """The inputs of each layer, and then the outputs."""
        activations = [rows]
        for weight, bias in zip(self.policy.weights, self.policy.biases, strict=True):
            if len(activations) > 1:
                np.maximum(rows, 0, out=rows)
            rows = rows @ weight
            rows += bias
            activations.append(rows)
        return activations

    def gradient(self, activations: list[np.ndarray], slopes: np.ndarray) -> np.ndarray:
        """The gradient of Σ slopes·outputs. The next call overwrites it."""
        ones = np.ones(len(slopes), np.float32)
        for layer in reversed(range(len(self._shapes))):
            np.dot(activations[layer].T, slopes, out=self._slopes.weights[layer])
            np.dot(ones, slopes, out=self._slopes.biases[layer])
            if layer:
                slopes = slopes @ self.policy.weights[layer].T
                slopes *= activations[layer] > 0
        return self._gradient


class Adam:
    """Steps down a gradient, in place (Kingma and Ba, 2015), with decoupled weight decay."""

    def __init__(self, parameters: np.ndarray, weight_decay: float) -> None:
        self._parameters, self._weight_decay, self._steps = parameters, weight_decay, 0
        self._mean, self._square = np.zeros_like(parameters), np.zeros_like(parameters)

    def step(self, gradient: np.ndarray, learning_rate: float) -> None:
        self._steps += 1
        gradient = gradient + 1e-15  # or a dead unit's averages decay into slow subnormal numbers
        self._mean += (1 - _MEAN_DECAY) * (gradient - self._mean)
        self._square += (1 - _SQUARE_DECAY) * (gradient * gradient - self._square)
        size = np.sqrt(self._square / (1 - _SQUARE_DECAY**self._steps)) + 1e-8
        self._parameters *= 1 - learning_rate * self._weight_decay
        self._parameters -= learning_rate / (1 - _MEAN_DECAY**self._steps) * self._mean / size
