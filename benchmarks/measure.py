"""Time and peak memory of a function, each measured in a process of its own."""

import multiprocessing
import re
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple


class Measured(NamedTuple):
    result: Any
    seconds: float
    peak_mb: float


def timed(function: Callable[..., Any], *arguments: Any) -> Measured:
    started = time.perf_counter()
    result = function(*arguments)
    seconds = time.perf_counter() - started
    # Not getrusage, whose peak is inherited from the parent.
    peak_kb = re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]
    return Measured(result, seconds, int(peak_kb) / 1024)


def isolated(function: Callable[..., Any], *arguments: Any) -> Measured:
    """Imports are done before the clock starts, and count towards the memory."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(timed, function, *arguments).result()
