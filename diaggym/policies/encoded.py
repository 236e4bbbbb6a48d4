"""Call a user's policy on encoded observations, in all the ways that the scorer knows."""

from copy import copy
from typing import Self

import numpy as np

from diaggym.base.callables import free_keywords
from diaggym.base.errors import HasMemoryError
from diaggym.base.types import BatchPolicy, PolicyLike, has_memory
from diaggym.policies.adapters import innermost
from diaggym.policies.audit import PolicyAudit, audit_encoded_policy
from diaggym.policies.calling import Setting
from diaggym.policies.checked import as_batch_policy
from diaggym.policies.compatibility import with_empty_memory


class EncodedPolicy:
    """Any `PolicyLike` that learned from observations of `width` entries, as a function of batches.

    It needs no model. Checks that do are left to the scorer, which sees the policy around this one.
    `audit` is for a caller that knows more of the observations than their width.
    """

    def __init__(
        self, policy: PolicyLike, width: int, num_actions: int, audit: PolicyAudit | None = None
    ) -> None:
        self._policy = policy
        self._num_actions = num_actions
        self._audit = audit or audit_encoded_policy(innermost(policy), (width,))
        self._call: BatchPolicy | None = None
        self.has_memory = has_memory(innermost(policy))
        # Stable-Baselines3's convention, where only a call shows whether there is a state.
        predict = getattr(innermost(policy), "predict", innermost(policy))
        if not self.has_memory and "state" in free_keywords(predict):
            try:
                self(np.zeros((1, width), np.float32), None)
            except HasMemoryError:
                self.has_memory = True
        self._call = self._new_call()  # this also refuses what is no policy

    def fresh(self) -> Self:
        """The same policy with an empty memory."""
        return copy(self)

    def __call__(self, observations: np.ndarray, masks: np.ndarray | None) -> np.ndarray:
        """Actions or probabilities. `masks` is true for an allowed action; None allows all."""
        self._observations = observations
        self._masks = (
            np.ones((len(observations), self._num_actions), bool) if masks is None else masks
        )
        self._masks_by_row: dict[bytes, np.ndarray] = {}
        self._call = self._call or self._new_call()
        return self._call(observations)

    def __getstate__(self) -> dict[str, object]:
        """The call holds the memory, and functions that cannot be pickled."""
        return vars(self) | {"_call": None}

    def _new_call(self) -> BatchPolicy:
        inner = with_empty_memory(innermost(self._policy), self.has_memory)
        setting = Setting(self._num_actions, self._masks_of, allow_memory=self.has_memory)
        return as_batch_policy(self._policy, inner, setting, self._audit)

    def _masks_of(self, observations: np.ndarray) -> np.ndarray:
        """Those of the batch under way, or of one of its rows."""
        if observations.ndim == 2:
            return self._masks
        if not self._masks_by_row:
            rows = (row.tobytes() for row in self._observations)
            self._masks_by_row = dict(zip(rows, self._masks, strict=True))
        return self._masks_by_row[observations.tobytes()]
