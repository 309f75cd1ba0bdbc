"""Turning a function of Settings into a command: flags, help, warnings, summary and exit code.

`add_command` does that. The function returns a `Summary`, and may `say` how it is getting on.
"""

import inspect
import json
import logging
import re
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, TypeVar

import typer
from typer.core import TyperCommand, TyperGroup

from shakemesh.cli.settings import Settings
from shakemesh.cli.settings_file import flag_of, load_settings
from shakemesh.core.errors import InputError, ShakemeshError, ShakemeshWarning, some_of
from shakemesh.readers.tables.usage import Usage, collecting_usage

T = TypeVar("T")

_COMMANDS: set[str] = set()
_MOST_COLUMNS_LISTED = 12
_MOST_LAYOUTS_LISTED = 10


@dataclass
class Summary:
    """What a run did: lines for people, and facts for programs."""

    lines: list[str] = field(default_factory=list)
    facts: dict[str, Any] = field(default_factory=dict)
    exit_code: int = 0

    def add(self, line: str, **facts: Any) -> None:
        if line:
            self.lines.append(line)
        self.facts |= facts

    def wrote(self, paths: Sequence[Path]) -> None:
        names = [*self.facts.get("outputs", ()), *map(str, paths)]
        self.add(f"Wrote {', '.join(map(str, paths))}" if paths else "", outputs=names)

    def read(self, usage: Usage) -> None:
        """Say which columns were used for what. Files of one layout share a line."""
        if not (usage and self.lines):
            return
        files_of: dict[str, list[str]] = {}
        for file_name, headers in usage.items():
            plain = [text for name, text in headers.items() if text.lower() == name]
            renamed = [f"{name} from {text}" for name, text in headers.items() if text not in plain]
            most = max(len(renamed), _MOST_COLUMNS_LISTED)
            files_of.setdefault(some_of(renamed + plain, most), []).append(file_name)
        lines = [f"Columns of {some_of(files, 2)}: {used}" for used, files in files_of.items()]
        place = len(self.lines)
        if self.lines[-1].startswith("Wrote "):  # that line stays last
            place -= 1
        self.lines[place:place] = lines[:_MOST_LAYOUTS_LISTED]
        self.facts["columns_read"] = usage


def add_command(
    app: typer.Typer,
    name: str,
    run: Callable[[Settings], Summary],
    groups: Mapping[str, str],
    inputs: str | None = None,
    event: str | None = None,
) -> None:
    """Register `run`, with the settings in `groups` as flags.

    `inputs` describes the argument INPUT, and `event` the argument ID, if there is one.
    """

    def invoke(config: Path | None, **given: Any) -> None:
        flags = {key: value for key, value in given.items() if value not in (None, [], False)}
        raise typer.Exit(
            _execute(lambda: load_settings(config, flags, name, _COMMANDS), run, set(panels))
        )

    panels: dict[str, str] = {}
    for panel, keys in groups.items():  # one that leads the help is not repeated in its group
        panels |= {key: panel for key in keys.split() if key not in panels}
    parameters = [_flag(key, panel) for key, panel in panels.items()]
    config = typer.Option("--config", "-c", metavar="FILE", help="TOML settings; flags win.")
    parameters += [_flag("as_json", None), _parameter("config", Path | None, config)]
    if inputs:
        argument = typer.Argument(metavar="INPUT", help=inputs, show_default=False)
        parameters.append(_parameter("input", list[str] | None, argument))
    if event:
        argument = typer.Argument(metavar="ID", help=event, show_default=False)
        parameters.append(_parameter("event", str | None, argument))
    invoke.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    invoke.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    _COMMANDS.add(name)
    app.command(name, cls=PlainCommand, help=inspect.getdoc(run))(invoke)


def say(message: str) -> None:
    """Progress and warnings go to standard error. A file's text cannot steer the terminal."""
    print(_printable(message), file=sys.stderr, flush=True)


def track(items: Iterable[T], description: str, total: float | None = None) -> Iterable[T]:
    """A progress bar on standard error, if that is a terminal."""
    from rich.console import Console
    from rich.progress import track as bar

    console = Console(stderr=True)
    if not console.is_terminal:
        return items
    return bar(items, description, total, console=console, transient=True)


class PlainCommand(TyperCommand):
    def get_params(self, ctx: Any) -> list[Any]:
        return _without_types(super().get_params(ctx))


class PlainGroup(TyperGroup):
    def get_params(self, ctx: Any) -> list[Any]:
        return _without_types(super().get_params(ctx))


def _without_types(parameters: list[Any]) -> list[Any]:
    """Else Typer's help writes <bool> beside a switch, and <list[str]> beside INPUT."""
    for parameter in parameters:
        if getattr(parameter, "is_flag", True):  # an argument has no such attribute
            parameter.display_type_rich = lambda ctx: None
    return parameters


def _flag(name: str, panel: str | None) -> inspect.Parameter:
    setting = Settings.model_fields[name]
    extra: Any = setting.json_schema_extra
    flag = typer.Option(
        flag_of(name),
        *extra["flags"],
        metavar=extra["metavar"] or None,
        help=setting.description,
        rich_help_panel=panel or None,
        show_default=False,
    )
    # Typer only collects the text. `Settings` converts and checks it, as it does a TOML file's.
    kind: Any = bool
    if extra["many"]:
        kind = list[str]
    elif extra["metavar"]:
        kind = str
    return _parameter(name, kind | None, flag)


def _parameter(name: str, kind: Any, declaration: Any) -> inspect.Parameter:
    annotation = Annotated[kind, declaration]
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation
    )


def _execute(
    load: Callable[[], Settings], run: Callable[[Settings], Summary], own_settings: set[str]
) -> int:
    warned: list[str] = []
    settings: Settings | None = None

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        text = _with_setting(str(message), settings, own_settings)
        if text not in warned and len(warned) < 10_000:
            warned.append(text)
            say(f"warning: {text}")

    try:
        with warnings.catch_warnings(), _telling_of_compiling(), collecting_usage() as usage:
            warnings.simplefilter("always", ShakemeshWarning)
            warnings.showwarning = show
            settings = load()
            settings.note_source(load)
            summary = run(settings)
            summary.read(usage)
    except (ShakemeshError, OSError, EOFError, MemoryError) as error:
        say(f"error: {_with_setting(str(error), settings, own_settings) or 'out of memory'}")
        return 2 if isinstance(error, InputError) else 1
    if settings.as_json:
        print(json.dumps(summary.facts | {"warnings": warned}, indent=2, allow_nan=False))
    elif summary.lines:
        print(_printable("\n".join(summary.lines)))
    return summary.exit_code


@contextmanager
def _telling_of_compiling() -> Iterator[None]:
    logger = logging.getLogger("shakemesh.core.runtime.compiling")
    handler = _SayingHandler()
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)


class _SayingHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        if not logging.getLogger().handlers:  # a service has a log of its own
            say(record.getMessage())


def _printable(text: str) -> str:
    """Control characters are escaped. Line ends and the Japanese space stay."""
    return "".join(
        letter if letter.isprintable() or letter in "\n\u3000" else repr(letter)[1:-1]
        for letter in text
    )


# --------------------------------------------------------------------------------------------------
# Readers speak of a table's settings by name. This says where a command's user sets them.


# The words by which a message asks for each setting.
_ASKS_FOR = {
    "columns": r"columns setting|has no column(?! .*, which the settings name)|--column\b",
    "units": r"units setting|--unit\b",
    "crs": r"state (its|the table's) crs",
    "encoding": r"state (its|the file's) encoding",
    "decimal": r"state decimal",
    "sheet": r"state the sheet",
    "day_first": r"state day_first",
}
# How each is written: as a flag, and in TOML.
_EXAMPLES = {
    "columns": ("NAME=HEADER", '{NAME = "HEADER"}'),
    "units": ("NAME=UNIT", '{NAME = "UNIT"}'),
    "crs": ("EPSG:CODE", '"EPSG:CODE"'),
    "encoding": ("NAME", '"NAME"'),
    "decimal": ("MARK", '"MARK"'),
    "sheet": ("NAME", '"NAME"'),
    "day_first": ("true|false", ""),
}
_SIDE_TABLES = [
    name.removesuffix("_table") for name in Settings.model_fields if name.endswith("_table")
]


def _with_setting(message: str, settings: Settings | None, own_settings: set[str]) -> str:
    """Flags such as --unit are the input's. Each other table has a section of the settings file."""
    asked = next((key for key, words in _ASKS_FOR.items() if re.search(words, message)), None)
    if not (asked and settings):
        return message
    as_flag, as_toml = _EXAMPLES[asked]
    if _is_about(message, settings.input):
        name = "input_crs" if asked == "crs" else asked
        if name in own_settings and flag_of(name) not in message:
            return f"{message}. The option is {flag_of(name)} {as_flag}"
        return message
    for table in _SIDE_TABLES:
        if as_toml and _is_about(message, getattr(settings, table)):
            where = f"under [{table}_table] in a settings file, given with -c"
            return f"{message}. For this file, that is {asked} = {as_toml} {where}"
    return message


def _is_about(message: str, given: object) -> bool:
    """A message begins with its file's name, or has it as a word."""
    if not given:
        return False
    paths = given if isinstance(given, list) else [given]
    names = (re.escape(Path(str(path)).name) for path in paths)
    return any(name and re.search(rf"(?<!\S){name}(?![\w.-])", message) for name in names)
