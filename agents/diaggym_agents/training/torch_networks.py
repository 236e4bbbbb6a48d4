"""The small torch networks of the neural learners."""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np
import torch
from torch import nn

from diaggym_agents.policies.greedy import BARRED, NetworkPolicy, RecurrentPolicy


def perceptron(
    sizes: Sequence[int], generator: torch.Generator, last_scale: float, normalised: bool = False
) -> nn.Sequential:
    """ReLU layers, drawn from the run's own generator and not from torch's global one."""
    layers: list[nn.Module] = []
    for number, (inputs, outputs) in enumerate(pairwise(sizes), 2):
        layer = nn.utils.skip_init(nn.Linear, inputs, outputs)
        bound = inputs**-0.5 * (last_scale if number == len(sizes) else 1.0)
        for parameter in layer.parameters():
            nn.init.uniform_(parameter, -bound, bound, generator=generator)
        norm = [nn.LayerNorm(outputs, elementwise_affine=False)] if normalised else []
        layers += [layer] if number == len(sizes) else [layer, *norm, nn.ReLU()]
    return nn.Sequential(*layers)


def frozen(modules: nn.Sequential | list[nn.Module], masked: bool = False) -> NetworkPolicy:
    """A numpy copy of a stack of ReLU layers, which acts without torch."""
    layers = [layer for layer in modules if isinstance(layer, nn.Linear)]
    return NetworkPolicy(
        [layer.weight.detach().cpu().numpy().T.copy() for layer in layers],
        [layer.bias.detach().cpu().numpy().copy() for layer in layers],
        any(isinstance(layer, nn.LayerNorm) for layer in modules),
        masked,
    )


def frozen_lstm(lstm: nn.LSTM, head: NetworkPolicy) -> RecurrentPolicy:
    """A numpy copy of an LSTM of one layer."""
    from_row, from_output, *biases = (p.detach().cpu().numpy() for p in lstm.parameters())
    return RecurrentPolicy(np.hstack([from_row, from_output]).T.copy(), np.add(*biases), head)


def batches(count: int, size: int, epochs: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """The numbers below `count` in shuffled batches, once for each epoch."""
    for _ in range(epochs):
        order = rng.permutation(count)
        yield from (order[start : start + size] for start in range(0, count, size))


def without_barred(outputs: torch.Tensor, rows: torch.Tensor, masked: bool) -> torch.Tensor:
    """Values or logits by action, with those that `masked` rows bar put out of reach."""
    return outputs + BARRED * rows[..., -outputs.shape[-1] :] if masked else outputs


def offset_basis(action_count: int) -> torch.Tensor:
    """Turns a network's outputs into values: the first action's, and then offsets from it.

    The small differences that decide the policy thereby have outputs of their own.
    """
    basis = torch.eye(action_count)
    basis[0] = 1.0
    return basis


def set_learning_rate(optimizer: torch.optim.Optimizer, rate: float) -> None:
    for group in optimizer.param_groups:
        group["lr"] = rate
