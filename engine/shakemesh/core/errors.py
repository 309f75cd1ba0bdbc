"""The package's errors and its warning."""

import importlib
import sys
import warnings
from collections.abc import Iterable
from types import ModuleType


class ShakemeshError(Exception):
    """Base of every error that shakemesh raises on purpose.

    Examples
    --------
    >>> issubclass(sm.InputError, sm.ShakemeshError)
    True
    """


class InputError(ShakemeshError, ValueError):
    """A file, table or setting cannot be used. The message names the cause.

    Examples
    --------
    >>> sm.mesh_code(0, 0, "jis-1km")
    Traceback (most recent call last):
    shakemesh.core.errors.InputError: Japanese mesh codes exist only within ...
    """


class NoAcceleration(InputError):
    """A record holds no acceleration. It is skipped, and is no loss to the map.

    Agencies' downloads have files of velocity, displacement and spectra beside the accelerograms.
    """


class MissingExtraError(ShakemeshError, ImportError):
    """An optional library is needed. The message gives the install command.

    Examples
    --------
    >>> issubclass(sm.MissingExtraError, ImportError)
    True
    """


class ShakemeshWarning(UserWarning):
    """The work went on, but the user should know something about its input or result.

    Examples
    --------
    >>> with warnings.catch_warnings(action="error", category=sm.ShakemeshWarning):
    ...     sm.interpolate(observations, mesh, exclude=["typo"])
    Traceback (most recent call last):
    shakemesh.core.errors.ShakemeshWarning: include or exclude names stations that ...
    """


def warn(message: str) -> None:
    """Give a `ShakemeshWarning` that points at the user's own line, outside this package."""
    frame = sys._getframe()
    level = 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("shakemesh."):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, ShakemeshWarning, stacklevel=level)


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional library, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{purpose} needs {module.partition('.')[0]}, which is in the '{extra}' extra. "
            f'In the shakemesh checkout, run: pip install ".[{extra}]"'
        ) from error


def some_of(
    items: Iterable[object], most: int = 5, separator: str = ", ", total: int | None = None
) -> str:
    """List the first few items for a message, and count the rest: of them, or of `total`."""
    listed = list(items)
    if total is None:
        total = len(listed)
    rest = f" and {total - most} more" if total > most else ""
    return separator.join(map(str, listed[:most])) + rest
