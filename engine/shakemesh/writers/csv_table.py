"""CSV of points: their own columns, then the measures."""

import re
from pathlib import Path

import pandas as pd
import xarray as xr

from shakemesh.core.maps import layers_of, own_columns_of
from shakemesh.writers.atomic import replacing
from shakemesh.writers.style import Style

_FORMULA = re.compile(r"\s*[=+\-@＝＋－＠]|[\t\r]")
_NUMBER = re.compile(r"\s*[+-]?([\d.,]+([eE][+-]?\d+)?)?\s*")


def as_cell(text: str) -> str:
    """Text that a spreadsheet would run as a formula gets an apostrophe in front."""
    return f"'{text}" if _FORMULA.match(text) and not _NUMBER.fullmatch(text) else text


def write(result: xr.Dataset, path: Path, style: Style) -> None:
    layers = layers_of(result)
    computed = {layer.column.name: layer.values.values for layer in layers}
    computed |= {f"{x.column.name}_sigma": x.sigma.values for x in layers if x.sigma is not None}
    computed["nearest_km"] = result["nearest_km"].values
    table = pd.DataFrame(computed)
    if estimates := [
        f"{x.column.name} from {x.estimated_from}" for x in layers if x.estimated_from
    ]:
        table["estimated"] = "; ".join(estimates)
    taken = set(table.columns)
    for place, column in enumerate(own_columns_of(result)):
        header = str(column.attrs["long_name"])
        header = f"{header}_input" if header in taken else as_cell(header)
        table.insert(place, header, list(map(as_cell, column.values)), allow_duplicates=True)
    table.to_csv(path, index=False, float_format="%.7g", lineterminator="\n")


def write_frame(frame: pd.DataFrame, path: Path) -> None:
    """Any other table, atomically."""
    texts = frame.select_dtypes(exclude=["number", "bool", "datetime", "datetimetz"])
    escaped = frame.assign(
        **{name: texts[name].map(as_cell, na_action="ignore") for name in texts.columns}
    )
    with replacing(path) as draft:
        escaped.to_csv(draft, index=False, float_format="%.9g", lineterminator="\n")
