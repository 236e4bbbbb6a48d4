"""Logs of a policy's steps, for learning and evaluating without an environment."""

__all__: list[str] = []
