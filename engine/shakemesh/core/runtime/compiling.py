"""Compiling and caching kernels, with a shortened form of numba's compiler.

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
from numba.core import event, types
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.datamodel import default_manager, models

from shakemesh.core.runtime.threads import FOREIGN_LOCKS
from shakemesh.core.version import __version__

# --------------------------------------------------------------------------------------------------
# numba's compiler, without the work that kernels do not need. It changes only the time to compile.
#
# numba optimises every function on its own and makes machine code of it, and then does both again
# in each caller. Helpers are only ever inlined, so here that is done once, for the whole kernel. A
# helper is compiled once for all constants, and a named tuple of arrays is passed as one argument.
#
# All of this overrides private methods of numba, and so applies only to the releases of it that are
# known. Any other compiles in its own way, more slowly.


_KNOWN_RELEASES = (0, 61), (0, 68)  # of numba: the first and the last


class _KernelCode(JITCodeLibrary):  # type: ignore[misc]
    """Is optimised once, as a whole, and not function by function."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        """numba's first round only drops reference counts, and kernels have none."""
        made = self._codegen._module_pass_manager()
        if isinstance(made, tuple):
            passes, builder = made
            passes.run(self._final_module, builder)
        else:  # before LLVM's new pass manager
            made.run(self._final_module)


class _HelperCode(_KernelCode):
    """Stays as LLVM's instructions, until a kernel takes them in."""

    @property
    def codegen(self) -> Any:
        return _WithoutMachineCode(self._codegen)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _WithoutMachineCode:
    """Stands in for numba's code generator."""

    def __init__(self, codegen: Any) -> None:
        self._codegen = codegen

    def __getattr__(self, name: str) -> Any:
        return getattr(self._codegen, name)

    def set_env(self, name: str, environment: Any) -> None:
        """numba would store this in the helper's machine code."""


class _BundleModel(models.TupleModel):  # type: ignore[misc]
    """Passes a tuple whole. numba would take it apart, into five or more arguments an array."""

    def get_argument_type(self) -> Any:
        return self.get_value_type()

    def as_argument(self, builder: Any, value: Any) -> Any:
        return value

    def from_argument(self, builder: Any, value: Any) -> Any:
        return value


def _model_of_named_tuple(manager: Any, kind: Any) -> Any:
    is_ours = kind.instance_class.__module__.startswith("shakemesh.")
    if is_ours and is_shortened():
        return _BundleModel(manager, kind)
    return models.TupleModel(manager, kind)


def for_all_constants(dispatcher: Any) -> Any:
    """numba would compile it anew for each whole number that a caller writes out."""
    template_of = getattr(dispatcher, "get_call_template", None)
    if is_shortened() and template_of:

        def template_for_any_value(kinds: Any, named: Any) -> Any:
            return template_of(tuple(map(types.unliteral, kinds)), named)

        dispatcher.get_call_template = template_for_any_value
    return dispatcher


def is_shortened() -> bool:
    """Whether this release of numba is one to which the short cuts apply."""
    first, last = _KNOWN_RELEASES
    return bool(first <= numba.version_info.short <= last)


def _pipeline(code: Any) -> Any:
    class Pipeline(Compiler):  # type: ignore[misc]
        def define_pipelines(self) -> Any:
            state = self.state
            state.library = code(state.targetctx.codegen(), state.func_id.func_qualname)
            state.library.enable_object_caching()
            return super().define_pipelines()

    return Pipeline if is_shortened() else Compiler


OF_KERNELS = _pipeline(_KernelCode)
OF_HELPERS = _pipeline(_HelperCode)
if is_shortened():
    default_manager.register(types.NamedTuple, _model_of_named_tuple)


# --------------------------------------------------------------------------------------------------
# How kernels are compiled and cached.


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


def helper(function: F) -> F:
    """Compile a function that only kernels call."""
    return cast(F, for_all_constants(numba.njit(**_HELPER_OPTIONS)(function)))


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
