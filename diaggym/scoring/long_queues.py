"""Look for a trap that a simulation from the empty system would miss.

A policy that tests too much in long queues may take a billion steps to meet one, and then never
leave it. Such a queue matters only if the policy can reach it: many a network tests in long queues,
but declares at once in the shorter ones on the way there.
"""

import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from diaggym.base.progress import report
from diaggym.envs.queues import Queues
from diaggym.envs.stepping import QUEUE
from diaggym.pathway import layout
from diaggym.pathway.layout import empty_state

_Choose: TypeAlias = Callable[[np.ndarray], np.ndarray]

_STRETCH = 64  # the customers that a sub-environment has to work off
_CUSTOMERS = 1000  # it has at least the time in which so many arrive


def probe_long_queues(queues: Queues, choose: _Choose, usual: int, steps: int) -> str | None:
    """A warning if the policy can reach a queue that it does not bring back to the `usual` one."""
    model = queues.model
    report("probing long queues", 0.0)
    patience = math.ceil(_CUSTOMERS * model.steps_per_time / model.arrival_rate)
    steps = max(steps, patience)
    try:
        trap = _undrained_queue(queues, choose, usual, steps)
        finding = f"does not drain a long queue: it stayed at x ≥ {trap} for {steps:,} steps"
    except Exception as error:
        trap = int(queues.state[QUEUE].max())
        cause = " ".join(f"{type(error).__name__}: {error}".partition("\n")[0].split())
        finding = f"fails in a long queue ({cause})"
    if trap is None or not _can_reach(queues, choose, trap, patience):
        return None
    return (
        f"the policy {finding}. The simulation met no such queue, but the policy can reach one, so "
        "its long-run score may be far lower. Make it declare when the queue is long"
    )


def _undrained_queue(queues: Queues, choose: _Choose, usual: int, steps: int) -> int | None:
    """The least x of the sub-environments that do not come down from a long queue.

    The queue moves by one customer at a time, so it drains if each stretch of it does.
    """
    model = queues.model
    states = np.tile(empty_state(model), (queues.num_envs, 1))
    shortest = min(usual + _STRETCH, model.max_queue)
    states[:, layout.QUEUE] = np.geomspace(shortest, model.max_queue, queues.num_envs).round()
    targets = np.maximum(states[:, layout.QUEUE] - _STRETCH, usual)
    is_stuck = np.ones(queues.num_envs, bool)
    queues.restart(is_stuck, states)
    observations = queues.observe()
    lowest = states[:, layout.QUEUE]
    for _ in range(steps):
        lowest = np.minimum(lowest, observations[:, layout.QUEUE])
        is_stuck &= lowest > targets
        if not is_stuck.any():
            return None
        report("probing long queues")
        observations = queues.step(choose(observations))[0]
    return int(lowest[is_stuck].min())


def _can_reach(queues: Queues, choose: _Choose, target: int, patience: int) -> bool:
    """Whether x can rise to `target`, unless it makes no progress for `patience` steps.

    Once some x is reached, so is a departure from there. Every departure is therefore followed by
    that longest queue, which turns one very unlikely climb into many likely steps.
    """
    queues.restart(np.ones(queues.num_envs, bool))
    lengths = queues.state[QUEUE]
    longest = 0
    waited = 0
    while longest < target and waited < patience:
        report("probing long queues")
        try:
            actions = choose(queues.observe())
        except Exception:  # it has come to where it fails
            return True
        queues.step(actions)
        waited = 0 if lengths.max() > longest else waited + 1
        longest = max(longest, int(lengths.max()))
        lengths[queues.events > 0] = max(longest - 1, 0)
    return longest >= target
