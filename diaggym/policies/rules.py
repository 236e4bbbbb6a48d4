"""Get a model's policy from a user's rule."""

import bdb
from collections.abc import Callable
from typing import cast

from diaggym.base.errors import InputError, ModelError, TooLargeError
from diaggym.base.types import PolicyLike
from diaggym.model.parameters import Model
from diaggym.policies.calling import is_policy


def apply_rule(rule: Callable[..., object], model: Model) -> PolicyLike:
    """The policy of a user's heuristic. A policy takes one argument too, and is easily named."""
    form = "A heuristic is called as rule(model), and returns a policy"
    try:
        policy = rule(model)
    except (ModelError, TooLargeError, bdb.BdbQuit):
        raise
    except Exception as error:
        raise InputError(f"{type(error).__name__}: {str(error).rstrip('.')}. {form}") from error
    if not is_policy(policy):
        raise InputError(f"it returned a {type(policy).__name__}. {form}")
    return cast(PolicyLike, policy)
