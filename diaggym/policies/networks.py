"""Use torch modules without importing torch, and leave them as they were."""

import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np


def is_instance(thing: Any, module: str, name: str) -> bool:
    """`isinstance` with a class of a library, which is not imported for the purpose."""
    kind = getattr(sys.modules.get(module), name, None)
    return kind is not None and issubclass(type(thing), kind)


def is_network(thing: Any) -> bool:
    return is_instance(thing, "torch.nn", "Module")


def have_nan_weights(things: Iterable[Any]) -> bool:
    """Whether any of the networks among them has."""
    weights = {id(part): part for net in filter(is_network, things) for part in net.parameters()}
    is_lazy = sys.modules["torch"].nn.parameter.is_lazy
    return any(not is_lazy(part) and part.isnan().any() for part in weights.values())


def as_tensor(observations: np.ndarray, network: Any) -> Any:
    """On the device of the network's weights, and in their precision."""
    tensor = sys.modules["torch"].from_numpy(observations)
    weights = next((each for each in network.parameters() if each.is_floating_point()), tensor)
    return tensor.to(weights.device, weights.dtype)


@contextmanager
def evaluating(networks: list[Any]) -> Iterator[None]:
    """Without gradients and in eval mode. Afterwards each part is back in its own mode."""
    modes = {part: getattr(part, "training", False) for net in networks for part in net.modules()}
    switched = {net: modes[net] for net in networks} if any(modes.values()) else {}
    try:
        for network in switched:
            _set_mode(network, False)
        with sys.modules["torch"].no_grad():
            yield
    finally:
        for network, training in switched.items():
            _set_mode(network, training)
        for part, training in modes.items():
            if getattr(part, "training", False) != training:
                part.training = training


def _set_mode(network: Any, training: bool) -> None:
    with suppress(NotImplementedError):  # an exported module has one mode only
        network.train(training)
