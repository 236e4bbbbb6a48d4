"""What the decisions of a log lost: in all, by kind, by queue length and one by one."""

import math
from dataclasses import dataclass

import numpy as np

from diaggym import Model, toolkit
from diaggym.toolkit import InputError, layout
from diaggym_bench.logs.reading import Log

COSTLIEST_SHOWN = 5
QUEUE_RANGES = 8  # the most columns of losses by queue length


@dataclass(frozen=True)
class Mistake:
    """One action in one state, however often the log has it."""

    line: int  # where it first occurs
    observation: list[float]
    action: str
    optimal_action: str
    steps: int
    loss: float  # of all those steps


@dataclass(frozen=True, eq=False)
class LogAnalysis:
    """The score of one log, and where its decisions lost reward."""

    name: str
    score: float
    standard_error: float
    customers: int
    steps: int
    regret: dict[str, float]  # by kind, per unit of time
    losses: np.ndarray  # (longest queue, kinds) in all; row i is for x = i + 1
    costliest: list[Mistake]
    caveat: str | None  # why there is no standard error
    has_warning: bool  # whether that is a warning about the score


def mistake_kinds(model: Model) -> list[str]:
    """The kinds of mistake that can be made."""
    is_free = model.test_order == "free"
    return [kind for kind in toolkit.MISTAKES if is_free or kind != "wrong_test"]


def analyse_log(log: Log, model: Model, rows: str) -> LogAnalysis:
    """`rows` is "steps" or "events", as in `score_decisions`."""
    states = log.states[log.order]
    scored, has_warning = toolkit.score_log(
        states,
        log.actions[log.order],
        model,
        rows,
        name_row=lambda row: f"line {log.all_lines[row]}",
        option="--rows {}",
    )
    if not scored.customers:
        raise InputError("no customer is declared in it, so there is nothing to score")
    queues = states[:, layout.QUEUE].astype(int)
    by_queue = [
        np.bincount(queues, scored.kinds[:, toolkit.MISTAKES.index(k)])[1:]
        for k in mistake_kinds(model)
    ]
    return LogAnalysis(
        name=log.name,
        score=scored.score,
        standard_error=scored.standard_error,
        customers=scored.customers,
        steps=len(states),
        regret={kind: getattr(scored, kind) for kind in toolkit.MISTAKES},
        losses=np.stack(by_queue, axis=1),
        costliest=_costliest(log, model, np.bincount(log.order, scored.losses)),
        caveat=scored.caveat,
        has_warning=has_warning,
    )


def queue_ranges(analyses: list[LogAnalysis]) -> list[range]:
    """A few stretches of equal length that cover every x in the logs."""
    end = 1 + max(len(analysis.losses) for analysis in analyses)
    width = math.ceil((end - 1) / QUEUE_RANGES)
    return [range(first, min(first + width, end)) for first in range(1, end, width)]


def losses_in(analysis: LogAnalysis, queues: range) -> np.ndarray:
    """By kind, per customer of the whole log."""
    return analysis.losses[queues.start - 1 : queues.stop - 1].sum(axis=0) / analysis.customers


def range_name(queues: range) -> str:
    return str(queues[0]) if len(queues) == 1 else f"{queues[0]}-{queues[-1]}"


def _costliest(log: Log, model: Model, losses: np.ndarray) -> list[Mistake]:
    """`losses` has a total for each distinct row, and rows written differently may be one step."""
    rows = np.flatnonzero(losses > 0)
    states = log.states[rows]
    actions = toolkit.effective_actions(model, states, log.actions[rows])
    steps = np.column_stack([states, actions])
    as_bytes = steps.view(f"V{steps.itemsize * steps.shape[1]}").ravel()
    _, firsts, group_of_row = np.unique(as_bytes, return_index=True, return_inverse=True)
    totals = np.bincount(group_of_row, losses[rows])
    counts = np.bincount(group_of_row, np.bincount(log.order)[rows])
    names = layout.action_names(model)
    policy = toolkit.optimum(model).policy
    return [
        Mistake(
            line=log.lines[rows[firsts[group]]],
            observation=states[firsts[group]].tolist(),
            action=names[actions[firsts[group]]],
            optimal_action=names[policy(states[firsts[group]][None])[0]],
            steps=int(counts[group]),
            loss=float(totals[group]),
        )
        for group in np.argsort(-totals, kind="stable")[:COSTLIEST_SHOWN]
    ]
