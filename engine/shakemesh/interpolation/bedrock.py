"""The stations that an engine holds, de-amplified to engineering bedrock.

Everything here is a function of the stations alone. They are kept in an order that depends only on
their positions and names, so the order of their arrival cannot show in a map. `of` derives it all
for a whole network. `updated` reaches the same state by deriving only the rows that reports change.
"""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress
from typing import TYPE_CHECKING

import numpy as np

from shakemesh.core.arrays import Flags, Floats, Floats32, Ints, Texts
from shakemesh.core.measures.completion import MEASURED, Readings
from shakemesh.core.measures.products import SI, Products
from shakemesh.core.measures.table import Column
from shakemesh.core.observations import ROW_ARRAYS, Observations
from shakemesh.earthquake.earthquake import Earthquake
from shakemesh.interpolation.amplification.conditions import SiteConditions
from shakemesh.interpolation.amplification.term import StationConditions, Term
from shakemesh.interpolation.amplification.vs30_terms import NonlinearTerm, Vs30Term
from shakemesh.interpolation.kernels.arguments import Stations
from shakemesh.interpolation.options import Options
from shakemesh.interpolation.plan import MapPlan
from shakemesh.interpolation.suspects import Suspects, departures, find_suspects, robust_covariance
from shakemesh.interpolation.tiling.packing import canonical_order, pack_stations
from shakemesh.site.vs30_maps import filled_vs30

if TYPE_CHECKING:
    from shakemesh.geostatistics.covariance import Covariance
    from shakemesh.interpolation.trend.term import TrendTerm

_REPORT_ARRAYS = ("values", *ROW_ARRAYS)


def terms_for(site: SiteConditions, stations_have_vs30: bool) -> list[Term]:
    """Every term that amplifies, in the order that they are taken out. A new one is listed here."""
    terms: list[Term] = [Vs30Term(site, stations_have_vs30)]
    if site.model_term:
        terms.append(site.model_term)
    if site.is_nonlinear:
        terms.append(NonlinearTerm(site, stations_have_vs30))
    return terms


def _fit_trend_term(
    earthquake: Earthquake,
    plan: MapPlan,
    readings: Readings,
    at: StationConditions,
    site: SiteConditions,
    options: Options,
    last: "TrendTerm | None",
) -> "TrendTerm":
    """Fitted to the readings as `plan` de-amplifies them; from the `last` one's source, if any."""
    # These load SciPy, which a plain map does not need.
    from shakemesh.earthquake.attenuation import stand_in
    from shakemesh.interpolation.trend.fitting import BedrockValues, fit_trend
    from shakemesh.interpolation.trend.term import TrendTerm

    wanted = list(plan.motions)
    if plan.products.has_spectra:
        wanted.append(SI)  # it is an integral and not interpolated, but its sigma needs a trend
    columns = tuple(column for column in dict.fromkeys(wanted) if stand_in(column))
    ln_values = plan.de_amplify(columns, readings, at)
    if plan.method.fits_event and columns:
        covariate, _ = plan.covariate_and_noisiness(columns, at)
    else:
        covariate = np.zeros(ln_values.shape)
    measured = (readings.bases(columns) == MEASURED).sum(axis=0)
    learnt = options.site.attenuation if options.site else None
    values = BedrockValues(at.xyz_m, columns, ln_values, covariate, options.vref, measured, learnt)
    may_overrule = options.earthquake == "auto"
    fitted = fit_trend(earthquake, values, may_overrule, last.fitted.source if last else None)
    return TrendTerm(fitted, site.tiled, fades=not plan.method.fits_event)


@dataclass
class EventFit:
    """What is fitted to all of an event's stations at once: the trend and the covariances.

    Each `BedrockStations` records its own in one. Once that `is_kept`, later stations use it as it
    is: with no trend, or the usual covariance, where it lacks one. If it is not kept, they fit
    anew, and the search for a source begins from that of `trend`.
    """

    is_kept: bool = False
    trend: "TrendTerm | None" = None
    # By column, and whether that is detrended: the range in m, the nugget's share, and the sill.
    covariances: dict[tuple[Column, bool], tuple[float, float, float]] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class BedrockStations:
    stations: Observations  # in canonical order, and owned by this object
    conditions: StationConditions
    plan: MapPlan
    ln_bedrock: Floats  # stations x the plan's motions, less any trend
    inputs: Floats32  # stations x the plan's slots: what the kernel takes the mean of
    options: Options
    event_fit: EventFit

    @classmethod
    def of(
        cls,
        stations: Observations,
        site: SiteConditions,
        options: Options,
        before: "BedrockStations | None",
        earthquake: Earthquake | None,
        extra_columns: Collection[Column],
        event_fit: EventFit,
    ) -> "BedrockStations":
        """With an earthquake, even one of which nothing is known, its trend is taken out too.

        The plan of the stations `before` is kept if it still serves, so that tiles need not change.
        """
        if len(stations):
            order = canonical_order(stations.lon, stations.lat, stations.station)
            stations = stations.take(order).without_empty_columns()
        at = site.under(stations)
        at = replace(at, vs30=filled_vs30(at.own_vs30, stations.lon, stations.lat))
        products = Products.of(stations.columns, stations.values)
        products = products.only(options.measures, extra_columns)
        readings = products.readings(stations.values)
        fits_trend = earthquake and not event_fit.is_kept
        trend = event_fit.trend if earthquake else None
        if (
            before
            and not fits_trend
            and before.plan.trend is trend
            and before.plan.products.outputs == products.outputs
            and before._plan_serves(stations, at)
        ):
            plan = before.plan
        else:
            has_vs30 = not np.isnan(at.vs30).all() if len(stations) else site.vs30_given
            terms = terms_for(site, has_vs30)
            if earthquake and fits_trend:
                plain = MapPlan(products, options.interpolator, terms)
                trend = _fit_trend_term(earthquake, plain, readings, at, site, options, last=trend)
            plan = MapPlan(products, options.interpolator, terms, trend)
        if not event_fit.is_kept:
            event_fit = EventFit(trend=trend)
        ln_bedrock, inputs = plan.kernel_inputs(readings, at)
        return cls(stations, at, plan, ln_bedrock, inputs, options, event_fit)

    @property
    def xyz_m(self) -> Floats:
        return self.conditions.xyz_m

    @cached_property
    def readings(self) -> Readings:
        """One for all who ask, since spectra with gaps take a while to complete."""
        return self.plan.products.readings(self.stations.values)

    @cached_property
    def packed(self) -> tuple[Stations, Ints]:
        """The stations as the kernel takes them; and the order that the columns were put in."""
        plan = self.plan
        # Kriging puts zeros into the motions' slots. If there are no other slots, no mean is
        # wanted, only the distance to the nearest station.
        are_zeros = plan.method.fits_event and len(plan.slots) == len(plan.motions)
        neighbours = 1 if are_zeros else plan.method.kernel_neighbours
        if not len(self.stations):
            # A scenario. The kernel needs a station, so it gets one on bedrock, and on the trend.
            inputs = np.full((1, len(plan.slots)), np.log(self.options.vref))
            inputs[:, : len(plan.motions)] = 0
            return pack_stations(np.zeros((1, 3)), inputs, plan.slots, neighbours)
        limit_km = self.options.max_distance_km
        packed, order = pack_stations(self.xyz_m, self.inputs, plan.slots, neighbours, limit_km)
        return packed._replace(are_zeros=are_zeros), order

    @property
    def suspicions(self) -> Texts:
        """Why each station is suspect; "" for one that is not."""
        return self.suspects.reasons

    @cached_property
    def suspects(self) -> Suspects:
        is_of_all = ~self.plan.is_spectra_only
        columns = list(compress(self.plan.motions, is_of_all))
        return find_suspects(self.xyz_m, self.ln_bedrock[:, is_of_all], columns, self.readings)

    def covariance(
        self, rows: Ints, columns: Sequence[Column], values: Floats, detrended: bool
    ) -> tuple["Covariance", Floats]:
        """As `robust_covariance`, and remembered: kriging and sigma often ask for the same."""
        key = (rows.tobytes(), values.tobytes(), detrended)
        if key not in self._covariances:
            find = self._kept_covariance if self.event_fit.is_kept else self._new_covariance
            self._covariances[key] = find(self.xyz_m[rows], columns, values, detrended)
        return self._covariances[key]

    def fit_covariances(self) -> None:
        """Fit now those that the method will ask for."""
        plan = self.plan
        if not plan.method.fits_event:
            return
        for rows, columns, detrended in plan.groups(plan.motions, self.ln_bedrock):
            motions = [plan.motions[column] for column in columns]
            self.covariance(rows, motions, self.ln_bedrock[np.ix_(rows, columns)], detrended)

    @cached_property
    def _covariances(self) -> dict[tuple[bytes, bytes, bool], tuple["Covariance", Floats]]:
        return {}

    def _new_covariance(
        self, xyz_m: Floats, columns: Sequence[Column], values: Floats, detrended: bool
    ) -> tuple["Covariance", Floats]:
        fitted, added_variance = robust_covariance(xyz_m, values, detrended)
        recorded = self.event_fit.covariances
        for column, nugget, sill in zip(columns, fitted.nugget_share, fitted.sill, strict=True):
            recorded.setdefault((column, detrended), (fitted.range_m, nugget, sill))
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
        held = self.stations
        rows = held.rows_of(reports)
        has_new_columns = not set(_column_names(reports)) <= set(_column_names(held))
        if reports.remarks or held.remarks or has_new_columns:
            return None
        if reports.columns != held.columns:
            values = reports.values_for(held.columns)
            reports = replace(reports, columns=held.columns, values=values)
        has_only_new_values = (
            (rows >= 0).all()
            and np.array_equal(held.lon[rows], reports.lon)
            and np.array_equal(held.lat[rows], reports.lat)
            and np.array_equal(held.vs30[rows], reports.vs30, equal_nan=True)
            and np.array_equal(np.isnan(held.values[rows]), np.isnan(reports.values))
        )
        if not has_only_new_values:
            return self._rearranged(reports, rows[rows >= 0], site)
        _set_rows(held, rows, reports, _REPORT_ARRAYS)
        has_changed = self._derive(rows)
        packed, column_order = self.packed
        packed.values[rows] = self.inputs[rows][:, column_order]
        for cached in ("readings", "suspects", "_covariances"):
            vars(self).pop(cached, None)
        return self, self.xyz_m[rows[has_changed]]

    def _rearranged(
        self, reports: Observations, replaced: Ints, site: SiteConditions
    ) -> "tuple[BedrockStations, Floats] | None":
        """`updated`, for reports of new stations, or of ones whose position or columns changed."""
        held = self.stations
        kept = np.delete(np.arange(len(held)), replaced)
        order = canonical_order(
            np.append(held.lon[kept], reports.lon),
            np.append(held.lat[kept], reports.lat),
            np.append(held.station[kept], reports.station),
        )
        rows = np.flatnonzero(order >= len(kept))  # of the reports, in the new order
        reports = reports.take(order[rows] - len(kept))
        # Each new row is copied from an old one. A report's is copied from row 0, and overwritten.
        old_rows = np.append(kept, np.zeros(len(reports), np.int64))[order]
        stations = held.take(old_rows)
        at = self.conditions.take(old_rows)
        _set_rows(stations, rows, reports, _REPORT_ARRAYS)
        _set_rows(at, rows, site.under(reports), vars(at))

        # Stations that borrow their Vs30 may now have other neighbours to borrow it from.
        vs30 = filled_vs30(at.own_vs30, stations.lon, stations.lat)
        borrowers = np.setdiff1d(np.flatnonzero((vs30 != at.vs30) & ~np.isnan(vs30)), rows)
        at = replace(at, vs30=vs30)

        has_lost_a_column = len(replaced) and stations.without_empty_columns() is not stations
        if has_lost_a_column or not self._plan_serves(stations, at):
            return None
        rearranged = replace(
            self,
            stations=stations,
            conditions=at,
            ln_bedrock=self.ln_bedrock[old_rows],
            inputs=self.inputs[old_rows],
        )
        rows = np.append(rows, borrowers)
        rearranged._derive(rows)
        return rearranged, np.concatenate([self.xyz_m[replaced], at.xyz_m[rows]])

    def _derive(self, rows: Ints) -> Flags:
        """De-amplify these rows anew. Returns which of them changed."""
        at = self.conditions.take(rows)
        readings = self.plan.products.readings(self.stations.values[rows])
        ln_bedrock, inputs = self.plan.kernel_inputs(readings, at)
        has_changed = _rows_differ(self.inputs[rows], inputs)
        if self.plan.method.fits_event or self.plan.trend:  # a fit reads these, not the inputs
            has_changed |= _rows_differ(self.ln_bedrock[rows], ln_bedrock)
        self.ln_bedrock[rows] = ln_bedrock
        self.inputs[rows] = inputs
        return has_changed

    def changes_since(self, before: "BedrockStations | None") -> Floats | None:
        """Positions where a station came, went or changed; None if the whole map has to change."""
        if before is None or before.plan is not self.plan:
            return None
        old_rows = before.stations.rows_of(self.stations)
        has_moved = _rows_differ(before.xyz_m[old_rows], self.xyz_m)
        has_new_values = _rows_differ(before.inputs[old_rows], self.inputs)
        is_same = (old_rows >= 0) & ~has_moved & ~has_new_values
        is_gone = np.ones(len(before.stations), bool)
        is_gone[old_rows[is_same]] = False
        return np.concatenate([before.xyz_m[is_gone], self.xyz_m[~is_same]])

    def _plan_serves(self, stations: Observations, at: StationConditions) -> bool:
        """Whether these stations send the same sets of columns, and have Vs30 if the held do."""
        return (
            _column_names(stations) == _column_names(self.stations)
            and np.isnan(at.vs30).all() == np.isnan(self.conditions.vs30).all()
            and Products.of(stations.columns, stations.values).is_mapped_like(self.plan.products)
        )


def _set_rows(whole: object, rows: Ints, part: object, array_names: Iterable[str]) -> None:
    for name in array_names:
        getattr(whole, name)[rows] = getattr(part, name)


def _column_names(stations: Observations) -> list[str]:
    return [column.name for column in stations.columns]


def _rows_differ(first: np.ndarray, second: np.ndarray) -> Flags:
    """NaN counts as equal to NaN."""
    are_both_nan = np.isnan(first) & np.isnan(second)
    return np.asarray(((first != second) & ~are_both_nan).any(axis=1))
