"""Fill the game's template. The page holds everything that it needs, and escapes every name."""

import hashlib
import json
import string
from dataclasses import asdict, dataclass
from typing import Any

import jinja2
import numpy as np

from diaggym import Model, ModelError, toolkit
from diaggym_bench.logs import analysis
from diaggym_bench.output.files import slug
from diaggym_bench.play import tables
from diaggym_bench.play.packing import pack, pack_whole_numbers

_SCRIPTS = ("packing.js", "game.js", "words.js", "desk.js", "record.js")
_KEYS_OF_TESTS = "1234567890" + string.ascii_uppercase.replace("N", "").replace("P", "")
_LOG_EXTRAS = ("action", "customer", "event", "reward", "seconds", "seed", "attempt")


@dataclass(frozen=True)
class Options:
    customers: int = 30
    seed: int | None = None
    hide_belief: bool = False
    blind: bool = False


def render_page(model: Model, name: str, options: Options) -> str:
    if model.servers > 1:
        raise ModelError(f"the page plays one server, but this model has {model.servers}")
    tables.check_length(model, options.customers)
    choices = tables.list_choices(model)
    scoring = None if options.blind else _scoring(model, choices)
    setup = _setup(model, name, options)
    is_free = model.test_order == "free"
    keys = _KEYS_OF_TESTS if is_free else "T"
    return _template().render(
        name=name,
        model=model,
        options=options,
        setup=setup,
        tables={key: pack(table) for key, table in tables.game_tables(model, choices).items()},
        scoring=scoring,
        scripts=[*_SCRIPTS, *([] if options.blind else ["review.js"]), "main.js"],
        free_order=is_free,
        test_keys=dict(zip(tables.actions_of_tests(model), keys, strict=False)),
        has_fees=any(test["fee"] != "0" for test in setup["tests"]),
    )


def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("diaggym_bench.play"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"amount": _amount, "signed": _signed, "percent": _percent}
    return environment.get_template("play.html")


def _setup(model: Model, name: str, options: Options) -> dict[str, Any]:
    """All that the scripts know besides the tables. Nothing here comes from the optimum."""
    identity = json.dumps([model.to_dict(), asdict(options)], sort_keys=True)
    actions = tables.actions_of_tests(model)
    return {
        "id": hashlib.sha256(identity.encode()).hexdigest()[:16],
        "fileName": slug(name),
        "customers": options.customers,
        "seed": None if options.seed is None else str(options.seed),
        "hideBelief": options.hide_belief,
        "width": len(toolkit.column_names(model)),
        "logHeader": ",".join([*toolkit.column_names(model), *_LOG_EXTRAS]),
        "tickRate": toolkit.uniformization_rate(model),
        "arrivalChance": model.arrival_rate / toolkit.uniformization_rate(model),
        "maxQueue": model.max_queue,
        "mostTests": tables.tests_on_page(model),
        "stages": model.test_stages,
        "declarations": tables.declarations(model),
        "testOfAction": (
            {action: test for test, action in enumerate(actions)}
            if model.test_order == "free"
            else None
        ),
        "testNames": model.test_names and model.test_names[: tables.MAX_TESTS],
        "tests": _describe_tests(model),
    }


def _describe_tests(model: Model) -> list[dict[str, str]]:
    """One entry for each test, or one for all if they are alike and have no names."""
    rows = toolkit.tabulate_tests(model)
    count = tables.tests_on_page(model) if model.test_names or len(rows) > 1 else 1
    return [
        {
            "name": model.test_names[test] if model.test_names else f"Test {test + 1}",
            "spots": _percent(sensitivity),
            "clears": _percent(specificity),
            "time": _amount(1 / rate),
            "fee": _amount(fee),
        }
        for test, (rate, sensitivity, specificity, fee) in enumerate(np.resize(rows, (count, 4)))
    ]


def _scoring(model: Model, choices: tables.Choices) -> dict[str, Any]:
    tables.check_losses_fit(model, choices)
    return {
        "headroom": tables.headroom(model),
        "unit": tables.loss_unit(model),
        "kinds": analysis.kinds_of(model),
        "listed": analysis.COSTLIEST,
        "queueRanges": analysis.QUEUE_RANGES,
        "increments": [pack_whole_numbers(row) for row in tables.loss_increments(model, choices)],
    }


def _amount(value: float) -> str:
    """As `amount` in words.js."""
    if abs(value) >= 100:
        return f"{value:,.0f}".replace("-", "−")
    text = np.format_float_positional(value + 0.0, 3, fractional=False, trim="-")
    return text.replace("-", "−")


def _signed(value: float) -> str:
    return "+" * (value > 0) + _amount(value)


def _percent(chance: float) -> str:
    """With the digits that tell it from certainty."""
    return f"{_amount(100 * chance) if chance <= 0.999 else format(100 * chance, '.10g')}%"
