"""Turn a log's file into observations and actions that a model can have produced."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from diaggym import Model, toolkit
from diaggym.toolkit import InputError
from diaggym_bench.logs.cells import ActionReader, is_label, read_entry
from diaggym_bench.logs.columns import LANDMARKS, choose_columns
from diaggym_bench.logs.table import plain, read_table

_IDLE = ("", "wait", "idle", "none", "nan", "na", "-")  # as the action when nobody is there


@dataclass(frozen=True, eq=False)
class Log:
    """The distinct steps of a log. `states[order]` and `actions[order]` are the whole of it."""

    name: str
    states: np.ndarray
    actions: np.ndarray
    beliefs: np.ndarray  # as written, with a column for each server
    lines: list[int]  # where each is first found in the file
    order: np.ndarray
    all_lines: np.ndarray  # the line of each entry of `order`


def read_log(path: Path, model: Model, tell: Callable[[str], None]) -> Log:
    """Errors name the first wrong line and its cause, and leave naming the file to the caller."""
    table = read_table(
        path, LANDMARKS, lambda header: choose_columns(header, model, tell), is_label
    )
    if not table.rows:
        raise InputError("there are no rows below the header")
    limits = toolkit.observation_space(model).high.tolist()
    readers: list[Callable[[str], float]] = [
        functools.partial(read_entry, name, largest=largest)
        for name, largest in zip(toolkit.column_names(model), limits, strict=True)
    ]
    readers.append(ActionReader(toolkit.action_names(model), model.servers > 1))
    columns = [[row[place] for row in table.rows] for place in range(len(readers))]
    queues, _ = _read_column(columns[0], readers[0])
    for row in np.flatnonzero(queues == 0):
        if plain(columns[-1][row]) in _IDLE:
            columns[-1][row] = "0"
    values, faults = zip(*map(_read_column, columns, readers), strict=True)
    numbers = np.column_stack(values)
    fault = min(filter(None, faults), key=lambda fault: fault.row, default=None)
    try:
        states = _snap(model, numbers[: fault.row if fault else None, :-1])
        if fault:
            raise fault
    except toolkit.RowError as error:
        raise InputError(f"line {table.lines[error.row]}: {error.cause}") from None
    actions, beliefs = numbers[:, -1].astype(int), numbers[:, 2 : 2 * model.servers + 1 : 2]
    return Log(str(path), states, actions, beliefs, table.lines, table.order, table.all_lines)


def _read_column(
    cells: list[str], read: Callable[[str], float]
) -> tuple[np.ndarray, toolkit.RowError | None]:
    """The numbers and the first fault, below which they may be NaN."""
    values, fault = dict.fromkeys(cells, math.nan), None
    try:
        for cell in values:
            values[cell] = read(cell)
    except InputError as error:
        fault = toolkit.RowError(str(error), cells.index(cell))
    return np.fromiter(map(values.__getitem__, cells), float, len(cells)), fault


def _snap(model: Model, observations: np.ndarray) -> np.ndarray:
    """Each check stops at its own first fault, so look above that one for an earlier one."""
    try:
        states = toolkit.snap_to_nodes(model, observations) if len(observations) else observations
        for row in np.flatnonzero((states[:, 0] == 0) & (states[:, 1] > 0))[:1]:
            raise toolkit.RowError(f"k is {states[row, 1]:g}, but nobody is there at x = 0", row)
        return states
    except toolkit.RowError as error:
        _snap(model, observations[: error.row])
        raise
