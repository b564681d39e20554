"""Times rivals in turn within one run, so that a busy machine slows them alike."""

import time
import tracemalloc
from collections.abc import Callable

import numpy as np
from threadpoolctl import threadpool_limits


def seconds(*jobs: Callable[[], object], rounds: int = 5) -> list[float]:
    """The median time of each job on one thread, after one call to warm it up."""
    times = np.empty((rounds + 1, len(jobs)))
    with threadpool_limits(1):
        for turn, column in np.ndindex(times.shape):
            start = time.perf_counter()
            jobs[column]()
            times[turn, column] = time.perf_counter() - start
    return list(np.median(times[1:], axis=0))


def peak_megabytes(job: Callable[[], object]) -> float:
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6
