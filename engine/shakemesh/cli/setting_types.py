"""The types of value that settings take, and `option`, which declares a setting."""

from pathlib import Path
from typing import Annotated, Any

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationInfo,
)

from shakemesh.impact.curves.names import PUBLISHED_CURVES
from shakemesh.readers.files.opening import is_url

# The words that each of these settings takes in place of a file.
_WORDS = {
    "mask": ("land",),
    "vs30": ("stations", "none"),
    "earthquake": ("auto",),
    "curves": PUBLISHED_CURVES,
}


class Strict(BaseModel):
    # The build is deferred since most subclasses are only bases, and every start would pay for it.
    model_config = ConfigDict(
        extra="forbid", frozen=True, coerce_numbers_to_str=True, defer_build=True
    )


def option(default: Any, metavar: str, text: str, *flags: str, many: bool = False) -> Any:
    """A setting's default, and how it shows in --help. With no metavar it is a switch."""
    extra: dict[str, Any] = {"metavar": metavar, "flags": list(flags), "many": many}
    return Field(default, description=text, json_schema_extra=extra)


def _beside_settings_file(path: Path, info: ValidationInfo) -> Path:
    folders: dict[str | None, Path] = info.context or {}
    return folders.get(info.field_name, Path()) / path.expanduser()


def _word_or_path(text: str, info: ValidationInfo) -> str:
    if text in _WORDS[str(info.field_name)]:
        return text
    path = _beside_settings_file(Path(text), info).absolute()
    is_remote = is_url(text) or (text == "usgs" and not path.is_file())
    return text if is_remote and info.field_name == "vs30" else str(path)


def _as_list(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


def comma_separated(value: Any) -> Any:
    parts = (item.split(",") if isinstance(item, str) else [item] for item in _as_list(value))
    return [text.strip() if isinstance(text, str) else text for part in parts for text in part]


def _pairs(value: Any) -> Any:
    if isinstance(value, dict):
        return value
    if not all(isinstance(pair, str) and "=" in pair for pair in _as_list(value)):
        raise ValueError("write it as NAME=VALUE")
    return dict(pair.split("=", 1) for pair in _as_list(value))


def _four_edges(value: Any) -> Any:
    edges = comma_separated(value)
    if len(edges) != 4:
        raise ValueError("give four numbers: west,south,east,north")
    return edges


def count_or_all(value: Any) -> Any:
    if value != "all" and not (str(value).isdecimal() and int(value) >= 1):
        raise ValueError("give a whole number from 1 up, or all")
    return None if value == "all" else value


def two_ends(value: Any) -> Any:
    ends = comma_separated(value)
    if len(ends) != 2:
        raise ValueError("give two numbers: low,high")
    return ends


def triples(value: Any) -> Any:
    peaks = [comma_separated(peak) for peak in (value if isinstance(value, list) else [value])]
    if any(len(peak) != 3 for peak in peaks):
        raise ValueError("give three numbers for each peak: frequency,damping,alpha")
    return peaks


File = Annotated[Path, AfterValidator(_beside_settings_file)]
FileOrWord = Annotated[str, AfterValidator(_word_or_path)]
Files = Annotated[list[File], BeforeValidator(_as_list)]
FilesOrWords = Annotated[list[FileOrWord], BeforeValidator(_as_list)]
Names = Annotated[list[str], BeforeValidator(comma_separated)]
Pairs = Annotated[dict[str, str], BeforeValidator(_pairs)]
Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]
Box = Annotated[tuple[float, float, float, float], BeforeValidator(_four_edges)]

Count = Annotated[int, Field(ge=1)]
