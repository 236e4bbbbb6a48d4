"""One run, as it is sent to a worker, and what comes back."""

import json
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from diaggym import Model
from diaggym_bench import tracks
from diaggym_bench.runs.agents import Agent
from diaggym_bench.runs.packaging.fingerprints import digest


@dataclass(frozen=True)
class Task:
    scenario: str
    model: Model
    agent: Agent
    seed: int
    budget: int
    track: tracks.Track
    argv: tuple[str, ...] = ("",)

    def depending_on_argv(self) -> "Task":
        """The task under which a run is stored if its agent read the program's arguments."""
        settings = self.agent.settings | {"argv": digest(json.dumps(self.argv[1:]).encode())}
        return replace(self, agent=replace(self.agent, settings=settings))

    def identity(self) -> dict[str, Any]:
        """Everything that the result depends on."""
        return {
            "track": self.track.name,
            "scenario": self.scenario,
            "model": self.model.to_dict(),
            "agent": self.agent.name,
            "kind": self.agent.kind,
            "settings": self.agent.settings,
            "seed": self.seed,
            "budget": self.budget,
        }

    def key(self) -> str:
        identity = self.identity()
        if self.track == tracks.DEFAULT:
            del identity["track"]  # as in format version 1, whose runs must still be found
        return digest(json.dumps(identity, sort_keys=True).encode())


class Outcome(NamedTuple):
    """`fields` has the results or, after a failure, `error` and `traceback`."""

    fields: dict[str, Any]
    saved_policy: bytes | None = None
    for_any_seed: bool = False  # nothing in it was left to chance
    read_argv: bool = False


def failure(error: str, details: str = "") -> Outcome:
    return Outcome({"error": " ".join(error.split()), "traceback": details})
