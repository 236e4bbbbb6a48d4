"""Check that the policy which an agent hands over is the one that it acted with.

The policy is asked about the agent's last steps. Exploration would hide a difference in the losses,
so in each state it is the commonest action of each side that counts. A learner may still be
changing its mind, so the difference has to be clear, and to hold through all of those steps.

In a population few steps share a state, so alike ones are grouped, and only actions are compared.
"""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from diaggym import Model, Population, toolkit
from diaggym.toolkit import CheckedPolicy, EncodedPolicy, InputError, layout
from diaggym_agents import TrainedPolicy
from diaggym_bench import held_out
from diaggym_bench.runs import scoring
from diaggym_bench.runs.checkpoints import Checkpoint, simulation_envs
from diaggym_bench.runs.metering import last_steps
from diaggym_bench.runs.metering.last_steps import LastSteps
from diaggym_bench.runs.record import or_nan
from diaggym_bench.runs.spec import RunSpec

_PERIODS = 4
# Between what honest runs and runs without their normaliser gave; all but the share are scores.
_NOTABLE_SHARE = 0.07
_NOTABLE_EXCESS = 0.05
_LARGE_EXCESS = 0.25
_LARGE_GAP = 0.2
_POOR_SCORE = 0.7  # on a population, where what a difference costs is not known
_BELIEF_BINS = 4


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


class Commonest(NamedTuple):
    """For each state, the commonest action of the agent and of the policy."""

    usual: np.ndarray
    returned: np.ndarray
    is_clear: np.ndarray  # that they differ
    visits: np.ndarray


def warnings_about(spec: RunSpec, last: Checkpoint, folder: str) -> list[str]:
    """A warning if the last policy is not the one that the agent acted with, and is worse."""
    model = spec.task
    # A built-in learner's policy differs by design: it declares wherever experience is thin.
    if isinstance(last.policy, TrainedPolicy):
        return []
    if isinstance(model, Population):
        return _warnings_on_population(model, last, folder)
    if not scoring.has_optimum(model) or (steps := last_steps.read(folder, model)) is None:
        return []
    observation = spec.track.observation
    policy = CheckedPolicy(last.policy, model, allow_memory=True, observation=observation)
    try:
        with warnings.catch_warnings(action="ignore"):
            # A policy that was evaluated exactly has no memory.
            actions = _query(policy, steps) if last.exact else _replay(policy, steps)
    except Exception:  # it need not know the states that only exploration led to
        return []
    if not (known := (actions >= 0) & (steps.states[:, layout.QUEUE] > 0)).any():
        return []
    try:
        found = _compare(model, LastSteps(*(part[known] for part in steps)), actions[known])
    except InputError:  # it started from a state that has no exact value
        return []
    if not found.is_harmful(or_nan(last.metrics["score"])):
        return []
    detail = f", where the agent's commonest actions score about {found.usual_score:.2f}"
    return [_warning(found.share, detail)]


def _warning(share: float, detail: str = "") -> str:
    return (
        f"its policy does not act as the agent did: it differs in {share:.0%} of the last "
        f"steps{detail}. Did it learn behind a wrapper that changes observations or actions, such "
        "as a normaliser (NormalizeObservation)? A policy is shown plain observations, so make the "
        "same change in it. Otherwise it is another network, or a late update spoiled it"
    )


def _warnings_on_population(population: Population, last: Checkpoint, folder: str) -> list[str]:
    """An action that is the agent's commonest in each state is so in any group of them too."""
    model = held_out.model_sets(population)["score"][0]
    context_width = len(population.context_names) if (last.held_out or {}).get("context") else 0
    steps = last_steps.read(folder, model, context_width)
    if steps is None or not or_nan(last.metrics["score"]) < _POOR_SCORE:
        return []
    count = layout.action_count(model)
    try:
        with warnings.catch_warnings(action="ignore"):
            policy = EncodedPolicy(last.policy, steps.observations.shape[1], count)
            actions = _query(lambda observations: policy(observations, None), steps)
    except Exception:  # it need not know the states that only exploration led to
        return []
    if not (known := actions >= 0).any():
        return []
    steps = LastSteps(*(part[known] for part in steps))
    binned = np.floor(_BELIEF_BINS * steps.states[:, : len(layout.column_names(model))])
    group = toolkit.first_rows(np.column_stack([binned, actions[known]]))[1]
    found = _commonest(group, steps.actions, actions[known], steps.ages, count)
    share = found.visits[found.is_clear].sum() / len(group)
    return [_warning(share)] if share >= _NOTABLE_SHARE else []


def _compare(model: Model, steps: LastSteps, policy_actions: np.ndarray) -> Difference:
    first, state = toolkit.first_rows(np.hstack([steps.states, steps.observations]))
    states = steps.states[first]
    count = layout.action_count(model)
    by_agent = toolkit.effective_actions(model, steps.states, steps.actions)
    by_policy = toolkit.effective_actions(model, steps.states, policy_actions)
    by_kind, departs = toolkit.decision_losses(
        model, states.repeat(count, axis=0), np.tile(np.arange(count), len(states))
    )
    losses = by_kind.sum(axis=1).reshape(-1, count)
    rows = np.arange(len(states))
    usual, returned, is_clear, visits = _commonest(state, by_agent, by_policy, steps.ages, count)
    customers = departs.reshape(losses.shape)[state, by_agent].sum()
    excess = visits[is_clear] @ (losses[rows, returned] - losses[rows, usual])[is_clear]
    return Difference(
        states=int(is_clear.sum()),
        share=visits[is_clear].sum() / visits.sum(),
        excess=1 - toolkit.score_of_loss(model, excess, customers),
        usual_score=toolkit.score_of_loss(model, visits @ losses[rows, usual], customers),
    )


def _commonest(
    state: np.ndarray, by_agent: np.ndarray, by_policy: np.ndarray, ages: np.ndarray, count: int
) -> Commonest:
    """The arrays have an entry for each step, and `count` is the number of actions."""
    rows = np.arange(state.max() + 1)

    def tally(actions: np.ndarray, chosen: np.ndarray | slice = slice(None)) -> np.ndarray:
        """How often each action is taken in each state, over the chosen steps."""
        cells = (state * count + actions)[chosen]
        return np.bincount(cells, minlength=len(rows) * count).reshape(-1, count)

    counts = tally(by_agent)
    usual = counts.argmax(axis=1)
    returned = tally(by_policy).argmax(axis=1)
    usual_count = counts[rows, usual]
    returned_count = counts[rows, returned]
    is_clear = usual_count >= 2 * returned_count
    is_clear &= usual_count - returned_count >= 2.5 * np.sqrt(usual_count + returned_count)
    for period in range(_PERIODS):  # the latest is 0
        then = tally(by_agent, (ages * _PERIODS).astype(int) == period)
        lead = then[rows, usual] - then[rows, returned]
        is_clear &= lead >= 0 if period else lead > 0
    return Commonest(usual, returned, is_clear, counts.sum(axis=1))


def _query(policy: Callable[[np.ndarray], np.ndarray], steps: LastSteps) -> np.ndarray:
    """The policy's likeliest action at each step, or −1 where the system is empty."""
    actions = np.full(len(steps.actions), -1)
    is_busy = steps.states[:, layout.QUEUE] > 0
    actions[is_busy] = _likeliest(policy(steps.observations[is_busy]))
    return actions


def _likeliest(output: np.ndarray) -> np.ndarray:
    return output if output.ndim == 1 else output.argmax(axis=1)


def _replay(policy: CheckedPolicy, steps: LastSteps) -> np.ndarray:
    """The policy's likeliest action at each step, or −1 where its memory would lack results.

    Each row of a batch goes through whole customers in order, as it would in a simulation.
    """
    is_new = steps.observations[:, layout.TESTS_DONE] == 0
    stream = steps.is_first.cumsum()
    kept = np.flatnonzero(np.maximum.accumulate(stream * is_new) == stream)
    actions = np.full(len(stream), -1)
    if not len(kept):
        return actions
    starts = np.flatnonzero(is_new[kept])
    starts = starts[np.linspace(0, len(starts), simulation_envs(), endpoint=False).astype(int)]
    ends = np.maximum(np.append(starts[1:], len(kept)), starts + 1)
    for step in range((ends - starts).max()):
        rows = kept[np.minimum(starts + step, ends - 1)]
        is_real = starts + step < ends
        actions[rows[is_real]] = _likeliest(policy(steps.observations[rows]))[is_real]
    return actions
