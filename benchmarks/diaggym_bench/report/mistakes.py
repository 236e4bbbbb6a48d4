"""Where an agent goes wrong on a scenario, arranged for the page and for figures."""

from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np

from diaggym.plots.mistake_style import Segment, action_key, map_segments
from diaggym.plots.mistakes import Mistakes
from diaggym.toolkit import MISTAKES
from diaggym_bench.runs.record import FinishedRun


class AgentMistakes(NamedTuple):
    """The mean regret by kind, and the run with the median gain to look at more closely."""

    agent: str
    parts: dict[str, float]
    total: float
    run: FinishedRun
    diagnosis: Mistakes  # of that run
    maps: list[list[list[Segment]]]  # its policy and the optimal one, row by row
    actions: dict[int, tuple[str, str]]  # the name and the colour of those in the maps


def mistakes_of(runs: Sequence[FinishedRun]) -> AgentMistakes | None:
    """None if no run has them, as when they are simulated or published."""
    exact = [(run, mistakes) for run in runs if (mistakes := run["diagnosis"])]
    if not exact:
        return None
    exact.sort(key=lambda pair: pair[0]["figures"]["gain"])
    typical, found = exact[(len(exact) - 1) // 2]
    model = typical["model"]
    servers = cast(int, model.get("servers", 1))
    kinds = MISTAKES if model.get("test_order") == "free" else MISTAKES[:-1]
    parts = {kind: float(np.mean([each["regret"][kind] for _, each in exact])) for kind in kinds}
    maps = map_segments(found)
    actions = action_key(found, servers)
    return AgentMistakes(
        typical["agent"], parts, sum(parts.values()), typical, found, maps, actions
    )
