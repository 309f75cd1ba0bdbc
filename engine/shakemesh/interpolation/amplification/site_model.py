"""A site model's amplification at stations and on a target.

A model has a ratio for each of its sites, and a field for the ground between them: a regression on
Vs30, plus the kriged residual. A cell that holds a site takes that site's ratio, and so does a
point that is named after one. Other cells and points take the field.

A station must be de-amplified by the same ratio that its cell is amplified by, or the map would
miss its reading. That is why `under` looks at the station's cell, and not only at its name.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from shakemesh.core.applied import SITE_MODEL
from shakemesh.core.arrays import Floats, Floats32, Ints, Texts
from shakemesh.core.errors import some_of, warn
from shakemesh.core.geometry.geodesy import earth_centred_m
from shakemesh.core.geometry.mesh import Mesh
from shakemesh.core.geometry.points import Points
from shakemesh.core.measures.table import Column
from shakemesh.core.observations import Observations
from shakemesh.core.provenance import Digest
from shakemesh.core.runtime.threads import run_all
from shakemesh.geostatistics.neighbours import mean_of_nearest
from shakemesh.interpolation.amplification.scattered_vs30 import ScatteredVs30
from shakemesh.interpolation.amplification.term import StationConditions, Term
from shakemesh.interpolation.plan_builder import PlanBuilder
from shakemesh.interpolation.tiling.target import TiledTarget, change_by_place, sum_field
from shakemesh.site.model.data import MOVED_KM, OBSERVED, SiteData
from shakemesh.site.vs30 import clamped_ln, ln_cap_and_reference, ln_vs30_ratio
from shakemesh.site.vs30_maps import VS30_NEIGHBOURS, Vs30Map

if TYPE_CHECKING:
    from shakemesh.site.model.field import NearSites

_FARTHEST_CENTRE_M = 750.0  # the centre of a wider cell says little of a station's ground


class _Evaluated(NamedTuple):
    key: object  # the target, the columns and the Vs30 map
    planes: Floats32


# Each model's planes for the mesh that it last served. They are freed when the model is.
_LAST_EVALUATED: WeakKeyDictionary[SiteData, _Evaluated] = WeakKeyDictionary()


class SiteModelTerm(Term):
    kind = SITE_MODEL

    def __init__(
        self, model: SiteData, tiled: TiledTarget, vs30: Floats | None, vs30_map: Vs30Map | None
    ) -> None:
        """`vs30` is what is known at the target; the model's stations fill in the rest."""
        self.model = model
        self.xyz_m = earth_centred_m(model.sites.lon, model.sites.lat)
        self._tiled = tiled
        self._vs30 = vs30 if model.has_vs30 else None
        self._vs30_given = vs30 is not None
        self._map = vs30_map
        self._nodes_m = model.field.local.nodes_m if model.field.local else self.xyz_m
        self._mixes: dict[tuple[Column, ...], tuple[list[int], Floats]] = {}
        self._ratio_at: dict[tuple[float, ...], Floats] = {}  # of the stations seen so far
        self._last_evaluated: _Evaluated | None = None

        self._has_records = np.ones(len(model.sites), bool)
        if model.ground:
            self._has_records = model.ground.method == OBSERVED
        # Only records make a cell's amplification certain, and they win over ground data in it.
        cells, rows = self._cells_of_sites()
        gives_its_ratio = self._has_records[rows]
        self.calibrated_cells = cells[gives_its_ratio]
        if not self._goes_by_cell_centres:
            gives_its_ratio = gives_its_ratio | ~np.isin(cells, self.calibrated_cells)
        self._site_cells = cells[gives_its_ratio]
        self._site_rows = rows[gives_its_ratio]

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

    def details(self, is_refitted: bool) -> dict[str, Any]:
        model = self.model
        method = model.provenance["method"] if model.ground else ""
        return {"sites": len(model.sites), "method": method, "reference": model.reference}

    def warnings(
        self, columns: Sequence[Column], names: Texts, at: StationConditions
    ) -> Iterator[str]:
        if at.moved_km.any():
            moved = some_of(sorted(names[at.moved_km > 0]))
            yield f"moved since calibration, so their own ratios are not used: {moved}"
        if (at.site_rows < 0).all() and not self.model.ground:  # logs are seldom at stations
            yield "none of the stations is in the site model, so all take the site field"
        lacking = [column.name for column in columns if not self.basis(column)]
        if lacking:
            instead = "published Vs30 relations apply"
            if np.isnan(at.vs30).all():
                instead = "they are not amplified"
            yield f"the site model lacks {some_of(lacking)}: {instead}"
        if self._vs30_given and len(lacking) < len(columns) and not self.model.has_vs30:
            yield "the site model was made without Vs30 and cannot use it: calibrate with --vs30"

    def under(self, stations: Observations, vs30: Floats) -> tuple[Floats, Ints, Floats]:
        """Each station's ln ratios; its row in the model, or -1; and how far it has moved, in km.

        A known station has its own ratio. Another has its cell's, or the field's at its Vs30.
        """
        rows, moved_km = self.model.recognise(stations.station, stations.lon, stations.lat)
        ln_ratio = self.model.ln_ratio[rows]
        by_place = np.ones(len(rows), bool) if self._goes_by_cell_centres else rows < 0
        if by_place.any():
            # Stations report again and again, so each one's ratio is remembered.
            parts = stations.lon, stations.lat, np.nan_to_num(vs30), rows
            keys = list(zip(*(part[by_place].tolist() for part in parts), strict=True))
            ratio_at = self._ratio_at
            if unseen := [key for key in keys if key not in ratio_at]:
                ratios = self._ln_ratio_by_place(*np.array(unseen).T)
                ratio_at.update(zip(unseen, ratios, strict=True))
            ln_ratio[by_place] = [ratio_at[key] for key in keys]
        return ln_ratio, rows, moved_km

    def forget_stations(self) -> None:
        self._ratio_at = {}  # not cleared: a fit on another thread may be reading it

    @property
    def _goes_by_cell_centres(self) -> bool:
        """Where the sites' own ratios fade with distance, a cell takes the value at its centre."""
        return bool(self.model.fades) and isinstance(self._tiled.target, Mesh)

    @cached_property
    def _tree(self) -> Any:
        from scipy.spatial import KDTree

        return KDTree(self.xyz_m)

    @cached_property
    def _near_sites(self) -> "NearSites":
        from shakemesh.site.model.field import NearSites

        return NearSites(self.model, self._tree, self._map is not None)

    def _mix(self, columns: Sequence[Column]) -> Floats:
        """The weights that make these columns from the model's: the model's columns x these."""
        mixes = [self.model.mix_for(column) for column in columns]
        return np.array(mixes, dtype=np.float64).reshape(len(mixes), len(self.model.columns)).T

    def _ln_ratio_by_place(self, lon: Floats, lat: Floats, vs30: Floats, rows: Floats) -> Floats:
        """For stations. `vs30` is 0 where one has none, and `rows` -1 where the model lacks it."""
        model = self.model
        vs30 = np.where(vs30 > 0, vs30, np.nan)
        stations_m = earth_centred_m(lon, lat)
        if not isinstance(self._tiled.target, Mesh):
            return self._field_at(stations_m, vs30)

        centres = self._cell_centres(lon, lat)
        places_m = stations_m.copy()
        as_cell = np.zeros(len(lon), bool)  # those that take the place and Vs30 of their cell
        if model.fades:
            centres_m = earth_centred_m(centres.real, centres.imag)
            as_cell = np.linalg.norm(centres_m - stations_m, axis=1) <= _FARTHEST_CENTRE_M
            places_m[as_cell] = centres_m[as_cell]
            vs30[as_cell] = np.nan
            if self._map and as_cell.any():
                chosen = centres[as_cell]
                vs30[as_cell] = self._map.vs30_at(Points.at(chosen.real, chosen.imag))
        ln_ratio = self._field_at(places_m, vs30)

        has_own_ratio = (rows >= 0) & ~as_cell
        ln_ratio[has_own_ratio] = model.ln_ratio[rows[has_own_ratio].astype(np.int64)]
        for index in np.flatnonzero(~has_own_ratio):
            sites = self._sites_by_cell.get(centres[index], [])
            apart_m = np.linalg.norm(self.xyz_m[sites] - stations_m[index], axis=1)
            if sites and (as_cell[index] or apart_m.min() <= MOVED_KM * 1e3):
                ln_ratio[index] = model.ln_ratio[sites].mean(axis=0)
        return ln_ratio

    def _cell_centres(self, lon: Floats, lat: Floats) -> Any:
        """As complex numbers lon + i lat, which serve as keys.

        They are given beyond the mesh too, so that all blocks of one map agree.
        """
        mesh = self._tiled.target
        assert isinstance(mesh, Mesh)
        x, y = mesh.to_xy(lon, lat)
        x = mesh.x_axis.centre_at(np.nan_to_num(x, posinf=0, neginf=0))
        y = mesh.y_axis.centre_at(np.nan_to_num(y, posinf=0, neginf=0))
        # The first is repeated at the end, so that the projection is never given one point alone.
        lon, lat = mesh.to_lonlat(np.append(x, x[0]), np.append(y, y[0]))
        return (np.nan_to_num(lon, posinf=0) + 1j * np.nan_to_num(lat, posinf=0))[:-1]

    @cached_property
    def _sites_by_cell(self) -> dict[complex, list[int]]:
        """The sites that give their own ratio to the cell that holds them, by its centre."""
        centres = self._cell_centres(self.model.sites.lon, self.model.sites.lat).tolist()
        found: dict[complex, list[int]] = {}
        for row in np.flatnonzero(self._has_records).tolist():
            found.setdefault(centres[row], []).append(row)
        if not self.model.fades:
            with_records = set(found)
            for row in np.flatnonzero(~self._has_records).tolist():
                if centres[row] not in with_records:
                    found.setdefault(centres[row], []).append(row)
        return found

    def _field_at(self, places_m: Floats, vs30: Floats) -> Floats:
        """The field's ln ratios at a few places. `_evaluate` does the same for a whole target."""
        model = self.model
        field = model.field
        if model.has_vs30:
            ln_sites = np.log(model.field_vs30)
            between = np.exp(mean_of_nearest(self._tree, ln_sites, VS30_NEIGHBOURS, places_m))
            vs30 = np.where(np.isnan(vs30), between, vs30)
        relation = field.exponent * ln_vs30_ratio(vs30, model.columns, model.vref_m_s)
        ln_ratio = field.intercept + relation
        # The kriged residual is summed place by place: in a batch it could round differently.
        for values, place_m in zip(ln_ratio, places_m, strict=True):
            offsets_m = self._nodes_m - place_m
            apart_m = np.sqrt(np.einsum("sa,sa->s", offsets_m, offsets_m))
            values += np.einsum("s,sc->c", np.exp(-apart_m / field.range_m), field.weights)
        if field.local or model.fades:
            return self._near_sites.change()(places_m, ln_ratio)
        return ln_ratio

    def _planes(self, columns: tuple[Column, ...]) -> Floats32:
        """ln amplification of each column, evaluated once for a mesh."""
        target = self._tiled.target
        key = (target, columns, self._map)
        for evaluated in (self._last_evaluated, _LAST_EVALUATED.get(self.model)):
            if evaluated and evaluated.key == key:
                break
        else:
            evaluated = _Evaluated(key, self._evaluate(columns))
        self._last_evaluated = evaluated
        if isinstance(target, Mesh):
            _LAST_EVALUATED[self.model] = evaluated
        return evaluated.planes

    def _evaluate(self, columns: tuple[Column, ...]) -> Floats32:
        from shakemesh.geostatistics.patches import Patches  # loads SciPy

        model = self.model
        field = model.field
        tiled = self._tiled
        mix = self._mix(columns)
        planes = tiled.new_planes(len(columns))
        weights = np.einsum("sm,mc->sc", field.weights, mix)
        kriged = Patches.single(self._nodes_m, weights, field.intercept @ mix, field.range_m)
        sum_field(tiled, kriged, planes, np.arange(len(columns)))

        if model.has_vs30:
            ln_vs30 = tiled.plane_of(clamped_ln(self._target_vs30()))
            exponents = (field.exponent @ mix).tolist()

            def add_relation(index: int) -> None:
                cap, reference = ln_cap_and_reference(columns[index], model.vref_m_s)
                planes[index] += exponents[index] * (np.minimum(ln_vs30, cap) - reference)

            run_all(add_relation, range(len(columns)))
        if field.local or model.fades:
            change_by_place(tiled, self._near_sites.change(mix), planes)

        # A cell that holds sites takes the mean of their ln ratios.
        cells, of_site, count = np.unique(self._site_cells, return_inverse=True, return_counts=True)
        sums = np.zeros((len(cells), len(columns)))
        np.add.at(sums, of_site, np.einsum("sm,mc->sc", model.ln_ratio[self._site_rows], mix))
        planes.reshape(len(columns), -1)[:, tiled.plane_index(cells)] = sums.T / count
        return planes

    def _target_vs30(self) -> Floats:
        """What is given, with its gaps interpolated between the model's sites."""
        given = self._vs30
        if given is not None and not np.isnan(given).any():
            return given
        sites = self.model.sites
        of_sites = ScatteredVs30(
            sites.lon, sites.lat, self.model.field_vs30, Digest("", ""), unrelated_km=math.inf
        )
        between = of_sites.vs30_at(self._tiled.target)
        return between if given is None else np.where(np.isnan(given), between, given)

    def _cells_of_sites(self) -> tuple[Ints, Ints]:
        """The cells that hold a site, or the points named after one; and each site's row."""
        target = self._tiled.target
        if isinstance(target, Mesh):
            row, column = target.locate(self.model.sites.lon, self.model.sites.lat)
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
