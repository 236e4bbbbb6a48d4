"""Read the learners' tuned settings: a file for each track, and one for its plain learners."""

import tomllib
from collections.abc import Mapping
from importlib.resources import files
from typing import Any, NotRequired, TypedDict

from diaggym.toolkit import suggestion

PLAIN = "plain_"  # begins the name of a learner without aids, and of its file
_TRACKS = ("assisted", "standard", "online", "hidden", "unseen", "offline")


class LearnerEntry(TypedDict):
    """One learner's table in a track's file. A setting may be any TOML value."""

    about: str
    budget: int  # steps
    needs: list[str]  # optional packages, by their import names
    reference: NotRequired[bool]
    environment: NotRequired[dict[str, Any]]
    algorithm: dict[str, Any]


def all_settings(track: str = "assisted", plain: bool = False) -> dict[str, LearnerEntry]:
    """A track's aided learners or its plain ones, by name."""
    if track not in _TRACKS:
        raise ValueError(f"unknown track {track!r}; {suggestion(str(track), _TRACKS)}")
    path = files(__name__) / f"{PLAIN if plain else ''}{track}.toml"
    return tomllib.loads(path.read_text("utf-8")) if path.is_file() else {}


def entry_of(name: str, track: str) -> LearnerEntry:
    return all_settings(track, name.startswith(PLAIN))[name]


def tracks_of(name: str) -> list[str]:
    """The tracks that have settings for a learner."""
    return [track for track in _TRACKS if name in all_settings(track, name.startswith(PLAIN))]


def the_tracks(names: list[str]) -> str:
    """For a message: "the online track", or "the assisted and standard tracks"."""
    *others, last = names
    return f"the {', '.join(others)} and {last} tracks" if others else f"the {last} track"


def with_changes(settings: Mapping[str, object], changes: Mapping[str, object]) -> dict[str, Any]:
    """The settings with some of them replaced. A name that is not among them is refused."""
    for name in changes:
        if name not in settings:
            raise ValueError(f"unknown setting {name!r}; {suggestion(name, settings)}")
    return {**settings, **changes}


def algorithm_settings(name: str, changes: Mapping[str, object]) -> dict[str, Any]:
    """The settings of the algorithm itself, which apply on any environment.

    They are those of its first track. `changes` may also name any that only a later track sets.
    """
    first, *later = (all_settings(track)[name]["algorithm"] for track in tracks_of(name))
    optional = {key: changes[key] for settings in later for key in settings if key in changes}
    return with_changes(optional | first, changes)
