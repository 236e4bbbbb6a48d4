"""Sweep a population: score each agent on its random models."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

import diaggym
from diaggym import Model, ModelError, PopulationEvaluation
from diaggym.plots import drawing
from diaggym.toolkit import (
    InputError,
    PolicyLike,
    has_range,
    locate,
    plain_keys,
    read_fields,
)
from diaggym_bench.output.console import format_number, progress, say, show_table
from diaggym_bench.output.files import prepare_folder, write_csv
from diaggym_bench.sweep.agents import SweepAgent, read_agents
from diaggym_bench.sweep.picture import gap_figure

_DEFAULT_AGENTS = "queue_priced,myopic,uncongested"  # tuning the others takes minutes
_LEVELS = (0.05, 0.25, 0.5, 0.75)
_WORST_SHOWN = 3


def is_population(source: str, changes: dict[str, str]) -> bool:
    """Whether the file or `--set` has a range."""
    names = (*diaggym.SCENARIOS, *diaggym.EXTENDED_SCENARIOS, *diaggym.POPULATIONS)
    path = locate(source, names, "scenario, no population")
    try:
        fields = plain_keys(read_fields(path).items())
    except ModelError as error:
        raise ModelError(f"{source}: {error}") from None
    return any(has_range(name, value) for name, value in [*fields.items(), *changes.items()])


def sweep_population(
    source: str, changes: dict[str, str], agents: str | None, count: int, seed: int, out: Path
) -> None:
    """Print the tables, and write sweep.csv and sweep.png."""
    population = diaggym.load_population(source, **changes)
    models = population.sample(count, seed)
    chosen = read_agents(_DEFAULT_AGENTS if agents is None else agents, models, population)
    if not chosen:
        raise InputError("--agents names no heuristic to score on the population")
    prepare_folder(out)
    with progress("Sweep", count * len(chosen)) as advance:
        results = {name: _evaluate(name, agent, models, advance) for name, agent in chosen.items()}

    contexts = np.array([population.context(model) for model in models])
    named = [dict(zip(population.context_names, each, strict=True)) for each in contexts]
    cells = [
        {"index": row["index"], "agent": name} | context | row
        for name, result in results.items()
        for row, context in zip(result.rows, named, strict=True)
    ]
    write_csv(out / "sweep.csv", list(cells[0]), cells)
    parameters = _by_field(population.context_names, contexts)
    title = f"{drawing.label(Path(source).stem)}: {count:,} model{'s' * (count > 1)} of seed {seed}"
    drawing.save(gap_figure(title, parameters, results), out / "sweep.png")
    say(title)
    say()
    _print_scores(results)
    say()
    _print_worst(results, parameters)


def _evaluate(
    name: str, agent: SweepAgent, models: list[Model], advance: Callable[[int], None]
) -> PopulationEvaluation:
    def rule(model: Model) -> PolicyLike:
        advance(1)
        return agent.rule(model)

    check = agent.kind != "built-in"
    try:
        return diaggym.evaluate_population(rule, models, check=check, progress=False)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def _by_field(names: tuple[str, ...], contexts: np.ndarray) -> dict[str, np.ndarray]:
    """Each model's value of each drawn field. That of a list is the mean of its drawn entries."""
    columns: dict[str, list[int]] = {}
    for column, name in enumerate(names):
        field, is_entry, _ = name.partition("[")
        columns.setdefault(f"mean {field}" if is_entry else field, []).append(column)
    return {field: contexts[:, own].mean(axis=1) for field, own in columns.items()}


def _print_scores(results: dict[str, PopulationEvaluation]) -> None:
    lines = []
    for name, result in results.items():
        pooled = [format_number(result.score), format_number(result.standard_error, ".4f")]
        quantiles = [format_number(result.quantiles[level], ".2f") for level in _LEVELS]
        lines.append([name, *pooled, *quantiles, f"{result.below_never_testing:.1%}"])
    show_table(["agent", "score", "±", *(f"{level:.0%}" for level in _LEVELS), "below"], lines)
    say("score: pooled over the models. 1 is optimal, and 0 is no better than never testing.")
    say("±: its standard error. 5% to 75%: quantiles of the scores of models where a test pays.")
    say("below: the share of models where the agent earns less than never testing.")
    if any(np.isnan(result.score) for result in results.values()):
        say("No test pays in any of these models, so there are no scores.")


def _print_worst(
    results: dict[str, PopulationEvaluation], parameters: dict[str, np.ndarray]
) -> None:
    lines = []
    for name, result in results.items():
        for row in result.worst[:_WORST_SHOWN]:
            index = int(row["index"])
            numbers = [format_number(row[metric], ".2f") for metric in ("regret", "score")]
            values = [f"{each[index]:.3g}" for each in parameters.values()]
            lines.append([name, str(index), *numbers, *values])
    fields = [field.replace("_", " ") for field in parameters]  # a narrow table wraps at spaces
    show_table(["agent", "index", "regret", "score", *fields], lines)
    say("Each agent's worst models, by regret: the optimal reward per unit of time less its own.")
