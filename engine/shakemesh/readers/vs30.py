"""Reading Vs30 from whatever holds it."""

from typing import Any

import pandas as pd

from shakemesh.core.errors import InputError, warn
from shakemesh.core.fields import Vs30Source
from shakemesh.interpolation.scattered import ScatteredVs30
from shakemesh.readers import gdal_grid, netcdf_grid
from shakemesh.readers.files import PathLike, first_bytes, source_of_large_file
from shakemesh.readers.raster import RasterVs30
from shakemesh.readers.tables import fields
from shakemesh.readers.tables.options import TableOptions
from shakemesh.readers.tables.positions import read_positions
from shakemesh.readers.tables.table import read_table


def read_vs30(source: PathLike | pd.DataFrame, **table_options: Any) -> Vs30Source:
    """Open a raster (GeoTIFF, NetCDF, GMT), or read a table of `lon`, `lat` and `vs30`.

    A raster is read later, and only where it is needed. `crs` states one that it lacks.
    """
    options = TableOptions(**table_options)
    if not isinstance(source, pd.DataFrame):
        start = first_bytes(source)
        for reader in (netcdf_grid, gdal_grid):
            if reader.detect(start):
                grid = reader.open_grid(source)
                return RasterVs30(grid, source_of_large_file(source), options)
    return _scattered(source, options)


def _scattered(source: PathLike | pd.DataFrame, options: TableOptions) -> ScatteredVs30:
    table = read_table(source, (*fields.POSITION, fields.VS30), options)
    table.require("vs30")
    lon, lat = read_positions(table)
    vs30 = table.numbers("vs30")
    table.reject(pd.isna(vs30), "column vs30 is empty")
    good = table.problems == ""
    if not good.any():
        raise InputError(f"no usable Vs30 in {table.name}: {table.describe_problems()}")
    if not good.all():
        warn(f"{table.name}: {(~good).sum()} rows are not used: {table.describe_problems(10)}")
    return ScatteredVs30(lon[good], lat[good], vs30[good], table.source)
