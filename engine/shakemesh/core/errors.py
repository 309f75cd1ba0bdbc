"""The package's errors and its warning."""

import importlib
import warnings
from collections.abc import Iterable
from types import ModuleType


class ShakemeshError(Exception):
    """Base of every error that shakemesh raises on purpose."""


class InputError(ShakemeshError, ValueError):
    """A file, table or setting cannot be used. The message names the cause."""


class MissingExtraError(ShakemeshError, ImportError):
    """An optional library is needed. The message gives the install command."""


class ShakemeshWarning(UserWarning):
    """The work went on, but the user should know something about its input or result."""


def warn(message: str) -> None:
    warnings.warn(message, ShakemeshWarning, stacklevel=3)


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional library, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{purpose} needs {module.partition('.')[0]}, which is in the '{extra}' extra. "
            f'In the shakemesh checkout, run: pip install ".[{extra}]"'
        ) from error


def some_of(items: Iterable[object], most: int = 5, separator: str = ", ") -> str:
    """List the first few items for a message, and count the rest."""
    texts = [str(item) for item in items]
    rest = f" and {len(texts) - most} more" if len(texts) > most else ""
    return separator.join(texts[:most]) + rest
