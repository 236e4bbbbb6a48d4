"""The small torch networks of the neural learners."""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np
import torch
from torch import nn

from diaggym_agents.policies.greedy import MASK_PENALTY, NetworkPolicy, RecurrentPolicy


def mlp(
    sizes: Sequence[int], generator: torch.Generator, last_scale: float, normalised: bool = False
) -> nn.Sequential:
    """A multilayer perceptron, whose last layer starts `last_scale` times as large as usual.

    The weights come from the run's own generator, and not from torch's global one.
    """
    layers: list[nn.Module] = []
    for inputs, outputs in pairwise(sizes[:-1]):
        layers.append(_linear(inputs, outputs, generator, 1.0))
        if normalised:
            layers.append(nn.LayerNorm(outputs, elementwise_affine=False))
        layers.append(nn.ReLU())
    return nn.Sequential(*layers, _linear(sizes[-2], sizes[-1], generator, last_scale))


def _linear(inputs: int, outputs: int, generator: torch.Generator, scale: float) -> nn.Module:
    layer = nn.utils.skip_init(nn.Linear, inputs, outputs)
    bound = inputs**-0.5 * scale
    for parameter in layer.parameters():
        nn.init.uniform_(parameter, -bound, bound, generator=generator)
    return layer


def to_numpy(modules: nn.Sequential | list[nn.Module], has_masks: bool = False) -> NetworkPolicy:
    """A copy of a stack of ReLU layers, which acts without torch."""
    layers = [layer for layer in modules if isinstance(layer, nn.Linear)]
    return NetworkPolicy(
        [layer.weight.detach().cpu().numpy().T.copy() for layer in layers],
        [layer.bias.detach().cpu().numpy().copy() for layer in layers],
        normalised=any(isinstance(layer, nn.LayerNorm) for layer in modules),
        masked=has_masks,
    )


def lstm_to_numpy(lstm: nn.LSTM, head: NetworkPolicy) -> RecurrentPolicy:
    """A copy of an LSTM of one layer, which acts without torch."""
    from_input, from_hidden, *biases = (p.detach().cpu().numpy() for p in lstm.parameters())
    return RecurrentPolicy(np.hstack([from_input, from_hidden]).T.copy(), np.add(*biases), head)


def minibatches(
    count: int, size: int, epochs: int, rng: np.random.Generator
) -> Iterator[np.ndarray]:
    """The numbers below `count` in shuffled batches, once for each epoch."""
    for _ in range(epochs):
        order = rng.permutation(count)
        yield from (order[start : start + size] for start in range(0, count, size))


def apply_masks(outputs: torch.Tensor, observations: torch.Tensor, has_masks: bool) -> torch.Tensor:
    """Values or logits by action, with those of masked actions far below the others."""
    if not has_masks:
        return outputs
    return outputs + MASK_PENALTY * observations[..., -outputs.shape[-1] :]


def set_learning_rate(optimizer: torch.optim.Optimizer, rate: float) -> None:
    for group in optimizer.param_groups:
        group["lr"] = rate
