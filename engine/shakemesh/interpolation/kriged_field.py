"""An event's kriged bedrock field on a target, and quick amendments of it.

Columns that the same stations have are kriged together. geostatistics/patches.py solves for their
weights, in overlapping patches if there are many stations. The sum over those patches is evaluated
into planes, and gives a smooth field. What that leaves at each station is added close to it (see
near_stations.py). The plan then adds these planes to the trend and the amplification.

Solving again for every report would be slow. So `amend` kriges only the change that a report makes,
from the stations nearest to it, and adds that to the planes. This is an approximation, which stands
until the engine solves the whole field again.
"""

from dataclasses import dataclass, replace

import numpy as np

from shakemesh.core.arrays import Flags, Floats, Floats32, Ints
from shakemesh.core.measures.completion import ESTIMATED
from shakemesh.core.measures.table import from_ln_amplitude, to_ln_amplitude
from shakemesh.core.observations import Observations
from shakemesh.core.runtime.threads import linear_algebra
from shakemesh.geostatistics.patches import System, amendments, krige
from shakemesh.interpolation.bedrock import BedrockStations
from shakemesh.interpolation.near_stations import (
    StationCells,
    add_near_stations,
    may_reach,
    separate_sites,
    stations_to_meet,
    tiles_near,
)
from shakemesh.interpolation.suspects import may_be_suspect
from shakemesh.interpolation.tiling.target import TiledTarget, sum_field

_MOST_AMENDED = 96  # beyond this many reports, solving anew is about as quick
_NO_ROW = -1


@dataclass(frozen=True)
class _Group:
    """Columns that the same stations have, and those stations."""

    rows: Ints
    columns: Ints
    system: System  # its values are less the refitted covariate
    nugget_share: float
    residuals: Floats  # what the smooth field leaves of the system's values
    is_met: Flags  # see `stations_to_meet`


class KrigedField:
    """The nugget is shared out among the stations in proportion to their noisiness."""

    planes: Floats32
    slopes: Floats

    def __init__(
        self,
        tiled: TiledTarget,
        bedrock: BedrockStations,
        is_trusted: Flags,
        to_overwrite: "KrigedField | None",
    ) -> None:
        """Trusted stations keep their full weight however low they read."""
        plan = bedrock.plan
        values = bedrock.ln_bedrock
        covariate, noisiness = plan.covariate_and_noisiness(plan.motions, bedrock.conditions)
        if to_overwrite and len(to_overwrite.planes) == values.shape[1]:
            self.planes = to_overwrite.planes  # fresh pages cost as much as the sum that fills them
        else:
            self.planes = tiled.new_planes(values.shape[1])
        self.slopes = np.zeros(values.shape[1])
        self._tiled = tiled
        self._bedrock = bedrock
        self._is_met = stations_to_meet(bedrock)
        self._station_cells = StationCells.of(bedrock, self._is_met, tiled.target)
        self._separate = tiled.plane_index(separate_sites(bedrock, tiled.target))
        self._groups: list[_Group] = []
        for rows, columns, detrended in plan.groups(plan.motions, values):
            part = np.ix_(rows, columns)
            motions = [plan.motions[column] for column in columns]
            covariance, added_variance = bedrock.covariance(rows, motions, values[part], detrended)
            # Columns share one matrix, so its scale is their mean; only the slope's prior feels it.
            sill = float(covariance.sill.mean())
            nugget = float(covariance.nugget_share[0])
            noise = nugget * noisiness[rows] / noisiness[rows].mean()
            noise += np.where(is_trusted[rows], 0, added_variance / sill)
            system = System(bedrock.xyz_m[rows], values[part], noise, covariance.range_m, detrended)
            patches, slopes, residuals = krige(system, covariate[part], sill)
            self.slopes[columns] = slopes
            sum_field(tiled, patches, self.planes, columns)
            system = replace(system, values=system.values - self.slopes[columns] * covariate[part])
            group = _Group(rows, columns, system, nugget, residuals, self._is_met[rows])
            self._groups.append(group)
            self._add_residuals(group, residuals)

    def finish(self, planes: Floats32, tiles: Ints, on_bedrock: bool = False) -> None:
        """In these tiles, give each cell the geometric mean of the `stations_to_meet` in it."""
        tiled = self._tiled
        plan = self._bedrock.plan
        products = plan.products
        is_fresh = np.zeros(tiled.tile_count, bool)
        is_fresh[tiles] = True
        pairs = self._station_cells.take(is_fresh[tiled.tile_of(self._station_cells.cells)])
        if not len(pairs.cells):
            return
        values = self._bedrock.stations.values[pairs.rows]
        if on_bedrock:
            at = self._bedrock.conditions.take(pairs.rows)
            ln_bedrock = plan.de_amplify(products.reported, products.readings(values), at)
            ln_bedrock[np.isnan(values)] = np.nan  # as it was sent, so the same sources are taken
            values = from_ln_amplitude(ln_bedrock, products.reported)
        readings = products.readings(values)
        ln_outputs = to_ln_amplitude(readings.table(products.outputs), products.outputs)
        # The spectra around say more of a station's shape than the usual one does.
        periods = [index for index, column in enumerate(products.outputs) if column.period_s]
        is_estimate = readings.bases([products.outputs[index] for index in periods]) == ESTIMATED
        ln_outputs[:, periods] = np.where(is_estimate, np.nan, ln_outputs[:, periods])

        cells, ln_means, _ = pairs.mean_and_variance(ln_outputs)
        means = from_ln_amplitude(ln_means, products.outputs).T
        outputs = planes.reshape(len(planes), -1)[: len(means)]
        where = tiled.plane_index(cells)
        mapped = outputs[:, where]  # NaN where it is masked, and so it stays
        outputs[:, where] = np.where(np.isnan(means + mapped), mapped, means)

    def amend(self, bedrock: BedrockStations, reports: Observations) -> bool:
        """Follow these reports approximately, and mark the tiles that change; or return False.

        Each report makes its station's earlier row go, if it had one, and its new row come.
        """
        plan = bedrock.plan
        groups = list(plan.groups(plan.motions, bedrock.ln_bedrock))
        columns_before = [group.columns.tolist() for group in self._groups]
        has_the_same_groups = [columns.tolist() for _, columns, _ in groups] == columns_before
        if len(reports) > _MOST_AMENDED or not has_the_same_groups:
            return False
        covariate, _ = plan.covariate_and_noisiness(plan.motions, bedrock.conditions)
        values = bedrock.ln_bedrock - self.slopes * covariate
        went = self._bedrock.stations.rows_of(reports)
        went = went[went >= 0]
        came = bedrock.stations.rows_of(reports)
        is_going = np.bincount(went, minlength=len(self._is_met)) > 0
        is_coming = np.bincount(came, minlength=len(values)) > 0
        is_met = self._judged_again(bedrock, went, came)
        meets_the_same = bedrock is self._bedrock and np.array_equal(is_met, self._is_met)

        for index, (rows, columns, _) in enumerate(groups):
            old = self._groups[index]
            is_old = is_going[old.rows]
            is_new = is_coming[rows]
            noise = np.full(len(rows), old.nugget_share)
            noise[~is_new] = old.system.noise[~is_old]  # the others keep their order
            is_whole_table = len(groups) == 1 and len(rows) == len(values)
            system = replace(
                old.system,
                xyz_m=bedrock.xyz_m.take(rows, axis=0),
                values=values if is_whole_table else values[rows][:, columns],
                noise=noise,
            )
            residuals, changed_m = self._amend_smooth_field(old, is_old, system, is_new)
            new = replace(old, rows=rows, system=system, residuals=residuals, is_met=is_met[rows])
            is_rejudged = old.is_met[~is_old] != new.is_met[~is_new]
            rejudged_m = system.xyz_m[np.flatnonzero(~is_new)[is_rejudged]]
            tiles = tiles_near(self._tiled, np.concatenate([changed_m, rejudged_m]))
            self._tiled.tiles.stale[tiles] = True
            if meets_the_same:  # the stations' weights at each cell then stay, so one pass does
                self._add_residuals(new, new.residuals - old.residuals, tiles)
            else:
                self._add_residuals(old, -old.residuals, tiles)
                self._add_residuals(new, new.residuals, tiles)
            self._groups[index] = new

        self._bedrock = bedrock
        self._is_met = is_met
        if not meets_the_same:
            self._station_cells = StationCells.of(bedrock, is_met, self._tiled.target)
        return True

    def _judged_again(self, bedrock: BedrockStations, went: Ints, came: Ints) -> Flags:
        """Which stations to meet. Ordinary reports leave the others as they were judged."""
        if may_be_suspect(bedrock.xyz_m, bedrock.ln_bedrock, came):
            return stations_to_meet(bedrock)
        is_met = np.ones(len(bedrock.stations), bool)
        stayed = np.delete(np.arange(len(is_met)), came)
        is_met[stayed] = np.delete(self._is_met, went)
        return is_met

    def _add_residuals(self, group: _Group, residuals: Floats, tiles: Ints | None = None) -> None:
        """Add them close to their stations, in these tiles or in all, but not at separate sites."""
        xyz_m = group.system.xyz_m
        is_added = group.is_met
        if tiles is not None:
            is_added = is_added & may_reach(self._tiled, tiles, xyz_m)
        rows = np.flatnonzero(is_added)
        by_cell = self.planes.reshape(len(self.planes), -1)
        at_separate_sites = by_cell[:, self._separate]
        add_near_stations(
            self._tiled, xyz_m[rows], residuals[rows], self.planes, group.columns, tiles
        )
        by_cell[:, self._separate] = at_separate_sites

    def _amend_smooth_field(
        self, group: _Group, is_old: Flags, new: System, is_new: Flags
    ) -> tuple[Floats, Floats]:
        """Returns the residuals of the `new` system, and the positions where any changed.

        `is_old` marks the group's rows that go, and `is_new` the new system's rows that come.
        """
        old = group.system
        both = replace(  # every old row, and then those that come
            old,
            xyz_m=np.concatenate([old.xyz_m, new.xyz_m[is_new]]),
            values=np.concatenate([old.values, new.values[is_new]]),
            noise=np.concatenate([old.noise, new.noise[is_new]]),
        )
        was_in = np.arange(len(both.noise)) < len(old.noise)
        coming = np.flatnonzero(~was_in)
        changes = _paired_by_position(both.xyz_m, np.flatnonzero(is_old), coming)
        if not changes:
            return group.residuals, old.xyz_m[:0]
        residuals = np.concatenate([group.residuals, np.zeros((len(coming), len(group.columns)))])
        with linear_algebra(0):
            patches = amendments(both, changes, was_in, residuals)  # it amends the residuals too
        is_reached = sum_field(self._tiled, patches, self.planes, group.columns, adding=True)
        self._tiled.tiles.stale[is_reached] = True
        rows_in_both = np.empty(len(is_new), np.int64)
        rows_in_both[~is_new] = np.flatnonzero(~is_old)
        rows_in_both[is_new] = coming
        return residuals.take(rows_in_both, axis=0), patches.xyz_m


def _paired_by_position(xyz_m: Floats, going: Ints, coming: Ints) -> list[tuple[int, int]]:
    """Pairs of a row that goes and one that comes in its place. Either may be `_NO_ROW`."""
    going_from: dict[bytes, list[int]] = {}
    for row in going.tolist():
        going_from.setdefault(xyz_m[row].tobytes(), []).append(row)
    pairs = []
    for row in coming.tolist():
        same_place = going_from.get(xyz_m[row].tobytes())
        pairs.append((same_place.pop() if same_place else _NO_ROW, row))
    for unpaired in going_from.values():
        pairs += [(row, _NO_ROW) for row in unpaired]
    return pairs
