"""The main program of a worker process: pickled runs come in, pickled outcomes go out."""

import gc
import os
import pickle
import queue
import sys
import threading
from typing import IO

from diaggym_bench.output.encoding import make_forgiving

# The import path, the pickled run, and the folder that the run's processes share.
_Request = tuple[list[str], bytes, str]


def _listen(requests: IO[bytes], pending: queue.Queue[_Request]) -> None:
    try:
        while True:
            pending.put(pickle.load(requests))
    finally:
        os._exit(0)  # the parent is gone, so stop even in the middle of a run


def main() -> None:
    # Keep the pipes to ourselves: an agent reads nothing, and its prints go to standard error.
    requests = os.fdopen(os.dup(0), "rb")
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    make_forgiving(sys.stdout, sys.stderr)
    pending: queue.Queue[_Request] = queue.Queue()
    threading.Thread(target=_listen, args=(requests, pending), daemon=True).start()
    gc.set_threshold(50_000)  # imports make many objects and no garbage
    from diaggym.toolkit import silence_compilation
    from diaggym_bench.runs.execute import execute

    silence_compilation()
    while True:
        search_path, spec, folder = pending.get()
        sys.path[:] = search_path
        outcome = execute(pickle.loads(spec), folder)
        sys.stdout.flush()
        pickle.dump(outcome, replies)
        replies.flush()


if __name__ == "__main__":
    main()
