"""Off-policy evaluation: estimate a policy's gain from the log of another policy.

Each estimator is `estimate(data, policy)`, as `diaggym_bench.score_estimator` takes it, and sees
no model. Every customer departs in the end, whatever the policy. So each estimates the reward per
customer, and multiplies it by the log's arrival rate to get the gain, the reward per unit of time.

Example:
    >>> import diaggym
    >>> from diaggym_agents import estimators, heuristic
    >>> data = diaggym.collect(heuristic("cutoff", "FiveTests"), "FiveTests", epsilon=0.15)
    >>> target = heuristic("cutoff", "FiveTests", m=2)
    >>> round(estimators.fitted_model(data, target), 1)
    30.2
    >>> round(diaggym.evaluate(target, "FiveTests").gain, 1)
    30.4
"""

from diaggym_agents.estimators.fitted import fitted_model
from diaggym_agents.estimators.importance import importance_sampling
from diaggym_agents.estimators.robust import doubly_robust

__all__ = ["doubly_robust", "fitted_model", "importance_sampling"]
