"""Ending every log on the same bedrock, however deep it was drilled.

A log that reaches the bedrock's velocity is cut there, and that layer becomes its half-space. One
that stops short is continued with the layers of a deeper log nearby. Failing that, it is
extrapolated. Either way it gets an assumed error. docs/ground.md has the rules as a table.

A log is an array of layers here, whose last row is the half-space.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from shakemesh.core.arrays import Floats
from shakemesh.core.geometry.geodesy import earth_centred_m
from shakemesh.site.from_ground.profiles import DENSITY, THICKNESS, VS, Profile
from shakemesh.site.vs30 import DEFAULT_VREF_M_S

FIRM_M_S = 280.0  # the N-values that count as bedrock give 292 and 295 m/s
_LEAST_DEPTH_M = 5.0  # a shallower log in soil says too little

# A fast layer is bedrock only if it is no thin lens.
_LEAST_BED_M = 10.0  # this much ground from its top down
_BED_SHARE = 0.9  # must average this share of the bedrock's velocity,
_SEEN_BELOW_M = 30.0  # and nothing within this depth below its top
_SOFT_SHARE = 0.75  # may be slower than this share

# More shares of the bedrock's velocity.
_SAME_SHARE = 0.95  # as good as that velocity itself
_NEAR_SHARE = 0.7  # near enough for the Vs30 relations to convert a stated half-space
_STIFFEST_SHARE = 1.25  # the most that hard rock under soil is given

# Firm ground that is not yet bedrock.
_PROVEN_M = 3.0  # N-values must show this much of it
_FIRM_BED_M = 5.0  # the thickness that it is then given
_LARGEST_STEP = 1.5  # the most by which the half-space under it is faster

# The whole logs that may continue a short one.
_NEIGHBOURS = 8
_NEIGHBOUR_M = 3000.0

# Assumed, in ln amplification: they rank the sites, and say how far each is shrunk.
_SPLICED_ERROR = 0.1
_EXTRAPOLATED_ERROR = 0.2


class EndedLog(NamedTuple):
    layers: Floats  # thickness, Vs, density and Q; the last is the half-space
    remark: str = ""  # how it was extended, if it was
    variance: float = 0.0  # what that adds


def says_too_little(profile: Profile) -> bool:
    return profile.depth_m < _LEAST_DEPTH_M and profile.vs[-1] < DEFAULT_VREF_M_S


def end_on_bedrock(
    profiles: Sequence[Profile], layers: Sequence[Floats], vs30: Floats, bedrock_m_s: float
) -> list[EndedLog]:
    """Deep logs are cut. Short ones go on as a neighbour does, or else as their Vs30 suggests."""
    cut = [_ended(p, rows, bedrock_m_s) for p, rows in zip(profiles, layers, strict=True)]
    ended = {index: EndedLog(rows) for index, rows in enumerate(cut) if rows is not None}
    whole = list(ended)
    short = [index for index, rows in enumerate(cut) if rows is None]
    for index, near in zip(short, _neighbours(profiles, whole, short), strict=True):
        own = _as_drilled(layers[index])
        depth_m = own[:, THICKNESS].sum()
        deeper = (other for other in near if ended[other].layers[:-1, THICKNESS].sum() >= depth_m)
        other = next(deeper, None)
        if other is None:
            ended[index] = _extrapolated(layers[index], vs30[index], bedrock_m_s)
        else:
            rows = np.vstack([own, _below(ended[other].layers, depth_m)])
            remark = f"stops at {depth_m:g} m: continued as log {profiles[other].name}"
            ended[index] = EndedLog(rows, remark, _SPLICED_ERROR**2)
    return [ended[index] for index in range(len(layers))]


def _ended(profile: Profile, rows: Floats, bedrock_m_s: float) -> Floats | None:
    """The log ended on this bedrock by its own data alone. None if it stops short."""
    whole = _cut(rows, bedrock_m_s)
    if whole is not None:
        return whole
    last_m_s = float(rows[-1, VS])
    if last_m_s < FIRM_M_S:
        return None
    firm = _cut(rows, _SAME_SHARE * last_m_s)  # at the top of the firm ground that it ends in
    if firm is None:
        return None
    if profile.is_estimated:  # N-values go no higher, so it is their bedrock once it is proven
        is_proven = rows[len(firm) - 1 :, THICKNESS].sum() >= _PROVEN_M
        return _on_a_firm_bed(firm, _FIRM_BED_M, bedrock_m_s) if is_proven else None
    is_half_space = math.isinf(rows[-1, THICKNESS]) or last_m_s >= _SAME_SHARE * bedrock_m_s
    return firm if is_half_space and last_m_s >= _NEAR_SHARE * bedrock_m_s else None


def _on_a_firm_bed(rows: Floats, thickness_m: float, bedrock_m_s: float) -> Floats:
    """The last layer is given this thickness, and a stiffer half-space under it."""
    last_m_s = rows[-1, VS]
    base_m_s = max(min(bedrock_m_s, round(_LARGEST_STEP * last_m_s)), last_m_s)
    firm_bed = [thickness_m, *rows[-1, VS:]]
    half_space = [math.inf, base_m_s, *rows[-1, DENSITY:]]
    return np.vstack([rows[:-1], firm_bed, half_space])


def _cut(rows: Floats, bedrock_m_s: float) -> Floats | None:
    """The log down to the top of this bedrock, or None if it does not reach it."""
    thickness_m = [*rows[:-1, THICKNESS].tolist(), math.inf]
    vs = rows[:, VS].tolist()
    top = _top_of(thickness_m, vs, bedrock_m_s)
    if top is None:
        return None
    rows = rows[: top + 1].copy()
    # A Vs30 relation brings the half-space to the bedrock. From hard rock under soil it would
    # take off far more than the contrast adds, since it includes the basins that soil lies in.
    if vs[top] > _STIFFEST_SHARE * bedrock_m_s:
        vs30 = _mean_speed([*thickness_m[:top], math.inf], vs, depth_m=30)
        rows[-1, VS] = min(vs[top], max(_STIFFEST_SHARE * bedrock_m_s, round(vs30)))
    return rows


def _top_of(thickness_m: list[float], vs: list[float], speed_m_s: float) -> int | None:
    """The first layer that is this fast, and no mere lens over softer ground."""
    for top, speed in enumerate(vs):
        if speed < speed_m_s:
            continue
        below_m = np.cumsum(thickness_m[top:-1])
        seen = vs[top : top + 1 + int(np.searchsorted(below_m, _SEEN_BELOW_M))]
        bed_m_s = _mean_speed(thickness_m[top:], vs[top:], _LEAST_BED_M)
        if bed_m_s >= _BED_SHARE * speed_m_s and min(seen) >= _SOFT_SHARE * speed_m_s:
            return top
    return None


def _mean_speed(thickness_m: list[float], vs: list[float], depth_m: float) -> float:
    """The travel-time average of Vs down to this depth."""
    left_m = depth_m
    time_s = 0.0
    for thickness, speed in zip(thickness_m, vs, strict=False):
        time_s += min(thickness, left_m) / speed
        left_m -= min(thickness, left_m)
    return depth_m / time_s


def _neighbours(profiles: Sequence[Profile], whole: list[int], short: list[int]) -> list[list[int]]:
    """For each short log, the whole ones nearby, the nearest first."""
    if not (whole and short):
        return [[] for _ in short]
    xyz_m = earth_centred_m(*np.array([(profile.lon, profile.lat) for profile in profiles]).T)
    _, found = KDTree(xyz_m[whole]).query(
        xyz_m[short], _NEIGHBOURS, distance_upper_bound=_NEIGHBOUR_M
    )
    # Where too few are near, SciPy gives an index past the end.
    return [[whole[i] for i in near if i < len(whole)] for near in np.asarray(found).tolist()]


def _as_drilled(rows: Floats) -> Floats:
    """Soil that is given as a half-space is taken to reach 30 m."""
    rows = rows.copy()
    if np.isinf(rows[-1, THICKNESS]):
        rows[-1, THICKNESS] = max(30 - rows[:-1, THICKNESS].sum(), _LEAST_DEPTH_M)
    return rows


def _below(rows: Floats, depth_m: float) -> Floats:
    """The part of a log that lies below this depth."""
    bottoms_m = np.append(np.cumsum(rows[:-1, THICKNESS]), np.inf)
    is_below = bottoms_m > depth_m
    below = rows[is_below].copy()
    below[0, THICKNESS] = bottoms_m[is_below][0] - depth_m
    return np.asarray(below)


def _extrapolated(rows: Floats, vs30: float, bedrock_m_s: float) -> EndedLog:
    """A short log that has no deeper neighbour, put on an assumed bedrock."""
    own = _as_drilled(rows)
    last_m_s = float(rows[-1, VS])
    depth_m = own[:, THICKNESS].sum()
    variance = _EXTRAPOLATED_ERROR**2
    if last_m_s >= FIRM_M_S:
        rows = _on_a_firm_bed(own, max(own[-1, THICKNESS], _FIRM_BED_M), bedrock_m_s)
        assumed = f"{rows[-1, VS]:.0f} m/s is assumed below"
        return EndedLog(rows, f"stops on {last_m_s:.0f} m/s at {depth_m:g} m: {assumed}", variance)
    base_m_s = min(bedrock_m_s, DEFAULT_VREF_M_S)
    density_and_q = own[-1, DENSITY:]
    half_space = [math.inf, base_m_s, *density_and_q]
    stops = f"stops in soil at {depth_m:g} m"
    if depth_m >= 30 or math.isnan(vs30):
        remark = f"{stops}: bedrock is assumed there"
        return EndedLog(np.vstack([own, half_space]), remark, variance)
    # One more layer, down to 30 m, meets the site's Vs30. It is no faster than the bedrock, and no
    # slower than the layer above it.
    logged_s = (own[:, THICKNESS] / own[:, VS]).sum()
    slowness_s_m = (30 / vs30 - logged_s) / (30 - depth_m)
    added_m_s = max(1 / max(slowness_s_m, 1 / base_m_s), last_m_s)
    added = [30 - depth_m, added_m_s, *density_and_q]
    remark = f"{stops}: continued to 30 m by its Vs30, then bedrock"
    return EndedLog(np.vstack([own, added, half_space]), remark, variance)
