"""Timing on one thread, in CPU seconds, which other work on the machine disturbs least."""

import resource
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

from threadpoolctl import threadpool_limits


def timed(job, repeats=1):
    """The least CPU time of `job()` over the repeats, and its result."""
    best = float("inf")
    with threadpool_limits(1):
        for _ in range(repeats):
            start = time.process_time()
            result = job()
            best = min(best, time.process_time() - start)
    return best, result


def peak_memory_gb():
    """This process's peak resident memory. Linux's ru_maxrss would include the parent's at the fork."""
    try:
        with open("/proc/self/status") as status:
            return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) / 2**20
    except OSError:
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**30


def _measured(job, arguments):
    return job(*arguments), peak_memory_gb()


def isolated(job, *arguments):
    """The result of a module-level `job(*arguments)` in a fresh process, and that process's peak memory in GB."""
    with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as pool:
        return pool.submit(_measured, job, arguments).result()
