"""Show a learner features or cells in the place of (x, k, p)."""

import numpy as np
from gymnasium import Space
from gymnasium.vector import VectorEnv
from gymnasium.vector.utils import batch_space

from diaggym.toolkit import usage
from diaggym_agents.aids.wrapper import AnyEnv, BatchWrapper, SingleForm, VectorForm
from diaggym_agents.policies.encoders import AIDED_KINDS, Encoder


def count_encoding(encoder: Encoder) -> None:
    """Record the aid that this encoding is, if it is one."""
    if encoder.kind in AIDED_KINDS:
        usage.count("cells" if encoder.kind == "cells" else "features")


class EncodeObservations(BatchWrapper):
    """Turn each observation into inputs that are easier to learn from, as a float32 vector.

    With more than three actions, it ends with a flag for each action, which is 1 where that action
    is masked. Put this wrapper outside the other aids, as they read the original observations.

    Args:
        env: a DiagGym environment, single or vector, that still shows its own observations.
        encoding: by default "features", or "news" if `env` has `observation="results"`.

            - "features", for a network: log(1 + x), a scaled x and whether x = 0. Then for each
              server p, its clipped log-odds, k as a share of `max_tests` and, for up to 16 tests,
              k one-hot. Further entries pass as they are.
            - "cells", for a table: x, k and ten times the log-odds of p, rounded. With over 16
              tests, k only says whether any remain. Use a row as the table's key.
            - "results": as "features", with the latest result in the place of p.
            - "news": as "results", and also whether that result came in this step.

    Attributes:
        flags_masked_actions: whether an observation ends with those flags.

    Raises:
        ValueError: if the encoding is unknown or for the other kind of observation, or if a wrapper
            in `env` has changed its spaces.
    """

    def __init__(
        self, env: AnyEnv, *, encoding: str | None = None, _encoder: Encoder | None = None
    ) -> None:
        super().__init__(env)
        own = Encoder.of(_encoder.kind if _encoder else encoding, env)
        self._encoder = _encoder or own  # the scorer's audit reads this
        self._previous: np.ndarray | None = None
        self.flags_masked_actions = own.masked
        space: Space = self._encoder.space()
        if isinstance(env, VectorEnv):
            self.single_observation_space = space
            space = batch_space(space, env.num_envs)
        self.observation_space = space
        count_encoding(own)

    def _on_reset(self, observations: np.ndarray, mask: np.ndarray) -> np.ndarray:
        if self._previous is not None:  # the other sub-environments show what they showed
            self._previous = np.where(mask[:, None], 0, self._previous)
        return self._encoder(observations, self._previous)

    def _on_observations(self, observations: np.ndarray, previous: np.ndarray) -> np.ndarray:
        self._previous = previous
        return self._encoder(observations, previous)


class _EncodeSingle(EncodeObservations, SingleForm):
    pass


class _EncodeVector(EncodeObservations, VectorForm):
    pass
