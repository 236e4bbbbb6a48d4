"""One file for each learner. Each opens with its update rule and its source.

The rules share these symbols, and the code these names:

    s, a, r, s′    observation (or `state` in a table), action, reward, next observation
    ρ    gain           the mean reward per step
    δ    error          the temporal-difference error
    G    target         the return that a value is moved towards
    γ    discount
    λ    trace_decay
    α    step_size
"""

from diaggym.toolkit import forward_to

__all__: list[str] = []
__getattr__ = forward_to(__name__, "diaggym_agents.training.learner")
