"""Turn what a user asks for into runs, and check all that can be checked before work starts."""

import itertools
import os
import sys
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

from diaggym import Model, ModelError, Population, load_model, load_population
from diaggym.toolkit import (
    InputError,
    ModelSource,
    observation_space,
    population_name,
    scenario_name,
    whole_number,
)
from diaggym_agents.heuristics.rules import heuristics_for
from diaggym_bench.runs.agents import AgentSource, AgentSpec, resolve
from diaggym_bench.runs.spec import RunSpec
from diaggym_bench.tracks import Task, Track

MAX_RUNS = 100_000

_Item = TypeVar("_Item")
OneOrMore: TypeAlias = _Item | Iterable[_Item] | Mapping[str, _Item]  # a mapping gives them names


def plan(
    scenarios: OneOrMore[ModelSource | Population],
    agents: OneOrMore[AgentSource],
    seeds: int | Iterable[int],
    steps: int | None,
    track: Track,
    in_process: bool = False,
) -> list[RunSpec]:
    """A run for each scenario, agent that applies to it, and seed, in that order."""
    steps = track.steps if steps is None else whole_number("steps", steps, 1)
    chosen = seed_list(seeds)
    tasks = _named_tasks(scenarios, track)
    models = {name: example_of(task) for name, task in tasks.items()}
    resolved = _named_agents(agents, track, in_process)
    for name, items in (("scenario", models), ("agent", resolved), ("seed", chosen)):
        if not items:
            raise InputError(f"a benchmark needs at least one {name}")
    if len(models) * len(resolved) * len(chosen) > MAX_RUNS:
        raise InputError(f"that is more than {MAX_RUNS:,} runs, the limit: use fewer seeds")

    for name, model in models.items():
        if not suits(track, model):
            raise InputError(f"the {track.name} track needs one server, and {name} has more")
    for agent in resolved:
        if not any(_applies(agent, model) for model in models.values()):
            raise InputError(f"{agent.name} chooses among tests, so it needs test_order='free'")

    def budget(agent: AgentSpec) -> int:
        takes_steps = agent.budget or track.single_trajectory  # there a heuristic acts too
        return (steps or agent.budget) if takes_steps else 0

    return [
        RunSpec(name, tasks[name], agent, seed, budget(agent), track, tuple(sys.argv))
        for name, model in models.items()
        for agent in resolved
        if _applies(agent, model)
        for seed in chosen
    ]


def load_task(source: Any, track: Track) -> Task:
    """A population or a model, whichever the track takes."""
    name = os.fspath(source) if isinstance(source, str | os.PathLike) else "this"
    if track.takes_populations:
        if not (population := load_population(source)).context_names:
            raise InputError(
                f"the {track.name} track needs a population, such as {track.default_scenario}, but "
                f"{name} is a single model: none of its numbers is a range"
            )
        return population
    try:
        return load_model(source)
    except (ModelError, TypeError):
        with suppress(ModelError, TypeError):
            load_population(source)
            raise InputError(
                f"{name} is a population, which the {track.name} track does not take: use the "
                "unseen track"
            ) from None
        raise


def example_of(task: Task) -> Model:
    """A model with the tests and the servers of all those of the task."""
    return task if isinstance(task, Model) else task.sample(1)[0]


def _applies(agent: AgentSpec, model: Model) -> bool:
    name = agent.settings.get("heuristic")  # of a built-in one
    return name is None or name in heuristics_for(model)


def suits(track: Track, model: Model) -> bool:
    """Whether the model can give the track's kind of observation."""
    try:
        observation_space(model, track.observation)
    except ModelError:
        return False
    return True


def seed_list(given: int | Iterable[int]) -> Sequence[int]:
    """No more of them than it takes to see that they are too many."""
    if isinstance(given, str) or not isinstance(given, Iterable) or getattr(given, "ndim", 1) == 0:
        return range(min(whole_number("seeds", given), MAX_RUNS + 1))
    seeds = [whole_number("a seed", seed) for seed in itertools.islice(given, MAX_RUNS + 1)]
    if max(seeds, default=0) >= 2**32:
        raise InputError("seeds must be whole numbers from 0 to 2**32 - 1")
    return list(dict.fromkeys(seeds))


def _entries(given: object) -> list[tuple[str | None, Any]]:
    """Each item of a `OneOrMore`, not yet checked, with its name if it was given one."""
    if isinstance(given, Mapping):
        return [(str(name), item) for name, item in given.items()]
    if isinstance(given, str) or not isinstance(given, Iterable):
        return [(None, given)]
    return [(None, item) for item in given]


def _named_tasks(scenarios: OneOrMore[ModelSource | Population], track: Track) -> dict[str, Task]:
    """By short name, such as a file's stem, or by full name where two short ones are alike."""
    found: dict[tuple[str, Task], str] = {}
    for position, (name, source) in enumerate(_entries(scenarios), 1):
        task = load_task(source, track)
        is_path = isinstance(source, str | os.PathLike)
        full = os.fspath(source) if is_path else f"{type(task).__name__.lower()} {position}"
        short = name or scenario_name(full) or population_name(full) or Path(full).stem
        found.setdefault((short, task), name or full)
    uses = Counter(short for short, _ in found)
    return {short if uses[short] == 1 else full: task for (short, task), full in found.items()}


def _named_agents(
    agents: OneOrMore[AgentSource], track: Track, in_process: bool
) -> list[AgentSpec]:
    by_name: dict[str, AgentSpec] = {}
    for name, given in _entries(agents):
        agent = resolve(given, name, track.name, in_process)
        if by_name.setdefault(agent.name, agent).settings != agent.settings:
            raise InputError(
                f"two different agents are called {agent.name}: name them in a mapping"
            )
    return list(by_name.values())
