"""How many threads the linear algebra may use.

OpenBLAS's threads spin while they wait for each other. So on a busy machine two of them are several
times slower than one, and a job gets only the cores that are idle as it starts.
"""

import os

THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS")


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def idle_cores() -> int:
    """By the last minute's load; at least one, and one where the system does not say."""
    if not hasattr(os, "getloadavg"):
        return 1
    return max(1, usable_cores() - round(os.getloadavg()[0]))


def user_sets_threads() -> bool:
    return any(name in os.environ for name in THREAD_VARIABLES)
