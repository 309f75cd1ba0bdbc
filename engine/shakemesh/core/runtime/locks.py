"""Locks that a forked child never inherits held: a fork waits until no other thread has one.

A child has only the thread that forked, so a lock that another thread held would stay held for
ever. `holding` therefore counts the threads that are inside a lock. A fork keeps new ones out, and
waits for the others to leave.
"""

import concurrent.futures.thread  # noqa: F401  # its fork hook must run after ours
import os
import threading
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_CONDITION = threading.Condition()  # guards the next two
_DEPTHS: Counter[int] = Counter()  # how many locks each thread holds, or is waiting for
_FORKING: set[int] = set()  # the threads that are about to fork
FOREIGN_LOCKS: list[Any] = []  # other libraries', which a fork takes as well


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
