"""Send a user's agent to a worker, and tell one version of it from another.

Three things reach the worker, and the same three decide a run's key: the pickled agent, the source
of the user's modules, and whatever was assigned in those modules after they were imported.
"""

__all__: list[str] = []
