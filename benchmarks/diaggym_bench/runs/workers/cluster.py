"""Runs on a Dask cluster, whose workers must have the same DiagGym as this process."""

import pickle
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future
from contextlib import contextmanager, suppress
from pathlib import Path

from diaggym.toolkit import InputError
from diaggym_bench.runs.record import Outcome, failure
from diaggym_bench.runs.spec import RunSpec
from diaggym_bench.runs.workers.local import Submit
from diaggym_bench.runs.workers.processes import Workers

_ON_THIS_HOST = Workers()
_CONNECT_SECONDS = 10


@contextmanager
def connected(address: str) -> Iterator[Submit]:
    """Gives a function that submits a run to the Dask scheduler at `address`."""
    try:
        from distributed import Client
    except ModuleNotFoundError:
        message = 'a cluster needs Dask: in a clone of DiagGym, run pip install ".[cluster]"'
        raise ModuleNotFoundError(message, name="distributed") from None
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {address} ({error})") from None
    check, run = _remote_functions()
    with client:
        try:
            checked = client.run(check, on_error="return")
        except OSError as error:
            raise InputError(f"lost the Dask scheduler at {address} ({error})") from None
        for worker, cause in checked.items():
            if cause is not None:
                raise InputError(f"{worker}: {cause}")
        executor = client.get_executor(pure=False)
        lost = failure(f"lost the Dask scheduler at {address}: the same command goes on from here")
        try:
            yield lambda spec: _submit_or(lost, lambda: executor.submit(run, pickle.dumps(spec)))
        finally:
            with suppress(Exception):  # it cancels what is left, which needs the scheduler
                executor.shutdown(wait=False)


def _submit_or(lost: Outcome, submit: Callable[[], Future[Outcome]]) -> Future[Outcome]:
    """The future of `submit`, with the outcome `lost` if the client has lost its scheduler.

    Such a client cancels the runs under way, and refuses new ones.
    """
    answer: Future[Outcome] = Future()

    def settle(future: Future[Outcome]) -> None:
        error = None if future.cancelled() else future.exception()
        if future.cancelled() or isinstance(error, CancelledError):
            answer.set_result(lost)
        elif error is not None:
            answer.set_exception(error)
        else:
            answer.set_result(future.result())

    try:
        submit().add_done_callback(settle)
    except Exception:
        answer.set_result(lost)
    return answer


def _remote_functions() -> tuple[Callable[[], None], Callable[[bytes], Outcome]]:
    """Functions for a worker: one checks its version, and one checks it and executes a run.

    Inner functions are pickled whole, so they need nothing that another version might lack.
    """

    def installed() -> str:
        import hashlib
        import importlib

        try:
            packages = [importlib.import_module(f"diaggym{n}") for n in ("", "_agents", "_bench")]
        except ImportError as error:
            return f"no working DiagGym ({error})"
        code = hashlib.sha256()
        for folder in (Path(package.__path__[0]) for package in packages):
            for path in sorted([*folder.rglob("*.py"), *folder.rglob("*.toml")], key=Path.as_posix):
                code.update(path.read_bytes().replace(b"\r\n", b"\n"))
        return f"DiagGym {packages[0].__version__} (code {code.hexdigest()[:8]})"

    here = installed()

    def check() -> None:
        if (there := installed()) != here:
            raise InputError(
                f"the cluster worker has {there}, but this is {here}: "
                "install the same version on every machine"
            )

    def run(spec: bytes) -> Outcome:
        check()  # again, for a worker that joined later
        from diaggym_bench.runs.workers.cluster import run_on_worker

        return run_on_worker(pickle.loads(spec))

    return check, run


def run_on_worker(spec: RunSpec) -> Outcome:
    """Execute a run where the user's files are not, for as long as someone waits for it."""
    from distributed import get_worker

    worker = get_worker()
    entry = worker.state.tasks[worker.get_current_task()]
    with tempfile.TemporaryDirectory() as folder:
        for relative, code in (spec.agent.bundle.files if spec.agent.bundle else {}).items():
            Path(folder, relative).parent.mkdir(parents=True, exist_ok=True)
            Path(folder, relative).write_bytes(code)
        return _ON_THIS_HOST.run(spec, folder, is_cancelled=lambda: entry.state == "cancelled")
