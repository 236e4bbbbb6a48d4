"""DiagGym: a reinforcement-learning benchmark whose optimum is known.

A server diagnoses customers with imperfect tests while a queue grows behind it. Importing this
package registers the task as the Gymnasium ids `diaggym/<Scenario>-v0`, which
`help(gymnasium.make("diaggym/FiveTests-v0").unwrapped)` specifies.

- `evaluate` scores a policy exactly: 1 is optimal and 0 is never testing. `split_regret` says why.
- `plots.plot_policy` draws a policy beside the optimum, and `plots.plot_regret` where it loses.
- `stationary` gives the share of time that a policy spends in each state.
- `simulate`, `score_decisions` and `wrappers.RecordScore` score sampled steps instead.
- `greedy` and `per_observation` turn other kinds of function into a policy.
- `solve` finds the optimum, and `load_model` makes a `Model` to solve.
- `load_population` describes random models, and `evaluate_population` scores a rule on many.
- `collect` logs a policy's steps as a `Dataset`, for offline learning and off-policy evaluation.

Attributes:
    SCENARIOS: the names of the nine scenarios of the paper's model, which has one server, three
        entries in an observation and three actions.
    EXTENDED_SCENARIOS: the names of six more, with a free order of tests, tests in stages, a
        follow-up or several servers.
    POPULATIONS: the names of the built-in populations: the paper's Table 1, and the same with
        heavier traffic and with more accurate tests.

Example:
    >>> import diaggym
    >>> best = diaggym.solve("FiveTests").policy
    >>> round(diaggym.evaluate(best, "FiveTests").score, 6)
    1.0
"""

from diaggym import analysis, plots, wrappers
from diaggym.base.errors import ModelError, TooLargeError
from diaggym.base.formulas import Action
from diaggym.base.moved import alias_modules as _alias_modules
from diaggym.datasets.collection import collect
from diaggym.datasets.dataset import Dataset, load_dataset
from diaggym.envs import register_environments as _register_environments
from diaggym.model.loading import EXTENDED_SCENARIOS, POPULATIONS, SCENARIOS, load_model
from diaggym.model.parameters import Model
from diaggym.old_paths import OLD_PATHS as _OLD_PATHS
from diaggym.policies.adapters import greedy, per_observation
from diaggym.populations.evaluation import PopulationEvaluation, evaluate_population
from diaggym.populations.population import Population, load_population
from diaggym.scoring.decisions import DecisionScore, score_decisions
from diaggym.scoring.distribution import StationaryDistribution, stationary
from diaggym.scoring.evaluation import Evaluation, evaluate, split_regret
from diaggym.scoring.regret import RegretSplit
from diaggym.scoring.simulation import Estimate, simulate
from diaggym.solver.discounted import DiscountedSolution, solve_discounted
from diaggym.solver.export import SparseMDP, to_sparse_mdp
from diaggym.solver.solution import Solution, solve
from diaggym.solver.uncongested import UncongestedSolution, solve_uncongested

__version__ = "0.2.0"

__all__ = [
    "EXTENDED_SCENARIOS",
    "POPULATIONS",
    "SCENARIOS",
    "Action",
    "Dataset",
    "DecisionScore",
    "DiscountedSolution",
    "Estimate",
    "Evaluation",
    "Model",
    "ModelError",
    "Population",
    "PopulationEvaluation",
    "RegretSplit",
    "Solution",
    "SparseMDP",
    "StationaryDistribution",
    "TooLargeError",
    "UncongestedSolution",
    "analysis",
    "collect",
    "evaluate",
    "evaluate_population",
    "greedy",
    "load_dataset",
    "load_model",
    "load_population",
    "per_observation",
    "plots",
    "score_decisions",
    "simulate",
    "solve",
    "solve_discounted",
    "solve_uncongested",
    "split_regret",
    "stationary",
    "to_sparse_mdp",
    "wrappers",
]

_register_environments()
_alias_modules(_OLD_PATHS)
