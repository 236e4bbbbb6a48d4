"""Baselines for DiagGym: heuristics that know the model, and learners that do not.

`heuristic` returns a tuned policy at once. A `Learner` trains on an environment or a log, and
yields `TrainedPolicy` objects, which can be saved, and read again by `load_policy`. `with_aids`
gives any agent the help that the built-in learners have, and `aids` has that help as wrappers.
The module `diaggym_agents.estimators` estimates a policy's gain from the log of another policy.
`ScoreCallback` logs the score of a Stable-Baselines3 model while it trains. It needs the `agents`
extra, so it is loaded on first use, and `import *` leaves it out.

Attributes:
    HEURISTICS: a tuple of the names that `heuristic` takes for every model. It also takes
        "best_fixed_order" and "most_informative" for a model with `test_order="free"`.
    LEARNERS: a tuple of the names of the assisted track's learners, which is the default track of
        `Learner`. `learners_of` lists those of any track.

Example:
    >>> from diaggym_agents import HEURISTICS, LEARNERS
    >>> HEURISTICS[:4]
    ('never_test', 'always_test', 'random', 'fixed_count')
    >>> LEARNERS
    ('differential_q', 'rvi_q', 'differential_dqn', 'apo', 'ppo', 'dqn')
"""

from typing import TYPE_CHECKING

from diaggym.toolkit import alias_modules as _alias_modules
from diaggym_agents import aids
from diaggym_agents.aids.agent import with_aids
from diaggym_agents.heuristics import rules as _rules
from diaggym_agents.heuristics.rules import heuristic
from diaggym_agents.old_paths import OLD_PATHS as _OLD_PATHS
from diaggym_agents.policies.trained import TrainedPolicy, load_policy
from diaggym_agents.training.learner import LEARNERS, Learner, learners_of

HEURISTICS = tuple(_rules.HEURISTICS)

__all__ = [
    "HEURISTICS",
    "LEARNERS",
    "Learner",
    "TrainedPolicy",
    "aids",
    "heuristic",
    "learners_of",
    "load_policy",
    "with_aids",
]

_alias_modules(_OLD_PATHS)

if TYPE_CHECKING:
    from diaggym_agents.callback import ScoreCallback as ScoreCallback
else:

    def __getattr__(name: str) -> type:
        if name != "ScoreCallback":
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        try:
            from diaggym_agents.callback import ScoreCallback
        except ModuleNotFoundError as error:
            advice = 'in a clone of DiagGym, run pip install ".[agents]"'
            message = f"ScoreCallback needs {error.name}: {advice}"
            raise ModuleNotFoundError(message, name=error.name) from error
        return ScoreCallback
