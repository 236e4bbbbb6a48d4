"""Look for a trap that a simulation from the empty system would miss.

A policy that tests too much in long queues may take a billion steps to meet one, and then never
leave it. The queue moves by one customer at a time, so it drains if each stretch of it does.
"""

import math
from collections.abc import Callable

import numpy as np

from diaggym.base.progress import report
from diaggym.envs.common import empty_state
from diaggym.envs.queues import Queues

_STRETCH = 64  # the customers that a sub-environment has to work off
_CUSTOMERS = 1000  # it has at least the time in which so many arrive


def probe_long_queues(
    queues: Queues, choose: Callable[[np.ndarray], np.ndarray], usual: int, steps: int
) -> str | None:
    """Restart `queues` above the `usual` length. Returns a warning unless they all come down."""
    model = queues.model
    steps = max(steps, math.ceil(_CUSTOMERS * model.steps_per_time / model.arrival_rate))
    shortest = min(usual + _STRETCH, model.max_queue)
    states = np.tile(empty_state(model), (queues.count, 1))
    states[:, 0] = np.geomspace(shortest, model.max_queue, queues.count).round()
    targets, is_stuck = np.maximum(states[:, 0] - _STRETCH, usual), np.ones(queues.count, bool)
    queues.restart(is_stuck, states)
    observations = queues.observe()
    for _ in range(steps):
        is_stuck &= observations[:, 0] > targets
        if not is_stuck.any():
            return None
        report("probing long queues")
        try:
            actions = choose(observations)
        except Exception as error:
            cause = " ".join(f"{type(error).__name__}: {error}".partition("\n")[0].split())
            return f"the policy fails in a long queue ({cause}), which the simulation never met"
        observations = queues.step(actions)[0]
    return (
        f"the policy does not drain a long queue: started at x = {states[is_stuck, 0].min():.0f}, "
        f"it had not come down after {steps:,} steps. The simulation met no such queue, so the "
        "long-run score may be far lower. Make the policy declare when the queue is long"
    )
