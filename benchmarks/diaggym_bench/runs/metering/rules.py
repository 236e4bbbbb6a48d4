"""Tell each process of a run what its environments must keep to, and record a broken rule."""

import pickle
from pathlib import Path
from typing import NamedTuple

from diaggym.toolkit import InputError
from diaggym_bench.tracks import Task, Track


class RunSetup(NamedTuple):
    """What an environment needs to know of its run."""

    task: Task
    track: Track
    seed: int
    keeps_last_steps: bool


class BrokenRuleError(InputError):
    """An agent asked for what its track does not allow."""


def write_setup(folder: str, setup: RunSetup) -> None:
    Path(folder, "setup").write_bytes(pickle.dumps(setup))


def read_setup(folder: str) -> RunSetup:
    return pickle.loads(Path(folder, "setup").read_bytes())


def refuse(folder: str, rule: str) -> None:
    """Raise, and record why: the agent may catch the error, or lose it with a subprocess."""
    with Path(folder, "broken").open("a", encoding="utf-8") as stream:
        stream.write(f"the {read_setup(folder).track.name} track {rule}\n")
    require_kept(folder)


def require_kept(folder: str) -> None:
    """Raise `BrokenRuleError` for the first rule that any process of the run has broken."""
    if (path := Path(folder, "broken")).exists():
        raise BrokenRuleError(path.read_text("utf-8").partition("\n")[0])
