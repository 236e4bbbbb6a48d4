"""Check that the policy which an agent hands over is the one that it acted with.

The policy is asked about the agent's last steps. Exploration would hide a difference in the losses,
so in each state it is the commonest action of each side that counts. A learner may still be
changing its mind, so the difference has to be clear, and to hold through all of those steps.
"""

import warnings
from typing import NamedTuple

import numpy as np

from diaggym import Model, toolkit
from diaggym.toolkit import CheckedPolicy, InputError
from diaggym_bench.runs.metering.last_steps import LastSteps

_PERIODS = 4
# Between what honest runs and runs without their normaliser gave; all but the share are scores.
_NOTABLE_SHARE, _NOTABLE_EXCESS, _LARGE_EXCESS, _LARGE_GAP = 0.07, 0.05, 0.25, 0.2


class Difference(NamedTuple):
    """Of the states in which the policy clearly differs from the agent's commonest action."""

    states: int
    share: float  # of the steps
    excess: float  # what the policy loses there beyond that action, in units of the score
    usual_score: float  # of the agent's commonest actions, over all the steps

    def is_harmful(self, score: float) -> bool:
        """`score` is the policy's. It also shows harm done in queues that the agent never met."""
        falls_short = self.states > 1 and self.usual_score - score > _LARGE_GAP
        is_costly = self.excess > _NOTABLE_EXCESS or falls_short
        return self.excess > _LARGE_EXCESS or (self.share >= _NOTABLE_SHARE and is_costly)


def mismatch(
    policy: CheckedPolicy, score: float, steps: LastSteps, model: Model, num_envs: int | None
) -> str | None:
    """A warning if the policy is another and a worse one.

    A policy that may have memory is asked `num_envs` rows at a time. None is for one without.
    """
    try:
        with warnings.catch_warnings(action="ignore"):
            answers = _replay(policy, steps, num_envs) if num_envs else _ask(policy, steps)
    except Exception:  # it need not know the states that only exploration led to
        return None
    if not (known := (answers >= 0) & (steps.states[:, 0] > 0)).any():
        return None
    try:
        found = compare(model, LastSteps(*(part[known] for part in steps)), answers[known])
    except InputError:  # it started from a state that has no exact value
        return None
    if not found.is_harmful(score):
        return None
    return (
        f"its policy does not act as the agent did: it differs in {found.share:.0%} of the last "
        f"steps, where the agent's commonest actions score about {found.usual_score:.2f}. Did it "
        "learn behind a wrapper that changes observations or actions, such as a normaliser "
        "(NormalizeObservation)? A policy is shown plain observations, so make the same change in "
        "it. Otherwise it is another network, or a late update spoiled it"
    )


def compare(model: Model, steps: LastSteps, answers: np.ndarray) -> Difference:
    first, state = toolkit.first_rows(np.hstack([steps.states, steps.observations]))
    states, count = steps.states[first], toolkit.action_count(model)
    taken, answered = (
        toolkit.effective_actions(model, steps.states, actions)
        for actions in (steps.actions, answers)
    )
    kinds, departs = toolkit.decision_losses(
        model, states.repeat(count, axis=0), np.tile(np.arange(count), len(states))
    )
    losses, rows = kinds.sum(axis=1).reshape(-1, count), np.arange(len(states))

    def tally(actions: np.ndarray, chosen: np.ndarray | slice = slice(None)) -> np.ndarray:
        cells = (state * count + actions)[chosen]
        return np.bincount(cells, minlength=losses.size).reshape(losses.shape)

    counts = tally(taken)
    usual, returned = counts.argmax(axis=1), tally(answered).argmax(axis=1)
    ours, theirs = counts[rows, usual], counts[rows, returned]
    is_clear = (ours >= 2 * theirs) & (ours - theirs >= 2.5 * np.sqrt(ours + theirs))
    for period in range(_PERIODS):
        then = tally(taken, (steps.ages * _PERIODS).astype(int) == period)
        lead = then[rows, usual] - then[rows, returned]
        is_clear &= lead >= 0 if period else lead > 0
    visits, customers = counts.sum(axis=1), departs.reshape(losses.shape)[state, taken].sum()
    excess = visits[is_clear] @ (losses[rows, returned] - losses[rows, usual])[is_clear]
    return Difference(
        states=int(is_clear.sum()),
        share=visits[is_clear].sum() / visits.sum(),
        excess=1 - toolkit.score_of_loss(model, excess, customers),
        usual_score=toolkit.score_of_loss(model, visits @ losses[rows, usual], customers),
    )


def _ask(policy: CheckedPolicy, steps: LastSteps) -> np.ndarray:
    """The policy's likeliest action at each step, or −1 where nobody is there."""
    answers, is_busy = np.full(len(steps.actions), -1), steps.states[:, 0] > 0
    answers[is_busy] = _likeliest(policy(steps.observations[is_busy]))
    return answers


def _likeliest(choices: np.ndarray) -> np.ndarray:
    return choices if choices.ndim == 1 else choices.argmax(axis=1)


def _replay(policy: CheckedPolicy, steps: LastSteps, num_envs: int) -> np.ndarray:
    """The policy's likeliest action at each step, or −1 where its memory would lack results.

    Each row of a batch goes through whole customers in order, as it would in a simulation.
    """
    is_new, stream = steps.observations[:, 1] == 0, steps.is_first.cumsum()
    kept = np.flatnonzero(np.maximum.accumulate(stream * is_new) == stream)
    answers = np.full(len(stream), -1)
    if not len(kept):
        return answers
    starts = np.flatnonzero(is_new[kept])
    starts = starts[np.linspace(0, len(starts), num_envs, endpoint=False).astype(int)]
    ends = np.maximum(np.append(starts[1:], len(kept)), starts + 1)
    for step in range((ends - starts).max()):
        rows = kept[np.minimum(starts + step, ends - 1)]
        given, is_real = policy(steps.observations[rows]), starts + step < ends
        answers[rows[is_real]] = _likeliest(given)[is_real]
    return answers
