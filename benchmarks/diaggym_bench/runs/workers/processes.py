"""Execute each run in a worker process, with one thread.

A process pool would not do: when one of its workers is killed, it fails every other run too.
"""

import os
import pickle
import signal
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from diaggym_bench.runs.record import Outcome, failure
from diaggym_bench.runs.spec import RunSpec

ONE_THREAD = {
    f"{library}_NUM_THREADS": "1" for library in ("OMP", "OPENBLAS", "MKL", "NUMBA", "NUMEXPR")
}


class Workers:
    """Worker processes for any number of calling threads.

    Built-in agents keep no state, so they reuse a process. A user's agent gets a new one, and its
    result cannot depend on what ran before it.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._closed = False
        self._all: set[subprocess.Popen[bytes]] = set()
        self._idle: list[subprocess.Popen[bytes]] = []

    def run(
        self,
        spec: RunSpec,
        first_folder: str | None = None,
        is_cancelled: Callable[[], bool] = lambda: False,
    ) -> Outcome:
        """Execute a run and wait. `first_folder` goes to the front of the worker's import path."""
        reusable = not spec.agent.is_own
        process = self._take(reusable)
        assert process.stdin and process.stdout  # noqa: PT018
        search_path = [first_folder, *sys.path] if first_folder else sys.path
        try:
            with (
                tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder,
                _killed_if(is_cancelled, process),
            ):
                pickle.dump((search_path, pickle.dumps(spec), folder), process.stdin)
                process.stdin.flush()
                outcome = pickle.load(process.stdout)
        except (EOFError, OSError, ValueError, pickle.UnpicklingError):
            with suppress(subprocess.TimeoutExpired):
                process.wait(timeout=5)
            code = self._stop(process)
            cause = f"signal {-code}" if code < 0 else f"exit status {code}"
            return failure(f"the worker process died ({cause})")
        if reusable:
            self._idle.append(process)
        else:
            self._stop(process)
        return outcome

    def close(self) -> None:
        with self._lock:
            self._closed = True
        for process in list(self._all):
            self._stop(process)

    def _take(self, reusable: bool) -> "subprocess.Popen[bytes]":
        """An idle process if one may be reused, and otherwise a new one."""
        with self._lock:
            if self._closed:
                raise RuntimeError("the workers are closed")
            while reusable and self._idle:
                if (process := self._idle.pop()).poll() is None:
                    return process
            process = subprocess.Popen(
                [sys.executable, "-P", "-m", "diaggym_bench.runs.workers.main"],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                env=os.environ | ONE_THREAD | {"PYTHONHASHSEED": "0"},
                start_new_session=True,  # Ctrl-C is for the parent, which then stops them
            )
            self._all.add(process)
            return process

    def _stop(self, process: "subprocess.Popen[bytes]") -> int:
        _kill(process)
        for pipe in (process.stdin, process.stdout):
            with suppress(OSError):
                pipe.close()  # type: ignore[union-attr]
        self._all.discard(process)
        return process.wait()


def _kill(process: "subprocess.Popen[bytes]") -> None:
    if process.returncode is None and hasattr(os, "killpg"):
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, signal.SIGKILL)  # with whatever the agent started
    process.kill()


@contextmanager
def _killed_if(condition: Callable[[], bool], process: "subprocess.Popen[bytes]") -> Iterator[None]:
    finished = threading.Event()

    def watch() -> None:
        while not finished.wait(0.2):
            if condition():
                _kill(process)

    threading.Thread(target=watch, daemon=True).start()
    try:
        yield
    finally:
        finished.set()
