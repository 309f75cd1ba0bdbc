"""OpenQuake's exposure models, and its fragility models in NRML 0.5."""

import math
import re
from dataclasses import dataclass, replace
from xml.etree.ElementTree import Element

import pandas as pd

from shakemesh.core.errors import InputError, some_of, warn
from shakemesh.core.measures.table import STANDARD_GRAVITY_GAL, Column
from shakemesh.impact.curves.curve import DamageCurve, DamageCurves, Form, Lognormal, SharedCurve
from shakemesh.impact.curves.names import type_key
from shakemesh.readers.files.opening import InputFile
from shakemesh.readers.files.xml_files import parse_xml
from shakemesh.readers.impact.curve_table import require_rising_states, skipping_unused, tabulated

# Each measure's name here, and OpenQuake's unit for it in ours.
_MEASURES = {
    "PGA": ("pga", STANDARD_GRAVITY_GAL),
    "PGV": ("pgv", 1.0),
    "MMI": ("mmi", 1.0),
    "JMA": ("intensity", 1.0),
}
_EXPOSURE_FIELDS = ("id", "lon", "lat", "taxonomy", "number")


@dataclass(frozen=True)
class ExposureModel:
    """Its assets are inline, or else in the tables that it names."""

    inline: pd.DataFrame | None
    table_names: list[str]
    headers: dict[str, str]  # by our names, where the tables have their own


def read_exposure(file: InputFile) -> ExposureModel:
    model = next(parse_xml(file).iter("exposureModel"), Element("none"))
    rows = []
    for asset in model.iter("asset"):
        location = asset.find("location")
        given = {"number": "1", **asset.attrib, **({} if location is None else location.attrib)}
        rows.append([given.get(name, "") for name in _EXPOSURE_FIELDS])
    table_names = model.findtext("assets", "").split()
    if bool(rows) == bool(table_names):
        raise InputError(f"{file.name} must either list its assets or name their CSV files")
    headers = {
        field.get("oq", "").removeprefix("value-"): field.get("input", "")
        for field in model.iterfind("exposureFields/field")
    }
    return ExposureModel(
        pd.DataFrame(rows, columns=_EXPOSURE_FIELDS, dtype=object) if rows else None,
        table_names,
        {name: header for name, header in headers.items() if name in _EXPOSURE_FIELDS},
    )


def read_fragility(file: InputFile) -> DamageCurves:
    model = next(parse_xml(file).iter("fragilityModel"), None)
    if model is None:
        raise InputError(f"{file.name} is XML, but holds no fragilityModel")
    if model.find("ffs") is not None:
        raise InputError(f"{file.name} is NRML 0.4: upgrade it to 0.5 with OpenQuake")
    states = tuple(model.findtext("limitStates", "").replace(",", " ").split())
    description = " ".join(model.findtext("description", "").split())
    source = f"{file.name}: {description}" if description else file.name
    curves: dict[str, DamageCurve] = {}
    unmapped = []
    for function in model.iter("fragilityFunction"):
        kind = function.get("id", "")
        levels = function.find("imls")
        where = f"{file.name}, function {kind!r}"
        if levels is None or not (kind and states):
            raise InputError(f"{where} needs an id and imls, and the model needs limitStates")
        if type_key(kind) in curves:
            raise InputError(f"{where} is given twice")
        measure = _measure(levels.get("imt", ""))
        if not measure:
            unmapped.append(f"{kind} ({levels.get('imt')})")
            continue
        forms = skipping_unused([_form(function, levels, state, where) for state in states])
        name = model.get("id") or file.name
        column, unit = measure
        curve = SharedCurve(name, source, column, states, forms, unit)
        curves[type_key(kind)] = curve
        require_rising_states(curve, where)
    left_out = f"no map has the measures of these functions: {some_of(unmapped)}"
    if not curves:
        raise InputError(f"{file.name}: {left_out if unmapped else 'it has no fragilityFunction'}")
    if unmapped:
        warn(f"{file.name}: {left_out}")
    return DamageCurves(file.name, {}, curves, None, (file.digest,))


def _measure(imt: str) -> tuple[Column, float] | None:
    imt = imt.strip().upper()
    match = re.fullmatch(r"SA\((\d+\.?\d*|\.\d+)\)", imt)
    if match and float(match[1]) > 0:
        return Column.parse(f"sa_{float(match[1])}"), STANDARD_GRAVITY_GAL
    return (Column(_MEASURES[imt][0]), _MEASURES[imt][1]) if imt in _MEASURES else None


def _form(function: Element, levels: Element, state: str, where: str) -> Form:
    layout = function.get("format")
    if layout not in ("continuous", "discrete") or function.get("shape", "logncdf") != "logncdf":
        raise InputError(f"{where} must be discrete, or continuous with the shape logncdf")
    tag = "params" if layout == "continuous" else "poes"
    own = next((x for x in function.iter(tag) if x.get("ls") == state), None)
    if own is None:
        raise InputError(f"{where} has no {tag} for {state}")
    (limit,) = _numbers(levels.get("noDamageLimit", "0"), where, 1)
    if layout == "discrete":
        x = _numbers(levels.text, where)
        y = _numbers(own.text, f"{where}, {state}", len(x))
        if limit < x[0]:  # it rises from nothing at the limit
            x = [limit, *x]
            y = [0.0, *y]
        return replace(tabulated(x, y, False, f"{where}, {state}"), start=limit)
    mean, deviation = _numbers(f"{own.get('mean')} {own.get('stddev')}", f"{where}, {state}", 2)
    if min(mean, deviation) <= 0:
        raise InputError(f"{where}, {state}: mean and stddev must be above zero")
    # They are those of the shaking itself, and not of its logarithm.
    beta = math.sqrt(math.log1p((deviation / mean) ** 2))
    low, high = _numbers(f"{levels.get('minIML', 0)} {levels.get('maxIML', 0)}", where, 2)
    clipped_to = (low, high or math.inf) if low or high else None
    return Lognormal(mean * math.exp(-(beta**2) / 2), beta, 1.0, limit or -math.inf, clipped_to)


def _numbers(text: str | None, where: str, count: int | None = None) -> list[float]:
    try:
        numbers = [float(word) for word in (text or "").replace(",", " ").split()]
    except ValueError:
        numbers = []
    if not numbers or count not in (None, len(numbers)) or not math.isfinite(sum(numbers)):
        wanted = "a number" if count == 1 else f"{count or 'some'} numbers"
        raise InputError(f"{where}: expected {wanted}, not {(text or '').strip()[:40]!r}")
    return numbers
