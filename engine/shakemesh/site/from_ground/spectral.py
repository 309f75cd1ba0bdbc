"""From a site curve to a measure's amplification F: F² = ∫(H G S)² / ∫(H S)², over frequency.

G is the site curve, S the source's spectrum and H the measure's filter. So F² is a mean of G²,
weighted by where the measure has its energy on bedrock. Nishikawa et al. establish this for PSI and
for intensity. Its use for Sv, Sa, SI, PGV, PGA and MMI is our extension.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from shakemesh.core.arrays import Floats, Floats32
from shakemesh.core.errors import InputError, warn
from shakemesh.core.measures.intensity import jma_filter
from shakemesh.core.measures.si import SI_DAMPING_PERCENT, SI_PERIODS_S, si_weights
from shakemesh.core.measures.table import Column
from shakemesh.earthquake.earthquake import Earthquake
from shakemesh.site.from_ground.curves import Curve, require_curve
from shakemesh.site.reference_ground import Amplification

SourceSpectrum = Earthquake | Callable[[Floats], Floats]

MEASURES = ("si", "pga", "pgv", "psi", "intensity", "mmi", "sv", "sa")  # those that have a filter
ESTABLISHED = ("psi", "intensity")  # those for which the method is published
USUAL_MEASURES = (
    "si", "pga", "pgv", "psi", "intensity",
    *(f"sv_{period}" for period in SI_PERIODS_S.tolist()),
    *(f"sa_{period}" for period in (0.1, 0.15, 0.2, 0.3, 0.5, 0.75, 1.0, 1.5, 2.0, 3.0, 5.0)),
)  # fmt: skip
# Even in ln f, where the trapezoid rule converges geometrically; wide, as PSI's tail falls slowly.
GRID_HZ = np.geomspace(1e-4, 1e6, 23_001)

# A site model keeps G² as means over bands of 3.5 %, so that any event is one matrix product.
BAND_EDGES_HZ = np.geomspace(0.05, 50, 201)
BAND_SAMPLES_HZ = np.geomspace(0.05, 50, 801)[1::2]  # two in each band

# The approximation of the JMA filter in Nishikawa et al. 2019, eq. 16.
_INTENSITY_BETA = 2.4
_INTENSITY_PEAK_HZ = 0.62

_LEAST_DAMPING = 0.005  # a sharper resonance would slip between the points of the grid
_SI_COLUMNS = [Column("sv", period, SI_DAMPING_PERCENT) for period in SI_PERIODS_S.tolist()]
_MOST_UNCOVERED = 0.25  # of a measure's energy, beyond the ends of a curve


def amplification(
    curve: Curve, measure: str, source: SourceSpectrum, *, exact_filter: bool = True
) -> Amplification:
    """The amplification of any measure by a site curve; for intensity, the increment.

    Parameters
    ----------
    curve
        A `Curve`.
    measure
        "si", "psi", "sv_1.0" and so on.
    source
        An `Earthquake`, or a function from Hz to the bedrock's acceleration spectrum.
    exact_filter
        Without it, intensity takes the paper's approximation of the JMA filter.

    Returns
    -------
    An `Amplification`.

    Examples
    --------
    >>> flat = site.Curve([0.01, 100], [2, 2])
    >>> round(site.amplification(flat, "si", site.Earthquake(6, "crustal")), 3)
    2.0
    """
    require_curve(curve)
    column = Column.parse(measure)
    filters = Filters([column], source, exact_filter)
    low_hz, high_hz = curve.frequency_hz[[0, -1]]
    # A G² of 2 beyond the curve's ends, and 1 within, gives an F² of 1 plus the share beyond.
    is_beyond = (low_hz > GRID_HZ) | (high_hz < GRID_HZ)
    ln_probe = filters.ln_ratios(np.where(is_beyond, 2.0, 1.0)[None])[0, 0]
    if math.expm1(2 * ln_probe) > _MOST_UNCOVERED:
        warn(
            f"over a quarter of the energy of {column.variable} lies outside the curve's "
            f"{low_hz:.3g}-{high_hz:.3g} Hz, where its end values are used"
        )
    ln_ratio = filters.ln_ratios(curve(GRID_HZ)[None] ** 2)[0, 0]
    scale = column.measure.per_ln_amplitude
    return Amplification(ln_ratio * scale if scale else np.exp(ln_ratio), measure, curve.reference)


def columns_named(names: Sequence[str]) -> tuple[Column, ...]:
    """In order, once each. A bare `sv` or `sa` stands for its usual periods."""
    columns = []
    for name in names:
        if name in ("sv", "sa"):
            columns += [Column.parse(x) for x in USUAL_MEASURES if x.startswith(f"{name}_")]
        else:
            columns.append(Column.parse(name))
    return tuple(sorted(dict.fromkeys(columns), key=lambda column: column.order))


class Filters:
    """(H S)² of some columns for one source, ready to weigh any number of sites."""

    def __init__(
        self, columns: Sequence[Column], source: SourceSpectrum, exact: bool = True
    ) -> None:
        if not (isinstance(source, Earthquake) or callable(source)):
            raise InputError(f"source must be an Earthquake or a function, not {source!r}")
        # SI has no single filter: it is made of Sv at its 25 periods.
        parts = [_SI_COLUMNS if c.measure_name == "si" else [c] for c in columns]
        singles = list(dict.fromkeys(single for part in parts for single in part))
        # The factor of frequency is for an integral over a grid that is even in ln f.
        energy = np.array([_filtered(single, source, exact) ** 2 * GRID_HZ for single in singles])
        total = energy.sum(axis=1)
        if not (np.isfinite(total) & (total > 0)).all():
            raise InputError("the source spectrum must be finite, and not zero everywhere")
        self._weights = (energy / total[:, None]).T
        # SI is a mean of Sv, so each period counts by its own size on bedrock.
        self._mix = np.zeros((len(singles), len(columns)))
        for index, part in enumerate(parts):
            rows = [singles.index(single) for single in part]
            shares = np.sqrt(total[rows])
            if len(rows) > 1:
                shares *= si_weights(SI_PERIODS_S.tolist())
            self._mix[rows, index] = shares / shares.sum()

    def ln_ratios(self, power: Floats) -> Floats:
        """From G² as sites x GRID_HZ, to sites x columns."""
        return np.asarray(np.log(np.sqrt(power @ self._weights) @ self._mix))

    def ln_ratios_of_bands(self, power: Floats32) -> Floats:
        """The same from sites x bands. The end bands stand for all that is beyond them."""
        starts = np.append(0, np.searchsorted(GRID_HZ, BAND_EDGES_HZ[1:-1]))
        weights = np.add.reduceat(self._weights, starts).astype(np.float32)
        return np.asarray(np.log(np.sqrt(power @ weights) @ self._mix))


def band_power(gain: Floats) -> Floats32:
    """From G at BAND_SAMPLES_HZ, along the last axis, to the mean of G² in each band."""
    return np.asarray((gain[..., ::2] ** 2 + gain[..., 1::2] ** 2) / 2, np.float32)


def _filtered(column: Column, source: SourceSpectrum, exact: bool) -> Floats:
    if isinstance(source, Earthquake):  # the PSI paper's source has no fmax
        spectrum = source.spectrum(GRID_HZ, high_cut=column.measure_name != "psi")
    else:
        spectrum = source(GRID_HZ)
    return np.asarray(spectrum * _gain(column, GRID_HZ, exact))


def _gain(column: Column, f: Floats, exact: bool) -> Floats:
    """H, as it acts on acceleration."""
    name = column.measure_name
    omega = 2 * np.pi * f
    if name not in MEASURES:
        raise InputError(f"{name} has no spectral filter; layer_amplifications gives it from a log")
    if column.period_s is not None:
        own = 2 * np.pi / column.period_s
        damping = (column.damping_percent or 0) / 100
        if damping < _LEAST_DAMPING:
            raise InputError(f"{column.name}: the spectral method needs 0.5 % damping or more")
        response = np.hypot(own**2 - omega**2, 2 * damping * own * omega)
        return np.asarray((omega if name == "sv" else own**2) / response)
    if name == "intensity":
        return jma_filter(f) if exact else _INTENSITY_BETA**0.5 * f / (_INTENSITY_PEAK_HZ**2 + f**2)
    if name == "pga":
        return np.ones(len(f))
    return 1 / omega  # PGV and PSI are of velocity, and MMI goes by PGV
