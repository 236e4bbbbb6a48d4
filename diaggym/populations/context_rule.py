"""Show a policy each model's context after the usual observation."""

from collections.abc import Callable

import numpy as np

from diaggym.base.types import BatchPolicy, PolicyLike
from diaggym.model.parameters import Model
from diaggym.pathway import layout
from diaggym.policies.encoded import EncodedPolicy


class ContextRule:
    """What `Population.with_context` returns. `example` is any model of the population."""

    def __init__(
        self,
        policy: PolicyLike,
        names: tuple[str, ...],
        context: Callable[[Model], np.ndarray],
        example: Model,
    ) -> None:
        width = len(layout.column_names(example)) + len(names)
        self._policy = EncodedPolicy(policy, width, layout.action_count(example))
        self._context = context

    def __call__(self, model: Model) -> BatchPolicy:
        context = self._context(model)

        def policy(observations: np.ndarray) -> np.ndarray:
            contexts = np.broadcast_to(context, (len(observations), len(context)))
            return self._policy(np.hstack([observations, contexts], dtype=np.float32), None)

        return policy
