"""A mesh too large for memory, as blocks that can be computed anywhere and in any order.

Every block sees every station, and begins on a multiple of the kernels' own sectors, so the result
is that of one piece, bit for bit. writers/zarr_store.py writes blocks to disk as they are made;
`interpolate_lazily` hands them to Dask.
"""

import json
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Unpack

import numpy as np
import xarray as xr

from shakemesh.core.errors import InputError, import_extra
from shakemesh.core.geometry.mesh import Block, Mesh
from shakemesh.core.keywords import spelt_out
from shakemesh.core.maps import coordinates_of, grids_of
from shakemesh.core.measures.products import Products
from shakemesh.core.observations import NO_OBSERVATIONS, Observations
from shakemesh.core.provenance import content_digest
from shakemesh.core.version import __version__
from shakemesh.interpolation.engine import check_job
from shakemesh.interpolation.options import MapKeywords, Options
from shakemesh.interpolation.state import MapState
from shakemesh.interpolation.tiling.target import LEAST_PLANES_GEOGRAPHIC, LEAST_PLANES_PROJECTED
from shakemesh.interpolation.trend.scenario import scenario_readings

BLOCK_CELLS = 1024  # along a side
COUNTS = ("masked_cells", "clamped_cells")  # the attributes that are sums over the blocks
_IN_MEMORY_BYTES = 400 * 2**20  # a command makes a larger map in blocks
_MOST_CELLS = 10**10  # 40 GB for each measure; a larger mesh is taken for a mistake
_TREND_PLANES = 4  # of distances to the source

Window = tuple[slice, slice]


@dataclass(frozen=True)
class BlockJob:
    observations: Observations
    mesh: Mesh
    options: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not isinstance(self.mesh, Mesh):
            raise InputError("only a mesh can be computed in blocks")
        if self.mesh.size > _MOST_CELLS:
            raise InputError(
                f"a mesh of {self.mesh!r} is too large for memory, and over the limit of "
                f"{_MOST_CELLS:,} cells for a map on disk. Choose a larger cell or a smaller bbox"
            )
        check_job(self.observations, self.mesh, Options(**self.options))

    @property
    def windows(self) -> list[Window]:
        height, width = self.mesh.shape
        return [(rows, columns) for rows in _spans(height) for columns in _spans(width)]

    @cached_property
    def fingerprint(self) -> str:
        """Equal for two jobs only if they would give the same blocks."""
        options = json.dumps(Options(**self.options).identity())
        return content_digest(__version__, self.mesh, self.observations, options)

    def compute(self, window: Window) -> xr.Dataset | None:
        """None if it is wholly masked. A block with an `excess` also has `excess_warning`."""
        state = self._state(window)
        view = state.view()
        if view.site.blank_cells == view.target.size:
            return None
        block = state.map_once(self.observations)
        if "excess" in block.attrs and (excess := state.view().excess()):
            block.attrs["excess_warning"] = excess.warning
        return block

    def assembled(self, cells: Callable[[str, tuple[int, ...]], Any]) -> xr.Dataset:
        """The whole result, with `cells(name, shape)` giving each gridded variable's array."""
        # A map of one cell has the variables, the station table and the attributes.
        one_cell = self._state((slice(0, 1), slice(0, 1)))
        sample = one_cell.map_once(self.observations)
        dimensions, coordinates = coordinates_of(self.mesh)
        grids = {}
        for name in grids_of(sample):
            grid = sample[name]
            grids[name] = grid.dims, cells(name, (*grid.shape[:-2], *self.mesh.shape)), grid.attrs
        frame = sample.drop_dims(dimensions).assign_coords(coordinates).assign(grids)
        frame.attrs = {key: value for key, value in sample.attrs.items() if key not in COUNTS}
        if frame.attrs.pop("excess", None):  # of that one cell
            frame.attrs["warnings"] = "\n".join(one_cell.view().warnings())
        return frame[list(sample.data_vars)]

    def _state(self, window: Window) -> MapState:
        part = self.mesh.window(*window)
        block = Block(part.cell, part.crs, part.x_axis, part.y_axis)
        return MapState(block, Options(**self.options))


def _spans(cells: int) -> list[slice]:
    return [slice(start, min(start + BLOCK_CELLS, cells)) for start in range(0, cells, BLOCK_CELLS)]


def needs_blocks(observations: Observations, mesh: Mesh, options: Options) -> bool:
    if options.stated and not len(observations):
        observations = scenario_readings(options)
    outputs = Products.of(observations.columns, observations.values).only(options.measures).outputs
    planes_per_output = 1
    if options.layers:
        planes_per_output += 2  # bedrock and amplification
    if options.uncertainty:
        planes_per_output += 1
    if options.site:
        planes_per_output += 1  # the site field
    if options.interpolator.fits_event:
        planes_per_output += 1  # the kriged field
    planes = len(outputs) * planes_per_output
    planes += LEAST_PLANES_GEOGRAPHIC if mesh.is_geographic else LEAST_PLANES_PROJECTED
    if options.earthquake:
        planes += _TREND_PLANES
    return 4 * mesh.size * planes > _IN_MEMORY_BYTES  # float32


@spelt_out(Options)
def interpolate_lazily(
    observations: Observations | None, mesh: Mesh, **options: Unpack[MapKeywords]
) -> xr.Dataset:
    """Like `interpolate`, but each block of 1024 x 1024 cells is computed when it is asked for.

    Parameters
    ----------
    observations, mesh
        One event, and a `Mesh` of any size.
    **options
        The keywords of `interpolate`.

    Returns
    -------
    A Dask-backed Dataset, without the counts of masked and clamped cells.

    Examples
    --------
    >>> sm.interpolate_lazily(observations, mesh).si.compute().equals(result.si)
    True
    """
    dask = import_extra("dask", "cluster", "A lazy map")
    array = import_extra("dask.array", "cluster", "A lazy map")
    job = BlockJob(NO_OBSERVATIONS if observations is None else observations, mesh, dict(options))
    key = job.fingerprint
    shared = dask.delayed(job, name=f"job-{key}", traverse=False)
    blocks = []
    for index, window in enumerate(job.windows):
        block = dask.delayed(BlockJob.compute)(shared, window, dask_key_name=f"block-{key}-{index}")
        blocks.append((window, block))

    def cells(name: str, shape: tuple[int, ...]) -> Any:
        rows: dict[int, list[Any]] = {}
        for window, block in blocks:
            size = (*shape[:-2], *(part.stop - part.start for part in window))
            piece = dask.delayed(_variable, pure=True)(block, name, size)
            rows.setdefault(window[0].start, []).append(array.from_delayed(piece, size, np.float32))
        return array.block(list(rows.values()))

    return job.assembled(cells)


def _variable(block: xr.Dataset | None, name: str, shape: tuple[int, ...]) -> Any:
    return np.full(shape, np.nan, np.float32) if block is None else block[name].values
