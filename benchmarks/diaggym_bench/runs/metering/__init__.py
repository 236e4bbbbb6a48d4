"""The environments that an agent is given: they count its steps and enforce its track's rules.

An agent may step them in subprocesses, so all that a run's processes share is kept as files in one
temporary folder. Every `folder` argument here is that folder.
"""

__all__: list[str] = []
