"""What the commands write: to the console, and to files."""

__all__: list[str] = []
