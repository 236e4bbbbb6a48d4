"""Write a report's rankings and figures as files for a paper."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from matplotlib.figure import Figure

from diaggym.plots import drawing
from diaggym.toolkit import InputError, suggestion, write_atomically
from diaggym_bench.output.files import slug
from diaggym_bench.report import charts, formats, mistake_charts, statistics, tables, wording
from diaggym_bench.report.collection import Collection
from diaggym_bench.report.mistakes import mistakes_of

# By suffix, the functions that write a table and a paragraph.
_TABLE_FORMATS = {
    "md": (formats.as_markdown, formats.markdown_text),
    "tex": (formats.as_latex, formats.latex_text),
}
_FIGURE_FORMATS = ("pdf", "svg", "png")
_OTHER_NAMES = {"markdown": "md", "latex": "tex"}


def read_formats(names: Sequence[str]) -> list[str]:
    """The suffixes that a user's words stand for."""
    known = (*_TABLE_FORMATS, *_FIGURE_FORMATS)
    words = (name.lower().removeprefix(".") for name in names)
    suffixes = list(dict.fromkeys(_OTHER_NAMES.get(word, word) for word in words))
    for suffix in suffixes:
        if suffix not in known:
            raise InputError(f"--export has no format {suffix!r}; {suggestion(suffix, known)}")
    return suffixes


def export(collections: Sequence[Collection], suffixes: Sequence[str], folder: Path) -> list[str]:
    """Write `ranking.<suffix>` and `figures/`, and return what was written, in words."""
    written = []
    for suffix in (suffix for suffix in suffixes if suffix in _TABLE_FORMATS):
        path = folder / f"ranking.{suffix}"
        parts = [part for collection in collections for part in _paragraphs(collection, suffix)]
        write_atomically(path, "\n\n".join(parts) + "\n")
        written.append(str(path))
    if pictures := [suffix for suffix in suffixes if suffix in _FIGURE_FORMATS]:
        taken: set[str] = set()
        for name, figure in (each for collection in collections for each in _figures(collection)):
            while name.lower() in taken:  # two names may differ only in what a path cannot hold
                name += "_"
            taken.add(name.lower())
            for suffix in pictures:
                drawing.save(figure, folder / "figures" / f"{name}.{suffix}")
        written.append(f"{len(taken) * len(pictures)} files in {folder / 'figures'}")
    return written


def _paragraphs(collection: Collection, suffix: str) -> Iterator[str]:
    write_table, write_text = _TABLE_FORMATS[suffix]
    summaries = statistics.rank_agents(collection.rows())
    yield write_text(tables.heading(collection))
    yield from map(write_table, tables.rankings(collection, summaries))
    yield from map(write_text, wording.held_out_notes(collection))
    yield from map(write_text, wording.footnotes(summaries, collection.track))
    yield from map(write_text, tables.marks(summaries))
    if collection.failures:
        yield f"Failed runs, which count in no table: {len(collection.failures)}."


def _figures(collection: Collection) -> Iterator[tuple[str, Figure]]:
    """Each figure of the page, with the stem of its file."""
    styles = charts.agent_styles(collection.runs)
    summaries = statistics.rank_agents(collection.rows())
    for scenario, by_agent in collection.runs.items():
        stem = f"{collection.track.name}-{slug(scenario)}"
        for name, draw in (("curves", charts.draw_curves), ("losses", charts.draw_losses)):
            if figure := charts.steps_figure(draw, by_agent, styles):
                yield f"{stem}-{name}", figure
        if figure := charts.trade_off_figure(by_agent, styles):
            yield f"{stem}-accuracy", figure
        entries = statistics.rank_on(summaries, scenario)
        exact = [found for entry in entries if (found := mistakes_of(by_agent[entry.agent]))]
        if exact:
            yield f"{stem}-regret", mistake_charts.regret_figure(exact)
        for found in exact:
            yield f"{stem}-policy-{slug(found.agent)}", mistake_charts.policy_figure(found)
