"""How does an off-policy estimator's error fall as the log grows?

python examples/estimators.py  # about five minutes

This writes estimators.png, and prints the table of docs/off-policy-evaluation.md.
"""

import warnings

from matplotlib.figure import Figure

from diaggym_agents.estimators import doubly_robust, fitted_model, importance_sampling
from diaggym_bench import score_estimator

SCENARIOS = ("FiveTests", "OneSided", "Symmetric", "Workup")
SEEDS_BY_STEPS = {3_000: 5, 10_000: 5, 30_000: 5, 100_000: 5, 1_000_000: 3}
STYLES = {
    fitted_model: {"color": "#0072b2", "marker": "o"},
    importance_sampling: {"color": "#d55e00", "marker": "s"},
    doubly_robust: {"color": "#009e73", "marker": "^"},
}


def measure(scenario, estimate):
    """The results for each size of the log."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"\d+ of \d+ estimates")  # the table counts them
        return {
            steps: score_estimator(estimate, scenario, steps, seeds)
            for steps, seeds in SEEDS_BY_STEPS.items()
        }


def print_row(scenario, estimate, results):
    metrics = (results.rmse, results.bias, results.rank_correlation, results.regret)
    unwarned = [abs(row["error"]) for row in results.rows if not row["warnings"]]
    cells = [scenario, f"`{estimate.__name__}`", *(f"{metric:z.2f}" for metric in metrics)]
    cells += [str(len(results.rows) - len(unwarned)), f"{max(unwarned, default=0):.2f}"]
    print("|", " | ".join(cells), "|", flush=True)


def main():
    figure = Figure(figsize=(10, 3.4), layout="constrained")
    panels = figure.subplots(1, len(SCENARIOS), sharey=True)
    for axes, scenario in zip(panels, SCENARIOS, strict=True):
        for estimate, style in STYLES.items():
            by_steps = measure(scenario, estimate)
            print_row(scenario, estimate, by_steps[100_000])
            errors = [results.rmse for results in by_steps.values()]
            axes.loglog(list(by_steps), errors, label=estimate.__name__, **style)
        axes.set(title=scenario, xlabel="steps in the log")
        axes.yaxis.set_major_formatter("{x:g}")
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(alpha=0.3)
    panels[0].set_ylabel("rmse, in units of the score")
    figure.legend(handles=panels[0].lines, loc="outside upper center", ncols=3, frameon=False)
    figure.savefig("estimators.png", dpi=130)


if __name__ == "__main__":
    main()
