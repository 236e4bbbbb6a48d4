"""The main program of a worker process: pickled tasks come in, pickled outcomes go out."""

import gc
import os
import pickle
import queue
import sys
import threading
from typing import IO, Any

from diaggym_bench.output.encoding import make_forgiving


def _listen(requests: IO[bytes], tasks: "queue.Queue[Any]") -> None:
    try:
        while True:
            tasks.put(pickle.load(requests))
    finally:
        os._exit(0)  # the parent is gone, so stop even in the middle of a run


def main() -> None:
    # Keep the pipes to ourselves: an agent reads nothing, and its prints go to standard error.
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    make_forgiving(sys.stdout, sys.stderr)
    tasks: queue.Queue[Any] = queue.Queue()
    threading.Thread(target=_listen, args=(requests, tasks), daemon=True).start()
    gc.set_threshold(50_000)  # imports make many objects and no garbage
    from diaggym_bench.runs.training import perform

    while True:
        search_path, task, ledger = tasks.get()
        sys.path[:] = search_path
        outcome = perform(pickle.loads(task), ledger)
        sys.stdout.flush()
        pickle.dump(outcome, replies)
        replies.flush()


if __name__ == "__main__":
    main()
