"""Give any agent the aids."""

import inspect
import tempfile
from collections.abc import Callable, Generator, Iterator
from contextlib import closing, nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar, cast

from diaggym import Dataset
from diaggym.toolkit import PolicyLike, is_policy, whole_number
from diaggym_agents.aids.dataset import apply_aids_to_dataset
from diaggym_agents.aids.observations import EncodeObservations
from diaggym_agents.aids.policy import with_queue_limit
from diaggym_agents.aids.queue_limit import MIN_VISITS, QueueCounts, RecordQueueLengths
from diaggym_agents.aids.rewards import CentreRewards, ScaleRewards
from diaggym_agents.aids.wrapper import AnyEnv
from diaggym_agents.policies.encoders import AIDED_KINDS, Encoder

_Env = TypeVar("_Env", bound=AnyEnv)


def apply_aids(
    env: _Env,
    encoder: Encoder,
    centred: bool,
    reward_rms: float,
    counts: QueueCounts | None,
    min_visits: int = MIN_VISITS,
) -> _Env:
    """The wrappers in their order, for `with_aids` and for the built-in learners alike."""
    wrapped: Any = env
    if counts:
        wrapped = RecordQueueLengths(wrapped, min_visits=min_visits, _counts=counts)
    if centred:
        wrapped = CentreRewards(wrapped)
    if reward_rms:
        wrapped = ScaleRewards(wrapped, rms=reward_rms)
    return cast(_Env, EncodeObservations(wrapped, _encoder=encoder))


def with_aids(
    train: Callable[..., object],
    *,
    encoding: str | None = None,
    centre_rewards: bool = True,
    reward_rms: float = 1.0,
    min_visits: int = MIN_VISITS,
) -> Callable[..., object]:
    """Give an agent the help that the built-in learners have.

    The environments of its `make_env` then show features in the place of (x, k, p), and have
    centred and scaled rewards. Each policy that it returns or yields is made to act on the original
    observations, and to declare beyond the longest queue that it knows well. The wrappers of
    `diaggym_agents.aids` describe each aid. A benchmark records them, and ranks the agent as aided.
    An offline agent, `train(data, seed, steps)`, gets its `Dataset` changed in the same ways.

    Args:
        train: an agent, `train(make_env, seed, steps)`. Its environments may be single or vector,
            and in subprocesses. It must read the size of an observation from their spaces. Its
            policies are anything that `diaggym.evaluate` takes, or have memory.
        encoding: as in `EncodeObservations`. The default suits a network, and "cells" a table.
        centre_rewards: whether to apply `CentreRewards`.
        reward_rms: the `rms` of `ScaleRewards`, or 0 for no scaling.
        min_visits: as in `RecordQueueLengths`, or 0 for no queue limit.

    Returns:
        An agent with the name `aided_<name of train>`, which returns or yields as `train` does.

    Raises:
        TypeError: if `train` does not take those three arguments.
        ValueError: if an option is out of range.

    Example:
        >>> from functools import partial
        >>> import gymnasium as gym
        >>> import diaggym
        >>> from diaggym_agents import with_aids
        >>> def train(make_env, seed, steps):
        ...     print(make_env().observation_space.shape)  # a learner would learn here
        ...     return lambda features: [1] * len(features)
        >>> policy = with_aids(train)(partial(gym.make, "diaggym/FiveTests-v0"), 0, 1000)
        (12,)
        >>> policy([[1, 0, 0.52]]).tolist()
        [1]
    """
    try:
        inspect.signature(train).bind("make_env", "seed", "steps")
    except (TypeError, ValueError):
        raise TypeError("with_aids takes a function train(make_env, seed, steps)") from None
    if encoding not in (None, *AIDED_KINDS):
        raise ValueError(f"encoding must be one of {', '.join(AIDED_KINDS)}, not {encoding!r}")
    if not reward_rms >= 0:
        raise ValueError(f"reward_rms must be positive, or 0 for no scaling, not {reward_rms}")
    agent = partial(
        train_with_aids,
        train,
        encoding=encoding,
        centre_rewards=bool(centre_rewards),
        reward_rms=reward_rms,
        min_visits=whole_number("min_visits", min_visits),
    )
    name = getattr(train, "__name__", type(train).__name__)
    agent.__name__ = f"aided_{name}"  # type: ignore[attr-defined]
    return agent


def train_with_aids(
    train: Callable[..., object],
    make_env: Callable[..., AnyEnv] | Dataset,
    seed: int,
    steps: int,
    *,
    encoding: str | None,
    centre_rewards: bool,
    reward_rms: float,
    min_visits: int,
) -> object:
    """What `with_aids` returns. Run keys are hashes of pickles that name it and its keywords."""
    with nullcontext(make_env) if isinstance(make_env, Dataset) else closing(make_env()) as source:
        encoder = Encoder.of(encoding, source)
    folder = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)

    def wrapped(given: object) -> object:
        """Anything but a policy is left for the caller to refuse or to ignore."""
        if not is_policy(given):
            return given
        records = QueueCounts.read(folder.name, encoder)
        return with_queue_limit(cast(PolicyLike, given), encoder, records, min_visits)

    def each_wrapped(policies: Iterator[object]) -> Generator[object, None, object]:
        with folder:
            while True:
                try:
                    policy = next(policies)
                except StopIteration as end:
                    return wrapped(end.value)
                yield wrapped(policy)

    counted_in = folder.name if min_visits else None
    aided: Dataset | _AidedMakeEnv
    if isinstance(make_env, Dataset):
        counts = QueueCounts(encoder, counted_in) if counted_in else None
        aided = apply_aids_to_dataset(make_env, encoder, centre_rewards, reward_rms, counts)
    else:
        aided = _AidedMakeEnv(make_env, encoder, centre_rewards, reward_rms, counted_in, min_visits)
    try:
        trained = train(aided, seed, steps)
    except BaseException:
        folder.cleanup()
        raise
    if isinstance(trained, Iterator):
        return each_wrapped(trained)
    with folder:
        return wrapped(trained)


@dataclass(frozen=True)
class _AidedMakeEnv:
    """A `make_env` that can be sent to a subprocess. All its environments count in `folder`."""

    make_env: Callable[..., AnyEnv]
    encoder: Encoder
    centred: bool
    reward_rms: float
    folder: str | None
    min_visits: int = MIN_VISITS

    @property
    def track(self) -> str:
        return self.make_env.track  # type: ignore[attr-defined]

    def __call__(self, *positional: object, **arguments: Any) -> AnyEnv:
        if wrappers := arguments.get("wrappers"):  # as everywhere, the agent's own come outside
            return self.make_env(*positional, **arguments | {"wrappers": [self._wrap, *wrappers]})
        return self._wrap(self.make_env(*positional, **arguments))

    def _wrap(self, env: _Env) -> _Env:
        counts = QueueCounts(self.encoder, self.folder) if self.folder else None
        return apply_aids(env, self.encoder, self.centred, self.reward_rms, counts, self.min_visits)
