"""Random models: their ranges, their environment, and a rule's score over many of them."""

__all__: list[str] = []
