"""The exact engine for one server. A state is x and the node of the customer in service."""

__all__: list[str] = []
