"""Vary one field of a model, or draw many models from a population."""

__all__: list[str] = []
