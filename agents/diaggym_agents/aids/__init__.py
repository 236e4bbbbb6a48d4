"""The aids of the built-in learners, as Gymnasium wrappers for single and vector environments.

An aid is help that was designed for DiagGym. It uses only what an agent sees: observations,
rewards, durations and the two spaces. In a benchmark, `diaggym_agents.with_aids` applies them all.
Elsewhere, wrap an environment in the order of the example, and pass the policy that you trained to
`wrap_policy`. `ExploringStarts` is for the assisted track alone, and would come first.

Example:
    >>> import gymnasium as gym
    >>> import diaggym
    >>> from diaggym_agents import aids
    >>> env = gym.make("diaggym/FiveTests-v0")
    >>> env = aids.RecordQueueLengths(env)
    >>> env = aids.CentreRewards(env)
    >>> env = aids.ScaleRewards(env)
    >>> env = aids.EncodeObservations(env)
    >>> env.reset(seed=0)[0].shape
    (12,)
    >>> trained = lambda features: [1] * len(features)  # always declares positive
    >>> round(abs(diaggym.evaluate(aids.wrap_policy(trained, env), "FiveTests").score), 6)
    0.0
"""

from diaggym_agents.aids.exploring_starts import ExploringStarts
from diaggym_agents.aids.observations import EncodeObservations
from diaggym_agents.aids.policy import wrap_policy
from diaggym_agents.aids.queue_limit import RecordQueueLengths
from diaggym_agents.aids.rewards import CentreRewards, ScaleRewards

__all__ = [
    "CentreRewards",
    "EncodeObservations",
    "ExploringStarts",
    "RecordQueueLengths",
    "ScaleRewards",
    "wrap_policy",
]
