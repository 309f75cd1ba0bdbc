"""Public names that load on first use.

A package declares each of its public names once, as `from module import name as name`. Those under
`if TYPE_CHECKING:` are not run at import. Editors, mypy and the import check read them as they
stand, and `load_lazily` reads the same lines to find a name when it is first asked for.
"""

import importlib
import sys
from collections.abc import Callable
from functools import cache


def load_lazily(
    package: str, subpackages: tuple[str, ...] = ()
) -> tuple[Callable[[str], object], Callable[[], list[str]]]:
    """A package's `__getattr__`, which also gives its `__all__`, and its `__dir__`.

    `subpackages` can be reached as attributes too, with no import of their own.
    """

    def public_names() -> list[str]:
        return sorted(_module_of_each_name(package))

    def load(name: str) -> object:
        if name == "__all__":
            return public_names()
        if name in subpackages:
            return importlib.import_module(f"{package}.{name}")
        module = _module_of_each_name(package).get(name)
        if module is None:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return getattr(importlib.import_module(module), name)

    return load, public_names


@cache
def _module_of_each_name(package: str) -> dict[str, str]:
    # Imported only now, so that `import shakemesh` does not wait for them.
    import ast
    from pathlib import Path

    source = Path(str(sys.modules[package].__file__)).read_bytes()
    return {
        alias.name: statement.module
        for statement in ast.walk(ast.parse(source))
        if isinstance(statement, ast.ImportFrom) and statement.module is not None
        for alias in statement.names
        if alias.asname == alias.name
    }
