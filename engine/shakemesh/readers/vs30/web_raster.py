"""Vs30 from a web server. What is fetched is kept, so the same area needs the network once."""

import hashlib
import io
import json
import os
import re
import secrets
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from itertools import product
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import numpy as np
import platformdirs

from shakemesh.core.arrays import Floats, Floats32
from shakemesh.core.errors import InputError, import_extra, warn
from shakemesh.core.geometry.mesh import Mesh, parse_crs
from shakemesh.core.geometry.points import Points
from shakemesh.core.provenance import Digest
from shakemesh.readers.files import web
from shakemesh.readers.tables.options import TableOptions
from shakemesh.readers.vs30 import grids
from shakemesh.readers.vs30.raster import Raster, RasterVs30, ReadWindow

# The USGS Global Vs30 Mosaic, doi:10.5066/P1NV6UNM (CC0).
USGS_MOSAIC = (
    "https://prod-is-usgs-sb-prod-publish.s3.amazonaws.com/"
    "67be4ac3d34e8876fcbfbd89/vs30_mosaic_median_30c.tif"
)
_LAYOUT_NAME = "raster.json"
_FORMAT_VERSION = 1  # in the folder's name, so that no release meets another's files
_TILE_PIXELS = 256  # of the mosaic, about 2°
_MARGIN_PIXELS = 16  # another cell or projection moves the edges of a mesh a little
_PARTIAL_CONTENT = 206
_GDAL_SETTINGS = {
    "GDAL_DISABLE_READDIR_ON_OPEN": "EMPTY_DIR",  # ask for no file beside it
    "GDAL_HTTP_USERAGENT": web.USER_AGENT,
    "GDAL_HTTP_CONNECTTIMEOUT": web.TIMEOUT_S,
    "GDAL_HTTP_LOW_SPEED_TIME": web.TIMEOUT_S,
    "GDAL_HTTP_LOW_SPEED_LIMIT": 1,
    "GDAL_HTTP_MAX_RETRY": 2,
    "GDAL_HTTP_RETRY_DELAY": 1,
}


def open_url(url: str, options: TableOptions) -> "WebRasterVs30 | Path":
    """A GeoTIFF is read by ranges. Anything else is fetched whole, and its path is returned."""
    key = hashlib.sha256(url.encode()).hexdigest()[:16]
    folder = platformdirs.user_cache_path("shakemesh") / f"vs30-{_FORMAT_VERSION}" / key
    whole = folder / "whole" / _name_of(url)
    if whole.is_file():
        return whole
    try:
        layout = json.loads((folder / _LAYOUT_NAME).read_bytes())
    except (OSError, ValueError):
        with _explained(url, "nothing of it is kept yet"):
            start = _start_of(url)
            if not (start.status == _PARTIAL_CONTENT and grids.is_tiff(start.body)):
                _keep(whole, web.with_retries(lambda: web.get(url)).body)
                return whole
            layout = _layout_of(url, _edition(start))
        _keep(folder / _LAYOUT_NAME, json.dumps(layout, indent=1).encode())
    return WebRasterVs30(_FetchedSquares(url, folder, layout), options)


class WebRasterVs30(RasterVs30):
    def __init__(self, tiles: "_FetchedSquares", options: TableOptions) -> None:
        self._tiles = tiles
        layout = tiles.layout
        crs = parse_crs(layout["crs"]) if layout["crs"] else None
        grid = Raster(tiles.shape, np.array(layout["affine"]), crs, layout["unit"], tiles.open)
        stamp = hashlib.sha256(layout["edition"].encode()).hexdigest()
        digest = Digest(_name_of(tiles.url), stamp, covers="edition")
        super().__init__(grid, tiles.folder, options, digest)

    def content(self) -> tuple[object, ...]:
        return self.digest.sha256, *self._how_read

    def go_offline(self, mesh: Mesh, stations: Points) -> None:
        """Fetch what a service needs before it starts, so that no report waits for a server."""
        self._tiles.held = {}
        self.vs30_at(mesh)
        try:
            self.vs30_near(stations)
        except web.WebError as error:
            warn(f"stations outside the mesh may take their neighbours' Vs30: {error}")
        self._tiles.may_fetch = False


class _FetchedSquares:
    """A raster's pixels in squares, each fetched when it is first read."""

    def __init__(self, url: str, folder: Path, layout: dict[str, Any]) -> None:
        self.url = url
        self.layout = layout
        self.shape = layout["rows"], layout["columns"]
        self.may_fetch = True
        self.held: dict[tuple[int, int], Floats32] | None = None  # a cache may be emptied
        self.folder = folder
        self._has_fetched = False

    @contextmanager
    def open(self) -> Iterator[ReadWindow]:
        with _explained(self.url, "this area of it is not kept yet"), ExitStack() as stack:

            @cache
            def connection() -> Any:
                self._require_same_edition()
                return stack.enter_context(_dataset(self.url))

            def fetch(rows: slice, columns: slice) -> Floats:
                return grids.read_window(connection(), self.layout["band"], rows, columns)

            yield lambda rows, columns: self._window(rows, columns, fetch)

    def _window(self, rows: slice, columns: slice, fetch: ReadWindow) -> Floats:
        down, across = self._squares(rows, columns, 0)
        pixels = np.block([[self._tile(i, j, fetch) for j in across] for i in down])
        if self._has_fetched:
            for row, column in product(*self._squares(rows, columns, _MARGIN_PIXELS)):
                if row not in down or column not in across:
                    self._tile(row, column, fetch)
        top = down[0] * _TILE_PIXELS
        left = across[0] * _TILE_PIXELS
        window = pixels[rows.start - top : rows.stop - top]
        return window[:, columns.start - left : columns.stop - left].astype(np.float64)

    def _squares(self, rows: slice, columns: slice, margin_pixels: int) -> list[range]:
        """Their rows, and their columns."""
        ranges = []
        for part, count in zip((rows, columns), self.shape, strict=True):
            first = max(part.start - margin_pixels, 0)
            last = min(part.stop + margin_pixels, count) - 1
            ranges.append(range(first // _TILE_PIXELS, last // _TILE_PIXELS + 1))
        return ranges

    def _tile(self, row: int, column: int, fetch: ReadWindow) -> Floats32:
        if self.held and (row, column) in self.held:
            return self.held[row, column]
        rows, columns = (
            slice(index * _TILE_PIXELS, min((index + 1) * _TILE_PIXELS, count))
            for index, count in zip((row, column), self.shape, strict=True)
        )
        path = self.folder / f"{row}-{column}.npy"
        try:
            tile: Floats32 = np.load(path, allow_pickle=False)
        except (OSError, ValueError, EOFError):
            if not self.may_fetch:
                shape = rows.stop - rows.start, columns.stop - columns.start
                return np.full(shape, np.nan, np.float32)
            tile = fetch(rows, columns).astype(np.float32)
            self._has_fetched = True
            stored = io.BytesIO()
            np.save(stored, tile)
            _keep(path, stored.getvalue())
        if self.held is not None:
            self.held[row, column] = tile
        return tile

    def _require_same_edition(self) -> None:
        if _edition(_start_of(self.url)) != self.layout["edition"]:
            raise InputError(
                f"{_name_of(self.url)} has changed at {web.host_of(self.url)} since parts of it "
                f"were kept. To use the new one, delete {self.folder}"
            )


def _name_of(url: str) -> str:
    name = re.sub(r"[^\w.-]", "_", urlsplit(url).path.rpartition("/")[2])
    return name[-100:].strip(".") or "vs30"


def _start_of(url: str) -> web.Answer:
    """Asked without GDAL, which gives one message for every kind of failure."""
    return web.with_retries(lambda: web.get(url, {"Range": "bytes=0-3"}, most_bytes=4))


def _edition(start: web.Answer) -> str:
    size = start.headers.get("Content-Range", "").rpartition("/")[2]
    return f"{size} bytes, {start.headers.get('ETag') or start.headers.get('Last-Modified')}"


def _layout_of(url: str, edition: str) -> dict[str, Any]:
    with _dataset(url) as dataset:
        band = grids.band_of("vs30", dataset, _name_of(url))
        return {
            "source": f"{web.host_of(url)}{urlsplit(url).path}",
            "edition": edition,
            "rows": dataset.height,
            "columns": dataset.width,
            "affine": grids.affine_of(dataset, _name_of(url)).tolist(),
            "crs": dataset.crs.to_wkt() if dataset.crs else None,
            "unit": dataset.units[band] or "",
            "band": band,
        }


@contextmanager
def _dataset(url: str) -> Iterator[Any]:
    rasterio = import_extra("rasterio", "raster", f"Reading {_name_of(url)}")
    address = f"/vsicurl/{url}"
    try:
        # GDAL would otherwise remember a failure, or an old edition, until the program ends.
        with (
            rasterio.Env(**_GDAL_SETTINGS, CPL_VSIL_CURL_NON_CACHED=address),
            grids.opened(rasterio, address, "GTiff") as dataset,
        ):
            yield dataset
    except rasterio.errors.RasterioError:
        host = web.host_of(url)
        raise web.WebError(f"the connection to {host} was cut, or the file is damaged") from None


@contextmanager
def _explained(url: str, lack: str) -> Iterator[None]:
    try:
        yield
    except web.WebError as error:
        need = "could not be fetched" if error.status else f"needs the network, since {lack}"
        raise web.WebError(
            f"Vs30 from {_name_of(url)} {need}: {error}. A copy on disk serves too: --vs30 FILE"
        ) from None


def _keep(path: Path, data: bytes) -> None:
    """Whole or not at all, since other processes read the same folder."""
    draft = path.with_name(f".{secrets.token_hex(6)}.part")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with draft.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        raise InputError(
            f"cannot keep Vs30 in {path.parent}: {error.strerror}. "
            "XDG_CACHE_HOME names another place"
        ) from None
