"""Run the recipes of one name in docs/libraries.md as printed, then check them.

python run.py torchrl
"""

import contextlib
import os
import re
import sys
import tempfile
import warnings
from pathlib import Path

import checks

PAGE = Path(__file__).resolve().parents[1] / "docs" / "libraries.md"


def run(name: str) -> None:
    scripts = re.findall(rf"^```python {name}\n(.*?)^```", PAGE.read_text("utf-8"), re.S | re.M)
    names: dict[str, object] = {}
    warnings.filterwarnings("error", category=UserWarning, module="__main__|checks")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        os.environ["MINARI_DATASETS_PATH"] = folder
        for code in scripts:  # each must stand alone
            own: dict[str, object] = {"__name__": "__main__"}
            exec(compile(code, f"{PAGE.name}, {name}", "exec"), own)
            names |= own
        getattr(checks, name)(**names)
    print(f"{name}: passed")


if __name__ == "__main__":
    run(sys.argv[1])
