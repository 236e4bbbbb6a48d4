"""What one run is to do, and the key under which it is stored."""

import json
from dataclasses import dataclass, replace

from diaggym_bench import tracks
from diaggym_bench.runs.agents import AgentSpec
from diaggym_bench.runs.packaging.fingerprints import digest
from diaggym_bench.runs.record import RunIdentity


@dataclass(frozen=True)
class RunSpec:
    """One agent on one scenario with one seed, as it is sent to a worker."""

    scenario: str
    task: tracks.Task
    agent: AgentSpec
    seed: int
    budget: int  # steps
    track: tracks.Track
    argv: tuple[str, ...] = ("",)  # of the program that started the benchmark

    def depending_on_argv(self) -> "RunSpec":
        """The spec under which a run is stored if its agent read the program's arguments."""
        settings = self.agent.settings | {"argv": digest(json.dumps(self.argv[1:]).encode())}
        return replace(self, agent=replace(self.agent, settings=settings))

    def identity(self) -> RunIdentity:
        identity: RunIdentity = {
            "track": self.track.name,
            "scenario": self.scenario,
            "model": self.task.to_dict(),
            "agent": self.agent.name,
            "kind": self.agent.kind,
            "settings": self.agent.settings,
            "seed": self.seed,
            "budget": self.budget,
        }
        if self.track.log:
            identity["log"] = self.track.log._asdict()
        return identity

    def key(self) -> str:
        """A hash of everything that the result depends on."""
        identity = dict(self.identity())
        if self.track == tracks.DEFAULT:
            del identity["track"]  # as in format version 1, whose runs must still be found
        return digest(json.dumps(identity, sort_keys=True).encode())
