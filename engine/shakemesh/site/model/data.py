"""What a site model holds.

`Ratios` are what was observed or estimated at each site. The `SiteField` is fitted to them, and
gives the amplification between sites. `SiteData.ln_ratio` is what is applied at the sites
themselves: the ratios, shrunk towards the field as far as they are uncertain.
"""

import math
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from shakemesh.core.arrays import Flags, Floats, Floats32, Ints, Texts
from shakemesh.core.errors import some_of
from shakemesh.core.geometry.geodesy import distance_km
from shakemesh.core.measures.table import Column
from shakemesh.earthquake.earthquake import Earthquake
from shakemesh.earthquake.trend import LearntAttenuation
from shakemesh.site.reference_ground import Reference

MOVED_KM = 0.2  # more than a better survey of the same spot would shift a station
_LEAST_RECORD_VARIANCE = 0.01  # in ln: records are taken to scatter by at least 0.1
_PRIOR_RECORDS = 10  # a station's own scatter counts half once it has about this many records
_HELD_PERIOD_FACTOR = 2.0  # how far beyond its periods a spectrum's nearest one still serves
OBSERVED = "observed"  # in `GroundData.method`: the site's ratios are from records


@dataclass(frozen=True)
class Sites:
    """Named places, sorted by name."""

    station: Texts
    lon: Floats
    lat: Floats
    vs30: Floats
    vs20: Floats

    def __len__(self) -> int:
        return len(self.station)


@dataclass(frozen=True)
class Ratios:
    """ln ratios as stations x columns, unshrunk, and NaN where a station has no record."""

    mean: Floats
    scatter: Floats  # of single records about the mean
    count: Ints
    variance: Floats  # of the mean
    coefficients: Floats  # of the distance terms that were fitted with them, as terms x columns

    def take(self, rows: Ints | slice, columns: Ints) -> "Ratios":
        return Ratios(
            mean=self.mean[rows][:, columns],
            scatter=self.scatter[rows][:, columns],
            count=self.count[rows][:, columns],
            variance=self.variance[rows][:, columns],
            coefficients=self.coefficients[:, columns],
        )


@dataclass(frozen=True)
class LocalResidual:
    """What the kriged means of clusters leave at each of very many sites."""

    nodes_m: Floats  # the clusters' centres, to which the field's weights then belong
    residual: Floats  # sites x columns
    trust: Floats  # each site's weight: 1 if its ratio is exact, and less if it is uncertain
    fade_m: float  # where a lone site's residual has fallen to half


@dataclass(frozen=True)
class SiteField:
    """ln amplification = intercept + exponent x ln(V/Vref) + sum(weights x exp(-d / range)).

    V is the Vs30 at a place, and the sum is over the stations, each at its distance d.
    """

    range_m: float
    intercept: Floats  # for each column
    exponent: Floats
    sill: Floats  # variance of the residual that neighbours share
    nugget: Floats  # and of the part that they do not
    weights: Floats  # stations x columns
    error_scale: Floats  # the variance met when stations are left out, over the one expected
    local: LocalResidual | None = None


@dataclass(frozen=True, eq=False)
class GroundData:
    """Where each site's ratios came from, and the site curves that let them follow an event."""

    method: Texts  # for each site
    reference: Texts  # what that method was relative to, before all were brought to one level
    estimated: Flags  # sites x columns: from ground data
    curve_rows: Ints  # the sites that have a curve
    power: Floats32  # those sites x bands: G squared
    earthquake: Earthquake  # that the curves were weighed for
    remark: Texts  # for people: how a site's log was extended
    uncertain: Flags  # the sites that are shrunk towards the field
    fades: bool = True  # a site's own value fades with distance; in version 0.1 it fills one cell


@dataclass(frozen=True, eq=False, repr=False)
class SiteData:
    """Ratios are natural logarithms of amplitude throughout, intensity's too."""

    sites: Sites
    columns: tuple[Column, ...]
    observed: Ratios
    ln_ratio: Floats  # stations x columns, as applied: shrunk towards the field
    field: SiteField
    field_vs30: Floats  # the stations' Vs30 with its gaps filled; all NaN if none had any
    level: Reference  # what a ratio of 1 means
    vref_m_s: float
    provenance: dict[str, Any]  # for people to read; nothing is computed from it
    ground: GroundData | None = None
    level_assumed: bool = False  # a user's table that stated none
    attenuation: LearntAttenuation | None = None  # on its bedrock

    def content(self) -> list[Any]:
        """For `content_digest`. Journals hold the digests of models from before `attenuation`."""
        left_out = ["provenance"] if self.attenuation else ["provenance", "attenuation"]
        return [getattr(self, part.name) for part in fields(self) if part.name not in left_out]

    @property
    def reference(self) -> str:
        """The ground whose ratio is 1."""
        return self.level.name

    @property
    def has_vs30(self) -> bool:
        return not np.isnan(self.field_vs30).all()

    @property
    def fades(self) -> bool:
        return bool(self.ground and self.ground.fades)

    def mix_for(self, column: Column) -> Floats | None:
        """Weights of the model's columns that give this one; None if it is unknown here."""
        mix = np.zeros(len(self.columns))
        if column in self.columns:
            mix[self.columns.index(column)] = 1
            return mix
        same_spectrum = [
            i for i, known in enumerate(self.columns) if known.variable == column.variable
        ]
        if not same_spectrum or column.period_s is None:
            return None
        # Between the model's periods, the ratio is interpolated in ln period.
        wanted = math.log(column.period_s)
        known = np.log([self.columns[i].period_s or 0 for i in same_spectrum])
        if max(known[0] - wanted, wanted - known[-1]) > math.log(_HELD_PERIOD_FACTOR):
            return None
        mix[same_spectrum] = [np.interp(wanted, known, unit) for unit in np.eye(len(same_spectrum))]
        return mix

    def recognise(self, names: Texts, lon: Floats, lat: Floats) -> tuple[Ints, Floats]:
        """Each name's row, or -1 if it is unknown or has moved; and how far it has, in km."""
        rows = np.array([self._row_of.get(name, -1) for name in names.tolist()], np.int64)
        moved_km = np.zeros(len(rows))
        differs = (rows >= 0) & ((self.sites.lon[rows] != lon) | (self.sites.lat[rows] != lat))
        if differs.any():
            old_lon = self.sites.lon[rows[differs]]
            old_lat = self.sites.lat[rows[differs]]
            moved_km[differs] = distance_km(lon[differs], lat[differs], old_lon, old_lat)
        moved = moved_km > MOVED_KM
        return np.where(moved, -1, rows), np.where(moved, moved_km, 0)

    @cached_property
    def noisiness(self) -> Floats:
        """The variance that each station's ratio leaves in a new record, over the usual one.

        One more entry, the last, is for a station that the model does not know.
        """
        observed = self.observed
        nugget = self.field.nugget
        freedom = np.maximum(observed.count - 1, 0)
        squared = np.nan_to_num(observed.scatter**2)
        usual = (freedom * squared).sum(axis=0) / np.maximum(freedom.sum(axis=0), 1)
        usual = np.maximum(usual, _LEAST_RECORD_VARIANCE)
        # A station's own scatter is pulled towards the usual one, unless it has many records.
        own = (freedom * squared + _PRIOR_RECORDS * usual) / (freedom + _PRIOR_RECORDS)
        # Its ratio is itself in error, by the share of the nugget that its records leave unknown.
        unknown_share = np.nan_to_num(observed.variance / (observed.variance + nugget), nan=1)
        variances = np.vstack([own + unknown_share * nugget, usual + nugget])
        return np.asarray((variances / usual).mean(axis=1))

    @cached_property
    def _row_of(self) -> dict[str, int]:
        return {name: row for row, name in enumerate(self.sites.station.tolist())}

    def __repr__(self) -> str:
        measures = some_of(dict.fromkeys(column.variable for column in self.columns))
        return f"<SiteModel: {len(self.sites)} sites; {measures}; relative to {self.reference}>"
