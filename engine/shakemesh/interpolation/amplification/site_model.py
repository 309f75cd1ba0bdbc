"""A site model's amplification at stations and on a target."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary

import numpy as np

from shakemesh.core.arrays import Floats, Floats32, Ints, Texts
from shakemesh.core.errors import some_of, warn
from shakemesh.core.geometry.geodesy import earth_centred_m
from shakemesh.core.geometry.mesh import Mesh
from shakemesh.core.geometry.points import Points
from shakemesh.core.measures.columns import Column
from shakemesh.core.observations import Observations
from shakemesh.core.provenance import Digest
from shakemesh.core.runtime.threads import run_all
from shakemesh.geostatistics.inverse_distance import mean_of_nearest
from shakemesh.interpolation.amplification.scattered_vs30 import ScatteredVs30
from shakemesh.interpolation.amplification.term import StationConditions, Term
from shakemesh.interpolation.plan_builder import PlanBuilder
from shakemesh.interpolation.tiling.field_sums import change_by_place, sum_field
from shakemesh.interpolation.tiling.target import TiledTarget
from shakemesh.site.model.data import MOVED_KM, OBSERVED, SiteData
from shakemesh.site.vs30 import clamped_ln, ln_cap_and_reference, ln_vs30_ratio
from shakemesh.site.vs30_maps import VS30_NEIGHBOURS, Vs30Map

if TYPE_CHECKING:
    from shakemesh.site.model.field import NearSites

_FARTHEST_CENTRE_M = 750.0  # the centre of a wider cell says little of a station's ground

# A model keeps the planes of the mesh it last served, and they go when it does.
_LATEST: WeakKeyDictionary[SiteData, tuple[object, Floats32]] = WeakKeyDictionary()


class SiteModelTerm(Term):
    def __init__(
        self, model: SiteData, tiled: TiledTarget, vs30: Floats | None, vs30_map: Vs30Map | None
    ) -> None:
        """`vs30` is what is known at the target; the model's stations fill in the rest."""
        self.model, self._tiled, self._vs30 = model, tiled, vs30 if model.has_vs30 else None
        self._map, self._vs30_given = vs30_map, vs30 is not None
        self._mixes: dict[tuple[Column, ...], tuple[list[int], Floats]] = {}
        self.xyz_m = earth_centred_m(model.sites.lon, model.sites.lat)
        self._ratio_at: dict[tuple[float, ...], Floats] = {}
        self._latest: tuple[object, Floats32] | None = None
        self._nodes_m = model.field.local.nodes_m if model.field.local else self.xyz_m
        cells, rows = self._instrumented_cells()
        self._observed = np.ones(len(model.sites), bool)
        if model.ground:
            self._observed = model.ground.method == OBSERVED
        # Only records make a cell's amplification certain, and they win over ground data in it.
        self.own_cells = cells[stands := self._observed[rows]]
        if not (model.fades and isinstance(tiled.target, Mesh)):
            stands = stands | ~np.isin(cells, self.own_cells)
        self._site_cells, self._site_rows = cells[stands], rows[stands]

    def basis(self, column: Column) -> str:
        return "" if self.model.mix_for(column) is None else "site model"

    def take_out(
        self, ln_values: Floats, columns: tuple[Column, ...], at: StationConditions
    ) -> None:
        if columns not in self._mixes:
            modelled = [index for index, column in enumerate(columns) if self.basis(column)]
            self._mixes[columns] = modelled, self._mix([columns[index] for index in modelled])
        modelled, mix = self._mixes[columns]
        ln_values[:, modelled] -= np.einsum("sm,mc->sc", at.ln_site_ratio, mix)

    def put_back(self, builder: PlanBuilder, column: Column, slot: int) -> None:
        builder.add_plane(slot, self._planes, column)

    def load(self, builder: PlanBuilder, column: Column) -> int:
        """A slot with the column's ln ratio."""
        return builder.load(self._planes, column)

    def ln_ratio_on_target(self, column: Column) -> Floats32:
        return np.asarray(self._tiled.crop(self._evaluate((column,)))[0])

    def noisiness(self, at: StationConditions) -> Floats:
        return self.model.noisiness[at.site_rows]

    def describe(self, refitted: bool) -> str:
        model = self.model
        how = f" by {model.provenance['method']}" if model.ground else ""
        return f"site model of {len(model.sites):,} sites{how}, relative to {model.reference}"

    def warnings(
        self, columns: Sequence[Column], names: Texts, at: StationConditions
    ) -> Iterator[str]:
        if at.moved_km.any():
            moved = some_of(sorted(names[at.moved_km > 0]))
            yield f"moved since calibration, so their own ratios are not used: {moved}"
        if (at.site_rows < 0).all() and not self.model.ground:  # logs are seldom at stations
            yield "none of the stations is in the site model, so all take the site field"
        if unseen := [column.name for column in columns if not self.basis(column)]:
            instead = (
                "they are not amplified"
                if np.isnan(at.vs30).all()
                else "published Vs30 relations apply"
            )
            yield f"the site model lacks {some_of(unseen)}: {instead}"
        if self._vs30_given and len(unseen) < len(columns) and not self.model.has_vs30:
            yield "the site model was made without Vs30 and cannot use it: calibrate with --vs30"

    @cached_property
    def _tree(self) -> Any:
        from scipy.spatial import KDTree

        return KDTree(self.xyz_m)

    @cached_property
    def _near(self) -> "NearSites":
        from shakemesh.site.model.field import NearSites

        return NearSites(self.model, self._tree, self._map is not None)

    def _planes(self, columns: tuple[Column, ...]) -> Floats32:
        """ln amplification of each column, evaluated once for a mesh."""
        target = self._tiled.target
        key = (target, columns, self._map)
        latest = _LATEST.get(self.model)
        held = next((pair for pair in (self._latest, latest) if pair and pair[0] == key), None)
        self._latest = held = held or (key, self._evaluate(columns))
        if isinstance(target, Mesh):
            _LATEST[self.model] = held
        return held[1]

    def _mix(self, columns: Sequence[Column]) -> Floats:
        """The model's columns x these."""
        mixes = [self.model.mix_for(column) for column in columns]
        return np.array(mixes, dtype=np.float64).reshape(len(mixes), len(self.model.columns)).T

    def under(self, stations: Observations, vs30: Floats) -> tuple[Floats, Ints, Floats]:
        """A known station's own ratio; for others their cell's, or the field's at their Vs30."""
        model = self.model
        rows, moved_km = model.recognise(stations.station, stations.lon, stations.lat)
        ln_ratio, new = model.ln_ratio[rows], rows < 0
        if model.fades and isinstance(self._tiled.target, Mesh):
            new[:] = True
        if new.any():
            facts = stations.lon, stations.lat, np.nan_to_num(vs30), rows
            places = list(zip(*(part[new].tolist() for part in facts), strict=True))
            ratio_at = self._ratio_at
            if unseen := [place for place in places if place not in ratio_at]:
                ratio_at.update(zip(unseen, self._under(*np.array(unseen).T), strict=True))
            ln_ratio[new] = [ratio_at[place] for place in places]
        return ln_ratio, rows, moved_km

    def forget_stations(self) -> None:
        self._ratio_at = {}  # not cleared: a fit on another thread may be reading it

    def _under(self, lon: Floats, lat: Floats, vs30: Floats, rows: Floats) -> Floats:
        """`vs30` is 0 where a station has none, and `rows` are -1 where the model lacks it."""
        model, vs30 = self.model, np.where(vs30 > 0, vs30, np.nan)
        own_m = earth_centred_m(lon, lat)
        if not isinstance(self._tiled.target, Mesh):
            return self._at_places(own_m, vs30)
        centres, as_cell = self._cell_centres(lon, lat), np.zeros(len(lon), bool)
        places_m = own_m.copy()
        if model.fades:
            centres_m = earth_centred_m(centres.real, centres.imag)
            as_cell = np.linalg.norm(centres_m - own_m, axis=1) <= _FARTHEST_CENTRE_M
            places_m[as_cell], vs30[as_cell] = centres_m[as_cell], np.nan
            if self._map and as_cell.any():
                vs30[as_cell] = self._map.vs30_at(
                    Points.at(centres.real[as_cell], centres.imag[as_cell])
                )
        ln_ratio = self._at_places(places_m, vs30)
        known = (rows >= 0) & ~as_cell
        ln_ratio[known] = model.ln_ratio[rows[known].astype(np.int64)]
        for index in np.flatnonzero(~known):
            sharing = self._sites_by_cell.get(centres[index], [])
            apart_m = np.linalg.norm(self.xyz_m[sharing] - own_m[index], axis=1)
            if sharing and (as_cell[index] or apart_m.min() <= MOVED_KM * 1e3):
                ln_ratio[index] = model.ln_ratio[sharing].mean(axis=0)
        return ln_ratio

    def _cell_centres(self, lon: Floats, lat: Floats) -> Any:
        """As lon + i lat. Beyond the mesh too, so that all blocks of one map agree."""
        mesh = self._tiled.target
        assert isinstance(mesh, Mesh)
        x, y = (np.nan_to_num(part, posinf=0, neginf=0) for part in mesh.to_xy(lon, lat))
        x, y = mesh.x_axis.centre_at(x), mesh.y_axis.centre_at(y)
        lon, lat = mesh.to_lonlat(np.append(x, x[0]), np.append(y, y[0]))  # never one alone
        return (np.nan_to_num(lon, posinf=0) + 1j * np.nan_to_num(lat, posinf=0))[:-1]

    @cached_property
    def _sites_by_cell(self) -> dict[complex, list[int]]:
        """The sites that give their own ratio to the cell that holds them."""
        sites, found = self.model.sites, dict[complex, list[int]]()
        centres = self._cell_centres(sites.lon, sites.lat)
        for kind in (self._observed, ~self._observed)[: 1 if self.model.fades else 2]:
            taken = set(found)
            for row, centre in zip(np.flatnonzero(kind), centres[kind].tolist(), strict=True):
                if centre not in taken:
                    found.setdefault(centre, []).append(int(row))
        return found

    def _at_places(self, places_m: Floats, vs30: Floats) -> Floats:
        """The kriged residual is summed place by place: a batch could round differently."""
        model, field = self.model, self.model.field
        if model.has_vs30:
            ln_sites = np.log(model.field_vs30)
            between = np.exp(mean_of_nearest(self._tree, ln_sites, VS30_NEIGHBOURS, places_m))
            vs30 = np.where(np.isnan(vs30), between, vs30)
        relation = field.exponent * ln_vs30_ratio(vs30, model.columns, model.vref_m_s)
        ln_ratio = field.intercept + relation
        for values, at_m in zip(ln_ratio, places_m, strict=True):
            apart_m = np.sqrt(np.einsum("sa,sa->s", self._nodes_m - at_m, self._nodes_m - at_m))
            values += np.einsum("s,sc->c", np.exp(-apart_m / field.range_m), field.weights)
        return self._near.change()(places_m, ln_ratio) if field.local or model.fades else ln_ratio

    def _evaluate(self, columns: tuple[Column, ...]) -> Floats32:
        from shakemesh.geostatistics.patches import Patches  # loads SciPy

        model, tiled, mix = self.model, self._tiled, self._mix(columns)
        planes, field = tiled.new_planes(len(columns)), model.field
        weights, every = np.einsum("sm,mc->sc", field.weights, mix), np.arange(len(columns))
        offsets = field.intercept @ mix
        sum_field(
            tiled, Patches.single(self._nodes_m, weights, offsets, field.range_m), planes, every
        )
        if model.has_vs30:
            ln_vs30 = tiled.plane_of(clamped_ln(self._target_vs30()))
            exponents = (field.exponent @ mix).tolist()

            def add_relation(index: int) -> None:
                cap, reference = ln_cap_and_reference(columns[index], model.vref_m_s)
                planes[index] += exponents[index] * (np.minimum(ln_vs30, cap) - reference)

            run_all(add_relation, every.tolist())
        if field.local or model.fades:
            change_by_place(tiled, self._near.change(mix), planes)
        cells, shared, count = np.unique(self._site_cells, return_inverse=True, return_counts=True)
        own = np.zeros((len(cells), len(columns)))
        np.add.at(own, shared, np.einsum("sm,mc->sc", model.ln_ratio[self._site_rows], mix))
        planes.reshape(len(columns), -1)[:, tiled.plane_index(cells)] = own.T / count
        return planes

    def _target_vs30(self) -> Floats:
        given, sites = self._vs30, self.model.sites
        if given is not None and not np.isnan(given).any():
            return given
        between = ScatteredVs30(
            sites.lon, sites.lat, self.model.field_vs30, Digest("", ""), math.inf
        )
        vs30 = between.vs30_at(self._tiled.target)
        return vs30 if given is None else np.where(np.isnan(given), vs30, given)

    def _instrumented_cells(self) -> tuple[Ints, Ints]:
        """The cells that hold a calibrated station, or the points named after one; and its row."""
        target, sites = self._tiled.target, self.model.sites
        if isinstance(target, Mesh):
            row, column = target.locate(sites.lon, sites.lat)
            inside = np.flatnonzero(row >= 0)
            return row[inside] * target.shape[1] + column[inside], inside
        rows, moved_km = self.model.recognise(target.station, target.lon, target.lat)
        if moved_km.any():
            warn(
                f"points {some_of(target.station[moved_km > 0])} are named after calibrated "
                "stations but lie elsewhere (moved?), so they take the site field"
            )
        named = np.flatnonzero(rows >= 0)
        return named, rows[named]
