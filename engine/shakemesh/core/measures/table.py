"""The table of measures, and the columns that name them.

All that the package knows of a measure is in its row.

A new row is enough for a measure to be read from tables, mapped, calibrated, given thresholds and
written out. To compute it from accelerograms too, add its definition to `waveforms/measures.py`.
"""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from shakemesh.core.arrays import Floats
from shakemesh.core.errors import InputError
from shakemesh.core.measures import intensity, si

STANDARD_GRAVITY_GAL = 980.665

# Each spelling of a unit, normalised as table headers are, and its factor to cm/s or to gal.
VELOCITY_UNITS = {"cm/s": 1.0, "kine": 1.0, "カイン": 1.0, "m/s": 100.0, "mm/s": 0.1, "in/s": 2.54}
ACCELERATION_UNITS = {
    "gal": 1.0,
    "gals": 1.0,
    "ガル": 1.0,
    "cm/s2": 1.0,
    "m/s2": 100.0,
    "mm/s2": 0.1,
    "g": STANDARD_GRAVITY_GAL,
    "%g": STANDARD_GRAVITY_GAL / 100,
    "mg": STANDARD_GRAVITY_GAL / 1000,
}
_TIME_UNITS = {"s": 1.0}

STIFFEST_VS30_M_S = 1500.0  # the Vs30 relations are not applied beyond this
KANNO = "Kanno et al. 2006"


@dataclass(frozen=True)
class Vs30Relation:
    """A published power law: amplification = (Vs30 / Vref) ^ exponent."""

    exponent: float
    citation: str
    stiffest_m_s: float = STIFFEST_VS30_M_S  # harder ground amplifies no less than this does


class StandIn(NamedTuple):
    """How the attenuation relations predict a column: as ratio x `measure` ^ exponent."""

    measure: str | float  # one that the relations have: "pga", "pgv", "intensity" or a period in s
    ratio: float = 1.0
    exponent: int = 1


@dataclass(frozen=True, kw_only=True)
class Measure:
    """One kind of ground-motion value."""

    name: str
    title: str
    japanese_title: str
    unit: str  # as people write it
    cf_unit: str  # as UDUNITS parses it; "gal" there is the gallon

    # Reading it from a table. All texts are normalised as table headers are.
    input_units: Mapping[str, float]  # each accepted unit, and its factor to `unit`
    spellings: tuple[str, ...] = ()  # the headers that mean this measure, besides its name
    words: Mapping[str, float] = field(default_factory=dict)  # cells such as "5-", and their values
    lowest: float = 1e-12  # an amplitude must be positive, to have a logarithm
    highest: float  # well above anything recorded: it catches wrong units, not strong shaking

    # Set for an intensity, which is a logarithm already: its increase when the motion grows e-fold.
    per_ln_amplitude: float | None = None
    # Where an intensity comes in classes, a station is suspect only this far from its neighbours.
    least_suspect_classes: float = 1.9  # sound ones often differ by one
    # Set for a response spectrum, which has a column for each period and damping.
    default_damping_percent: float | None = None

    # Without a Vs30 relation it is not amplified, and without a stand-in it has no trend. A
    # spectrum's depend on the period: see `site/vs30.py` and `earthquake/attenuation.py`.
    vs30_relation: Vs30Relation | None = None
    stand_in: StandIn | None = None
    has_rough_stand_in: bool = False  # the stand-in gives its decay, but its level only roughly

    # For ranking stations that sent nothing that converts to SI: see `rough_strength`.
    rough_si_per_unit: float = math.nan  # in cm/s, in strong shaking; it scatters by about 1.6
    rough_si_order: float = math.inf  # the lowest is tried first; a period counts as |ln T|

    colours: str = "shaking"  # the name of a palette in `writers/drawing/colours.py`
    # The ten values, in `unit`, at which the dashboard's colour changes. Intensities use classes.
    dashboard_breaks: tuple[float, ...] = ()

    @property
    def is_spectrum(self) -> bool:
        return self.default_damping_percent is not None


_PGV_FROM_VS30 = Vs30Relation(-0.852, "Fujimoto & Midorikawa 2006")
PSI_FROM_VS30 = Vs30Relation(-0.771, "Nishikawa, Noguchi, Ikemoto & Miyajima")
_VELOCITY_BREAKS = (0.5, 1.5, 3, 5, 10, 20, 30, 45, 60, 90)
_DURATION_BREAKS = (2, 5, 10, 15, 20, 30, 45, 60, 90, 120)
_MMI_INTERCEPT, _MMI_SLOPE = intensity.MMI_FROM_PGV.lines[-1]  # of its line for damaging shaking

# Results list their measures in this order.
_ROWS = (
    Measure(
        name="si",
        title="SI value",
        japanese_title="SI値",
        unit="cm/s",
        cf_unit="cm s-1",
        input_units=VELOCITY_UNITS,
        spellings=("si値", "sivalue", "spectrumintensity", "spectralintensity"),
        highest=1500,
        vs30_relation=_PGV_FROM_VS30,
        stand_in=StandIn("pgv", si.SI_PER_PGV),
        dashboard_breaks=_VELOCITY_BREAKS,
    ),
    Measure(
        name="pga",
        title="Peak ground acceleration",
        japanese_title="最大加速度",
        unit="gal",
        cf_unit="cm s-2",
        input_units=ACCELERATION_UNITS,
        spellings=("最大加速度", "地表最大加速度", "peakacceleration", "peakgroundacceleration"),
        highest=10_000,
        vs30_relation=Vs30Relation(-0.5514, KANNO),
        stand_in=StandIn("pga"),
        rough_si_per_unit=0.1,
        rough_si_order=1.0,  # it says about as much of SI as the period of 0.3 s does
        dashboard_breaks=(2, 5, 10, 25, 50, 100, 200, 400, 700, 1000),
    ),
    Measure(
        name="pgv",
        title="Peak ground velocity",
        japanese_title="最大速度",
        unit="cm/s",
        cf_unit="cm s-1",
        input_units=VELOCITY_UNITS,
        spellings=("最大速度", "地表最大速度", "peakvelocity", "peakgroundvelocity"),
        highest=1000,
        vs30_relation=_PGV_FROM_VS30,
        stand_in=StandIn("pgv"),
        dashboard_breaks=_VELOCITY_BREAKS,
    ),
    Measure(
        name="psi",
        title="Velocity PSI",
        japanese_title="速度PSI値",
        unit="cm/s^0.5",
        cf_unit="cm s-0.5",
        input_units={"cm/s0.5": 1.0, "m/s0.5": 100.0},
        spellings=("psi値", "速度psi値", "速度psi"),
        highest=2000,
        vs30_relation=PSI_FROM_VS30,
        stand_in=StandIn("pgv", 1.4),
        has_rough_stand_in=True,
        rough_si_per_unit=1.0,
        rough_si_order=0.5,
        dashboard_breaks=_VELOCITY_BREAKS,
    ),
    Measure(
        name="intensity",
        title="JMA instrumental intensity",
        japanese_title="計測震度",
        unit="",
        cf_unit="1",
        input_units={"jma": 1.0},
        spellings=("計測震度", "jmaintensity", "instrumentalintensity", "ijma"),
        words=intensity.CLASS_WORDS,
        lowest=-8,
        highest=8,
        per_ln_amplitude=2 / math.log(10),
        # Intensity is 2 log10 of an amplitude, so adding -1.513 log10(V / Vref) is this power law.
        vs30_relation=Vs30Relation(-1.513 / 2, "Morikawa & Fujiwara 2013", stiffest_m_s=1200.0),
        stand_in=StandIn("intensity"),
        colours="jma",
    ),
    Measure(
        name="mmi",
        title="Modified Mercalli intensity",
        japanese_title="改正メルカリ震度",
        unit="",
        cf_unit="1",
        input_units={"mmi": 1.0},
        spellings=("modifiedmercalliintensity", "mercalliintensity", "mercalli", "intensity(mmi)"),
        words=intensity.MMI_WORDS,
        lowest=1,
        highest=12,
        per_ln_amplitude=intensity.MMI_FROM_PGV.per_ln_amplitude,
        least_suspect_classes=2.5,  # felt reports often differ by two
        vs30_relation=_PGV_FROM_VS30,
        stand_in=StandIn("pgv", 10 ** (_MMI_INTERCEPT / _MMI_SLOPE)),
        colours="mmi",
    ),
    Measure(
        name="sv",
        title="Relative velocity response",
        japanese_title="相対速度応答",
        unit="cm/s",
        cf_unit="cm s-1",
        input_units=VELOCITY_UNITS,
        spellings=("速度応答", "速度応答スペクトル"),
        highest=5000,
        default_damping_percent=20,
        has_rough_stand_in=True,
        dashboard_breaks=(0.5, 1, 2, 5, 10, 20, 40, 70, 100, 150),
    ),
    Measure(
        name="sa",
        title="Pseudo-acceleration response",
        japanese_title="擬似加速度応答",
        unit="gal",
        cf_unit="cm s-2",
        input_units=ACCELERATION_UNITS,
        spellings=("psa", "加速度応答", "加速度応答スペクトル"),
        highest=50_000,
        default_damping_percent=5,
        dashboard_breaks=(5, 10, 25, 50, 100, 200, 400, 700, 1200, 2000),
    ),
    Measure(
        name="duration_p",
        title="Duration, 5-95 % of power",
        japanese_title="継続時間（パワーの5～95%）",
        unit="s",
        cf_unit="s",
        input_units=_TIME_UNITS,
        highest=3600,
        dashboard_breaks=_DURATION_BREAKS,
    ),
    Measure(
        name="duration_b",
        title="Duration above 10 % of the peak",
        japanese_title="継続時間（最大値の10%以上）",
        unit="s",
        cf_unit="s",
        input_units=_TIME_UNITS,
        highest=3600,
        dashboard_breaks=_DURATION_BREAKS,
    ),
    Measure(
        name="power",
        title="Total power",
        japanese_title="トータルパワー",
        unit="cm²/s³",
        cf_unit="cm2 s-3",
        input_units={"cm2/s3": 1.0, "m2/s3": 1e4},
        spellings=("totalpower",),
        highest=1e9,
        stand_in=StandIn("pga", exponent=2),
        has_rough_stand_in=True,
        dashboard_breaks=(10, 30, 100, 300, 1e3, 3e3, 1e4, 3e4, 1e5, 3e5),
    ),
    Measure(
        name="rms",
        title="RMS acceleration",
        japanese_title="RMS加速度",
        unit="gal",
        cf_unit="cm s-2",
        input_units=ACCELERATION_UNITS,
        highest=10_000,
        stand_in=StandIn("pga", 0.25),
        has_rough_stand_in=True,
        rough_si_per_unit=0.4,
        dashboard_breaks=(0.5, 1, 2, 5, 10, 20, 40, 70, 120, 200),
    ),
)

MEASURES: Mapping[str, Measure] = {measure.name: measure for measure in _ROWS}


# A measure, a period in s, and perhaps a damping in per cent: sv_1.0_h5.
_SPECTRAL_NAME = re.compile(r"([a-z]+)_(\d+(?:\.\d+)?)(?:_h(\d+(?:\.\d+)?))?")
_RANK = {name: rank for rank, name in enumerate(MEASURES)}


@dataclass(frozen=True)
class Column:
    """What one column of a table of readings holds, such as `pga` or `sv_1.0`."""

    measure_name: str
    period_s: float | None = None
    damping_percent: float | None = None
    # `sv_1` and `sv_1.0` are one column; outputs repeat the spelling that came in.
    spelling: str = field(default="", compare=False)

    @classmethod
    def parse(cls, name: str) -> "Column":
        """The column called `si`, `sv_0.5`, `sv_1.0_h5` and so on."""
        if name in MEASURES and not MEASURES[name].is_spectrum:
            return cls(name)
        match = _SPECTRAL_NAME.fullmatch(name)
        measure = MEASURES.get(match[1]) if match else None
        if not (match and measure and measure.is_spectrum and float(match[2]) > 0):
            known = (f"{m.name}_PERIOD" if m.is_spectrum else m.name for m in MEASURES.values())
            raise InputError(f"{name!r} is not a measure; choose from {', '.join(known)}")
        damping = float(match[3]) if match[3] else measure.default_damping_percent
        return cls(measure.name, float(match[2]), damping, spelling=name)

    @property
    def measure(self) -> Measure:
        return MEASURES[self.measure_name]

    @property
    def variable(self) -> str:
        """The result variable that holds this column: `si`, `sv`, or `sv_h5`."""
        return self.measure_name + self._damping_suffix

    @property
    def name(self) -> str:
        if self.period_s is None:
            return self.measure_name
        return self.spelling or f"{self.measure_name}_{self.period_s}{self._damping_suffix}"

    @property
    def title(self) -> str:
        if self.period_s is None:
            return self.measure.title
        return f"{self.measure.title} at {self.period_s:g} s, {self.damping_percent:g} % damping"

    @property
    def order(self) -> tuple[int, float, float]:
        """Sorts by measure, and keeps each spectrum together by rising period."""
        return _RANK[self.measure_name], self.damping_percent or 0.0, self.period_s or 0.0

    @property
    def _damping_suffix(self) -> str:
        usual = self.damping_percent == self.measure.default_damping_percent
        return "" if usual else f"_h{self.damping_percent:g}"


def describe_ratio(column: Column, ln_ratio: float) -> str:
    """A ratio in words, such as "12 times"; for an intensity, the difference."""
    if scale := column.measure.per_ln_amplitude:
        return f"{ln_ratio * scale:.1f}"
    rounded = float(f"{np.exp(ln_ratio):.3g}")
    return f"{rounded:,g} times"


def to_ln_amplitude(values: Floats, columns: tuple[Column, ...]) -> Floats:
    """Put a stations x columns array on the scale where amplification is a sum."""
    with np.errstate(invalid="ignore", divide="ignore"):
        ln_values = np.log(values)
    for index, column in enumerate(columns):
        if scale := column.measure.per_ln_amplitude:
            ln_values[:, index] = values[:, index] / scale
    return ln_values


def from_ln_amplitude(ln_values: Floats, columns: tuple[Column, ...]) -> Floats:
    values = np.exp(ln_values)
    for index, column in enumerate(columns):
        if scale := column.measure.per_ln_amplitude:
            values[:, index] = ln_values[:, index] * scale
    return values
