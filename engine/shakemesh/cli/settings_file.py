"""Merging a TOML file and flags into settings. Flags win."""

import tomllib
from collections.abc import Collection
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from shakemesh.cli.settings import Settings
from shakemesh.core.errors import InputError
from shakemesh.core.keywords import did_you_mean
from shakemesh.readers.files.opening import InputFile
from shakemesh.readers.tables.decoding import decode

_ALIASES = {
    "json": "as_json",
    "from": "centres",
    "inputs": "input",
    "outputs": "output",
    "column": "columns",
    "unit": "units",
}
_SECRET = ("notify", "webhook")  # an error does not quote their values


def flag_of(name: str) -> str:
    singular = {"as_json": "json", "columns": "column", "units": "unit", "centres": "from"}
    return "--" + singular.get(name, name).replace("_", "-")


def load_settings(
    path: Path | None, flags: dict[str, Any], command: str, commands: Collection[str]
) -> Settings:
    stored = _read(path, command, commands) if path else {}
    # A path that comes from the file is relative to the file's folder.
    folders = {name: path.parent for name in stored if path and name not in flags}
    try:
        settings = Settings.model_validate(stored | flags, context=folders)
        # One --unit must not cancel the other units that the file states.
        both: list[str] = [
            name for name in ("columns", "units") if name in stored and name in flags
        ]
        from_file = Settings.model_validate({name: stored[name] for name in both})
        merged: dict[str, Any] = {
            name: getattr(from_file, name) | getattr(settings, name) for name in both
        }
        return settings.model_copy(update=merged)
    except ValidationError as error:
        raise InputError(_first_problem(error, path, flags)) from None


def _first_problem(error: ValidationError, path: Path | None, flags: Collection[str]) -> str:
    problem = error.errors()[0]
    name = str(problem["loc"][0])
    key = ".".join(map(str, problem["loc"]))  # such as notify.0.level
    if problem["type"] == "extra_forbidden":
        return f"{path}: {key} is not a setting{did_you_mean(key, Settings.model_fields)}"
    where = flag_of(name) if name in flags else f"{path}: {name}"
    cause = problem["msg"].removeprefix("Value error, ")
    cause = cause[0].lower() + cause[1:]
    if name in _SECRET:
        return f"{where.removesuffix(name)}{key}: {cause}"
    return f"{where} {problem['input']!r}: {cause}"


def _read(path: Path, command: str, commands: Collection[str]) -> dict[str, Any]:
    try:
        document = tomllib.loads(decode(InputFile.read(path)))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}") from None
    # A section named after a command holds for that command alone.
    sections = {
        name: document.pop(name) for name in commands if isinstance(document.get(name), dict)
    }
    entries = [*document.items(), *sections.get(command, {}).items()]
    return {_ALIASES.get(key, key.replace("-", "_")): value for key, value in entries}
