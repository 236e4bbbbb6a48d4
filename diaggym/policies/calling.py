"""Call a function, a torch module or an object with `predict`, each as it expects to be called.

The names of the classes here and of their attributes are stored in pickles: see `adapters.py`.
"""

import ctypes
import re
from collections.abc import Callable, Iterator
from types import MethodType
from typing import NamedTuple, TypeAlias

import numpy as np

from diaggym.base.callables import free_keywords, is_predict_method, owner_of
from diaggym.base.errors import USE_SIMULATE, HasMemoryError
from diaggym.base.optional_libraries import is_torch_module
from diaggym.base.types import PolicyLike
from diaggym.policies.frameworks import as_tensor, eval_mode, framework_call
from diaggym.policies.outputs import OutputError

# Passes observations to a policy in one particular form, and returns its raw output.
CallStrategy: TypeAlias = Callable[[np.ndarray], object]

_NOTE_START = "DiagGym gave the policy"


class Setting(NamedTuple):
    """What a call needs besides the observations. Both functions take plain observations."""

    num_actions: int | None = None
    masks: Callable[[np.ndarray], np.ndarray] | None = None
    normalize: Callable[[np.ndarray], np.ndarray] | None = None
    allow_memory: bool = False


class Caller:
    """Calls a policy and `read`s its output. The first strategy that works is kept from then on."""

    def __init__(
        self, strategies: list[CallStrategy], read: Callable[[object, np.ndarray], np.ndarray]
    ) -> None:
        self._ways = strategies
        self._read = read

    def __call__(self, observations: np.ndarray) -> np.ndarray:
        errors = []
        for strategy in self._ways:
            try:
                answer = self._read(strategy(_aligned_copy(observations)), observations)
            except Exception as error:
                errors.append(error)
            else:
                self._ways = [strategy]
                return answer
        for failure in errors:  # one of these shows that the call itself worked
            if isinstance(failure, OutputError | HasMemoryError):
                raise failure
        raise _with_advice(errors[0], observations, getattr(self._ways[0], "takes_tensor", False))


def call_strategies(
    policy: PolicyLike, setting: Setting, for_values: bool = False
) -> list[CallStrategy]:
    """The ways to call a policy, the likeliest first. `for_values` asks for values, not actions."""
    if function := framework_call(policy):
        return [_Call(MethodType(function, policy), setting, takes_tensor=False)]
    methods = _methods_of(policy, for_values)
    if not is_torch_module(owner_of(policy)):
        return [_Call(method, setting, takes_tensor=False) for method in methods]
    return [
        _Call(method, setting, takes_tensor)
        for method in methods
        for takes_tensor in ((False, True) if is_predict_method(method) else (True, False))
    ]


def is_policy(value: object) -> bool:
    """Whether `value` is callable or has a `predict` method."""
    return callable(value) or callable(getattr(value, "predict", None))


def _methods_of(policy: PolicyLike, for_values: bool) -> list[Callable[..., object]]:
    """A network acts by its `predict`, if it has one, but its values come from calling it."""
    if not is_policy(policy):
        hint = "; pass its .policy" if hasattr(policy, "policy") else ""
        if isinstance(policy, Iterator):
            hint = ". A learner yields its policies: take the last, with *_, policy = learner(...)"
        raise TypeError(
            "a policy must be a function of observations, a torch module or an object with "
            f".predict, not {type(policy).__name__}{hint}"
        )
    itself: list[Callable[..., object]] = [policy] if callable(policy) else []
    predict = getattr(policy, "predict", None)
    if not callable(predict):
        return itself
    if for_values:
        return [*itself, predict]
    if hasattr(policy, "observation_space"):
        return [predict]  # calling a network of Stable-Baselines3 samples
    return [predict, *itself] if is_torch_module(policy) else [*itself, predict]


class _Call:
    """A `CallStrategy`. The function gets whichever of Stable-Baselines3's keywords it takes."""

    def __init__(
        self, function: Callable[..., object], setting: Setting, takes_tensor: bool
    ) -> None:
        self._function = function
        self._setting = setting
        self.takes_tensor = takes_tensor
        self._keywords = free_keywords(function)
        if not is_predict_method(function):
            self._keywords &= {"action_masks"}
        self._memory: object = None
        owner = owner_of(function)
        candidates = [owner]
        if is_predict_method(function) and not is_torch_module(owner):
            candidates = list(getattr(owner, "__dict__", {}).values())
        self._networks = [each for each in candidates if is_torch_module(each)]

    def __call__(self, observations: np.ndarray) -> object:
        setting = self._setting
        keywords: dict[str, object] = {}
        if "deterministic" in self._keywords:
            keywords["deterministic"] = True
        if setting.masks and "action_masks" in self._keywords:
            keywords["action_masks"] = setting.masks(observations)
        if self._memory is not None:
            keywords["state"] = self._memory
        if setting.normalize:
            observations = setting.normalize(observations)
        inputs = as_tensor(observations, self._networks[0]) if self.takes_tensor else observations
        if self._networks:
            with eval_mode(self._networks):
                output = self._function(inputs, **keywords)
        else:
            output = self._function(inputs, **keywords)
        if "state" in self._keywords and isinstance(output, tuple) and len(output) == 2:
            output, self._memory = output
        if self._memory is not None and not setting.allow_memory:
            raise HasMemoryError(f"a recurrent model has memory, so it {USE_SIMULATE}")
        return output


def _aligned_copy(observations: np.ndarray) -> np.ndarray:
    """A copy that the policy may change. Some matrix libraries round by where an array begins."""
    if observations.ndim == 1 or observations.dtype.hasobject:  # raw memory cannot hold objects
        return observations.copy()
    buffer = np.empty(observations.nbytes + 64, np.uint8)
    start = -ctypes.addressof(ctypes.c_char.from_buffer(buffer.data)) % 64
    copy = np.ndarray(observations.shape, observations.dtype, buffer, start)
    copy[...] = observations
    return copy


def _with_advice(error: Exception, observations: np.ndarray, was_tensor: bool) -> Exception:
    """The policy's own error, of its own type, with what it was given and what may help."""
    if any(_NOTE_START in text for text in (str(error), *getattr(error, "__notes__", ()))):
        return error  # an inner adapter has added it
    kind = "tensor" if was_tensor else f"{observations.dtype} numpy array"
    note = f"{_NOTE_START} a {kind} of shape {observations.shape}"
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
    if re.search("shape|size|dimension|unpack", str(error)):
        note += " A population's context is shown only by population.with_context(policy)."
    if error.args == (str(error),):
        error.args = (f"{error}\n{note}",)
    else:
        error.add_note(note)
    return error
