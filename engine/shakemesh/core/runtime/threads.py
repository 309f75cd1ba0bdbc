"""The threads that run kernels on all cores, and locks that are safe across a fork.

Kernels release the GIL and run on a plain thread pool. numba's own parallel layers are left
alone: the default one aborts the process when two threads enter it, and OpenMP breaks on fork.

A forked child has only the thread that forked, so a lock that another thread held would stay held
for ever. `holding` therefore counts the threads that are inside a lock. A fork keeps new ones out,
and waits for the others to leave.
"""

import concurrent.futures.thread  # noqa: F401  # its fork hook must run after ours
import os
import threading
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

_CONDITION = threading.Condition()  # guards the next two
_DEPTHS: Counter[int] = Counter()  # how many locks each thread holds, or is waiting for
_FORKING: set[int] = set()  # the threads that are about to fork
FOREIGN_LOCKS: list[Any] = []  # other libraries', which a fork takes as well

T = TypeVar("T")
U = TypeVar("U")

_SMALL_MATRIX = 1500  # rows; only a larger one is worth BLAS's threads
_CALLER = threading.local()  # whether this thread works alone
_BLAS_LOCK = threading.RLock()
# The limit on BLAS, once for each thread that needs it. It holds for the whole process, so the
# first thread sets it and the last lifts it.
_BLAS_USERS: list[Any] = []


@cache
def thread_count() -> int:
    """The cores this process may use, or NUMBA_NUM_THREADS."""
    import numba

    return int(numba.config.NUMBA_NUM_THREADS)


def threads_at_hand() -> int:
    """How many threads `run_all` would use, if this thread called it."""
    return 1 if getattr(_CALLER, "works_alone", False) else thread_count()


@contextmanager
def on_this_thread() -> Iterator[None]:
    """Inside, `run_all` uses only this thread, and leaves the pool to more urgent work."""
    before = getattr(_CALLER, "works_alone", False)
    _CALLER.works_alone = True
    try:
        yield
    finally:
        _CALLER.works_alone = before


def run_all(
    work: Callable[[T], object], jobs: Sequence[T], meanwhile: Callable[[], None] | None = None
) -> None:
    """Call `work` on every job. Nothing is still running on return, even after an error.

    The caller's thread takes jobs too, so it never waits for another caller's; or it does
    `meanwhile`, if there are threads to do the jobs.
    """
    if len(jobs) <= 1 or threads_at_hand() == 1:
        for job in jobs:
            work(job)
        return
    waiting = deque(jobs)

    def take_jobs() -> None:
        try:
            while True:
                try:
                    job = waiting.popleft()
                except IndexError:
                    return
                work(job)
        finally:
            waiting.clear()  # after an error, the other threads begin no more jobs

    pool_threads = min(thread_count(), len(jobs))
    if meanwhile is None:
        pool_threads -= 1  # the caller's thread is one of those that take jobs
    futures = [_pool(os.getpid()).submit(take_jobs) for _ in range(pool_threads)]
    try:
        with on_this_thread():
            if meanwhile is None:
                take_jobs()
            else:
                meanwhile()
        for future in futures:
            # If the caller took jobs, none is left for a thread that has not begun.
            is_cancelled = meanwhile is None and future.cancel()
            if not is_cancelled:
                future.result()
    except BaseException:
        waiting.clear()
        running = [future for future in futures if not future.cancel()]
        wait(running)
        raise


def in_parallel(work: Callable[[T], U], jobs: Iterable[T]) -> Iterator[U]:
    """Results in order. Jobs are drawn only a few ahead, so memory does not grow with them."""
    running: deque[Future[U]] = deque()
    for job in jobs:
        running.append(_pool(os.getpid()).submit(work, job))
        if len(running) > 2 * thread_count():
            yield running.popleft().result()
    yield from (future.result() for future in running)


@contextmanager
def linear_algebra(size: int) -> Iterator[None]:
    """Keeps BLAS to one thread for matrices this small: its spinning threads triple the time."""
    if size > _SMALL_MATRIX:
        yield
        return
    with holding(threading.RLock()):  # only a fork waits for this
        with _BLAS_LOCK:
            limit = _BLAS_USERS[0] if _BLAS_USERS else _blas().limit(limits=1, user_api="blas")
            _BLAS_USERS.append(limit)
        try:
            yield
        finally:
            with _BLAS_LOCK:
                _BLAS_USERS.pop()
                if not _BLAS_USERS:
                    limit.restore_original_limits()


@cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401  # it has a BLAS of its own, which must be loaded to be found
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@cache
def _pool(process_id: int) -> ThreadPoolExecutor:
    """One pool a process: a forked child inherits the parent's pool but not its threads."""
    return ThreadPoolExecutor(thread_count(), thread_name_prefix=f"shakemesh-{process_id}")


@contextmanager
def holding(lock: "threading.RLock") -> Iterator[None]:
    """Not for the pool's threads: one would wait for the fork, which waits for its caller."""
    thread = threading.get_ident()
    with _CONDITION:
        _CONDITION.wait_for(lambda: thread in _DEPTHS or not _FORKING)
        _DEPTHS[thread] += 1
    try:
        with lock:
            yield
    finally:
        with _CONDITION:
            _DEPTHS[thread] -= 1
            if not _DEPTHS[thread]:
                del _DEPTHS[thread]
                _CONDITION.notify_all()


def _before_fork() -> None:
    _CONDITION.acquire()
    _FORKING.add(threading.get_ident())
    _CONDITION.wait_for(lambda: _DEPTHS.keys() <= _FORKING)
    for lock in FOREIGN_LOCKS:
        lock.acquire()


def _after_fork(threads_gone: set[int]) -> None:
    for lock in FOREIGN_LOCKS:
        lock.release()
    _FORKING.difference_update({threading.get_ident(), *threads_gone})
    _CONDITION.notify_all()
    _CONDITION.release()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_before_fork,
        after_in_parent=lambda: _after_fork(set()),
        after_in_child=lambda: _after_fork(_FORKING),
    )
