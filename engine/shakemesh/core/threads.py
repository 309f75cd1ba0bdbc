"""Running kernels on all cores.

Kernels release the GIL and run on a plain thread pool. numba's own parallel layers are left
alone: the default one aborts the process when two threads enter it, and OpenMP breaks on fork.
"""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from typing import TypeVar

T = TypeVar("T")


@cache
def thread_count() -> int:
    """The cores this process may use, or NUMBA_NUM_THREADS."""
    import numba

    return int(numba.config.NUMBA_NUM_THREADS)


def run_all(work: Callable[[T], object], jobs: Sequence[T]) -> None:
    """Call `work` on every job. Nothing is still running on return, even after an error."""
    if len(jobs) <= 1 or thread_count() == 1:
        for job in jobs:
            work(job)
        return
    futures = [_pool(os.getpid()).submit(work, job) for job in jobs]
    try:
        wait(futures, return_when="FIRST_EXCEPTION")
        for future in futures:
            future.result()
    except BaseException:
        wait([future for future in futures if not future.cancel()])
        raise


@cache
def _pool(process_id: int) -> ThreadPoolExecutor:
    """One pool a process: a forked child inherits the parent's pool but not its threads."""
    return ThreadPoolExecutor(thread_count(), thread_name_prefix=f"shakemesh-{process_id}")
