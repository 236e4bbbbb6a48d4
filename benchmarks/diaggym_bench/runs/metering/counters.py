"""What all the processes of one run share, as files in a temporary folder."""

import multiprocessing
import pickle
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from diaggym import Model
from diaggym.toolkit import SIGNALS, InputError, SharedCounts
from diaggym_bench.tracks import Track

AIDS = ("restarts", "start_states", "other_model")
shared = SharedCounts("counts", (*SIGNALS, *AIDS, "other_observation"))


class Terms(NamedTuple):
    """What a run's environments are held to."""

    model: Model
    track: Track
    seed: int
    keeps_last_steps: bool = True


class BrokenRuleError(InputError):
    """An agent asked for what its track bars."""


def begin(folder: str, terms: Terms) -> None:
    shared.clear()
    Path(folder, "terms").write_bytes(pickle.dumps(terms))


def terms_of(folder: str) -> Terms:
    return pickle.loads(Path(folder, "terms").read_bytes())


def count(folder: str, name: str, amount: int = 1) -> None:
    shared.add(folder, name, amount)


def totals(folder: str) -> dict[str, int]:
    return shared.totals(folder)


def usage(folder: str) -> dict[str, Any]:
    """The steps taken so far in `make_env`'s environments, and the aids used in them."""
    counts = totals(folder)
    return {
        "steps": sum(counts[name] for name in SIGNALS),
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
