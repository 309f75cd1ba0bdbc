"""Average spectral ratios against reference stations (Suetomi et al. 2012, section 2), and their
regression on average S-wave velocity (its eq. 1).
"""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from shakemesh.core.arrays import Floats, Ints
from shakemesh.core.errors import InputError, some_of, warn
from shakemesh.core.measures.table import Column
from shakemesh.earthquake.earthquake import Earthquake
from shakemesh.site.from_records.catalogue import Catalogue
from shakemesh.site.from_records.terms import EventRecords, error_variance, solve_terms, summarise
from shakemesh.site.model.data import Ratios, SiteData


@dataclass(frozen=True)
class Selection:
    """Which events count. The defaults are the paper's: near ones, well above the noise."""

    max_magnitude: float = 6.0
    max_epicentral_km: float = 150.0
    min_reference_pga_gal: float = 4.0


def find_references(catalogue: Catalogue, names: Sequence[str]) -> Ints:
    number = {name: index for index, name in enumerate(catalogue.sites.station)}
    if absent := [name for name in names if name not in number]:
        raise InputError(f"reference station {some_of(absent)} has no usable record")
    return np.unique([number[name] for name in names])


def select_events(catalogue: Catalogue, references: Ints, rule: Selection) -> dict[str, str]:
    """Why each event that does not qualify is left out."""
    records = catalogue.records
    left_out = {}
    unchecked: Counter[str] = Counter()
    for event, rows in catalogue.rows_of.items():
        rows = rows[np.isin(catalogue.station_of[rows], references)]
        if not len(rows):
            left_out[event] = "no reference station recorded it"
            continue
        quake = records.hypocentres.get(event, Earthquake())
        km = float(quake.epicentral_km(records.lon[rows], records.lat[rows]).min())
        pga = float(np.fmax.reduce(records.take(rows).values_for([Column("pga")])[:, 0]))
        if quake.magnitude > rule.max_magnitude:
            left_out[event] = f"magnitude above {rule.max_magnitude:g}"
        elif km > rule.max_epicentral_km:
            left_out[event] = f"farther than {rule.max_epicentral_km:g} km"
        elif pga < rule.min_reference_pga_gal:
            left_out[event] = f"reference PGA below {rule.min_reference_pga_gal:g} gal"
        else:
            facts = {"magnitude": quake.magnitude, "epicentre": km, "reference PGA": pga}
            unchecked.update(name for name, fact in facts.items() if np.isnan(fact))
    if len(left_out) == len(catalogue.rows_of):
        causes = ", ".join(f"{n} x {cause}" for cause, n in Counter(left_out.values()).items())
        raise InputError(f"no event passes the selection: {causes}")
    if unchecked:
        lacking = ", ".join(f"{n} lack the {name}" for name, n in unchecked.items())
        warn(f"events are kept where the selection cannot be checked: {lacking}")
    return left_out


def reference_ratios(events: Sequence[EventRecords], references: Ints, stations: int) -> Ratios:
    """The mean logarithm of each station's ratio to the references' geometric mean."""
    offsets = _reference_offsets(events, references, stations)
    shape = (stations, events[0].values.shape[1])
    count = np.zeros(shape)
    total = np.zeros(shape)
    squares = np.zeros(shape)
    for event in events:
        is_reference = np.isin(event.station, references)
        level = _mean(event.values[is_reference] - offsets[event.station[is_reference]])
        ln_ratio = event.values - level
        count[event.station] += ~np.isnan(ln_ratio)
        total[event.station] += np.nan_to_num(ln_ratio)
        squares[event.station] += np.nan_to_num(ln_ratio**2)
    mean = np.where(count > 0, total / np.maximum(count, 1), np.nan)
    squares = np.maximum(squares - np.nan_to_num(mean) * total, 0)  # now about the mean
    error = error_variance(squares.sum(axis=0), np.maximum(count - 1, 0).sum(axis=0))
    variance = error / np.maximum(count, 1)
    if len(references) == 1:
        variance[references] = 0  # its ratio is 1 by definition
    return summarise(mean, count, squares, variance, np.empty((0, len(error))))


def _reference_offsets(events: Sequence[EventRecords], references: Ints, stations: int) -> Floats:
    """How references differ, so that the level does not jump when one misses an event."""
    at_references = []
    for event in events:
        rows = np.isin(event.station, references)
        if rows.any():
            covariates = np.empty((rows.sum(), 0))
            at_references.append(EventRecords(event.station[rows], event.values[rows], covariates))
    offsets = solve_terms(at_references, None, stations).mean
    return np.asarray(np.nan_to_num(offsets - _mean(offsets)))


def _mean(values: Floats) -> Floats:
    """Like `np.nanmean` down each column, without its warning where all are NaN."""
    count = (~np.isnan(values)).sum(axis=0)
    return np.where(count > 0, np.nansum(values, axis=0) / np.maximum(count, 1), np.nan)


_HEADERS = ["velocity", "column", "period_s", "A", "B", "correlation", "stations"]


def velocity_regression(model: SiteData) -> pd.DataFrame:
    """log10 ratio = A log10 AVS + B; for intensity, the increment itself on the left."""
    rows = []
    for velocity, speeds in (("AVS30", model.sites.vs30), ("AVS20", model.sites.vs20)):
        for column, ln_ratio in zip(model.columns, model.observed.mean.T, strict=True):
            known = ~np.isnan(speeds + ln_ratio)
            x = np.log10(speeds[known])
            per_ln = column.measure.per_ln_amplitude or 1 / math.log(10)  # to intensity or log10
            y = ln_ratio[known] * per_ln
            if len(x) >= 3 and np.ptp(x) > 0:
                slope, intercept = np.polyfit(x, y, 1)
                correlation = np.corrcoef(x, y)[0, 1] if np.ptp(y) > 0 else 0.0
                rows.append(
                    (velocity, column.name, column.period_s, slope, intercept, correlation, len(x))
                )
    return pd.DataFrame(rows, columns=_HEADERS)


def require_velocity_regression(model: SiteData) -> pd.DataFrame:
    table = velocity_regression(model)
    if table.empty:
        raise InputError("the regression needs three stations with differing vs30 or vs20")
    return table
