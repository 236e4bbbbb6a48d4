"""A track's results in the terminal."""

from diaggym_bench.output.console import say, show_table
from diaggym_bench.report import statistics, tables, wording
from diaggym_bench.report.collection import Collection


def show(collection: Collection, with_heading: bool, with_pairs: bool = False) -> None:
    """Print a ranking for each scenario and over all of them, and then the warnings."""
    summaries = statistics.rank_agents(collection.rows())
    if with_heading:
        say(tables.heading(collection))
        say()
    pairs = [tables.neighbours(summaries)] if with_pairs else []
    for table in (*tables.rankings(collection, summaries), *pairs):
        say(table.title)
        if table.rows:
            show_table(table.headers, table.rows, table.text_columns)
        for line in table.notes:
            say(line)
        say()
    meanings = wording.column_meanings(collection) if summaries else ()
    for line in (*meanings, *wording.footnotes(summaries, collection.track)):
        say(line)
    for row in collection.rows():
        if row["over_budget"]:
            run = f"{row['agent']} on {row['scenario']}, seed {row['seed']},"
            say(f"* {run} is over budget: {row['steps']:,} steps of {row['budget']:,}.")
    for line in wording.warnings_of(collection):
        say(f"! {line}")
