"""Time a piece of code in a new process, with this version of DiagGym or an earlier commit's."""

import io
import os
import subprocess
import sys
import zipfile
from pathlib import Path

import diaggym
from diaggym_bench.speed.clock import processor_seconds

_CLONE = Path(diaggym.__file__).parents[1]


def export(commit: str, parent: Path) -> Path | None:
    """A new folder with a commit's `diaggym`, or None if this is no clone that has the commit."""
    if not (_CLONE / ".git").exists():
        return None
    command = ["git", "archive", "--format=zip", commit, "diaggym"]
    try:
        archive = subprocess.run(command, cwd=_CLONE, capture_output=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        return None
    zipfile.ZipFile(io.BytesIO(archive)).extractall(parent / commit)
    return parent / commit


def run(code: str, version: Path | None, cache: Path) -> tuple[float, str]:
    """The processor time and the output. `version` is from `export`, and `cache` is numba's."""
    outputs = []

    def job() -> None:
        process = subprocess.run(
            [sys.executable, "-c", code],
            cwd=version or _CLONE,  # which comes first on the path
            env=os.environ | {"NUMBA_CACHE_DIR": str(cache), "PYTHONSAFEPATH": ""},
            capture_output=True,
            check=True,
            text=True,
        )
        outputs.append(process.stdout)

    return processor_seconds(job), outputs[0]
