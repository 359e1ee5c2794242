"""Independent fits on all cores."""

import multiprocessing
import os
import signal
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

from joblib import Parallel, cpu_count, delayed, parallel_config
from threadpoolctl import threadpool_limits

Item = TypeVar("Item")
Result = TypeVar("Result")

_WORTH_PROCESSES_SECONDS = 8.0  # a worker takes a few seconds to start
_MOST_WORKERS = 8


def parallel_map(function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """Results in order. If the first item shows that it pays, the rest go to `PUOMM_JOBS` or all cores' processes.

    BLAS is held to one thread: that is faster for narrow matrices, and results do not depend on the number of cores.
    """
    asked, waiting = os.environ.get("PUOMM_JOBS", ""), list(items)
    workers = int(asked) if asked.isdigit() and int(asked) else min(cpu_count(), _MOST_WORKERS)
    alone = workers == 1 or multiprocessing.parent_process() is not None  # someone else's worker
    with threadpool_limits(1):
        while waiting:
            started = time.perf_counter()
            result = function(waiting.pop(0))
            seconds = time.perf_counter() - started
            yield result
            if not alone and len(waiting) > 1 and seconds * len(waiting) > _WORTH_PROCESSES_SECONDS:
                break
    if waiting:
        with parallel_config("loky", inner_max_num_threads=1, initializer=_end_with, initargs=(os.getpid(),)):
            yield from Parallel(workers, return_as="generator", max_nbytes=None)(map(delayed(function), waiting))


def _end_with(parent: int) -> None:
    """A worker would outlive a parent that is killed. Ctrl-C is the parent's to handle."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
