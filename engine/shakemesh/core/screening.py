"""Checks on a table of readings as a whole, after each row has passed its own.

`screen` sets aside repeated stations, and positions far from all the others. `unit_warnings` finds
a wrong unit from how the measures compare. `check_losses` stops a map whose lost rows are most of
the table or its strongest, since that map would look right and be too low.
"""

import math
import re
from collections import Counter
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from shakemesh.core.arrays import Texts
from shakemesh.core.errors import InputError, some_of, warn
from shakemesh.core.geometry.geodesy import distance_km, wrap_near
from shakemesh.core.measures.table import Column, describe_ratio, to_ln_amplitude
from shakemesh.core.observations import Observations, SetAside
from shakemesh.core.repeats import settle_repeats

# Japan's remotest station is 1,900 km from Tokyo. A lost sign or a 0,0 lands much farther away.
_STRAY_KM = 2500.0
_STRAY_SPREADS = 10.0  # in a wide network, a stray is this many times as far out as three quarters


def screen(observations: Observations, are_readings: bool = True) -> Observations:
    """Set aside the rows that the rest of the table contradicts. See `settle_repeats`."""
    if len(observations) < 2:
        return observations
    return settle_repeats(observations.setting_aside(_strays(observations)), are_readings)


def settle_events(observations: Observations) -> Observations:
    """Rows that name no event belong to the only one there is; among several, to none."""
    events = observations.events
    if len(events) < 2 or "" not in events:
        return observations
    unnamed = observations.event == ""
    if len(events) == 2:
        return replace(observations, event=np.full(len(observations), events[1], dtype=object))
    reasons = _no_reasons(observations)
    reasons[unnamed] = "column event is empty, in a table of several events"
    return observations.setting_aside(reasons)


def require_usable(observations: Observations) -> None:
    if not len(observations):
        names = some_of(digest.name for digest in observations.digests) or "the table"
        if len(observations.set_aside) == 1 and not observations.set_aside[0].origin:
            raise InputError(observations.set_aside[0].reason)
        causes = some_of(observations.set_aside, 3, "; ") or "it has no rows"
        raise InputError(f"no usable station in {names}: {causes}")


def check_rules(observations: Observations, may_mix: bool) -> None:
    """The vector of two horizontals is some 10 to 30 % above their larger one or their mean."""
    rules = set(observations.horizontal.tolist())
    named = ", ".join(sorted(rules - {""}))
    if len(rules - {""}) > 1 and not may_mix:
        raise InputError(
            f"the input mixes horizontal rules ({named}), which differ by tens of per cent: "
            "measure records with --horizontal to match, or allow it with --mix-rules"
        )
    if len(rules) > 1:
        unstated = ", and rows that state none" if "" in rules else ""
        warn(f"horizontal rules are mixed: {named}{unstated}")


def require_one_event(observations: Observations) -> None:
    events = [event for event in observations.events if event]
    if len(events) > 1:
        names = some_of(digest.name for digest in observations.digests) or "the table"
        raise InputError(
            f"{names} holds {len(events)} events ({some_of(events)}), and a map shows one: "
            "choose it with --event, or event= in read_observations"
        )


def _no_reasons(observations: Observations) -> Texts:
    return np.full(len(observations), "", dtype=object)


def _strays(observations: Observations) -> Texts:
    """For each row, a reason to set it aside if it lies far from the network's middle."""
    reasons = _no_reasons(observations)
    lon = observations.lon
    lat = observations.lat
    if len(observations) < 3 or np.isnan(lon).any():
        return reasons
    radians = np.radians(lon)
    mean_lon = float(np.degrees(np.arctan2(np.sin(radians).sum(), np.cos(radians).sum())))
    away_km = distance_km(lon, lat, np.median(wrap_near(lon, mean_lon)), np.median(lat))
    limit_km = max(_STRAY_KM, _STRAY_SPREADS * float(np.percentile(away_km, 75, method="lower")))
    far = away_km > limit_km
    events = observations.event
    has_several_events = len(set(events.tolist())) > 1
    events_with_far_rows = set(events[far].tolist()) if has_several_events else set()
    for event in events_with_far_rows:
        rows = events == event
        quake = observations.hypocentres.get(event)
        if quake and quake.is_located:  # a catalogue may span the world
            far[rows] &= quake.epicentral_km(lon[rows], lat[rows]) > _STRAY_KM
        elif far[rows].all():  # the whole event is elsewhere, so none of its rows is a stray
            far[rows] = False
    for row in np.flatnonzero(far):
        reasons[row] = (
            f"lon {lon[row]:g}, lat {lat[row]:g} is {away_km[row]:,.0f} km from the other "
            "stations: is a sign lost, or are longitude and latitude swapped?"
        )
    return reasons


# Two columns, and the lowest and highest median of the first over the second that a network shows,
# from small near earthquakes to great distant ones. Intensity counts as the amplitude 10^(I/2).
_RATIOS = (
    ("pga", "pgv", 1.0, 300.0),
    ("pga", "si", 1.0, 300.0),
    ("si", "pgv", 0.4, 4.0),
    ("sa_0.3", "pga", 0.3, 8.0),
    ("sa_1.0", "pgv", 0.8, 40.0),
    ("sa_1.0", "pga", 0.003, 6.0),
    ("sv_1.0", "pgv", 0.3, 5.0),
    ("pga", "intensity", 0.25, 12.0),
    ("pgv", "intensity", 0.015, 0.3),
    ("si", "intensity", 0.015, 0.3),
)
_LEAST_ROWS = 5  # for their median to count
_LN_PLAINLY_OUT = math.log(10)  # this far beyond the span, one row is enough
# Where velocity is strong, PGA over it has a narrower span, and fewer rows are enough.
_STRONG_CM_S = 8.0
_LEAST_STRONG_RATIO = 1.9  # gal over cm/s
_LEAST_STRONG_ROWS = 3
_LIKELY_UNITS = ("g", "%g", "m/s2", "mm/s2", "m/s", "mm/s")
# For each of our units, the larger one that a table may be in, and the most that is read in that.
_MOST_IN_LARGER_UNIT = {"gal": ("g", 5.0), "cm/s": ("m/s", 3.0)}


def unit_warnings(observations: Observations) -> list[str]:
    """A warning for each pair of measures whose ratio no real earthquake gives."""
    ln_values = to_ln_amplitude(observations.values, observations.columns).T
    ln_values_of = dict(zip(observations.columns, ln_values, strict=True))
    found = []
    for upper, lower, low, high in _RATIOS:
        above = ln_values_of.get(Column.parse(upper))
        below = ln_values_of.get(Column.parse(lower))
        if above is None or below is None:
            continue
        ln_ratios = above - below
        if np.isnan(ln_ratios).all():
            continue
        strong = (below >= math.log(_STRONG_CM_S)) & ~np.isnan(ln_ratios)
        median = float(np.nanmedian(ln_ratios))
        least_rows = _LEAST_ROWS
        if upper == "pga" and lower in ("pgv", "si") and strong.sum() >= _LEAST_STRONG_ROWS:
            median = float(np.median(ln_ratios[strong]))
            low = _LEAST_STRONG_RATIO
            least_rows = _LEAST_STRONG_ROWS
        beyond = max(math.log(low) - median, median - math.log(high))
        is_enough = np.count_nonzero(~np.isnan(ln_ratios)) >= least_rows
        if beyond <= (0 if is_enough else _LN_PLAINLY_OUT):
            continue
        if lower == "intensity":
            found.append(
                f"{upper} is too {'low' if median < math.log(low) else 'high'} for the JMA "
                "intensity beside it: is it in another unit, or is that intensity MMI?"
            )
        else:
            found.append(
                f"{upper} / {lower} is typically {math.exp(median):.3g} here, but {low:g} to "
                f"{high:g} in real earthquakes: is one of them in another unit, such as g or %g?"
            )
    return found


def units_explaining(column: Column, ln_gap: float, ln_slack: float) -> list[str]:
    """The units that would multiply a column by exp(`ln_gap` ± `ln_slack`), the closest first."""
    factors = column.measure.input_units
    misses = {u: abs(math.log(factors[u]) - ln_gap) for u in _LIKELY_UNITS if u in factors}
    return [unit for unit in sorted(misses, key=misses.__getitem__) if misses[unit] < ln_slack]


def larger_unit(column: Column, highest: float) -> str:
    """The unit in which such faint readings would be strong ones, if there is one."""
    unit, most = _MOST_IN_LARGER_UNIT.get(column.measure.unit, ("", 0.0))
    return unit if most / 100 < highest < most else ""


OVERFLOW_MARKS = (9999.0, 9999.9, 9999.99, 99999.0)  # what tables write in place of a reading
_LEAST_FOR_MOST = 4  # lost rows; of fewer, "most of the table" means little
_SIGNIFICANCE = 0.05  # a loss that is less likely than this is not put down to chance
_LN_STRONGER = math.log(1.3)  # a lost row matters from this far above every row that is used
_ADVICE = "Mend the input, or go on without them with --allow-set-aside"


def check_losses(observations: Observations, excluded: Collection[str]) -> None:
    """Stop if the lost rows are the strong ones, or most of the table."""
    lost = [row for row in observations.set_aside if row.is_a_loss and row.station not in excluded]
    if len(lost) >= _LEAST_FOR_MOST and len(lost) > len(observations):
        raise InputError(
            f"most rows are set aside, {len(lost)} of {len(lost) + len(observations)}: "
            f"{_commonest(lost)}. {_ADVICE}"
        )
    if not lost:
        return
    for index, column in enumerate(observations.columns):
        has_warned = _check_stronger_losses(lost, observations.values[:, index], column)
        if has_warned:
            return


def _check_stronger_losses(lost: list[SetAside], kept: np.ndarray, column: Column) -> bool:
    """Stop or warn if lost rows are above all the kept ones. Returns whether it warned."""
    known = [row for row in lost if _is_a_reading(row.values.get(column, math.nan), column)]
    highest_kept = np.fmax.reduce(kept, initial=np.nan)
    if not known or np.isnan(highest_kept):
        return False
    values = np.array([*(row.values[column] for row in known), highest_kept])
    ln_values = to_ln_amplitude(values[:, None], (column,))[:, 0]
    ln_ratios = ln_values[:-1] - ln_values[-1]
    if max(ln_ratios) < _LN_STRONGER:
        return False
    above = [row for row, ln_ratio in zip(known, ln_ratios, strict=True) if ln_ratio > 0]
    possible = [row for row in above if row.values[column] <= column.measure.highest]
    ratio = describe_ratio(column, max(ln_ratios))
    excess = f"{column.name} is up to {ratio} higher than in any row used"
    # The chance that this many of the strongest rows would all be lost, were losses random.
    count = len(known) + np.count_nonzero(~np.isnan(kept))
    chance = math.comb(len(known), len(above)) / math.comb(count, len(above))
    if (len(above) >= 3 or len(possible) >= 2) and chance < _SIGNIFICANCE:
        raise InputError(
            f"the {len(above)} strongest rows are set aside, so the map would be too low: their "
            f"{excess}. {some_of(above, 3, '; ')}. {_ADVICE}"
        )
    if possible:
        warn(f"the map may be too low at {some_of(row.station for row in above)}, whose {excess}")
    return bool(possible)


def _is_a_reading(value: float, column: Column) -> bool:
    """Somewhat above the possible, it is a reading in a wrong unit. Far above, it is noise."""
    measure = column.measure
    ceiling = measure.highest * (1.5 if measure.per_ln_amplitude else 10)
    return measure.lowest <= value <= ceiling and value not in OVERFLOW_MARKS


def _commonest(rows: list[SetAside]) -> str:
    """The commonest reason in words. Reasons that differ only in their values count as one."""
    kinds = [re.sub(r"'[^']*'|[-\d.,]+", "", row.reason)[:25] for row in rows]
    kind, count = Counter(kinds).most_common(1)[0]
    example = rows[kinds.index(kind)]
    hint = ". If it holds several earthquakes, name their column with --column event=HEADER"
    return f"{count} are like {example}" + (hint if "repeated" in example.reason else "")
