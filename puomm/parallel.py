"""Independent fits on all cores."""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from joblib import cpu_count
from threadpoolctl import threadpool_limits

Item = TypeVar("Item")
Result = TypeVar("Result")

# Beyond this, threads mostly wait for the interpreter while each holds a copy of the training rows.
_MOST_THREADS = 8


def parallel_map(
    function: Callable[[Item], Result], items: Iterable[Item], advance: Callable[[], None] | None = None
) -> list[Result]:
    """Map in order over threads, as many as `PUOMM_THREADS` or the cores allow.

    BLAS is held to one thread: that is faster for narrow matrices, and results do not depend on the number of cores.
    """
    asked = os.environ.get("PUOMM_THREADS", "")
    threads = int(asked) if asked.isdigit() and int(asked) else min(cpu_count(), _MOST_THREADS)
    results = []
    with threadpool_limits(1), ThreadPoolExecutor(threads) as pool:
        for result in pool.map(function, items):
            results.append(result)
            if advance:
                advance()
    return results
