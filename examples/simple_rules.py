"""Which simple rule does well? This prints the tables of docs/simple-rules.md.

python examples/simple_rules.py  # about four minutes
"""

from functools import partial

from scipy.special import expit, logit

import diaggym
from diaggym_agents import heuristic

# For each rule that has a setting: its name, and the values to try.
SETTINGS = {
    "queue_priced": ("f", [1, 1.5, 2, 2.5, 3, 3.5, 4, 5, 6, 8]),
    "cutoff": ("m", range(1, 13)),
    "static": ("w", [tenths / 10 for tenths in range(11)]),
    "fixed_count": ("n", range(6)),
}
WITHOUT_SETTINGS = ("myopic", "uncongested", "never_test", "random", "always_test")


def with_setting(name, value):
    """The rule with the same setting for every model."""
    if name != "static":
        return partial(heuristic, name, **{SETTINGS[name][0]: value})

    def around_threshold(model):
        centre = logit(model.threshold_belief)
        return heuristic("static", model, low=expit(centre - value), high=expit(centre + value))

    return around_threshold


def evaluate(rule, models):
    # The built-in heuristics neither sample nor remember, so they need no check.
    return diaggym.evaluate_population(rule, models, check=False)


def best_setting(name, models):
    return max(
        SETTINGS[name][1], key=lambda value: evaluate(with_setting(name, value), models).score
    )


def pooled(result):
    return f"{result.score:z.3f} ± {result.standard_error:.3f}"


def print_row(*cells):
    print("|", " | ".join(cells), "|", flush=True)


def print_summary(name, setting, result):
    low, median = (f"{result.quantiles[level]:z.2f}" for level in (0.05, 0.5))
    print_row(
        f"`{name}`", setting, pooled(result), median, low, f"{result.below_never_testing:.1%}"
    )


def main(count=1000, tuning_count=300, shifted_count=250):
    table1 = diaggym.load_population("Table1")
    models = table1.sample(count, seed=0)
    tuning_models = table1.sample(tuning_count, seed=1)  # none of them is scored
    for_all = {}

    print_row("rule", "setting", "pooled score", "median", "5% quantile", "below never testing")
    for name, (symbol, _) in SETTINGS.items():
        print_summary(name, "tuned for each model", evaluate(partial(heuristic, name), models))
        value = best_setting(name, tuning_models)
        setting = f"{symbol} = {value}"
        for_all[name, setting] = with_setting(name, value)
        print_summary(name, setting, evaluate(for_all[name, setting], models))
    for name in WITHOUT_SETTINGS:
        for_all[name, "none"] = partial(heuristic, name)
        print_summary(name, "none", evaluate(for_all[name, "none"], models))

    print()
    shifts = ("Table1Heavy", "Table1Sharp")
    samples = [diaggym.load_population(name).sample(shifted_count, seed=0) for name in shifts]
    print_row("rule", "setting", *shifts)
    for (name, setting), rule in for_all.items():
        print_row(f"`{name}`", setting, *(pooled(evaluate(rule, sample)) for sample in samples))


if __name__ == "__main__":
    main()
