"""Tables of amplification that a user brings.

By frequency, they are a site curve (`read_curve`) or earthquakes' Fourier ratios
(`read_fourier_ratios`). By measure, they are the stations' ratios, of which `read_ratio_table`
makes a site model.
"""

import re
from dataclasses import asdict, replace
from typing import Any, Unpack

import numpy as np

from shakemesh.core.arrays import Floats
from shakemesh.core.errors import InputError, some_of, warn
from shakemesh.core.keywords import spelt_out
from shakemesh.core.measures.table import to_ln_amplitude
from shakemesh.core.observations import Observations
from shakemesh.core.provenance import Digest
from shakemesh.core.screening import require_usable, screen
from shakemesh.readers.observation_table import observations_of
from shakemesh.readers.places import StationList, as_station_list
from shakemesh.readers.tables import specs
from shakemesh.readers.tables.headers import fold
from shakemesh.readers.tables.options import TableKeywords, TableOptions
from shakemesh.readers.tables.specs import ColumnSpec
from shakemesh.readers.tables.table import Table, TableInput, read_table
from shakemesh.site.from_ground.curves import Curve
from shakemesh.site.model.data import Ratios, SiteData, Sites
from shakemesh.site.model.field import build_model, with_vs30
from shakemesh.site.reference_ground import (
    NETWORK_AVERAGE,
    SEISMIC_BEDROCK,
    Reference,
    reference_named,
)
from shakemesh.site.vs30 import DEFAULT_VREF_M_S
from shakemesh.site.vs30_maps import Vs30Map

VREF = ColumnSpec("vref", "number", (), specs.SPEEDS, specs.VS30.valid, "m/s")

HERTZ = {"hz": 1.0}
TIMES = {"ratio": 1.0, "倍": 1.0}
_ABSCISSAS = (
    ColumnSpec("frequency", "number", ("freq", "f", "周波数", "振動数"), HERTZ, (1e-4, 1e4), "Hz"),
    ColumnSpec("period", "number", ("周期",), {"s": 1.0}, (1e-4, 1e4), "s"),
)
_GAIN_NAMES = ("gain", "amp", "siteamplification", "増幅率", "増幅度", "サイト増幅特性")
_CURVE = (
    *_ABSCISSAS,
    ColumnSpec("amplification", "number", _GAIN_NAMES, TIMES, (1e-30, 1e4)),
    ColumnSpec("reference", "text", ("基準",)),
    VREF,
)
_FOURIER_RATIOS = (
    *_ABSCISSAS,
    specs.EVENT,
    ColumnSpec("ratio", "number", ("fourierratio", "スペクトル比"), TIMES, (1e-6, 1e6)),
)

_RATIOS_BY_MEASURE = (
    specs.STATION,
    *specs.POSITION,
    specs.VS30,
    specs.VS20,
    VREF,
    ColumnSpec("reference", "text"),
)
_OUR_OTHER_HEADERS = "_(average|scatter|events|reference)$|^method$"


@spelt_out(TableOptions)
def read_curve(source: TableInput, **table_options: Unpack[TableKeywords]) -> Curve:
    """Read a site curve.

    Parameters
    ----------
    source
        A path or a DataFrame with `frequency` or `period`, `amplification`, and optionally
        `reference` and `vref`.
    **table_options
        How to read a table that does not say so itself: see `read_observations`.

    Returns
    -------
    A `site.Curve`, from seismic bedrock unless the table says otherwise.

    Examples
    --------
    >>> sm.read_curve(pd.DataFrame({"frequency": [0.1, 1, 10], "amplification": [1, 6, 2]})).peak()
    (1.0, 6.0)
    """
    return curve_and_digest(source, TableOptions(**table_options))[0]


def curve_and_digest(source: TableInput, options: TableOptions) -> tuple[Curve, Digest]:
    table = read_table(source, _CURVE, options)
    frequency_hz = _frequencies(table, "amplification")
    reference = _curve_reference(table)
    try:
        return Curve(frequency_hz, table.numbers("amplification"), reference), table.digest
    except InputError as error:
        raise InputError(f"{table.name}: {error}") from None


def read_fourier_ratios(source: TableInput, **table_options: Any) -> tuple[Floats, Floats]:
    """From rows of `event`, `frequency` and `ratio`: frequencies, and events x frequencies."""
    return _ratios_in(read_table(source, _FOURIER_RATIOS, TableOptions(**table_options)))


def read_stations_ratios(
    source: TableInput, **table_options: Any
) -> dict[str, tuple[Floats, Floats]]:
    """The same for each `station`. Without that column, the one station is called ""."""
    table = read_table(source, (*_FOURIER_RATIOS, specs.STATION), TableOptions(**table_options))
    names = table.texts("station")
    if any(names):
        table.reject(names == "", "column station is empty")
    return {name: _ratios_in(table.take(names == name)) for name in dict.fromkeys(names)}


def read_ratio_table(
    source: TableInput,
    stations: TableInput | StationList | Observations | None,
    vs30: Vs30Map | None,
    vref_m_s: float | None,
    table_options: dict[str, Any],
) -> SiteData:
    table = read_table(
        source, _RATIOS_BY_MEASURE, TableOptions(**table_options), ColumnSpec.of_ratio
    )
    if unused := [h for h in table.unused_headers if not re.search(_OUR_OTHER_HEADERS, h)]:
        warn(f"{table.name}: columns not used: {some_of(unused, 12)}")
    stated = vref_m_s is not None
    vref_m_s, reference = _ratio_reference(table, vref_m_s)
    rows = observations_of(table, stations is not None)
    if stations is not None:
        rows = as_station_list(stations).complete(rows)
    rows = screen(rows, are_readings=False)
    require_usable(rows)
    rows.warn_of_set_aside()
    rows = rows.take(np.argsort(rows.station))
    ln_ratio = to_ln_amplitude(rows.values, rows.columns)
    given = np.where(np.isnan(ln_ratio), np.nan, 0)  # no variance: the user's ratio stands as it is
    terms = Ratios(ln_ratio, given * np.nan, np.zeros(given.shape, np.int64), given, given[:0])
    sites = with_vs30(Sites(rows.station, rows.lon, rows.lat, rows.vs30, rows.vs20), vs30)
    provenance: dict[str, Any] = {
        "method": "table of ratios",
        "inputs": [asdict(s) for s in rows.digests],
    }
    # A saved table has a vref even where its reference has no Vs30; then its sites have none.
    known = stated or ("vref" in table and not np.isnan(_vs30_of(reference, sites)).any())
    assumed = not (stated or "vref" in table or "reference" in table)
    if known:
        provenance["reference_vs30"] = vref_m_s
    if assumed:
        provenance["reference_assumed"] = True
    level = reference_named(reference, vref_m_s, vref_m_s if known else None)
    model = build_model(sites, rows.columns, terms, level, vref_m_s, provenance)
    return replace(model, level_assumed=assumed)


def _ratios_in(table: Table) -> tuple[Floats, Floats]:
    given_hz = _frequencies(table, "ratio")
    events = table.texts("event")
    frequency_hz = np.unique(given_hz)
    ratios = []
    for event in dict.fromkeys(events):
        try:
            ratio = Curve(given_hz[events == event], table.numbers("ratio")[events == event])
        except InputError as error:
            raise InputError(f"{table.name}, event {event!r}: {error}") from None
        low_hz, high_hz = ratio.frequency_hz[[0, -1]]
        covered = (frequency_hz >= low_hz) & (frequency_hz <= high_hz)
        ratios.append(np.where(covered, ratio(frequency_hz), np.nan))
    return frequency_hz, np.array(ratios)


def _frequencies(table: Table, ordinate: str) -> Floats:
    """A curve with a hole may have lost its peak, so any bad row refuses the whole."""
    abscissa = "period" if "period" in table and "frequency" not in table else "frequency"
    table.require(abscissa, ordinate)
    for name in (abscissa, ordinate):
        table.reject(np.isnan(table.numbers(name)), f"column {name} is empty")
    if (table.problems != "").any():
        raise InputError(f"{table.name}, {table.describe_problems()}")
    return 1 / table.numbers("period") if abscissa == "period" else table.numbers("frequency")


def _curve_reference(table: Table) -> Reference:
    stated = table.numbers("vref")
    names = set(table.texts("reference")) - {""}
    speeds = set(stated[~np.isnan(stated)].tolist())
    if len(names) > 1 or len(speeds) > 1:
        mixed = some_of(sorted(names) if len(names) > 1 else sorted(speeds))
        raise InputError(f"{table.name} mixes references ({mixed})")
    name = next(iter(names), "")
    speed = next(iter(speeds), None)
    if fold(name) in (SEISMIC_BEDROCK.name, "地震基盤") or not (name or speed):
        return SEISMIC_BEDROCK
    if speed and (not name or fold(name).startswith(("engineering bedrock", "工学的基盤"))):
        return Reference.bedrock(speed)
    return Reference(name, speed)


def _vs30_of(reference: str, sites: Sites) -> Floats:
    """The Vs30 of what the reference names: NaN where unknown, and empty for a bedrock."""
    if reference.startswith("station "):
        return sites.vs30[np.isin(sites.station, reference.removeprefix("station ").split(", "))]
    if reference == NETWORK_AVERAGE.name:
        return np.array([np.nan])
    return np.empty(0)


def _ratio_reference(table: Table, vref_m_s: float | None) -> tuple[float, str]:
    stated = table.numbers("vref")
    speeds = {round(speed, 1) for speed in [*stated[~np.isnan(stated)], vref_m_s] if speed}
    names = set(table.texts("reference")) - {""}
    if len(speeds) > 1 or len(names) > 1:
        mixed = some_of(sorted(names) if len(names) > 1 else sorted(speeds))
        raise InputError(f"{table.name} mixes references ({mixed}): bring its ratios to one")
    speed = float(speeds.pop()) if speeds else DEFAULT_VREF_M_S
    return speed, names.pop() if names else f"engineering bedrock, {speed:g} m/s"
