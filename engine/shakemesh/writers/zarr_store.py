"""Zarr, in format 2: GDAL and every xarray read it, and it has a settled type for text."""

from pathlib import Path
from typing import Any

import xarray as xr

from shakemesh.writers.style import Style

CHUNK_CELLS = 1024


def write(result: xr.Dataset, path: Path, style: Style) -> None:
    write_dataset(result, path)


def write_dataset(dataset: xr.Dataset, path: Path) -> None:
    dataset.drop_encoding().to_zarr(
        path, mode="w-", zarr_format=2, consolidated=True, encoding=_encoding(dataset)
    )


def _encoding(result: xr.Dataset) -> dict[Any, dict[str, Any]]:
    """One chunk is a square of one period, which is how maps are read."""
    return {
        name: {"chunks": (1,) * (x.ndim - 2) + tuple(min(n, CHUNK_CELLS) for n in x.shape[-2:])}
        for name, x in result.data_vars.items()
        if x.dims[-2:] in (("lat", "lon"), ("y", "x"))
    }
