"""The style that all our pictures share, and how they are saved."""

import io
import warnings
from pathlib import Path
from typing import Any

import matplotlib as mpl
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from diaggym.base.output import printable, write_atomically

INK = "#1f2933"
# In the order of `Action`.
ACTION_COLOURS = ("#009e73", "#d55e00", "#0072b2")
ACTION_MARKERS = ("o", "^", "v")
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#7b3294", "#8c6d31")
_MARKERS = "osD^vPX"

# Decorates a function that draws. A user's name is never mathematics, and the same data gives the
# same file.
styled = mpl.rc_context(
    {
        "text.parse_math": False,
        "font.size": 10,
        "axes.titlesize": 10,
        "axes.spines.top": False,
        "axes.spines.right": False,
        "legend.frameon": False,
        "svg.hashsalt": "diaggym",
        "svg.fonttype": "none",
        "pdf.fonttype": 42,  # TrueType, as many publishers refuse Type 3
    }
)


class NotebookFigure(Figure):
    """A figure that a notebook shows even if pyplot has not set up its display there."""

    def _repr_png_(self) -> bytes:
        return to_bytes(self, "png", dpi=100)


def series_style(index: int) -> dict[str, Any]:
    """The colour and the marker of a series, as keywords for matplotlib."""
    return {"color": _COLOURS[index % len(_COLOURS)], "marker": _MARKERS[index % len(_MARKERS)]}


def panels(
    rows: int, columns: int, size: tuple[float, float], sharex: bool = False, sharey: bool = False
) -> tuple[Figure, list[Axes]]:
    """A figure of `size` inches, and its axes row by row."""
    figure = NotebookFigure(figsize=size, layout="constrained")
    grid = figure.subplots(rows, columns, squeeze=False, sharex=sharex, sharey=sharey)
    return figure, list(grid.flat)


@styled
def to_bytes(figure: Figure, file_format: str, dpi: int = 130) -> bytes:
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|constrained_layout not applied")
        metadata = {"Date": None, "Creator": None, "Type": None} if file_format == "svg" else None
        figure.savefig(buffer, format=file_format, dpi=dpi, metadata=metadata)
    return buffer.getvalue()


def save(figure: Figure, path: Path) -> None:
    """Write the figure in the format that the path's suffix names."""
    write_atomically(path, to_bytes(figure, path.suffix[1:].lower()))


def label(name: str) -> str:
    """A user's name, short enough for a legend."""
    text = printable(name)
    return text if len(text) <= 32 else text[:31] + "…"
