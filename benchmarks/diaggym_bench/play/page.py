"""Fill the game's template. The page holds everything that it needs, and escapes every name."""

import hashlib
import json
import string
from dataclasses import asdict, dataclass

import jinja2
import numpy as np

from diaggym import Action, Model, ModelError, toolkit
from diaggym.toolkit import layout
from diaggym_bench.logs import analysis
from diaggym_bench.output.files import slug
from diaggym_bench.play import tables
from diaggym_bench.play.packing import pack, pack_whole_numbers

_SCRIPTS = ("packing.js", "game.js", "formatting.js", "display.js", "storage.js")
_KEYS_OF_TESTS = "1234567890" + string.ascii_uppercase.replace("N", "").replace("P", "")
_LOG_EXTRAS = ("action", "customer", "event", "reward", "seconds", "seed", "attempt")


@dataclass(frozen=True)
class GameOptions:
    """The options of `diaggym play`. A browser keeps a game under these names and values."""

    customers: int = 30
    seed: int | None = None
    hide_belief: bool = False
    blind: bool = False


def render_page(model: Model, name: str, options: GameOptions) -> str:
    if model.servers > 1:
        raise ModelError(f"the page plays one server, but this model has {model.servers}")
    tables.check_length(model, options.customers)
    choices = tables.list_choices(model)
    scoring = None if options.blind else _scoring_data(model, choices)
    setup = _setup(model, name, options)
    is_free = model.test_order == "free"
    keys = _KEYS_OF_TESTS if is_free else "T"
    scripts = [*_SCRIPTS, "main.js"] if options.blind else [*_SCRIPTS, "review.js", "main.js"]
    return _template().render(
        name=name,
        model=model,
        options=options,
        setup=setup,
        tables={key: pack(table) for key, table in tables.game_tables(model, choices).items()},
        scoring=scoring,
        scripts=scripts,
        free_order=is_free,
        test_keys=dict(zip(tables.actions_of_tests(model), keys, strict=False)),
        has_fees=any(test["fee"] != "0" for test in _describe_tests(model)),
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
    environment.filters["duration"] = _duration
    return environment.get_template("play.html")


def _setup(model: Model, name: str, options: GameOptions) -> dict[str, object]:
    """All that the scripts know besides the tables. Nothing here comes from the optimum."""
    identity = json.dumps([model.to_dict(), asdict(options)], sort_keys=True)
    actions = tables.actions_of_tests(model)
    return {
        "id": hashlib.sha256(identity.encode()).hexdigest()[:16],
        "fileName": slug(name),
        "customers": options.customers,
        "seed": None if options.seed is None else str(options.seed),
        "hideBelief": options.hide_belief,
        # Where no declaration pays, the total can only fall, and reads better as costs.
        "onlyCosts": model.true_positive_value == model.true_negative_value == 0,
        "width": len(layout.column_names(model)),
        "logHeader": ",".join([*layout.column_names(model), *_LOG_EXTRAS]),
        "uniformizationRate": toolkit.uniformization_rate(model),
        "arrivalProbability": model.arrival_rate / toolkit.uniformization_rate(model),
        "maxQueue": model.max_queue,
        "mostTests": tables.tests_on_page(model),
        "stages": model.test_stages,
        "declarations": _declarations(model),
        "testOfAction": (
            {action: test for test, action in enumerate(actions)}
            if model.test_order == "free"
            else None
        ),
        "testNames": model.test_names and model.test_names[: tables.MAX_PAGE_TESTS],
        "tests": _describe_tests(model),
    }


def _declarations(model: Model) -> dict[int, dict[str, object]]:
    """What each pays for a negative and for a positive customer, and for which it is right."""
    positive, negative = toolkit.payoffs(model, np.array([0.0, 1.0]))
    return {
        int(Action.DECLARE_POSITIVE): {"pay": positive.tolist(), "rightFor": 1},
        int(Action.DECLARE_NEGATIVE): {"pay": negative.tolist(), "rightFor": 0},
    }


def _describe_tests(model: Model) -> list[dict[str, str]]:
    """One entry for each test, or one for all if they are alike and have no names."""
    rows = toolkit.tabulate_tests(model)
    count = tables.tests_on_page(model) if model.test_names or len(rows) > 1 else 1
    return [
        {
            "name": model.test_names[test] if model.test_names else f"Test {test + 1}",
            "sensitivity": _percent(sensitivity),
            "specificity": _percent(specificity),
            "time": _duration(1 / rate),
            "fee": _amount(fee),
        }
        for test, (rate, sensitivity, specificity, fee) in enumerate(np.resize(rows, (count, 4)))
    ]


def _scoring_data(model: Model, choices: tables.Choices) -> dict[str, object]:
    """What review.js needs to score a game."""
    tables.check_losses_fit(model, choices)
    return {
        "headroom": tables.headroom_per_customer(model),
        "unit": tables.loss_unit(model),
        "kinds": analysis.mistake_kinds(model),
        "listed": analysis.COSTLIEST_SHOWN,
        "queueRanges": analysis.QUEUE_RANGES,
        "increments": [pack_whole_numbers(row) for row in tables.loss_increments(model, choices)],
    }


def _amount(value: float) -> str:
    """As `amount` in formatting.js."""
    if abs(value) >= 100:
        return f"{value:,.0f}".replace("-", "−")
    text = np.format_float_positional(value + 0.0, 3, fractional=False, trim="-")
    return text.replace("-", "−")


def _duration(hours: float) -> str:
    """A model's unit of time has no name. The page calls it an hour, as the scenarios do."""
    for unit, per_hour in (("h", 1), ("min", 60)):
        if hours * per_hour >= 1:
            return f"{_amount(hours * per_hour)}\N{NO-BREAK SPACE}{unit}"
    return f"{_amount(hours * 3600)}\N{NO-BREAK SPACE}s"


def _signed(value: float) -> str:
    return f"+{_amount(value)}" if value > 0 else _amount(value)


def _percent(probability: float) -> str:
    """With the digits that tell it from certainty."""
    if probability > 0.999:
        return f"{100 * probability:.10g}%"
    return f"{_amount(100 * probability)}%"
