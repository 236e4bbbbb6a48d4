"""The earlier import paths of modules, and where each leads now."""

OLD_PATHS = {}
