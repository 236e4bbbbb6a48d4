"""What a learner hands back: a policy on plain observations, which saves and loads as numbers."""

import os
import warnings
import zipfile
from dataclasses import asdict, dataclass, field, replace
from typing import IO, Any, NamedTuple

import numpy as np

from diaggym_agents.policies.encoders import Encoder
from diaggym_agents.policies.greedy import Greedy, RecurrentPolicy
from diaggym_agents.policies.greedy import NetworkPolicy as NetworkPolicy
from diaggym_agents.policies.greedy import TablePolicy as TablePolicy

FORMAT_VERSION = 2
_NEW_IN_VERSION_2 = {"shape": [3, 3], "edge": [], "normalised": False, "masked": False}


class Snapshot(NamedTuple):
    """A learner's state of progress."""

    policy: Greedy
    mean_reward: float | None = None  # an average-reward learner's own estimate, per step


class Edge(NamedTuple):
    """Where a learner's experience ends. Past `queue`, it only releases customers."""

    queue: int
    slow_actions: tuple[int, ...]  # those that may take time


@dataclass(frozen=True, eq=False)
class TrainedPolicy:
    """A built-in learner's result, as a policy on the environment's own observations."""

    encoder: Encoder
    greedy: Greedy
    edge: Edge | None = None
    _latest: list[np.ndarray] = field(default_factory=list, init=False, repr=False)

    @property
    def trained_bounds(self) -> tuple[int, int]:
        """The longest queue and the most tests of the scenario that it learned on."""
        return self.encoder.max_queue, self.encoder.max_tests

    @property
    def trained_observation(self) -> str:
        return "results" if self.encoder.reads_results else "belief"

    @property
    def has_memory(self) -> bool:
        return isinstance(self.greedy, RecurrentPolicy) or self.encoder.kind == "news"

    def fresh(self) -> "TrainedPolicy":
        """The same policy, with nothing in its memory."""
        greedy = self.greedy
        return replace(
            self, greedy=greedy.fresh() if isinstance(greedy, RecurrentPolicy) else greedy
        )

    def __call__(self, observations: np.ndarray) -> np.ndarray:
        rows = np.array(observations, np.float32)
        if self.edge is None or rows.ndim != 2:
            return self._outputs(rows).argmax(axis=1)
        beyond = np.flatnonzero(rows[:, 0] > self.edge.queue)
        rows[beyond, 0] = self.edge.queue
        outputs = self._outputs(rows)
        outputs[beyond[:, None], list(self.edge.slow_actions)] = -np.inf
        return outputs.argmax(axis=1)

    def _outputs(self, rows: np.ndarray) -> np.ndarray:
        if self._latest and self._latest[0].shape != rows.shape:
            remembered = len(self._latest[0])
            raise ValueError(f"this policy remembers {remembered} copies: use its .fresh()")
        outputs = self.greedy.outputs(self.encoder(rows, *self._latest))
        if np.isnan(outputs).any():
            warnings.warn("the agent has weights that are NaN: did it diverge?", stacklevel=3)
        if self.has_memory:
            self._latest[:] = [rows]
        return outputs

    def save(self, file: str | os.PathLike[str] | IO[bytes]) -> None:
        """Write an `.npz` file for `load_policy`. It holds numbers only, never code."""
        arrays: dict[str, Any] = {
            "format_version": FORMAT_VERSION,
            "encoding": self.encoder.kind,
            "bounds": self.trained_bounds,
            "shape": [self.encoder.width, self.encoder.action_count],
            "edge": [self.edge.queue, *self.edge.slow_actions] if self.edge else [],
        }
        np.savez_compressed(file, **arrays, **_as_arrays(self.greedy))


def load_policy(path: str | os.PathLike[str]) -> TrainedPolicy:
    """Read a saved built-in agent. This needs no torch."""
    try:
        with open(path, "rb") as stream, np.load(stream, allow_pickle=False) as saved:  # noqa: PTH123
            arrays = {name: np.array(old) for name, old in _NEW_IN_VERSION_2.items()} | dict(saved)
        if (version := int(arrays["format_version"])) <= FORMAT_VERSION:
            sizes, edge = (*arrays["bounds"].tolist(), *arrays["shape"].tolist()), arrays["edge"]
            return TrainedPolicy(
                Encoder(str(arrays["encoding"]), *sizes),
                _from_arrays(arrays),
                Edge(int(edge[0]), tuple(edge[1:].tolist())) if edge.size else None,
            )
    except (zipfile.BadZipFile, ValueError, KeyError, TypeError, EOFError):
        raise ValueError(f"{os.fspath(path)} is not a saved DiagGym agent") from None
    raise ValueError(f"{os.fspath(path)} has format version {version}: upgrade DiagGym")


def _as_arrays(greedy: Greedy) -> dict[str, Any]:
    if isinstance(greedy, TablePolicy):
        return asdict(greedy)
    if isinstance(greedy, RecurrentPolicy):
        gates = {"gate_weights": greedy.gate_weights, "gate_biases": greedy.gate_biases}
        return gates | _as_arrays(greedy.head)
    arrays: dict[str, Any] = {"normalised": greedy.normalised, "masked": greedy.masked}
    for layer, (weight, bias) in enumerate(zip(greedy.weights, greedy.biases, strict=True)):
        arrays |= {f"weight{layer}": weight, f"bias{layer}": bias}
    return arrays


def _from_arrays(arrays: dict[str, np.ndarray]) -> Greedy:
    if "keys" in arrays:
        barred = tuple(arrays["barred_if_unseen"].tolist())
        return TablePolicy(arrays["keys"], arrays["values"], barred)
    layers = range(max(sum(name.startswith("weight") for name in arrays), 1))
    weights, biases = ([arrays[f"{part}{i}"] for i in layers] for part in ("weight", "bias"))
    network = NetworkPolicy(weights, biases, bool(arrays["normalised"]), bool(arrays["masked"]))
    if "gate_weights" in arrays:
        return RecurrentPolicy(arrays["gate_weights"], arrays["gate_biases"], network)
    return network
