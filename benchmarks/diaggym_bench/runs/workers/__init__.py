"""Where runs are executed: in this process, in local worker processes, or on a Dask cluster."""

__all__: list[str] = []
