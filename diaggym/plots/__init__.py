"""Pictures of a policy, and the style that all our pictures share."""

__all__: list[str] = []
