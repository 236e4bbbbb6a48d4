"""What all the processes of one run share, as files in a temporary folder.

An agent may step its environments in subprocesses, which can end without notice. So counts go
straight into mapped files, one for each process.
"""

import mmap
import multiprocessing
import os
import pickle
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from diaggym import Model
from diaggym.toolkit import SIGNALS, InputError
from diaggym_bench.runs.tracks import Track

AIDS = ("restarts", "start_states", "other_model")
_COUNTED = (*SIGNALS, *AIDS, "other_observation", "outside")
SLOTS = {name: index for index, name in enumerate(_COUNTED)}


class Terms(NamedTuple):
    """What a run's environments are held to."""

    model: Model
    track: Track
    seed: int


class BrokenRuleError(InputError):
    """An agent asked for what its track bars."""


class _Counters(dict[str, memoryview]):
    def __missing__(self, folder: str) -> memoryview:
        with Path(folder, f"counts-{os.getpid()}").open("a+b") as stream:
            stream.write(bytes(8 * len(SLOTS) - stream.tell()))
            stream.flush()
            self[folder] = memoryview(mmap.mmap(stream.fileno(), 0)).cast("q")
        return self[folder]


counters = _Counters()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=counters.clear)


def begin(folder: str, terms: Terms) -> None:
    counters.clear()
    Path(folder, "terms").write_bytes(pickle.dumps(terms))


def terms_of(folder: str) -> Terms:
    return pickle.loads(Path(folder, "terms").read_bytes())


def count(folder: str, name: str, amount: int = 1) -> None:
    counters[folder][SLOTS[name]] += amount


def totals(folder: str) -> dict[str, int]:
    counts = np.zeros(len(SLOTS), np.int64)
    for file in Path(folder).glob("counts-*"):
        counts += np.frombuffer(file.read_bytes().ljust(counts.nbytes, b"\0"), np.int64)
    return dict(zip(SLOTS, counts.tolist(), strict=True))


def usage(folder: str) -> dict[str, Any]:
    """The steps taken so far, and the aids that they were taken with."""
    counts = totals(folder)
    return {
        "steps": sum(counts[name] for name in (*SIGNALS, "outside")),
        "reward": "+".join(signal for signal in SIGNALS if counts[signal]),
        **{name: counts[name] > 0 for name in AIDS},
    }


def new_generator(folder: str) -> np.random.Generator:
    """A stream of its own for each environment, and the same ones in every run of a seed.

    Subprocesses race each other, so each numbers its environments apart from the others.
    """
    family = multiprocessing.current_process()._identity
    number = ticket(folder, "-".join(map(str, ("streams", *family))))
    key = (2**31, *family, number) if family else (number,)
    return np.random.default_rng(np.random.SeedSequence(terms_of(folder).seed, spawn_key=key))


def ticket(folder: str, queue: str) -> int:
    """0, 1, 2, ...: no two callers get the same number from one `queue`."""
    with Path(folder, f"tickets-{queue}").open("ab", buffering=0) as stream:
        stream.write(b".")
        return stream.tell() - 1


def refuse(folder: str, rule: str) -> None:
    """Raise, and leave word: the agent may catch the error, or lose it with a subprocess."""
    with Path(folder, "broken").open("a", encoding="utf-8") as stream:
        stream.write(f"the {terms_of(folder).track.name} track {rule}\n")
    require_rules_kept(folder)


def require_rules_kept(folder: str) -> None:
    if (word := Path(folder, "broken")).exists():
        raise BrokenRuleError(word.read_text("utf-8").partition("\n")[0])
