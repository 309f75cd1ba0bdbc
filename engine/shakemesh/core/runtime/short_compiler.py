"""numba's compiler, without the work that kernels do not need. It changes only the time to compile.

numba optimises every function on its own and makes machine code of it, and then does both again
in each caller. Helpers are only ever inlined, so here that is done once, for the whole kernel. A
helper is compiled once for all constants, and a named tuple of arrays is passed as one argument.

All of this overrides private methods of numba, and so applies only to the releases of it that are
known. Any other compiles in its own way, more slowly.
"""

from typing import Any

import numba
from numba.core import types
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.datamodel import default_manager, models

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
