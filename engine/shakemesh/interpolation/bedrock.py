"""The stations that an engine holds, de-amplified to engineering bedrock."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress
from typing import TYPE_CHECKING

import numpy as np

from shakemesh.core.arrays import Flags, Floats, Floats32, Ints, Texts
from shakemesh.core.measures.columns import Column
from shakemesh.core.measures.completion import MEASURED
from shakemesh.core.measures.products import SI, Products
from shakemesh.core.observations import ROW_ARRAYS, Observations
from shakemesh.earthquake.earthquake import Earthquake
from shakemesh.interpolation.amplification.conditions import SiteConditions
from shakemesh.interpolation.amplification.term import StationConditions, Term
from shakemesh.interpolation.amplification.vs30_terms import NonlinearTerm, Vs30Term
from shakemesh.interpolation.kernels.arguments import Stations
from shakemesh.interpolation.options import Options
from shakemesh.interpolation.outliers import Suspects, departures, find_suspects, robust_covariance
from shakemesh.interpolation.plan import Plan
from shakemesh.interpolation.tiling.packing import canonical_order, pack_stations
from shakemesh.site.vs30_maps import filled_vs30

if TYPE_CHECKING:
    from shakemesh.geostatistics.covariance import Covariance
    from shakemesh.interpolation.trend.term import TrendTerm


def terms_for(site: SiteConditions, stations_have_vs30: bool) -> list[Term]:
    """Every term that amplifies, in the order that they are taken out. A new one is listed here."""
    nonlinear = NonlinearTerm(site, stations_have_vs30) if site.is_nonlinear else None
    return list(filter(None, [Vs30Term(site, stations_have_vs30), site.site, nonlinear]))


def _trend_for(
    told: Earthquake,
    plan: Plan,
    readings: Floats,
    at: StationConditions,
    site: SiteConditions,
    options: Options,
    last: "TrendTerm | None" = None,
) -> "TrendTerm":
    """Fitted to the readings as `plan` de-amplifies them; from the `last` one's source, if any."""
    # These load SciPy, which a plain map does not need.
    from shakemesh.earthquake.attenuation import stand_in
    from shakemesh.interpolation.trend.fitting import BedrockValues, fit_trend
    from shakemesh.interpolation.trend.term import TrendTerm

    integrated = [SI] if plan.products.has_spectra else []  # for its sigma
    columns = tuple(filter(stand_in, dict.fromkeys([*plan.motions, *integrated])))
    ln_values, refits = plan.de_amplify(columns, readings, at), plan.method.fits_event
    covariate = (
        plan.covariate_and_noisiness(columns, at)[0]
        if refits and columns
        else np.zeros(ln_values.shape)
    )
    measured = (plan.products.readings(readings).bases(columns) == MEASURED).sum(axis=0)
    learnt = options.site.attenuation if options.site else None
    values = BedrockValues(at.xyz_m, columns, ln_values, covariate, options.vref, measured, learnt)
    may_overrule = options.earthquake == "auto"
    fitted = fit_trend(told, values, may_overrule, last.fitted.source if last else None)
    return TrendTerm(fitted, site.tiled, fades=not refits)


@dataclass
class EventFit:
    """What is fitted to all of an event's stations at once. Each `BedrockStations` notes its own.

    Once it `is_kept`, it serves other stations as it is: with no trend, or the usual covariance,
    where it lacks one. Until then, the search for a source begins from that of `trend`.
    """

    is_kept: bool = False
    trend: "TrendTerm | None" = None
    # By column, and whether that is detrended: the range in m, the nugget's share, and the sill.
    covariances: dict[tuple[Column, bool], tuple[float, float, float]] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class BedrockStations:
    """A function of the stations alone, so the order of their arrival cannot show in a map."""

    stations: Observations  # in canonical order, and owned by this object
    conditions: StationConditions
    plan: Plan
    ln_bedrock: Floats  # stations x the plan's motions, less any trend
    inputs: Floats32  # stations x the plan's slots
    options: Options
    event_fit: EventFit

    @classmethod
    def of(
        cls,
        stations: Observations,
        site: SiteConditions,
        options: Options,
        before: "BedrockStations | None",
        told: Earthquake | None,
        also: Collection[Column],
        event_fit: EventFit,
    ) -> "BedrockStations":
        """With an earthquake, of which nothing need be `told`, its trend is taken out as well."""
        order = canonical_order(stations.lon, stations.lat, stations.station)
        stations = stations.take(order).without_empty_columns() if len(order) else stations
        at = site.under(stations)
        at = replace(at, vs30=filled_vs30(at.own_vs30, stations.lon, stations.lat))
        products = Products.of(stations.columns, stations.values).only(options.measures, also)
        fits_trend = told and not event_fit.is_kept
        trend = event_fit.trend if told else None
        if (
            before
            and not fits_trend
            and before.plan.trend is trend
            and before.plan.products.outputs == products.outputs
            and before._plan_serves(stations, at)
        ):
            plan = before.plan
        else:
            terms = terms_for(site, not np.isnan(at.vs30).all() if len(order) else site.vs30_given)
            if told and fits_trend:
                plan = Plan(products, options.interpolator, terms)
                trend = _trend_for(told, plan, stations.values, at, site, options, trend)
            plan = Plan(products, options.interpolator, terms, trend)
        if not event_fit.is_kept:
            event_fit = EventFit(trend=trend)
        return cls(stations, at, plan, *plan.kernel_inputs(stations.values, at), options, event_fit)

    @property
    def xyz_m(self) -> Floats:
        return self.conditions.xyz_m

    @cached_property
    def packed(self) -> tuple[Stations, Ints]:
        """For the kernel; and the order that the columns were put in."""
        count, limit_km = self.plan.method.kernel_neighbours, self.options.max_distance_km
        are_zeros = self.plan.method.fits_event and len(self.plan.slots) == len(self.plan.motions)
        if are_zeros:
            count = 1  # no mean is wanted, only the distance to the nearest
        if len(self.stations):
            packed, order = pack_stations(self.xyz_m, self.inputs, self.plan.slots, count, limit_km)
            return packed._replace(are_zeros=are_zeros), order
        # A scenario. The kernel needs a station, so it gets one on bedrock, and on the trend.
        inputs = np.full((1, len(self.plan.slots)), np.log(self.options.vref))
        inputs[:, : len(self.plan.motions)] = 0
        return pack_stations(np.zeros((1, 3)), inputs, self.plan.slots, count)

    @property
    def suspicions(self) -> Texts:
        return self.suspects.reasons

    @cached_property
    def suspects(self) -> Suspects:
        of_all = ~self.plan.is_spectra_only
        columns = list(compress(self.plan.motions, of_all))
        return find_suspects(self.xyz_m, self.ln_bedrock[:, of_all], columns, self.stations)

    def covariance(
        self, rows: Ints, columns: Sequence[Column], values: Floats, detrended: bool
    ) -> tuple["Covariance", Floats]:
        """`robust_covariance`. Kriging and sigma often ask for the same."""
        known = vars(self).setdefault("covariances", {})
        if (key := (rows.tobytes(), values.tobytes(), detrended)) not in known:
            find = self._kept_covariance if self.event_fit.is_kept else self._new_covariance
            known[key] = find(self.xyz_m[rows], columns, values, detrended)
        return known[key]  # type: ignore[no-any-return]

    def fit_covariances(self) -> None:
        """Those that the method will ask for."""
        plan = self.plan
        groups = plan.groups(plan.motions, self.ln_bedrock) if plan.method.fits_event else ()
        for rows, columns, detrended in groups:
            motions = [plan.motions[column] for column in columns]
            self.covariance(rows, motions, self.ln_bedrock[np.ix_(rows, columns)], detrended)

    def _new_covariance(
        self, xyz_m: Floats, columns: Sequence[Column], values: Floats, detrended: bool
    ) -> tuple["Covariance", Floats]:
        fitted, added_variance = robust_covariance(xyz_m, values, detrended)
        for column, nugget, sill in zip(columns, fitted.nugget_share, fitted.sill, strict=True):
            self.event_fit.covariances.setdefault(
                (column, detrended), (fitted.range_m, nugget, sill)
            )
        return fitted, added_variance

    def _kept_covariance(
        self, xyz_m: Floats, columns: Sequence[Column], values: Floats, detrended: bool
    ) -> tuple["Covariance", Floats]:
        from shakemesh.geostatistics import covariance  # loads SciPy

        usual = covariance.prior_for(detrended).usual
        kept = [self.event_fit.covariances.get((column, detrended), usual) for column in columns]
        ranges_m, nugget_shares, sills = np.array(kept).T
        fitted = covariance.Covariance(float(ranges_m[0]), nugget_shares, sills)
        return fitted, departures(xyz_m, values).added_variance

    def updated(
        self, reports: Observations, site: SiteConditions
    ) -> "tuple[BedrockStations, Floats] | None":
        """With these reports, and the positions that changed; None if the plan has to change.

        Only their own rows are derived. Where they bring nothing but new values, that is in place.
        """
        held, rows = self.stations, self.stations.rows_of(reports)
        if reports.remarks or held.remarks or not set(_names(reports)) <= set(_names(held)):
            return None
        if reports.columns != held.columns:
            reports = replace(
                reports, columns=held.columns, values=reports.values_for(held.columns)
            )
        if not (
            (rows >= 0).all()
            and np.array_equal(held.lon[rows], reports.lon)
            and np.array_equal(held.lat[rows], reports.lat)
            and np.array_equal(held.vs30[rows], reports.vs30, equal_nan=True)
            and np.array_equal(np.isnan(held.values[rows]), np.isnan(reports.values))
        ):
            return self._rearranged(reports, rows, site)
        _assign(held, rows, reports, ("values", *ROW_ARRAYS))
        changed, (packed, column_order) = self._derive(rows), self.packed
        packed.values[rows] = self.inputs[rows][:, column_order]
        for derived in ("suspects", "covariances"):
            vars(self).pop(derived, None)
        return self, self.xyz_m[rows[changed]]

    def _rearranged(
        self, reports: Observations, replaced: Ints, site: SiteConditions
    ) -> "tuple[BedrockStations, Floats] | None":
        held, replaced = self.stations, replaced[replaced >= 0]
        kept = np.delete(np.arange(len(held)), replaced)
        keys = (
            np.append(getattr(held, x)[kept], getattr(reports, x))
            for x in ("lon", "lat", "station")
        )
        order = canonical_order(*keys)
        rows = np.flatnonzero(order >= len(kept))
        reports = reports.take(order[rows] - len(kept))
        old = np.append(kept, np.zeros(len(reports), np.int64))[order]  # row 0 holds their places
        stations, at = held.take(old), self.conditions.take(old)
        _assign(stations, rows, reports, ("values", *ROW_ARRAYS))
        _assign(at, rows, site.under(reports), vars(at))
        vs30 = filled_vs30(at.own_vs30, stations.lon, stations.lat)
        borrowers = np.setdiff1d(np.flatnonzero((vs30 != at.vs30) & ~np.isnan(vs30)), rows)
        at = replace(at, vs30=vs30)
        emptied = len(replaced) and stations.without_empty_columns() is not stations
        if emptied or not self._plan_serves(stations, at):
            return None
        made = replace(
            self,
            stations=stations,
            conditions=at,
            ln_bedrock=self.ln_bedrock[old],
            inputs=self.inputs[old],
        )
        rows = np.append(rows, borrowers)
        made._derive(rows)
        return made, np.concatenate([self.xyz_m[replaced], at.xyz_m[rows]])

    def _derive(self, rows: Ints) -> Flags:
        """De-amplify these rows anew. Returns which of them changed."""
        values, at = self.stations.values[rows], self.conditions.take(rows)
        ln_bedrock, inputs = self.plan.kernel_inputs(values, at)
        changed = _rows_differ(self.inputs[rows], inputs)
        if self.plan.method.fits_event or self.plan.trend:  # a fit does not go by the inputs
            changed |= _rows_differ(self.ln_bedrock[rows], ln_bedrock)
        self.ln_bedrock[rows], self.inputs[rows] = ln_bedrock, inputs
        return changed

    def changes_since(self, before: "BedrockStations | None") -> Floats | None:
        """Positions where a station came, went or changed; None if the whole map has to change."""
        if before is None or before.plan is not self.plan:
            return None
        old = before.stations.rows_of(self.stations)
        differs = _rows_differ(before.xyz_m[old], self.xyz_m) | _rows_differ(
            before.inputs[old], self.inputs
        )
        same, gone = (old >= 0) & ~differs, np.ones(len(before.stations), bool)
        gone[old[same]] = False
        return np.concatenate([before.xyz_m[gone], self.xyz_m[~same]])

    def _plan_serves(self, stations: Observations, at: StationConditions) -> bool:
        return (
            _names(stations) == _names(self.stations)
            and np.isnan(at.vs30).all() == np.isnan(self.conditions.vs30).all()
            and Products.of(stations.columns, stations.values).is_mapped_like(self.plan.products)
        )


def _assign(whole: object, rows: Ints, part: object, arrays: Iterable[str]) -> None:
    for name in arrays:
        getattr(whole, name)[rows] = getattr(part, name)


def _names(stations: Observations) -> list[str]:
    return [column.name for column in stations.columns]


def _rows_differ(a: np.ndarray, b: np.ndarray) -> Flags:
    return np.asarray(((a != b) & ~(np.isnan(a) & np.isnan(b))).any(axis=1))
