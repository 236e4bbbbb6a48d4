"""A small ReLU network and Adam in numpy. At this size, torch's overhead would dominate."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from diaggym_agents.policies.greedy import NetworkPolicy

_MEAN_DECAY = 0.9  # β₁
_SQUARE_DECAY = 0.999  # β₂


class MLP:
    """A multilayer perceptron, whose last layer starts `last_scale` times as large as usual.

    Attributes:
        parameters: all weights and biases, as one vector.
        policy: a view of `parameters` by layer, which follows every change.
    """

    def __init__(self, sizes: Sequence[int], rng: np.random.Generator, last_scale: float) -> None:
        self._shapes = [(inputs + 1, outputs) for inputs, outputs in pairwise(sizes)]
        layers = [rng.uniform(-1, 1, shape) * (shape[0] - 1) ** -0.5 for shape in self._shapes]
        layers[-1] *= last_scale
        self.parameters = np.concatenate(layers, axis=None, dtype=np.float32)
        self.policy = self.view(self.parameters)
        self._gradient = np.zeros_like(self.parameters)
        self._layer_gradients = self.view(self._gradient)

    def view(self, parameters: np.ndarray, has_masks: bool = False) -> NetworkPolicy:
        """The network of this shape that shares its memory with `parameters`."""
        parts = np.split(parameters, np.cumsum([rows * width for rows, width in self._shapes[:-1]]))
        layers = [part.reshape(shape) for part, shape in zip(parts, self._shapes, strict=True)]
        weights = [layer[:-1] for layer in layers]
        biases = [layer[-1] for layer in layers]
        return NetworkPolicy(weights, biases, masked=has_masks)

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

    def backward(self, activations: list[np.ndarray], upstream: np.ndarray) -> np.ndarray:
        """The gradient of Σ upstream·outputs by `parameters`. The next call overwrites it."""
        ones = np.ones(len(upstream), np.float32)
        for layer in reversed(range(len(self._shapes))):
            np.dot(activations[layer].T, upstream, out=self._layer_gradients.weights[layer])
            np.dot(ones, upstream, out=self._layer_gradients.biases[layer])
            if layer:
                upstream = upstream @ self.policy.weights[layer].T
                upstream *= activations[layer] > 0
        return self._gradient


class Adam:
    """Steps down a gradient, in place (Kingma and Ba, 2015), with decoupled weight decay."""

    def __init__(self, parameters: np.ndarray, weight_decay: float) -> None:
        self._parameters = parameters
        self._weight_decay = weight_decay
        self._steps = 0
        self._mean = np.zeros_like(parameters)
        self._square = np.zeros_like(parameters)

    def step(self, gradient: np.ndarray, learning_rate: float) -> None:
        self._steps += 1
        gradient = gradient + 1e-15  # or a dead unit's averages decay into slow subnormal numbers
        self._mean += (1 - _MEAN_DECAY) * (gradient - self._mean)
        self._square += (1 - _SQUARE_DECAY) * (gradient * gradient - self._square)
        rms = np.sqrt(self._square / (1 - _SQUARE_DECAY**self._steps)) + 1e-8
        self._parameters *= 1 - learning_rate * self._weight_decay
        self._parameters -= learning_rate / (1 - _MEAN_DECAY**self._steps) * self._mean / rms
