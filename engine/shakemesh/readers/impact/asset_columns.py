"""The columns of a table of assets, and the doubts about those that multiply a result."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from shakemesh.core.arrays import Floats
from shakemesh.core.errors import InputError, some_of, warn
from shakemesh.readers.impact import shakecast
from shakemesh.readers.impact.rows import (
    FACTOR,
    MATERIAL,
    MILLIMETRES,
    TYPE_NAMES,
    unread_like,
)
from shakemesh.readers.tables.grid import RawTable
from shakemesh.readers.tables.headers import HeaderClaim, fold
from shakemesh.readers.tables.specs import ColumnSpec
from shakemesh.readers.tables.table import Table

_KILOMETRES = {"km": 1.0, "m": 1e-3, "ft": 0.3048e-3, "mi": 1.609344}
_COUNTS = dict.fromkeys(("棟", "count", "buildings"), 1.0)
_HOUSE_NUMBER = ColumnSpec("house_number", "text")
FACTS = (
    ColumnSpec(
        "id", "text", ("externalfacilityid", "assetid", "pipeid", "facilityid", "管路番号", "番号")
    ),
    ColumnSpec("name", "text", ("facilityname", "shortname", "名称", "施設名", "名前")),
    ColumnSpec("taxonomy", "text"),
    ColumnSpec("type", "text", TYPE_NAMES),
    ColumnSpec("code_level", "text", ("designlevel",)),
    ColumnSpec(
        "number",
        "number",
        ("valuenumber", "buildings", "numberofbuildings", "buildingcount", "棟数"),
        _COUNTS,
        (0, 1e9),
        generic=("number", "count"),
    ),
    MATERIAL,
    ColumnSpec(
        "diameter", "number", ("diam", "口径", "呼び径", "管径"), MILLIMETRES, (0, 20_000), "mm"
    ),
    FACTOR,
    ColumnSpec("length", "number", ("延長", "管路延長"), _KILOMETRES, (0, 1e6), "km"),
    *shakecast.SPECS,
)
ROW_NUMBER = "feature number"  # a column of our own, so that features without properties are rows

# A street without its number stands beside one. A whole `address` does not.
_STREET = re.compile(
    r"(addr[\W_]?)?(street|strasse|straat|rue|calle|road|thoroughfare)([\W_]?name)?|str?[\W_]?name"
)
_OPEN_ADDRESSES = {"number", "street", "postcode"}
_LIKE_A_FACTOR = ("k", "k1", "係数")  # ALA's factor, but also a pipe's roughness
_LEAST_SERIAL_ROWS = 5  # fewer counts may run 1, 2, 3 by chance


def claims_of(grid: RawTable) -> Mapping[int, HeaderClaim]:
    """In OpenAddresses' layout, NUMBER is the house's."""
    headers = [fold(header) for header in grid.headers]
    if set(headers) >= _OPEN_ADDRESSES and "taxonomy" not in headers:
        return {headers.index("number"): HeaderClaim(_HOUSE_NUMBER)}
    return {}


def check_columns(table: Table) -> None:
    """Stop at a column that may multiply the result wrongly, and name those that are left out."""
    if "number" in table and table.bindings["number"].is_generic:
        _check_count(table)
    elif "house_number" in table and "number" not in table:
        header = table.bindings["house_number"].header
        warn(
            f"{table.name} is a list of addresses, so each row is one building. If {header} "
            f"counts buildings, {_setting('number', header)}"
        )
    if "factor" not in table:
        for header in table.unused_headers:
            if fold(header) in _LIKE_A_FACTOR:
                warn(
                    f"{table.name}: column {header} is not read, since it may be a roughness. "
                    f"If it multiplies the repair rate, {_setting('factor', header)}"
                )
    if odd := unread_like(table, ("material", "diam", "factor", "管種", "口径")):
        warn(f"{table.name}: these columns are not read: {some_of(odd)}")


def _check_count(table: Table) -> None:
    """`number` and `count` are counts of buildings in OpenQuake's layout and in our own."""
    header = table.bindings["number"].header
    values = table.numbers("number")
    others = [text for text in table.unused_headers if text != ROW_NUMBER]
    is_openquake = "taxonomy" in table and fold(header) == "number"
    if is_openquake or (values[~np.isnan(values)] == 1).all():
        return
    is_ours = "type" in table or "taxonomy" in table or not others
    doubt = _sign_of_a_label(values, others, "id" in table)
    if not (doubt or is_ours) and fold(header) == "count":
        doubt = "nothing says what it counts"
    if doubt:
        raise InputError(
            f"{table.name}: does column {header} count buildings? It would multiply the damage, "
            f"and {doubt}. If it does, {_setting('number', header)}; if each row is one asset, "
            'set columns = {number = ""} there'
        )
    if not is_ours:
        warn(
            f"{table.name}: column {header} is taken to count buildings, {np.nansum(values):,.0f} "
            f'in {len(table):,} rows. If it does not, set columns = {{number = ""}} in '
            "[assets_table]"
        )


def _sign_of_a_label(values: Floats, other_headers: Sequence[str], has_ids: bool) -> str:
    """Why the column may label its rows, and not count buildings; else ""."""
    for header in other_headers:
        if _STREET.fullmatch(fold(header)):
            return f"beside {header} it may be a house's number"
    ordered = np.sort(values)
    if not has_ids and len(values) >= _LEAST_SERIAL_ROWS and np.mean(np.diff(ordered) == 1) > 0.75:
        return f"it runs like a serial number, from {ordered[0]:g}"
    return ""


def _setting(name: str, header: str) -> str:
    return f'set columns = {{{name} = "{header}"}} in [assets_table]'


def columns_used(table: Table) -> dict[str, str]:
    """By our names. A length without a unit is not used."""
    used = table.headers_used
    used.pop("house_number", None)
    if "length" in used and not table.bindings["length"].unit:
        del used["length"]
    if type_column(table) == "taxonomy":
        used["type"] = used.pop("taxonomy")
    else:
        used.pop("taxonomy", None)
    return used


def type_column(table: Table) -> str:
    """Beside a `taxonomy`, a `type` is one of OpenQuake's free tags."""
    is_chosen = bool(table.options.columns.get("type"))
    return "taxonomy" if "taxonomy" in table and not is_chosen else "type"
