"""Published attenuation relations, as ln of gal or cm/s. Distances are in km.

Intensity is 2 log10 of an amplitude, and is given as the ln of that amplitude. Each relation's
coefficients are in a CSV file beside this one, and `c` is one row of it. The numbers in a formula
are those of its paper.
"""

import csv
import math
from collections.abc import Iterable
from dataclasses import replace
from functools import cache
from importlib import resources

import numpy as np

from shakemesh.core.arrays import Floats
from shakemesh.core.errors import some_of
from shakemesh.core.measures.table import STANDARD_GRAVITY_GAL, Column, StandIn
from shakemesh.earthquake.earthquake import Earthquake

Row = dict[str, float]

SI_MIDORIKAWA = "si-midorikawa-1999"
MORIKAWA_FUJIWARA = "morikawa-fujiwara-2013"
BOORE = "boore-2014"
CITATIONS = {
    SI_MIDORIKAWA: "Si & Midorikawa 1999",
    MORIKAWA_FUJIWARA: "Morikawa & Fujiwara 2013",
    BOORE: "Boore et al. 2014",
}
ROCK_M_S = 760.0  # the reference Vs30 of Boore et al.
NONLINEAR_FROM_GAL = 0.1 * STANDARD_GRAVITY_GAL  # their f3
DEEPEST_KM = 120.0  # below this the relations part: one grows with depth, and the other does not

_PEAK_OVER_ROTD50 = 1.2  # the other two relations, like most networks, take the peak
_LN10 = math.log(10)
_KIND_NUMBER = {"crustal": 1, "interplate": 2, "intraslab": 3}
_KIND_TERM = {"crustal": "d_crustal", "interplate": "d_interface", "intraslab": "d_intraslab"}
# Si & Midorikawa have no site term: PGV is on 600 m/s, and PGA on average ground.
_OWN_GROUND_M_S = {"pgv": 600.0, "pga": 350.0}


def si_midorikawa(measure: str, quake: Earthquake, rrup_km: Floats) -> Floats:
    c = coefficients(SI_MIDORIKAWA, measure)
    magnitude = min(quake.magnitude, 8.3)
    source = c["a"] * magnitude + c["h"] * quake.depth_km + c[_KIND_TERM[quake.kind]] + c["e"]
    spreading = np.log(rrup_km + c["c"] * 10 ** (magnitude / 2))
    return np.asarray(_LN10 * (source - c["k"] * rrup_km) - spreading)


def morikawa_fujiwara(
    measure: str | float, quake: Earthquake, rrup_km: Floats, vs30: float
) -> Floats:
    """Without the term for deep sediments."""
    c = coefficients(MORIKAWA_FUJIWARA, measure)
    magnitude = min(quake.magnitude, 8.2)
    kind = _KIND_NUMBER[quake.kind]
    level = c["a"] * (magnitude - 16) ** 2 + c[f"b{kind}"] * rrup_km + c[f"c{kind}"]
    spreading = np.log(rrup_km + c["d"] * 10 ** (magnitude / 2))
    return np.asarray(_LN10 * level - spreading + c["ps"] * math.log(min(vs30, c["Vsmax"]) / 350))


def boore(measure: str | float, quake: Earthquake, rjb_km: Floats, vs30: float) -> Floats:
    """The global form, without the basin term."""
    rock_gal = np.exp(_boore_on_rock("pga", quake, rjb_km))
    nonlinear = nonlinear_slope(measure, np.asarray(vs30)) * np.log1p(rock_gal / NONLINEAR_FROM_GAL)
    linear = _boore_on_rock(measure, quake, rjb_km) + _boore_linear_site(measure, vs30)
    return np.asarray(linear + nonlinear)


def _boore_linear_site(measure: str | float, vs30: float) -> float:
    c = coefficients(BOORE, measure)
    return c["c"] * math.log(min(vs30, c["V_c"]) / ROCK_M_S)


def nonlinear_slope(measure: str | float, vs30: Floats) -> Floats:
    """f2 of Seyhan & Stewart 2014: the slope of ln amplification on ln(1 + rock PGA / 0.1 g)."""
    c = coefficients(BOORE, measure)
    softness = np.exp(c["f_5"] * (np.minimum(vs30, ROCK_M_S) - 360))
    return np.asarray(c["f_4"] * (softness - math.exp(c["f_5"] * (ROCK_M_S - 360))))


def _boore_on_rock(measure: str | float, quake: Earthquake, rjb_km: Floats) -> Floats:
    c = coefficients(BOORE, measure)
    mechanism = {"": "e_0", "strike-slip": "e_1", "normal": "e_2", "reverse": "e_3"}
    above = quake.magnitude - c["M_h"]
    size = c["e_6"] * above if above > 0 else (c["e_4"] * above + c["e_5"] * above**2)
    r_km = np.hypot(rjb_km, c["h"])
    path = (c["c_1"] + c["c_2"] * (quake.magnitude - 4.5)) * np.log(r_km) + c["c_3"] * (r_km - 1)
    unit = 0.0 if measure == "pgv" else math.log(STANDARD_GRAVITY_GAL)
    return np.asarray(c[mechanism[quake.mechanism]] + size + path + unit)


def stand_in(column: Column) -> StandIn | None:
    """The measure or period whose relations serve this column, and a rough ratio to it.

    None for durations, which do not fall with distance.
    """
    if column.period_s is None:
        return column.measure.stand_in
    by_damping = math.sqrt(10 / (5 + (column.damping_percent or 0)))  # as in Eurocode 8
    to_velocity = column.period_s / (2 * math.pi) if column.measure_name == "sv" else 1
    return StandIn(column.period_s, by_damping * to_velocity)


def relations_for(measure: str | float, kind: str) -> list[str]:
    applies = {
        SI_MIDORIKAWA: measure in ("pga", "pgv"),
        MORIKAWA_FUJIWARA: True,
        BOORE: kind == "crustal" and measure != "intensity",
    }
    return [name for name, holds in applies.items() if holds]


def ln_median(
    column: Column, quake: Earthquake, rrup_km: Floats, rjb_km: Floats, vs30: float
) -> Floats:
    """The mean of the relations that serve this column and kind, on ground of this Vs30.

    Below `DEEPEST_KM` they are applied to the part of the path above that depth. The rest of the
    path spreads and absorbs every measure as Si & Midorikawa's does PGV, so they stay in step.
    """
    like = stand_in(column)
    assert like
    path_share = 1.0
    if quake.depth_km > DEEPEST_KM:
        path_share = DEEPEST_KM / quake.depth_km
        quake = replace(quake, depth_km=DEEPEST_KM)
    each = [
        _ln_relation(name, like.measure, quake, rrup_km * path_share, rjb_km * path_share, vs30)
        for name in relations_for(like.measure, quake.kind)
    ]
    absorbed = _LN10 * coefficients(SI_MIDORIKAWA, "pgv")["k"] * rrup_km * (1 - path_share)
    ln_amplitude = np.mean(each, axis=0) + math.log(path_share) - absorbed
    return np.asarray(like.exponent * ln_amplitude + math.log(like.ratio))


def _ln_relation(
    name: str, measure: str | float, quake: Earthquake, rrup_km: Floats, rjb_km: Floats, vs30: float
) -> Floats:
    """As the peak of the horizontals, with linear amplification."""
    if name == MORIKAWA_FUJIWARA:
        return morikawa_fujiwara(measure, quake, rrup_km, vs30)
    if name == BOORE:
        linear = _boore_on_rock(measure, quake, rjb_km) + _boore_linear_site(measure, vs30)
        return linear + math.log(_PEAK_OVER_ROTD50)
    exponent = coefficients(MORIKAWA_FUJIWARA, measure)["ps"]
    site = exponent * math.log(vs30 / _OWN_GROUND_M_S[str(measure)])
    return si_midorikawa(str(measure), quake, rrup_km) + site


def period_warnings(relation: str, columns: Iterable[Column]) -> list[str]:
    """One, if any of these periods lies beyond the relation's table."""
    periods_s = [float(key) for key in _table(relation) if key[0].isdigit()]
    shortest_s = min(periods_s)
    longest_s = max(periods_s)
    beyond = [c.name for c in columns if c.period_s and not shortest_s <= c.period_s <= longest_s]
    if not beyond:
        return []
    return [
        f"the relation of {CITATIONS[relation]} covers periods from {shortest_s:g} to "
        f"{longest_s:g} s; its nearer end is used for {some_of(beyond)}"
    ]


@cache
def coefficients(relation: str, measure: str | float) -> Row:
    """A period between two rows is interpolated in its logarithm; beyond them, the end holds."""
    rows = _table(relation)
    if isinstance(measure, str):
        return rows[measure]
    spectral = {math.log(float(key)): row for key, row in rows.items() if key[0].isdigit()}
    return {
        name: float(
            np.interp(math.log(measure), list(spectral), [r[name] for r in spectral.values()])
        )
        for name in rows["pga"]
    }


@cache
def _table(relation: str) -> dict[str, Row]:
    text = resources.files("shakemesh.earthquake").joinpath(f"{relation}.csv").read_text("ascii")
    rows = {row.pop("measure"): row for row in csv.DictReader(text.splitlines())}
    return {key: {name: float(x) for name, x in row.items()} for key, row in rows.items()}
