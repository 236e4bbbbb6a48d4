"""The runs of the leaderboard, which ship with the package.

`<track>.csv` has a row for each run, as `results.csv` does. `<track>.json` has what a report needs
besides: models, optima, settings and learning curves. `make leaderboard` writes both.
"""

__all__: list[str] = []
