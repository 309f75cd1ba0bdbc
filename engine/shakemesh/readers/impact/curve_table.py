"""The user's own curves, and the factors of pipes' materials and diameters.

A table of curves has a row for each state, or for each level of a tabulated one.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations, pairwise
from typing import Any

import numpy as np

from shakemesh.core.errors import InputError, some_of, warn
from shakemesh.core.measures.table import Column
from shakemesh.core.provenance import Digest
from shakemesh.impact.curves.curve import (
    ANY_TYPE,
    NO_DAMAGE,
    REPAIRS,
    DamageCurve,
    DamageCurves,
    FactorRow,
    Factors,
    Form,
    Lognormal,
    Normal,
    PowerLaw,
    SharedCurve,
    Tabulated,
)
from shakemesh.impact.curves.names import type_key
from shakemesh.readers.impact.rows import (
    FACTOR,
    MATERIAL,
    MILLIMETRES,
    TYPE_NAMES,
    require_sound,
    unread_like,
)
from shakemesh.readers.tables.headers import fold, fold_unit
from shakemesh.readers.tables.options import TableOptions
from shakemesh.readers.tables.specs import ColumnSpec
from shakemesh.readers.tables.table import TableInput, read_table

# The numbers that each form needs, and those that it may have.
_FORMS = {
    "lognormal": (("median", "beta"), ("scale",)),
    "normal": (("mean", "sd"), ("scale",)),
    "power": (("scale", "exponent"), ("offset",)),
    "tabulated": (("level", "value"), ()),
}
_OTHER_NAMES = {"powerlaw": "power", "table": "tabulated", "discrete": "tabulated"}
_POSITIVE = ("median", "beta", "sd", "scale", "exponent")
_NUMBERS = (*_POSITIVE, "mean", "offset", "level", "value")
_SPECS = (
    ColumnSpec("type", "text", ("taxonomy", *TYPE_NAMES, "material", "管種")),
    ColumnSpec("state", "text", ("damagestate", "limitstate", "被害区分")),
    ColumnSpec("measure", "text", ("imt", "指標")),
    ColumnSpec("form", "text", ("形式",)),
    ColumnSpec("name", "text", ("curve", "名称")),
    ColumnSpec("source", "text", ("reference", "出典")),
    *(ColumnSpec(name, "number") for name in _NUMBERS),
)
_TEXTS = ("type", "state", "measure", "unit", "form", "name", "source")

Row = dict[str, Any]


def read_curve_table(source: TableInput, options: TableOptions) -> DamageCurves:
    table = read_table(source, _SPECS, options)
    table.require("state", "measure", "form", hint=", as a table of curves needs")
    require_sound(table)
    if table.unused_headers:  # a misnamed offset would change every result
        warn(f"{table.name}: these columns are not read: {some_of(table.unused_headers)}")
    columns = {name: table.texts(name) for name in _TEXTS}
    columns |= {name: table.numbers(name) for name in _NUMBERS}
    groups: dict[tuple[str, bool], list[Row]] = defaultdict(list)
    for index, number in enumerate(table.row_numbers):
        row = {name: cells[index] for name, cells in columns.items()}
        row["where"] = f"{table.name}, row {number}"
        row["state"] = REPAIRS if fold(row["state"]) == REPAIRS else row["state"]
        groups[type_key(row["type"]), row["state"] == REPAIRS].append(row)
    curves = {key: _curve(rows, table.name) for key, rows in groups.items()}
    rates = {kind: curve for (kind, is_rate), curve in curves.items() if is_rate}
    fragilities = {kind: curve for (kind, is_rate), curve in curves.items() if not is_rate}
    _refuse_merged_cells(fragilities, table.name)
    return DamageCurves(table.name, rates, fragilities, None, (table.digest,))


def _refuse_merged_cells(fragilities: dict[str, DamageCurve], file_name: str) -> None:
    """A type written once above its states would leave the later ones to every other type."""
    if ANY_TYPE not in fragilities:
        return
    for kind, curve in fragilities.items():
        if set(curve.states).isdisjoint(fragilities[ANY_TYPE].states):
            raise InputError(
                f"{file_name}: rows without a type are for all other types, but have other states "
                f"than {kind}. Write the type in every row"
            )


def _curve(rows: list[Row], file_name: str) -> DamageCurve:
    """The curve of one type, from its rows."""
    column, unit = _measure(rows[0])
    by_state: dict[str, list[Row]] = defaultdict(list)
    for row in rows:
        if _measure(row) != (column, unit):
            raise InputError(f"{row['where']}: all rows of one type need one measure and unit")
        if fold(row["state"]) in ("", NO_DAMAGE):
            raise InputError(
                f"{row['where']}: state must be {REPAIRS}, for a rate per km, or a damage state. "
                "No damage is what the others leave, and takes no row"
            )
        by_state[row["state"]].append(row)
    forms = skipping_unused(list(map(_form, by_state.values())))
    name = next((row["name"] for row in rows if row["name"]), file_name)
    source = next((row["source"] for row in rows if row["source"]), file_name)
    curve = SharedCurve(name, source, column, tuple(by_state), forms, unit)
    require_rising_states(curve, rows[0]["where"])
    return curve


def skipping_unused(forms: Sequence[Form]) -> tuple[Form, ...]:
    """A state that is all zeros is not used: what reaches it is what reaches the next."""
    kept = list(forms)
    for index in reversed(range(len(kept) - 1)):
        form = kept[index]
        if isinstance(form, Tabulated) and not any(form.values):
            kept[index] = kept[index + 1]
    return tuple(kept)


def require_rising_states(curve: SharedCurve, where: str) -> None:
    """Curves may cross in their tails, but a worse state is the less likely on the whole."""
    measure = curve.column.measure
    spaced = np.linspace if measure.per_ln_amplitude else np.geomspace
    levels = spaced(max(measure.lowest, 0.01), measure.highest, 500) / curve.unit
    likely = [form(levels).sum() for form in curve.forms]
    for index, (milder, worse) in enumerate(pairwise(likely)):
        if worse > milder * 1.001:
            first, second = curve.states[index : index + 2]
            raise InputError(
                f"{where}: {second} is likelier than {first}. List states from the mildest, each "
                "with the probability of that state or worse"
            )


def _measure(row: Row) -> tuple[Column, float]:
    """The row's measure, and the size of the curve's unit in the map's unit."""
    try:
        column = Column.parse(fold(row["measure"]))
    except InputError as error:
        raise InputError(f"{row['where']}: {error}") from None
    units = column.measure.input_units
    unit = fold_unit(row["unit"]).strip("-")
    if column.measure.per_ln_amplitude and not unit:
        return column, 1.0
    if unit not in units:
        raise InputError(
            f"{row['where']}: column unit must state the curve's unit of {column.name}, as one of "
            f"{', '.join(filter(str.isascii, units))}" + (f"; it has {unit!r}" if unit else "")
        )
    return column, units[unit]


def _form(rows: list[Row]) -> Form:
    """The form of one damage state, from its row, or from its rows if it is tabulated."""
    names = [_checked_form(row) for row in rows]
    row = rows[0]
    is_rate = rows[0]["state"] == REPAIRS
    if set(names) == {"tabulated"}:
        levels, values = zip(*sorted((x["level"], x["value"]) for x in rows), strict=True)
        return tabulated(levels, values, is_rate, row["where"])
    if len(rows) > 1:
        raise InputError(f"{rows[1]['where']}: this type has a curve for {row['state']} already")
    if names[0] == "power":
        offset = 0.0 if math.isnan(row["offset"]) else row["offset"]
        return PowerLaw(row["scale"], row["exponent"], offset, math.inf if is_rate else 1.0)
    if is_rate and math.isnan(row["scale"]):
        raise InputError(f"{row['where']}: column scale must give the highest repairs per km")
    scale = 1.0 if math.isnan(row["scale"]) else row["scale"]
    if scale > 1 and not is_rate:
        raise InputError(f"{row['where']}: a scale of {scale:g} makes a probability above 1")
    if names[0] == "normal":
        return Normal(row["mean"], row["sd"], scale)
    return Lognormal(row["median"], row["beta"], scale)


def _checked_form(row: Row) -> str:
    """The name of the row's form, once it has the numbers that the form needs."""
    name = type_key(row["form"]).replace("-", "")
    name = _OTHER_NAMES.get(name, name)
    if name not in _FORMS:
        raise InputError(f"{row['where']}: form {row['form']!r} is not one of {', '.join(_FORMS)}")
    needed, optional = _FORMS[name]
    for key in _NUMBERS:
        is_given = not math.isnan(row[key])
        if is_given != (key in needed) and key not in optional:
            verb = "takes no" if is_given else "needs a"
            raise InputError(f"{row['where']}: a {name} curve {verb} {key}")
        if math.isinf(row[key]) or (key in _POSITIVE and row[key] <= 0):
            raise InputError(f"{row['where']}: {key} cannot be {row[key]:g}")
    return name


def tabulated(
    levels: Sequence[float], values: Sequence[float], is_rate: bool, where: str
) -> Tabulated:
    if any(high <= low for low, high in pairwise(levels)):
        raise InputError(f"{where}: the levels of a tabulated curve must rise, each given once")
    if min(values) < 0 or (max(values) > 1 and not is_rate):
        wanted = "a rate is not negative" if is_rate else "a probability is from 0 to 1, not in %"
        raise InputError(f"{where}: values run from {min(values):g} to {max(values):g}; {wanted}")
    if (np.maximum.accumulate(values) - values).max() > 0.01 * max(values):
        raise InputError(
            f"{where}: the curve falls as shaking rises. For a damage state, give the probability "
            "of that state or worse"
        )
    return Tabulated(tuple(levels), tuple(values), levels[0])


def _diameter_spec(name: str, *spellings: str) -> ColumnSpec:
    return ColumnSpec(name, "number", spellings, MILLIMETRES, (0, math.inf), "mm")


_FROM = _diameter_spec("min_diameter", "diametermin", "diameterfrom", "最小口径")
_TO = _diameter_spec("max_diameter", "diametermax", "diameterto", "最大口径")
_ONLY = _diameter_spec("diameter", "口径", "呼び径")
_FACTOR = replace(FACTOR, generic=("k", "k1", "係数"))  # in this table they can be nothing else


def read_factors(source: TableInput, options: TableOptions) -> tuple[Factors, Digest]:
    table = read_table(source, (MATERIAL, _FROM, _TO, _ONLY, _FACTOR), options)
    table.require("factor")
    if odd := unread_like(table, ("diam", "径", "mm")):
        raise InputError(f"{table.name}: call column {odd[0]!r} min_diameter or max_diameter")
    only = table.numbers("diameter")
    material = table.texts("material")
    low = np.where(np.isnan(only), table.numbers("min_diameter"), only)
    high = np.where(np.isnan(only), table.numbers("max_diameter"), only)
    table.reject(np.isnan(table.numbers("factor")), "column factor is empty")
    table.reject(low > high, "min_diameter is above max_diameter")
    is_for_all = (material == "") & np.isnan(low) & np.isnan(high)
    table.reject(is_for_all, "it has neither a material nor a diameter")
    require_sound(table)
    from_mm = np.nan_to_num(low)
    to_mm = np.where(np.isnan(high), math.inf, high)
    rows = tuple(map(FactorRow, material, from_mm, to_mm, table.numbers("factor")))
    for (first, a), (second, b) in combinations(zip(table.row_numbers, rows, strict=True), 2):
        is_shared = max(a.from_mm, b.from_mm) <= min(a.to_mm, b.to_mm)
        if is_shared and type_key(a.material) == type_key(b.material):
            raise InputError(
                f"{table.name}: rows {first} and {second} hold for the same pipes. "
                "Both ends of a range of diameters belong to it"
            )
    return Factors(table.name, rows), table.digest
