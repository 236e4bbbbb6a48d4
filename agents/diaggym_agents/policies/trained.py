"""What a learner hands back: a policy on plain observations, which saves and loads as numbers."""

import os
import warnings
import zipfile
from dataclasses import asdict, dataclass, field, replace
from typing import IO, NamedTuple

import numpy as np
import numpy.typing as npt

from diaggym_agents.policies.context import Context
from diaggym_agents.policies.encoders import Encoder
from diaggym_agents.policies.greedy import GreedyPolicy, NetworkPolicy, RecurrentPolicy, TablePolicy

FORMAT_VERSION = 3
# What a file of version 1 means by lacking these keys.
_NEW_IN_VERSION_2 = {"shape": [3, 3], "edge": [], "normalised": False, "masked": False}
_NEW_IN_VERSION_3: dict[str, list] = {"context_names": [], "context_ranges": [[], []]}


class Snapshot(NamedTuple):
    """What a learner's `learn` yields at a checkpoint.

    Attributes:
        policy: maps a batch of the environment's observations to greedy actions, counted from 0.
        mean_reward: the learner's own estimate of the best mean reward per step, if it has one.
    """

    policy: GreedyPolicy
    mean_reward: float | None = None


class Edge(NamedTuple):
    """A queue limit: where a learner's experience ends. Beyond it the policy only declares."""

    queue: int
    slow_actions: tuple[int, ...]  # those that may take time, and are masked beyond `queue`


QueueLimit = Edge  # the class keeps the name that is in pickles, and so in run keys


@dataclass(frozen=True, eq=False)
class TrainedPolicy:
    """A built-in learner's result, as a deterministic policy on DiagGym's own observations.

    `Learner` yields these, and `load_policy` reads one from a file. It acts with numpy and scipy
    alone, and can be passed to `diaggym.simulate` or, unless it `has_memory`, `diaggym.evaluate`.
    One with a `trained_context` goes through `Population.with_context`.

    Attributes:
        encoder: turns observations into the inputs of `greedy`.
        greedy: the table or network that was learned.
        edge: the queue limit, or None. A longer queue than `edge.queue` is treated as that long,
            and none of `edge.slow_actions`, which take time, is chosen there.
    """

    encoder: Encoder
    greedy: GreedyPolicy
    edge: QueueLimit | None = None
    # With memory, the last batch of observations. A list, since the fields are frozen.
    _latest: list[np.ndarray] = field(default_factory=list, init=False, repr=False)

    @property
    def trained_bounds(self) -> tuple[int, int]:
        """The longest queue and the most tests of the scenario that it learned on."""
        return self.encoder.max_queue, self.encoder.max_tests

    @property
    def trained_observation(self) -> str:
        """The kind of observation that it takes: "belief" or "results"."""
        return "results" if self.encoder.reads_results else "belief"

    @property
    def trained_context(self) -> tuple[str, ...]:
        """The names of the context that it reads, which is empty unless it learned a population."""
        return self.encoder.context.names

    @property
    def has_memory(self) -> bool:
        """Whether its actions depend on earlier calls."""
        return isinstance(self.greedy, RecurrentPolicy) or self.encoder.kind == "news"

    def fresh(self) -> "TrainedPolicy":
        """Make the policy ready for new trajectories.

        Returns:
            A policy with the same weights and an empty memory. This one is unchanged.
        """
        if isinstance(self.greedy, RecurrentPolicy):
            return replace(self, greedy=self.greedy.fresh())
        return replace(self)

    def __call__(self, observations: npt.ArrayLike) -> np.ndarray:
        """Choose an action for each observation.

        Args:
            observations: of shape (n, entries). If the policy has memory, each call is one step,
                and row i must always come from the same sub-environment.

        Returns:
            The actions, as integers of shape (n,).

        Raises:
            ValueError: if the shape is wrong, or if the policy has memory and n has changed.

        Warns:
            UserWarning: if the values of the actions are NaN, as after training has diverged.
        """
        rows = np.array(observations, np.float32)
        limit = self.edge
        if limit is None or rows.ndim != 2:  # the encoder refuses a wrong shape
            return self._outputs(rows).argmax(axis=1)
        beyond = np.flatnonzero(rows[:, 0] > limit.queue)
        rows[beyond, 0] = limit.queue
        outputs = self._outputs(rows)
        outputs[beyond[:, None], list(limit.slow_actions)] = -np.inf
        return outputs.argmax(axis=1)

    def _outputs(self, rows: np.ndarray) -> np.ndarray:
        previous = self._latest[0] if self._latest else None
        if previous is not None and previous.shape != rows.shape:
            raise ValueError(
                f"this policy remembers {len(previous)} sub-environments: use its .fresh()"
            )
        outputs = self.greedy.outputs(self.encoder(rows, previous))
        if np.isnan(outputs).any():
            warnings.warn("the agent has weights that are NaN: did it diverge?", stacklevel=3)
        if self.has_memory:
            self._latest[:] = [rows]
        return outputs

    def save(self, file: str | os.PathLike[str] | IO[bytes]) -> None:
        """Write an `.npz` file for `load_policy`. It holds plain arrays, never code.

        Args:
            file: a path, to which ".npz" is added if it ends otherwise, or an open binary file.
                What the policy remembers of earlier observations is not written.

        Raises:
            OSError: if the file cannot be written.
        """
        arrays: dict[str, npt.ArrayLike] = {
            "format_version": 2,  # the lowest that holds it, so that more releases can read it
            "encoding": self.encoder.kind,
            "bounds": self.trained_bounds,
            "shape": [self.encoder.width, self.encoder.action_count],
            "edge": [self.edge.queue, *self.edge.slow_actions] if self.edge else [],
        }
        if (context := self.encoder.context).names:
            arrays["format_version"] = FORMAT_VERSION
            arrays["context_names"] = context.names
            arrays["context_ranges"] = [context.low, context.high]
        # numpy's annotations fear that one of the keys is `allow_pickle`.
        np.savez_compressed(file, **arrays, **_greedy_to_arrays(self.greedy))  # type: ignore[arg-type]


def load_policy(path: str | os.PathLike[str]) -> TrainedPolicy:
    """Read a saved built-in agent. This needs no torch, and runs no code from the file.

    Args:
        path: an `.npz` file from `TrainedPolicy.save`, or from the `agents` folder of a
            benchmark's results. It may be from any earlier release.

    Returns:
        The policy, with an empty memory.

    Raises:
        ValueError: if the file is not a saved agent, or has the format of a later release.
        OSError: if it cannot be opened.

    Example:
        >>> from functools import partial
        >>> import gymnasium as gym
        >>> from diaggym_agents import Learner, load_policy
        >>> make_env = partial(gym.make_vec, "diaggym/FiveTests-v0")
        >>> *_, policy = Learner("rvi_q")(make_env, seed=0, steps=1000)
        >>> policy.save("agent.npz")
        >>> load_policy("agent.npz").trained_bounds
        (31, 5)
    """
    newer = _NEW_IN_VERSION_2 | _NEW_IN_VERSION_3
    defaults = {name: np.array(value) for name, value in newer.items()}
    try:
        with open(path, "rb") as stream, np.load(stream, allow_pickle=False) as saved:  # noqa: PTH123
            arrays = defaults | dict(saved)
        if (version := int(arrays["format_version"])) <= FORMAT_VERSION:
            return _policy_from_arrays(arrays)
    except (zipfile.BadZipFile, ValueError, KeyError, TypeError, EOFError):
        raise ValueError(f"{os.fspath(path)} is not a saved DiagGym agent") from None
    raise ValueError(f"{os.fspath(path)} has format version {version}: upgrade DiagGym")


def _policy_from_arrays(arrays: dict[str, np.ndarray]) -> TrainedPolicy:
    max_queue, max_tests = arrays["bounds"].tolist()
    width, action_count = arrays["shape"].tolist()
    ends = map(tuple, arrays["context_ranges"].tolist())
    context = Context(tuple(arrays["context_names"].tolist()), *ends)
    fields = (str(arrays["encoding"]), max_queue, max_tests, width, action_count)
    encoder = Encoder.with_context(fields, context)
    limit = None
    if arrays["edge"].size:
        queue, *slow_actions = arrays["edge"].tolist()
        limit = QueueLimit(int(queue), tuple(slow_actions))
    return TrainedPolicy(encoder, _greedy_from_arrays(arrays), limit)


def _greedy_to_arrays(greedy: GreedyPolicy) -> dict[str, npt.ArrayLike]:
    if isinstance(greedy, TablePolicy):
        return asdict(greedy)
    if isinstance(greedy, RecurrentPolicy):
        gates = {"gate_weights": greedy.gate_weights, "gate_biases": greedy.gate_biases}
        return {**gates, **_greedy_to_arrays(greedy.head)}
    arrays: dict[str, npt.ArrayLike] = {"normalised": greedy.normalised, "masked": greedy.masked}
    for layer, (weight, bias) in enumerate(zip(greedy.weights, greedy.biases, strict=True)):
        arrays |= {f"weight{layer}": weight, f"bias{layer}": bias}
    return arrays


def _greedy_from_arrays(arrays: dict[str, np.ndarray]) -> GreedyPolicy:
    if "keys" in arrays:
        masked_if_unseen = tuple(arrays["barred_if_unseen"].tolist())
        return TablePolicy(arrays["keys"], arrays["values"], masked_if_unseen)
    # At least one, so that a file without weights raises KeyError.
    layers = range(max(sum(name.startswith("weight") for name in arrays), 1))
    weights = [arrays[f"weight{layer}"] for layer in layers]
    biases = [arrays[f"bias{layer}"] for layer in layers]
    network = NetworkPolicy(weights, biases, bool(arrays["normalised"]), bool(arrays["masked"]))
    if "gate_weights" in arrays:
        return RecurrentPolicy(arrays["gate_weights"], arrays["gate_biases"], network)
    return network
