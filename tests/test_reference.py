"""Every public name has a docstring that stands alone, and its examples run."""

import dataclasses
import doctest
import importlib
import inspect
import json
import re

import pytest

import diaggym
from diaggym.envs.single import DiagnosisEnv
from diaggym.envs.vector import DiagnosisVectorEnv
from diaggym.populations.envs import PopulationEnv, PopulationVectorEnv
from independent import DATA

pytestmark = pytest.mark.slow

RELEASED = json.loads((DATA / "released.json").read_text())["modules"]
# A module in `diaggym.__all__` is public from the start, before a release lists it.
MODULES = {name for name in RELEASED if RELEASED[name]} | {
    f"diaggym.{name}" for name in diaggym.__all__ if inspect.ismodule(getattr(diaggym, name))
}
# Gymnasium and Stable-Baselines3 document the methods that their interfaces ask for.
INTERFACES = ("stable_baselines3",)


def public_objects():
    """By name: what is in an `__all__`, the environments, and the methods of these classes."""
    environments = (DiagnosisEnv, DiagnosisVectorEnv, PopulationEnv, PopulationVectorEnv)
    found = {kind.__name__: kind for kind in environments}
    for module in map(importlib.import_module, sorted(MODULES)):
        found[module.__name__] = module
        for name in module.__all__:
            if callable(thing := getattr(module, name)):
                found[f"{thing.__module__}.{name}"] = thing
    for name, kind in [(name, kind) for name, kind in found.items() if inspect.isclass(kind)]:
        given = [base for base in kind.__mro__ if base.__module__.startswith(INTERFACES)]
        for attribute, member in vars(kind).items():
            is_given = any(hasattr(base, attribute) for base in given)
            if inspect.isfunction(member) and not attribute.startswith("_") and not is_given:
                found[f"{name}.{attribute}"] = member
    return found


def arguments_of(thing):
    if inspect.isclass(thing) and not dataclasses.is_dataclass(thing):
        thing = vars(thing).get("__init__")
        if thing is None:
            return []
    return [name for name in inspect.signature(thing).parameters if name != "self"]


def test_every_argument_and_field_is_described():
    missing = []
    for name, thing in public_objects().items():
        text = inspect.cleandoc(thing.__doc__ or "")
        if not text or "docs/" in text:
            missing.append(name)
        if inspect.ismodule(thing):
            wanted = [each for each in thing.__all__ if each.isupper()]
        elif inspect.isclass(thing) and "Attributes:" in text and "Args:" not in text:
            # A result, which users read and do not make.
            wanted = list(getattr(thing, "__dataclass_fields__", ()))
        else:
            wanted = arguments_of(thing)
        described = re.findall(r"^    \**(\w+):", text, re.M)
        missing += [
            f"{name}: {each}" for each in wanted if each not in described and each[0] != "_"
        ]
    assert missing == []


def test_the_examples_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS)
    with_examples = set()
    for name, thing in public_objects().items():
        example = doctest.DocTestParser().get_doctest(thing.__doc__ or "", {}, name, None, 0)
        if runner.run(example).attempted:
            with_examples.add(name.rpartition(".")[2])
    assert runner.failures == 0
    main = {"DiagnosisEnv", "Model", "solve", "evaluate", "simulate", "Learner", "run_benchmark"}
    assert main <= with_examples
