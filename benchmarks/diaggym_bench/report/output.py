"""Write `results.csv` and `report.html`."""

from collections.abc import Sequence
from pathlib import Path

from diaggym.toolkit import write_atomically
from diaggym_bench.output.files import write_csv
from diaggym_bench.report.collection import Collection
from diaggym_bench.report.page import render_page
from diaggym_bench.report.rows import COLUMNS


def write_table(collections: Sequence[Collection], folder: Path) -> None:
    rows = [row for collection in collections for row in collection.rows()]
    write_csv(folder / "results.csv", COLUMNS, rows)


def write_page(collections: Sequence[Collection], folder: Path) -> None:
    write_atomically(folder / "report.html", render_page(collections))
