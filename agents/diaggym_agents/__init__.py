"""Baselines for DiagGym: heuristics that know the model, and learners that do not."""

from diaggym.toolkit import alias_modules as _alias_modules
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
    "heuristic",
    "learners_of",
    "load_policy",
]

_alias_modules(_OLD_PATHS)
