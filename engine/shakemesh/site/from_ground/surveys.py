"""What is known of the ground at a site, and the site curve that follows from it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from shakemesh.core.arrays import Flags, Floats, Floats32, Texts
from shakemesh.core.errors import InputError, some_of, warn
from shakemesh.core.measures.table import Column
from shakemesh.earthquake.earthquake import USUAL_EARTHQUAKE
from shakemesh.site.from_ground import curves
from shakemesh.site.from_ground.curves import Curve
from shakemesh.site.from_ground.layers import Stacks
from shakemesh.site.from_ground.log_bedrock import FIRM_M_S
from shakemesh.site.from_ground.peak_curves import peak_power
from shakemesh.site.from_ground.profiles import DENSITY, VS, Profile, Q
from shakemesh.site.from_ground.psi import peak_factors
from shakemesh.site.from_ground.spectral import BAND_EDGES_HZ, BAND_SAMPLES_HZ, Filters, band_power
from shakemesh.site.reference_ground import SEISMIC_BEDROCK, Reference

# The methods, as a model's `method` column names them.
OWN_CURVE = "own curve"
HV = "H/V"
LAYERS = "layers"
PEAK = "f1 and Gmax"
VS30 = "Vs30"
N_VALUES = "estimate from N-values"

# Density and Q for logs that give none: the medians of the layers in Kamiyama's Table 2.
_ROCK_FROM_M_S = 500.0
_SOIL = (1.8, 10.0)
_ROCK = (2.0, 100.0)

_NEEDED_HZ = (0.3, 8.0)  # a curve that spans less is warned of


@dataclass(frozen=True, slots=True)
class Survey:
    """What is known of the ground at one site. Any of these facts may be unknown."""

    station: str
    lon: float
    lat: float
    vs30: float = math.nan
    vs20: float = math.nan
    profile: Profile | None = None
    curve: Curve | None = None  # a reference site's if there is an H/V peak, else this site's
    hv_hz: float | None = None
    hv_peak: float | None = None
    reference_hv_hz: float | None = None
    reference_hv_peak: float | None = None
    f1_hz: float | None = None
    gmax: float | None = None

    @property
    def methods(self) -> list[str]:
        """The methods that the facts allow, the best first."""
        methods = []
        if self.curve is not None:
            methods.append(HV if self.hv_hz else OWN_CURVE)
        if self.profile:
            methods.append(N_VALUES if self.profile.is_estimated else LAYERS)
        if self.f1_hz is not None and self.gmax is not None:
            methods.append(PEAK)
        if not math.isnan(self.vs30):
            methods.append(VS30)
        return methods

    @property
    def reference(self) -> Reference | None:
        """What its best method is relative to. None for Vs30, and a log that names no bedrock."""
        if self.curve:
            return self.curve.reference
        if profile := self.profile:
            is_firm = profile.vs[-1] >= FIRM_M_S and not profile.is_estimated
            return Reference.bedrock(float(profile.vs[-1])) if is_firm else None
        return SEISMIC_BEDROCK if PEAK in self.methods else None


def layers_of(profiles: Sequence[Profile]) -> list[Floats]:
    """Each log as an array of layers. A missing density or Q is assumed, with a warning."""
    if not profiles:
        return []
    parts = zip(*((p.thickness_m, p.vs, p.density, p.q) for p in profiles), strict=True)
    rows = np.column_stack([np.concatenate(part) for part in parts])
    ends = np.cumsum([len(profile.vs) for profile in profiles])
    lacking = np.isnan(rows[:, [DENSITY, Q]])
    assumed = np.where(rows[:, [VS]] < _ROCK_FROM_M_S, _SOIL, _ROCK)
    rows[:, [DENSITY, Q]] = np.where(lacking, assumed, rows[:, [DENSITY, Q]])
    lacking[ends - 1, 1] = False  # the half-space is elastic, so its Q is not missed
    counts = lacking.sum(axis=0)
    for name, count, soil, rock in zip(("density", "Q"), counts, _SOIL, _ROCK, strict=True):
        if count:
            warn(
                f"{count:,} layers have no {name}: {soil:g} is assumed below "
                f"{_ROCK_FROM_M_S:g} m/s, and {rock:g} from there up"
            )
    return np.split(rows, ends[:-1])


def warn_of_half_spaces(profiles: Sequence[Profile]) -> None:
    if closed := [profile.name for profile in profiles if math.isfinite(profile.thickness_m[-1])]:
        warn(
            "the deepest layer is taken as the half-space in logs that give none: "
            + some_of(closed)
        )


def are_logs(methods: Texts) -> Flags:
    return np.asarray((methods == LAYERS) | (methods == N_VALUES))


def site_power(surveys: Sequence[Survey], layers: Sequence[Floats], correction: str) -> Floats32:
    """G² as sites x bands, each from its own reference. `layers` are those of the logs."""
    methods = np.array([survey.methods[0] for survey in surveys], dtype=object)
    power = np.empty((len(surveys), len(BAND_EDGES_HZ) - 1), np.float32)
    if layers:
        power[are_logs(methods)] = Stacks(layers).band_power()
    rows = np.flatnonzero(methods == PEAK)
    if len(rows):
        f1_hz, gmax = np.array([(surveys[row].f1_hz, surveys[row].gmax) for row in rows.tolist()]).T
        power[rows] = _first_peak_power(f1_hz, gmax)
    short = []
    for row in np.flatnonzero((methods == HV) | (methods == OWN_CURVE)).tolist():
        curve = _curve_of(surveys[row], correction)
        power[row] = band_power(curve(BAND_SAMPLES_HZ))
        if curve.frequency_hz[0] > _NEEDED_HZ[0] or curve.frequency_hz[-1] < _NEEDED_HZ[1]:
            short.append(surveys[row].station)
    if short:
        warn(f"curves that do not span 0.3-8 Hz keep their end values beyond: {some_of(short)}")
    curves.warn_of_range(correction, [s.hv_hz for s in surveys if s.curve and s.hv_hz])
    return power


def _curve_of(survey: Survey, correction: str) -> Curve:
    assert survey.curve
    if survey.hv_hz is None:
        return survey.curve
    peaks = survey.hv_hz, survey.hv_peak, survey.reference_hv_peak, survey.reference_hv_hz
    try:
        return curves.corrected(survey.curve, correction, *peaks)
    except InputError as error:
        raise InputError(f"site {survey.station}: {error}") from None


def _first_peak_power(f1_hz: Floats, gmax: Floats) -> Floats32:
    """G² from a first peak alone.

    One peak gives the shape. Real curves have higher modes too, so the level is set to give the PSI
    amplification of the empirical formula in f1 and Gmax.
    """
    peaks = np.column_stack([f1_hz, 1 / (2 * gmax), gmax**2])
    gain = np.sqrt([peak_power(peak[None], BAND_SAMPLES_HZ) for peak in peaks])
    power = band_power(gain)
    ln_psi = Filters([Column("psi")], USUAL_EARTHQUAKE).ln_ratios_of_bands(power)
    scale = peak_factors(f1_hz, gmax)[:, None] / np.exp(ln_psi)
    return np.asarray(power * scale**2, np.float32)
