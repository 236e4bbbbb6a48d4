"""The best gain without tests when a positive declaration needs a follow-up.

Treat while at most m customers are present, and otherwise declare negative. That is a queue with
one server and room for m, so with ρ = λ/ν its gain over declaring everyone negative is

    Σ_{x=1..m} ρ^x·(ν·(r+ − r−) − c(x)) / Σ_{x=0..m} ρ^x

Each further x adds a smaller term to this mean, so the best m is the last that raises it.
"""

from collections.abc import Callable


def best_treatment(
    load: float, earning_rate: float, waiting_cost: Callable[[int], float], max_queue: int
) -> tuple[int, float]:
    """The best m and that gain, for ρ = `load` and ν·(r+ − r−) = `earning_rate`."""
    longest = 0
    surplus = 0.0
    top_share = 1.0
    for queue in range(1, max_queue):
        rise = earning_rate - waiting_cost(queue) - surplus
        if rise <= 0:
            break
        top_share = load * top_share / (1 + load * top_share)
        longest = queue
        surplus += top_share * rise
    return longest, float(surplus)
