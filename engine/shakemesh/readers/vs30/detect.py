"""Reading Vs30 from whatever holds it."""

from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import Unpack

import pandas as pd

from shakemesh.core.errors import InputError, warn
from shakemesh.core.keywords import spelt_out
from shakemesh.core.provenance import Digest
from shakemesh.interpolation.amplification.scattered_vs30 import ScatteredVs30
from shakemesh.readers.files.archives import Member, files_under, members_of
from shakemesh.readers.files.opening import PathLike, digest_of_large_file, first_bytes, is_url
from shakemesh.readers.files.signatures import reads
from shakemesh.readers.site import boring_xml
from shakemesh.readers.site.boreholes import (
    LAYER_SPECS,
    boreholes_in,
    read_log_tables,
    require_speeds,
)
from shakemesh.readers.tables import specs
from shakemesh.readers.tables.options import TableKeywords, TableOptions
from shakemesh.readers.tables.positions import read_positions
from shakemesh.readers.tables.table import Table, read_table
from shakemesh.readers.vs30 import grids, jshis
from shakemesh.readers.vs30.raster import RasterVs30
from shakemesh.site.vs30_maps import Vs30Map

_POINT_SPECS = (*specs.POSITION, specs.VS30)


@spelt_out(TableOptions)
@reads("vs30")
def read_vs30(source: PathLike | pd.DataFrame, **table_options: Unpack[TableKeywords]) -> Vs30Map:
    """Open a raster (GeoTIFF, NetCDF, GMT), J-SHIS data, or a table of points or borehole layers.

    A raster is read later, and only where it is needed. `crs` states one that it lacks.

    Parameters
    ----------
    source
        A path or a DataFrame. Or a URL, or "usgs" for USGS's global mosaic: what is fetched is
        kept in the user's cache folder, and read from there later.
    **table_options
        How to read a table that does not say so itself: see `read_observations`.

    Returns
    -------
    A Vs30 map, for `vs30=`.

    Examples
    --------
    >>> result = sm.interpolate(observations, mesh, vs30=sm.read_vs30("stations.csv"))
    >>> result.attrs["amplification"]
    'published Vs30 relations, Vs30 from stations.csv'
    """
    options = TableOptions(**table_options)
    if isinstance(source, str) and (is_url(source) or _means_usgs(source)):
        from shakemesh.readers.vs30 import web_raster

        found = web_raster.open_url(source if is_url(source) else web_raster.USGS_MOSAIC, options)
        if not isinstance(found, Path):
            return found
        try:
            return read_vs30(found, **table_options)
        except InputError:
            found.unlink()  # perhaps a page of the server's, which must not outlast its cause
            raise
    if not isinstance(source, pd.DataFrame):
        paths = files_under(source)
        if paths == [Path(source)]:
            start = first_bytes(source)
            if grids.is_netcdf_grid(start):
                return RasterVs30(grids.open_netcdf_grid(source), Path(source), options)
            if grids.is_gdal_grid(start):
                return RasterVs30(grids.open_gdal_grid(source), Path(source), options)
        members = _jshis_members(paths)
        if first := next(members, None):
            digest = Digest.of_many(Path(source).name, map(digest_of_large_file, paths))
            return jshis.read_jshis(chain([first], members), digest)
    if "vs" not in options.columns and not boring_xml.is_among(source):
        table = read_table(source, _POINT_SPECS, options)
        if "vs30" in table:
            return _scattered(table)
    [(table, _)] = read_log_tables([source], LAYER_SPECS, options)
    require_speeds(table, " for layers, nor vs30")
    logs = boreholes_in(table).to_dataframe()
    lost = logs[logs["lon"].isna()]
    if len(lost):
        warn(
            f"{table.name}: {len(lost)} boreholes have no position, "
            f"such as {lost['station'].iloc[0]}"
        )
    logs = logs.dropna(subset=["lon", "vs30"])
    if logs.empty:
        raise InputError(f"no borehole in {table.name} has both a position and a Vs30")
    return ScatteredVs30(
        logs["lon"].to_numpy(), logs["lat"].to_numpy(), logs["vs30"].to_numpy(), table.digest
    )


def _means_usgs(source: str) -> bool:
    return source == "usgs" and not Path(source).is_file()


def _jshis_members(paths: list[Path]) -> Iterator[Member]:
    for path in paths:
        for member in members_of(path, path.name):
            if member.damage:
                member.read()  # raises: half a nation must not pass for the whole
            if jshis.detect(member.start):
                yield member


def _scattered(table: Table) -> ScatteredVs30:
    lon, lat = read_positions(table)
    vs30 = table.numbers("vs30")
    table.reject(pd.isna(vs30), "column vs30 is empty")
    good = table.problems == ""
    if not good.any():
        raise InputError(f"no usable Vs30 in {table.name}: {table.describe_problems()}")
    if not good.all():
        warn(f"{table.name}: {(~good).sum()} rows are not used: {table.describe_problems(10)}")
    return ScatteredVs30(lon[good], lat[good], vs30[good], table.digest)
