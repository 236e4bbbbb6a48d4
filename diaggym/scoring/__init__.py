"""Exact and simulated metrics of a policy. The public names are in `diaggym`."""

__all__: list[str] = []
