"""Turn a log's file into observations and actions that a model can have produced."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from diaggym import Model, toolkit
from diaggym.toolkit import InputError, layout
from diaggym_bench.logs.cells import ActionReader, is_label_row, read_entry
from diaggym_bench.logs.columns import HEADER_NAMES, choose_columns
from diaggym_bench.logs.table import normal_name, read_table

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


def read_log(path: Path, model: Model, notify: Callable[[str], None]) -> Log:
    """Errors name the first wrong line and its cause, and leave naming the file to the caller."""
    table = read_table(
        path, HEADER_NAMES, lambda header: choose_columns(header, model, notify), is_label_row
    )
    if not table.rows:
        raise InputError("there are no rows below the header")
    limits = toolkit.observation_space(model).high.tolist()
    readers: list[Callable[[str], float]] = [
        functools.partial(read_entry, name, largest=largest)
        for name, largest in zip(layout.column_names(model), limits, strict=True)
    ]
    readers.append(ActionReader(layout.action_names(model), model.servers > 1))
    columns = [[row[column] for row in table.rows] for column in range(len(readers))]
    queues, _ = _read_column(columns[0], readers[0])
    for row in np.flatnonzero(queues == 0):
        if normal_name(columns[-1][row]) in _IDLE:
            columns[-1][row] = "0"
    values, errors = zip(*map(_read_column, columns, readers), strict=True)
    numbers = np.column_stack(values)
    first_error = min(filter(None, errors), key=lambda error: error.row, default=None)
    try:
        # A row above the first unreadable one may be no state of the model, and then comes first.
        states = _snap(model, numbers[: first_error.row if first_error else None, :-1])
        if first_error:
            raise first_error
    except toolkit.RowError as error:
        raise InputError(f"line {table.lines[error.row]}: {error.cause}") from None
    return Log(
        name=str(path),
        states=states,
        actions=numbers[:, -1].astype(int),
        beliefs=numbers[:, layout.belief_columns(model)],
        lines=table.lines,
        order=table.order,
        all_lines=table.all_lines,
    )


def _read_column(
    cells: list[str], read: Callable[[str], float]
) -> tuple[np.ndarray, toolkit.RowError | None]:
    """The numbers and the first error, below which they may be NaN."""
    values = dict.fromkeys(cells, math.nan)
    first_error = None
    try:
        for cell in values:
            values[cell] = read(cell)
    except InputError as error:
        first_error = toolkit.RowError(str(error), cells.index(cell))
    return np.fromiter(map(values.__getitem__, cells), float, len(cells)), first_error


def _snap(model: Model, observations: np.ndarray) -> np.ndarray:
    """The model's nearest states, or a `RowError` for the first row that has none."""
    try:
        states = toolkit.snap_to_nodes(model, observations) if len(observations) else observations
        tests_done = states[:, layout.TESTS_DONE]
        is_impossible = (states[:, layout.QUEUE] == 0) & (tests_done > 0)
        if is_impossible.any():
            row = int(is_impossible.argmax())
            raise toolkit.RowError(f"k is {tests_done[row]:g}, but nobody is there at x = 0", row)
        return states
    except toolkit.RowError as error:
        # Each check stops at its own first error, so another may find an earlier one.
        _snap(model, observations[: error.row])
        raise
