"""Reading back the Zarr stores that shakemesh saved: maps and site models."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from shakemesh.core.errors import InputError, warn
from shakemesh.core.maps import FORMAT, FORMAT_VERSION
from shakemesh.readers.files.opening import PathLike
from shakemesh.readers.files.signatures import reads
from shakemesh.site.model import store as site_store
from shakemesh.site.model.data import SiteData


@reads("map")
def read_map(path: PathLike) -> xr.Dataset:
    """Open a saved Zarr map, whose cells are read only as they are used; or a ShakeMap.

    Parameters
    ----------
    path
        A .zarr folder that `write` or a command made, in this release or an earlier one. Or
        ShakeMap's grid.xml, zipped or not, or a folder with one; uncertainty.xml is read with it.

    Returns
    -------
    The Dataset as it was saved. A ShakeMap has the same layout and units, and no stations.

    Examples
    --------
    >>> sm.write(result, "map.zarr")
    >>> sm.read_map("map.zarr").si.equals(result.si)
    True
    """
    path = Path(path)
    if path.is_file() or (path.is_dir() and not store_attributes(path)):
        from shakemesh.readers.agencies import shakemap_grid

        if grid := path if path.is_file() else shakemap_grid.grid_in(path):
            return shakemap_grid.read(grid)
    with opened_store(path, FORMAT, FORMAT_VERSION) as stored:
        small = [name for name, x in stored.variables.items() if x.ndim < 2 or "station" in x.dims]
        for name in small:
            stored.variables[name].load()
        return stored


def read_site_store(path: Path) -> SiteData:
    with opened_store(path, site_store.FORMAT, site_store.FORMAT_VERSION) as stored:
        model = site_store.from_dataset(stored)
        # Zarr reads a lost chunk as its fill value.
        field = dict(vars(model.field))
        needed: list[Any] = [model.sites.lon, model.sites.lat, model.ln_ratio]
        if local := field.pop("local"):
            needed += vars(local).values()
        needed += field.values()
        if model.attenuation:
            needed += [model.attenuation.change, model.attenuation.covariance]
        ground = model.ground
        if ground:
            needed.append(ground.power)
            if not all(ground.method) or (np.diff(ground.curve_rows) <= 0).any():
                raise ValueError("part of it is missing")
        if not all(np.isfinite(part).all() for part in needed) or not all(model.sites.station):
            raise ValueError("part of it is missing")
    if ground and not ground.fades and "layers" in ground.method:
        warn(
            f"{path.name} was built before logs were ended on one bedrock. It is used as it is; "
            "run `site build` again, above all if its logs stop in soil or go far into rock"
        )
    return model


def store_attributes(path: Path) -> dict[str, object]:
    """Empty for anything that is not a store."""
    try:
        attributes = json.loads((path / ".zattrs").read_bytes())
    except (OSError, ValueError):
        return {}
    return attributes if isinstance(attributes, dict) else {}


@contextmanager
def opened_store(path: Path, kind: str, newest_version: int) -> Iterator[xr.Dataset]:
    attributes = store_attributes(path)
    if attributes.get("format") != kind:
        found = f"a {attributes['format']}" if "format" in attributes else "something else"
        raise InputError(
            f"{path} is not a {kind} store"
            + (f" but {found}" if path.exists() else ": it does not exist")
        )
    version = attributes.get("format_version")
    if not isinstance(version, int) or version > newest_version:
        raise InputError(
            f"{path} has format version {version}, and this shakemesh reads up to "
            f"{newest_version}: upgrade it"
        )
    try:
        # An absolute path, so that a name such as s3://x stays a folder's name.
        yield xr.open_zarr(path.resolve(), chunks=None, zarr_format=2)
    except InputError:
        raise
    except (KeyError, ValueError, RuntimeError, FileNotFoundError) as error:
        raise InputError(f"{path} is damaged: {error}") from None
