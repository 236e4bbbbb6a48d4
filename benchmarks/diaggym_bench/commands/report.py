"""`diaggym report`."""

from collections.abc import Sequence
from pathlib import Path

from diaggym_bench import tracks
from diaggym_bench.option_values import read_names
from diaggym_bench.output.console import note, say
from diaggym_bench.published.runs import with_published
from diaggym_bench.report import text
from diaggym_bench.report.collection import Collection, by_track
from diaggym_bench.report.export import export, read_formats
from diaggym_bench.report.output import write_page, write_table
from diaggym_bench.runs import store


def run(
    folders: list[Path],
    out: Path,
    compare: bool = False,
    pairs: bool = False,
    formats: Sequence[str] = (),
) -> None:
    """Write one report of the runs in all the folders. A damaged run is named and left out."""
    suffixes = read_formats(read_names(",".join(formats)))
    records, damaged = store.read_folders(folders)
    for error in damaged:
        note(f"Left out: {error}")
    collections = [with_published(each) if compare else each for each in by_track(records)]
    write_table(collections, out)
    write_page(collections, out)
    print_results(collections, out, pairs)
    for written in export(collections, suffixes, out):
        say(f"Wrote {written}")


def print_results(collections: list[Collection], out: Path, pairs: bool) -> None:
    """Print each track's ranking, the files that were written, and the runs that failed."""
    for collection in collections:
        text.show(collection, len(collections) > 1 or collection.track != tracks.DEFAULT, pairs)
    say(f"Wrote {out / 'results.csv'} and {out / 'report.html'}")
    for collection in collections:
        for row in collection.failure_rows():
            note(f"{row['agent']} on {row['scenario']}, seed {row['seed']}, failed: {row['error']}")
