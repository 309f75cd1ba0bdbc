"""Compiling and caching kernels.

A `@kernel` is a function that Python calls, and a `@helper` is one that only compiled code calls.
Neither may allocate an array, so the caller passes in all working memory. A kernel is compiled at
its first call with each set of argument types, and is kept on disk. Its name there holds a digest
of all the source that it could use, so that an edit to any of that compiles it again.
"""

import gc
import hashlib
import logging
import re
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event

from shakemesh.core.runtime.short_compiler import (
    OF_HELPERS,
    OF_KERNELS,
    for_all_constants,
    is_shortened,
)
from shakemesh.core.runtime.threads import FOREIGN_LOCKS
from shakemesh.core.version import __version__

F = TypeVar("F", bound=Callable[..., Any])

# Kernels allocate nothing, so they do without numba's reference counts, whose atomic updates
# would make the threads fight over every shared array.
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_KERNEL_OPTIONS = _OPTIONS | {"pipeline_class": OF_KERNELS}
_HELPER_OPTIONS = _OPTIONS | {
    "pipeline_class": OF_HELPERS,
    "no_cpython_wrapper": True,
    "forceinline": True,
}
_LONGEST_SAVE_S = 10  # the wait for another process that is saving; then the kernel is not kept
# An import of ours: its module, and the names that it takes.
_IMPORT = re.compile(r"^from (shakemesh[\w.]+) import (\([^)]*|.*)", re.MULTILINE)

# numba tests every signed index for wrap-around; an unsigned one it takes as it is.
unsigned = np.uint64


def kernel(function: F) -> F:
    """Compile a function that Python calls, cached on disk wherever that is possible."""
    # numba watches only the kernel's own file, and would keep code built from older helpers.
    function.__qualname__ += f"_{code_digest(function.__module__)}"
    compiled = numba.njit(**_KERNEL_OPTIONS)(function)
    with suppress(RuntimeError):  # neither the install nor the user's cache folder is writable
        compiled = numba.njit(cache=True, **_KERNEL_OPTIONS)(function)
        with suppress(ImportError, AttributeError, TypeError):  # numba's private names changed
            compiled._cache = _quicker_cache()(function)
    return cast(F, compiled)


def helper(function: F) -> F:
    """Compile a function that only kernels call."""
    return cast(F, for_all_constants(numba.njit(**_HELPER_OPTIONS)(function)))


@cache
def _quicker_cache() -> Any:
    from numba.core.caching import FunctionCache
    from numba.core.compiler_lock import global_compiler_lock
    from numba.core.runtime import rtsys

    class Cache(FunctionCache):  # type: ignore[misc]
        """numba's own imports its whole compiler, and SciPy, before it loads cached code."""

        def load_overload(self, sig: Any, target_context: Any) -> Any:
            with suppress(Exception):
                rtsys.initialize(target_context)
                return self._load_overload(sig, target_context)
            with suppress(Exception):
                return super().load_overload(sig, target_context)
            with suppress(OSError):  # a file is empty or cut, as after a power failure
                self.flush()
            return None

        def save_overload(self, sig: Any, data: Any) -> None:
            with suppress(Exception):  # a full disk, or a damaged file that cannot be replaced
                from filelock import FileLock

                # Two processes could give two forms of one kernel the same file's name.
                with FileLock(Path(self.cache_path, "kernels.lock"), _LONGEST_SAVE_S):
                    super().save_overload(sig, data)

    FOREIGN_LOCKS.append(global_compiler_lock)
    return Cache


@cache
def code_digest(module: str) -> str:
    """Of the version, the module, and every module of ours that it imports, however indirectly."""
    texts = {}
    waiting = [module]
    while waiting:
        name = waiting.pop()
        path = Path(__file__).parents[2].joinpath(*name.split(".")[1:]).with_suffix(".py")
        if name not in texts and path.is_file():
            texts[name] = path.read_text("utf-8")
            for origin, names in _IMPORT.findall(texts[name]):
                waiting.append(origin)
                # Each name may itself be a module.
                waiting += [f"{origin}.{word}" for word in re.findall(r"\w+", names)]
    return hashlib.sha256(repr((__version__, sorted(texts.items()))).encode()).hexdigest()[:12]


class _Announcer(event.Listener):  # type: ignore[misc]
    """Says once why nothing seems to happen."""

    has_spoken = False

    def on_start(self, compiling: Any) -> None:
        if _is_ours(compiling) and not self.has_spoken:
            self.has_spoken = True
            logging.getLogger(__name__).info(
                "Compiling kernels for this machine. It takes up to a minute, and they are kept. "
                "`shakemesh compile` does all of them ahead."
            )

    def on_end(self, compiling: Any) -> None:
        pass


class _CollectorPause(event.Listener):  # type: ignore[misc]
    """Python's garbage collector would take a tenth of the time. One thread compiles at a time."""

    paused_for: Any = None

    def on_start(self, compiling: Any) -> None:
        if _is_ours(compiling) and is_shortened() and gc.isenabled():
            self.paused_for = compiling.data["dispatcher"]
            gc.disable()

    def on_end(self, compiling: Any) -> None:
        if compiling.data["dispatcher"] is self.paused_for:
            self.paused_for = None
            gc.enable()


def _is_ours(compiling: Any) -> bool:
    module = compiling.data["dispatcher"].py_func.__module__ or ""
    return bool(module.startswith("shakemesh."))


event.register("numba:compile", _Announcer())
event.register("numba:compile", _CollectorPause())
