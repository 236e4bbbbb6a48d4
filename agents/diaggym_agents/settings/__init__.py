"""Read the learners' tuned settings: one file beside this one for each track."""

import tomllib
from collections.abc import Mapping
from importlib.resources import files
from typing import Any

from diaggym.toolkit import suggestion

_TRACKS = ("assisted", "standard", "online", "hidden")


def all_settings(track: str = "assisted") -> dict[str, dict[str, Any]]:
    if track not in _TRACKS:
        raise ValueError(f"unknown track {track!r}; {suggestion(str(track), _TRACKS)}")
    file = files(__name__) / f"{track}.toml"
    return tomllib.loads(file.read_text("utf-8")) if file.is_file() else {}


def tracks_of(name: str) -> list[str]:
    """The tracks that have settings for a learner."""
    return [track for track in _TRACKS if name in all_settings(track)]


def changed(settings: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    for name in changes:
        if name not in settings:
            raise ValueError(f"unknown setting {name!r}; {suggestion(name, settings)}")
    return {**settings, **changes}


def learner_settings(name: str, changes: Mapping[str, Any]) -> dict[str, Any]:
    """The settings of the algorithm itself, which apply on any environment.

    They are those of its first track. `changes` may also name any that only a later track sets.
    """
    first, *later = (all_settings(track)[name]["algorithm"] for track in tracks_of(name))
    optional = {key: changes[key] for settings in later for key in settings if key in changes}
    return changed(optional | first, changes)
