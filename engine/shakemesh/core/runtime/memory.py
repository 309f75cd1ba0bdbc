"""Refusing a job that cannot fit, before the system kills the process for it."""

from pathlib import Path

import psutil

from shakemesh.core.errors import InputError

_ALWAYS_FITS_BYTES = 64 << 20  # a smaller job is not worth the look at the system
# A container's limit is invisible to psutil. These are cgroup v2 and v1.
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def require_memory(needed_bytes: int, job: str, advice: str) -> None:
    if needed_bytes <= _ALWAYS_FITS_BYTES:
        return
    free_bytes = _available_bytes()
    if needed_bytes > free_bytes:
        raise InputError(
            f"{job} is too large for memory: it needs {needed_bytes / 2**30:,.1f} GiB "
            f"and {free_bytes / 2**30:,.1f} GiB are free. {advice}"
        )


def _available_bytes() -> int:
    available = psutil.virtual_memory().available
    for path in _CONTAINER_LIMITS:
        try:
            limit = int(Path(path).read_text(encoding="ascii"))
        except (OSError, ValueError):  # absent, or "max"
            continue
        available = min(available, limit - psutil.Process().memory_info().rss)
    return available
