"""Pictures of a policy: its actions beside the optimal ones, and where it loses.

Each function returns a matplotlib `Figure`. A notebook shows it when it is the last line of a cell,
and `figure.savefig("policy.png")` writes it to a file. It does not belong to pyplot, so it needs no
closing, and `plt.show()` does not open it. matplotlib is imported at the first call.
"""

from typing import TYPE_CHECKING

from diaggym.base import usage
from diaggym.base.types import PolicyLike
from diaggym.model.loading import ModelSource, load_model
from diaggym.plots import mistakes
from diaggym.policies.checked import CheckedPolicy
from diaggym.scoring.evaluation import evaluate_if_solvable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["plot_policy", "plot_regret"]


@usage.counted("plot_policy")
def plot_policy(policy: PolicyLike, model: ModelSource) -> "Figure":
    """Draw a policy's actions beside the optimal ones.

    Each of the two maps has a column for each number of customers x, and a row for each state of
    those in service, such as "k=1 p=0.718". The rows are the 16 in which the optimal policy decides
    most often, and those of the six states in which this policy loses most, which are numbered.
    Where no action has a probability of 0.9, the map shows "a mixture".

    Args:
        policy: a function from float32 observations (n, entries) to actions (n,) or probabilities
            (n, actions), or anything else that `evaluate` takes. It is asked about every state in
            the map, also those that it never reaches itself.
        model: a scenario's name, id or file, a mapping of fields, a `Model` or an environment.

    Returns:
        A matplotlib figure, which a notebook shows and `savefig` writes to a file.

    Raises:
        ValueError: if the model is wrong or too large, or `evaluate` would refuse the policy.
        TypeError: if `policy` is no policy.

    Warns:
        UserWarning: if the policy may not act here as it did in training.

    Example:
        >>> import numpy as np
        >>> import diaggym
        >>> def one_test_each(observations):
        ...     x, k, p = observations.T
        ...     return np.where(k < 1, 0, np.where(p >= 3 / 7, 1, 2))
        >>> diaggym.plots.plot_policy(one_test_each, "FiveTests").savefig("policy.png")
    """
    from diaggym.plots.mistake_figures import maps_figure

    loaded = load_model(model)
    checked = CheckedPolicy(policy, loaded, source=model)
    exact = evaluate_if_solvable(checked, loaded)
    split = exact.split()
    usual = mistakes.usual_rows(loaded, mistakes.optimal_visits(loaded))
    found = mistakes.map_mistakes(checked, split, loaded, usual)
    return maps_figure(found, mistakes.title_of(exact.evaluation, split), loaded.servers)


@usage.counted("plot_regret")
def plot_regret(policy: PolicyLike, model: ModelSource) -> "Figure":
    """Draw where a policy loses against the optimum. `split_regret` has the same numbers.

    The left panel has the regret at each number of customers x, and the right one the regret in
    the six costliest states, numbered as in `plot_policy`. Colours are kinds of mistake, and the
    legend has the total of each.

    Args:
        policy: a function from float32 observations (n, entries) to actions (n,) or probabilities
            (n, actions), or anything else that `evaluate` takes.
        model: a scenario's name, id or file, a mapping of fields, a `Model` or an environment.

    Returns:
        A matplotlib figure, which a notebook shows and `savefig` writes to a file.

    Raises:
        ValueError: if the model is wrong or too large, or `evaluate` would refuse the policy.
        TypeError: if `policy` is no policy.

    Warns:
        UserWarning: if the policy may not act here as it did in training.

    Example:
        >>> import numpy as np
        >>> import diaggym
        >>> def coin(observations):
        ...     return np.full((len(observations), 3), 1 / 3)
        >>> diaggym.plots.plot_regret(coin, "FiveTests").savefig("regret.png")
    """
    from diaggym.plots.mistake_figures import regret_figure

    loaded = load_model(model)
    checked = CheckedPolicy(policy, loaded, source=model)
    exact = evaluate_if_solvable(checked, loaded)
    split = exact.split()
    return regret_figure(split, loaded, mistakes.title_of(exact.evaluation, split))
