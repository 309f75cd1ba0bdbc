"""CF NetCDF."""

import threading
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import xarray as xr

from shakemesh.core.errors import import_extra
from shakemesh.core.maps import grids_of, mesh_of
from shakemesh.core.runtime.threads import holding
from shakemesh.writers.style import Style

_ROWS = 1024  # of the mesh, written at once
_ONE_AT_A_TIME = threading.RLock()  # HDF5 is not thread-safe


def write(result: xr.Dataset, path: Path, style: Style) -> None:
    netcdf = import_extra("netCDF4", "raster", "Writing NetCDF")
    grids = grids_of(result)
    result = _as_cf(result)
    frame = result.drop_vars(grids)
    no_fill = {name: {"_FillValue": None} for name in frame.dims if name in frame.variables}
    with holding(_ONE_AT_A_TIME):
        frame.to_netcdf(path, engine="netcdf4", encoding=no_fill)
        with netcdf.Dataset(path, "a") as file:
            for name in grids:  # band by band, since a saved map may be larger than memory
                grid = result[name]
                chunks = (1,) * (grid.ndim - 2) + tuple(min(size, 256) for size in grid.shape[-2:])
                stored = file.createVariable(
                    name, "f4", grid.dims, "zlib", complevel=1, chunksizes=chunks, fill_value=np.nan
                )
                stored.setncatts(grid.attrs)
                stored.set_var_chunk_cache(size=1 << 20)
                for lead in np.ndindex(grid.shape[:-2]):
                    for top in range(0, grid.shape[-2], _ROWS):
                        rows = (*lead, slice(top, top + _ROWS))
                        stored[rows] = grid[rows].values


def _as_cf(result: xr.Dataset) -> xr.Dataset:
    # CF wants coordinates to be numbers, and the grid mapping not to be one.
    names = result["station"].variable.to_base_variable()
    result = result.drop_encoding().drop_vars("station").reset_coords("crs").copy()
    result = result.assign_coords(station_name=names)
    for variable in result.variables.values():
        for key in ("flag_values", "flag_masks"):
            if key in variable.attrs:  # CF wants them in the variable's own type
                variable.attrs[key] = np.array(variable.attrs[key], variable.dtype)
        if variable.attrs.get("units") == "cm s-0.5":  # UDUNITS has no half powers
            variable.attrs["long_name"] += ", in cm/s^0.5"
            del variable.attrs["units"]
    result["crs"].attrs["long_name"] = "Coordinate reference system"
    if (mesh := mesh_of(result)) and min(mesh.shape) == 1:  # GDAL cannot tell the step from that
        left = mesh.x_axis.edges[0]
        top = mesh.y_axis.edges[1]
        x_step = mesh.x_axis.step
        y_step = mesh.y_axis.step
        result["crs"].attrs["GeoTransform"] = f"{left} {float(x_step)} 0 {top} 0 {-float(y_step)}"
    attributes = {key: value for key, value in result.attrs.items() if value != ""}
    result.attrs = attributes | {
        "history": f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ} {attributes['source']}"
    }
    return result
