"""The exact engine for several servers: one customer's pathway, once for each customer in service.

A state is x and a *configuration*, the multiset of the nodes of those in service. A departure no
longer restarts at one root, so values and probabilities are found by sweeps over the levels x.
"""

__all__: list[str] = []
