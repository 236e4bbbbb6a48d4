"""Read a sweep's `--agents`."""

from collections.abc import Callable
from typing import Literal, NamedTuple, cast

from diaggym import Model, Population
from diaggym.toolkit import InputError, PolicyLike, suggestion
from diaggym_agents import heuristic, load_policy
from diaggym_agents.heuristics.parameters import checked_parameters
from diaggym_agents.heuristics.rules import ALL_HEURISTICS, heuristics_for
from diaggym_bench.option_values import read_names
from diaggym_bench.runs.agents import import_function, is_rule

OPTIMAL = "optimal"


class SweepAgent(NamedTuple):
    """A function from a model to a policy. A built-in one has the name of its `heuristic`."""

    rule: Callable[[Model], PolicyLike]
    kind: Literal["built-in", "own", "saved"]
    heuristic: str | None = None

    def applies_to(self, model: Model) -> bool:
        return self.heuristic is None or self.heuristic in heuristics_for(model)


def built_in(name: str, **parameters: float) -> SweepAgent:
    return SweepAgent(lambda model: heuristic(name, model, **parameters), "built-in", name)


def read_agents(
    agents: str, models: list[Model], population: Population | None = None
) -> dict[str, SweepAgent]:
    """The agents that `--agents` gives, checked, by the text that names each."""
    possible = dict.fromkeys(name for model in models for name in heuristics_for(model))
    found: dict[str, SweepAgent] = {}
    for text in read_names(agents):
        name, *settings = text.split(":")
        if text == "all":
            found |= {each: built_in(each) for each in possible}
        elif text.endswith(".npz"):
            found[text] = _saved(text, population)
        elif settings and "=" not in text:
            rule = import_function(text)
            found[text] = SweepAgent(cast(Callable[[Model], PolicyLike], rule), "own")
            if not is_rule(rule, text):
                raise InputError(f"sweep takes heuristics, rule(model), and {text} is a learner")
        elif name in possible:
            found[text] = built_in(name, **_parameters(name, settings))
        elif name in ALL_HEURISTICS:
            raise InputError(f"{name} chooses among tests, so it needs test_order='free'")
        elif text != OPTIMAL:
            raise InputError(
                f"sweep takes heuristics, not {text!r} (your own is module:function, and "
                f"parameters follow colons, as in cutoff:m=3); {suggestion(name, possible)}"
            )
    return found


def _parameters(name: str, settings: list[str]) -> dict[str, float]:
    try:
        given = {key: float(value) for key, value in (each.split("=") for each in settings)}
        return checked_parameters(ALL_HEURISTICS[name], given)
    except ValueError as error:
        cause = error if isinstance(error, InputError) else "give each parameter a number"
        raise InputError(f"{name}: {cause} (the form is static:low=0.3:high=0.6)") from None


def _saved(path: str, population: Population | None) -> SweepAgent:
    try:
        policy = load_policy(path)
    except ValueError as error:
        raise InputError(str(error)) from None
    if not policy.trained_context:
        return SweepAgent(lambda model: policy.fresh(), "saved")
    if population is None:
        raise InputError(f"{path} reads a population's context, so sweep that population")
    return SweepAgent(population.with_context(policy), "saved")
