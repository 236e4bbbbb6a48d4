"""Read the model of an environment, through the public getters of any library's wrappers."""

from contextlib import suppress
from typing import Any

import numpy as np
from gymnasium.vector import VectorEnv

from diaggym.base import validation
from diaggym.base.errors import ModelError
from diaggym.base.warnings import warn
from diaggym.model.parameters import FIELDS, Model


def environment_attribute(source: Any, name: str) -> list[Any]:
    """An attribute of the DiagGym environments inside any library's wrappers; [] if none."""
    base = getattr(source, "unwrapped", source)
    if hasattr(base, "observation_kind"):
        return [getattr(base, name)]
    if hasattr(base, "envs"):
        return [value for env in base.envs for value in environment_attribute(env, name)]
    if hasattr(base, "has_attr") and not base.has_attr("observation_kind"):
        return []
    for getter in ("get_attr", "get_env_attr"):  # the sub-environments may be in other processes
        if hasattr(base, getter):
            with suppress(AttributeError):
                return list(getattr(base, getter)(name))
    return []


def runs_population(source: object) -> bool:
    """Whether it is `diaggym/Population-v0`, in any wrappers."""
    return None in environment_attribute(source, "running_model")


def model_of_environment(source: object) -> Model:
    """The one model that all its sub-environments run."""
    models = set(environment_attribute(source, "running_model"))
    if None in models:
        raise ModelError(
            "diaggym/Population-v0 has a new model in each episode, so it cannot stand for one. "
            "To score a policy on its models, use diaggym.evaluate_population"
        )
    if len(models) > 1:
        raise ModelError("the sub-environments have different models")
    if not models or not isinstance(model := models.pop(), Model):
        raise ModelError(
            "a model must be a scenario name, an environment id, a path, a mapping or a "
            f"DiagGym environment, not {validation.shown(source)}"
        )
    if hasattr(type(source), "get_attr") and not isinstance(source, VectorEnv):
        _warn_of_ignored_changes(source, model)
    return model


def _warn_of_ignored_changes(env: Any, model: Model) -> None:
    """Stable-Baselines3's `set_attr` writes to the outermost wrapper, which cannot refuse."""
    changed = [
        name
        for name in FIELDS
        if not all(np.array_equal(claimed, getattr(model, name)) for claimed in env.get_attr(name))
    ]
    if any(isinstance(claimed, Model) and claimed != model for claimed in env.get_attr("model")):
        changed.append("model")
    if changed:
        warn(
            f"set_attr({changed[0]!r}, ...) changed nothing: the environment still runs the model "
            "that it was made with, and that one is used. Make another environment instead"
        )
