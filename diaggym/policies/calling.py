"""Call a function, a torch module or an object with `predict`, each as it wants to be called."""

import functools
import inspect
from collections.abc import Callable
from types import MethodType
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from diaggym.base.errors import HasMemoryError
from diaggym.policies.answers import AnswerError
from diaggym.policies.libraries import library_function
from diaggym.policies.networks import as_tensor, evaluating, is_network

Way: TypeAlias = Callable[[np.ndarray], Any]

USE_SIMULATE = "cannot be scored exactly: use diaggym.simulate"
_GIVEN = "DiagGym gave the policy"


class Setting(NamedTuple):
    """What surrounds a policy when it acts. Both functions take plain observations."""

    actions: int | None = None
    masks: Way | None = None
    shown: Way | None = None  # what it sees, if not the observations themselves
    allow_memory: bool = False


class Caller:
    """Ask a policy and `read` its answer. Of several ways to ask, the first that works is kept."""

    def __init__(self, ways: list[Way], read: Callable[[Any, np.ndarray], np.ndarray]) -> None:
        self._ways, self._read = ways, read

    def __call__(self, observations: np.ndarray) -> np.ndarray:
        errors = []
        for way in self._ways:
            try:
                answer = self._read(way(_aligned_copy(observations)), observations)
            except Exception as error:
                errors.append(error)
            else:
                self._ways = [way]
                return answer
        for telling in errors:
            if isinstance(telling, AnswerError | HasMemoryError):
                raise telling
        raise _explained(errors[0], observations, getattr(self._ways[0], "takes_tensor", False))


def ways_to_call(policy: Any, setting: Setting, for_values: bool = False) -> list[Way]:
    """A network acts by its `predict`, if it has one, but its values come from calling it."""
    if function := library_function(policy):
        return [_Call(MethodType(function, policy), setting, False)]
    methods = [policy] if callable(policy) else []
    if callable(getattr(policy, "predict", None)):
        if hasattr(policy, "observation_space") and not for_values:
            methods = []  # calling a network of Stable-Baselines3 samples
        methods.insert(0 if is_network(policy) and not for_values else 1, policy.predict)
    if not methods:
        hint = "; pass its .policy" if hasattr(policy, "policy") else ""
        raise TypeError(
            "a policy must be a function of observations, a torch module or an object with "
            f".predict, not {type(policy).__name__}{hint}"
        )
    if not is_network(owner_of(policy)):
        return [_Call(method, setting, False) for method in methods]
    return [
        _Call(method, setting, takes_tensor)
        for method in methods
        for takes_tensor in ((False, True) if _is_predict(method) else (True, False))
    ]


def is_policy(thing: Any) -> bool:
    return callable(thing) or callable(getattr(thing, "predict", None))


def owner_of(function: Any) -> Any:
    """The object that a method belongs to, or else the function itself."""
    function = _without_arguments(function)
    return function.__self__ if inspect.ismethod(function) else function


def takes_masks(policy: Any) -> bool:
    return "action_masks" in _keywords_of(getattr(policy, "predict", policy))


class _Call:
    """One way to call a function. It gets whichever of Stable-Baselines3's keywords it takes."""

    def __init__(self, function: Any, setting: Setting, takes_tensor: bool) -> None:
        self._function, self._setting, self.takes_tensor = function, setting, takes_tensor
        self._keywords, self._memory = _keywords_of(function), None
        if not _is_predict(function):
            self._keywords &= {"action_masks"}
        owner = owner_of(function)
        held = vars(owner).values() if _is_predict(function) and hasattr(owner, "__dict__") else ()
        self._networks = [owner] if is_network(owner) else list(filter(is_network, held))

    def __call__(self, observations: np.ndarray) -> Any:
        setting = self._setting
        given: dict[str, Any] = {"deterministic": True} if "deterministic" in self._keywords else {}
        if setting.masks and "action_masks" in self._keywords:
            given["action_masks"] = setting.masks(observations)
        if self._memory is not None:
            given["state"] = self._memory
        seen = setting.shown(observations) if setting.shown else observations
        if self.takes_tensor:
            seen = as_tensor(seen, self._networks[0])
        if self._networks:
            with evaluating(self._networks):
                answer = self._function(seen, **given)
        else:
            answer = self._function(seen, **given)
        if "state" in self._keywords and isinstance(answer, tuple) and len(answer) == 2:
            answer, self._memory = answer
        if self._memory is not None and not setting.allow_memory:
            raise HasMemoryError(f"a recurrent model has memory, so it {USE_SIMULATE}")
        return answer


def _without_arguments(function: Any) -> Any:
    return _without_arguments(function.func) if type(function) is functools.partial else function


def _is_predict(function: Any) -> bool:
    return getattr(_without_arguments(function), "__name__", None) == "predict"


def _keywords_of(function: Any) -> set[str]:
    """The parameters after the first, but for those that the user has set."""
    try:
        names = list(
            inspect.signature(function.forward if is_network(function) else function).parameters
        )
    except (TypeError, ValueError):  # compiled
        return set()
    return set(names[1:]) - set(function.keywords if type(function) is functools.partial else ())


def _aligned_copy(observations: np.ndarray) -> np.ndarray:
    """A copy that the policy may change. Some matrix libraries round by where an array begins."""
    if observations.ndim == 1:
        return observations.copy()
    memory = np.empty(observations.nbytes + 64, np.uint8)
    start = -memory.ctypes.data % 64
    copy = np.ndarray(observations.shape, observations.dtype, memory, start)
    copy[...] = observations
    return copy


def _explained(error: Exception, observations: np.ndarray, was_tensor: bool) -> Exception:
    """The policy's own error, of its own type, with what it was given and what may help."""
    if any(_GIVEN in text for text in (str(error), *getattr(error, "__notes__", ()))):
        return error
    kind = "tensor" if was_tensor else f"{observations.dtype} numpy array"
    note = f"{_GIVEN} a {kind} of shape {observations.shape}"
    if observations.ndim == 1:
        note += ": one observation. If it takes a batch, leave out diaggym.per_observation."
    else:
        note += (
            ", a row for each observation. If it takes one observation at a time, pass "
            "diaggym.per_observation(policy)."
        )
    if not was_tensor:
        note += " If it takes a tensor, pass the torch module itself, or call torch.as_tensor."
    elif isinstance(error, NotImplementedError):
        note += " If the module has no forward, pass the part that acts, such as its actor."
    note += " If it returns values or logits, pass diaggym.greedy(policy)."
    if error.args == (str(error),):
        error.args = (f"{error}\n{note}",)
    else:
        error.add_note(note)
    return error
