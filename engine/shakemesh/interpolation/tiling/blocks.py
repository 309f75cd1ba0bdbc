"""A mesh too large for memory, as blocks."""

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
from shakemesh.interpolation.engine import Engine, check_job
from shakemesh.interpolation.options import MapKeywords, Options
from shakemesh.interpolation.trend.scenario import scenario_readings

BLOCK_CELLS = 1024
COUNTS = ("masked_cells", "clamped_cells")
_IN_MEMORY_BYTES = 400 << 20
_MOST_CELLS = 10**10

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
        rows, columns = (
            [slice(s, min(s + BLOCK_CELLS, n)) for s in range(0, n, BLOCK_CELLS)]
            for n in self.mesh.shape
        )
        return [(row, column) for row in rows for column in columns]

    @cached_property
    def fingerprint(self) -> str:
        options = json.dumps(Options(**self.options).identity())
        return content_digest(__version__, self.mesh, self.observations, options)

    def compute(self, window: Window) -> xr.Dataset | None:
        """None for a block that is wholly masked."""
        view = (engine := self._engine(window)).view()
        masked = view.site.blank_cells == view.target.size
        return None if masked else engine.map_once(self.observations)

    def assembled(self, cells: Callable[[str, tuple[int, ...]], Any]) -> xr.Dataset:
        """The whole result, with `cells(name, shape)` giving each gridded variable's array."""
        sample = self._engine((slice(0, 1), slice(0, 1))).map_once(self.observations)
        dimensions, coordinates = coordinates_of(self.mesh)
        grids = {
            name: (
                sample[name].dims,
                cells(name, (*sample[name].shape[:-2], *self.mesh.shape)),
                sample[name].attrs,
            )
            for name in grids_of(sample)
        }
        frame = sample.drop_dims(dimensions).assign_coords(coordinates).assign(grids)
        frame.attrs = {key: value for key, value in sample.attrs.items() if key not in COUNTS}
        if frame.attrs.pop("excess", None):  # of that one cell
            frame.attrs["warnings"] = frame.attrs["warnings"].rpartition("\n")[0]
        return frame[list(sample.data_vars)]

    def _engine(self, window: Window) -> Engine:
        part = self.mesh.window(*window)
        return Engine(Block(part.cell, part.crs, part.x_axis, part.y_axis), **self.options)


def needs_blocks(observations: Observations, mesh: Mesh, options: Options) -> bool:
    observations = (
        observations if len(observations) or not options.stated else scenario_readings(options)
    )
    outputs = Products.of(observations.columns, observations.values).only(options.measures).outputs
    copies = 1 + 2 * options.layers + options.uncertainty + bool(options.site)
    copies += options.interpolator.fits_event
    planes = len(outputs) * copies + (3 if mesh.is_geographic else 9) + 4 * bool(options.earthquake)
    return 4 * mesh.size * planes > _IN_MEMORY_BYTES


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
    dask, array = (import_extra(name, "cluster", "A lazy map") for name in ("dask", "dask.array"))
    job = BlockJob(NO_OBSERVATIONS if observations is None else observations, mesh, dict(options))
    key = job.fingerprint
    shared = dask.delayed(job, name=f"job-{key}", traverse=False)
    blocks = [
        (
            window,
            dask.delayed(BlockJob.compute)(shared, window, dask_key_name=f"block-{key}-{index}"),
        )
        for index, window in enumerate(job.windows)
    ]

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
