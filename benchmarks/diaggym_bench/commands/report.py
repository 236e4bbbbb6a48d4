"""`diaggym report`."""

from pathlib import Path

from diaggym.toolkit import InputError
from diaggym_bench import tracks
from diaggym_bench.output.console import note, say
from diaggym_bench.report import text
from diaggym_bench.report.collection import Collection, by_track
from diaggym_bench.report.output import write_page, write_table
from diaggym_bench.runs import store


def run(folders: list[Path], out: Path) -> None:
    """Write one report of the runs in all the folders. A damaged run is named and left out."""
    records = []
    for folder in folders:
        found, errors = store.read_all(folder)
        if not found and not errors:
            raise InputError(
                f"{folder} holds no runs" if folder.is_dir() else f"{folder} is no folder"
            )
        records += found
        for error in errors:
            if not isinstance(error, store.DamagedRunError):
                raise error
            note(f"Left out: {error}")
    if not records:
        raise InputError("none of the run files could be read")
    collections = by_track(records)
    write_table(collections, out)
    write_page(collections, out)
    print_results(collections, out)


def print_results(collections: list[Collection], out: Path) -> None:
    """Print each track's ranking, the files that were written, and the runs that failed."""
    for collection in collections:
        text.show(collection, len(collections) > 1 or collection.track != tracks.DEFAULT)
    say(f"Wrote {out / 'results.csv'} and {out / 'report.html'}")
    for collection in collections:
        for row in collection.failure_rows():
            note(f"{row['agent']} on {row['scenario']}, seed {row['seed']}, failed: {row['error']}")
