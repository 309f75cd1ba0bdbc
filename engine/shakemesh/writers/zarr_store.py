"""Zarr, in format 2: GDAL and every xarray read it, and it has a settled type for text.

A large map is written block by block, by any number of processes, and resumed after a break. That
work is done in a hidden folder beside the output. It holds the store, the job's fingerprint, and a
small file of counts for each finished block. A later run with the same fingerprint computes only
the blocks that have no such file.
"""

import json
import shutil
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
import zarr
from filelock import FileLock, Timeout
from numcodecs import Blosc

from shakemesh.core.errors import InputError, warn
from shakemesh.core.maps import grids_of
from shakemesh.interpolation.tiling.blocks import BLOCK_CELLS, COUNTS, BlockJob
from shakemesh.writers.style import Style


def write(result: xr.Dataset, path: Path, style: Style) -> None:
    create_store(result, path)
    write_cells(result, path)


def write_dataset(dataset: xr.Dataset, path: Path) -> None:
    dataset.drop_encoding().to_zarr(path, mode="a", zarr_format=2, consolidated=True)


def create_store(result: xr.Dataset, path: Path) -> None:
    """All but the cells. Cells that the store holds already are kept."""
    grids = grids_of(result)
    for entry in (entry for entry in path.glob("*") if entry.name not in grids):
        if entry.is_dir():
            shutil.rmtree(entry)
        else:
            entry.unlink()
    result.drop_vars(grids).drop_encoding().to_zarr(
        path, mode="a", zarr_format=2, consolidated=False
    )
    group = zarr.open_group(path, mode="a", zarr_format=2, use_consolidated=False)
    for name in (name for name in grids if name not in group):
        grid = result[name]
        group.create_array(
            name,
            shape=grid.shape,
            dtype="<f4",
            chunks=(1,) * (grid.ndim - 2) + tuple(min(n, BLOCK_CELLS) for n in grid.shape[-2:]),
            compressors=Blosc("lz4", 5, Blosc.SHUFFLE),
            fill_value=np.nan,
            attributes=grid.attrs
            | {"_ARRAY_DIMENSIONS": list(map(str, grid.dims)), "coordinates": "crs"},
        )
    zarr.consolidate_metadata(path, zarr_format=2)


def write_cells(result: xr.Dataset, path: Path, top: int = 0, left: int = 0) -> None:
    """Whole chunks only, so that writers of different blocks never touch one file."""
    for name in grids_of(result):
        grid = result[name].variable
        stored = zarr.open_array(path / name, mode="r+", zarr_format=2)
        height, width = grid.shape[-2:]
        for row in range(0, height, BLOCK_CELLS):
            for column in range(0, width, 4 * BLOCK_CELLS):
                cells = grid[..., row : row + BLOCK_CELLS, column : column + 4 * BLOCK_CELLS].values
                rows, columns = (
                    slice(at, at + n)
                    for at, n in zip((top + row, left + column), cells.shape[-2:], strict=True)
                )
                stored[..., rows, columns] = cells


# Runs `work(job, store, index)` for each index, and yields once for each that is done.
Runner = Callable[[Callable[[BlockJob, Path, int], None], BlockJob, Path, list[int]], Iterable[Any]]


@contextmanager
def computed_in_blocks(job: BlockJob, beside: Path, run: Runner) -> Iterator[Path]:
    """Yields the finished store. Its folder outlives a break, so that the next run can go on."""
    folder = beside.resolve().with_name(f".{beside.name}.blocks")
    folder.mkdir(parents=True, exist_ok=True)
    store = folder / "map.zarr"
    done = folder / "done"
    fingerprint_file = folder / "job"
    try:
        lock = FileLock(folder / "lock").acquire(timeout=0)
    except Timeout:
        raise InputError(f"another run is writing {beside}") from None
    try:
        with lock:
            frame = job.assembled(lambda _, shape: np.broadcast_to(np.float32("nan"), shape))
            if not (
                fingerprint_file.exists()
                and fingerprint_file.read_text() == job.fingerprint
                and store.exists()
            ):
                _begin(frame, folder)
                fingerprint_file.write_text(job.fingerprint)
            pending = [i for i in range(len(job.windows)) if not (done / str(i)).exists()]
            if finished := len(job.windows) - len(pending):
                warn(f"resuming: {finished} of {len(job.windows)} blocks were already done")
            for _ in run(_write_block, job, store, pending):
                pass
            _finish(job, frame, folder)
            yield store
    except InputError:
        shutil.rmtree(folder)  # the same job would fail the same way
        raise
    shutil.rmtree(folder)


def _begin(frame: xr.Dataset, folder: Path) -> None:
    (folder / "job").unlink(missing_ok=True)
    for name in ("map.zarr", "done"):
        shutil.rmtree(folder / name, ignore_errors=True)
    needed = sum(frame[name].nbytes for name in grids_of(frame))
    free = shutil.disk_usage(folder).free
    if needed > free:
        raise InputError(
            "the map is too large for memory and for the disk: it "
            f"needs up to {needed / 2**30:,.1f} "
            f"GiB and {free / 2**30:,.1f} GiB are free. Choose a larger cell or fewer measures"
        )
    create_store(frame, folder / "map.zarr")
    (folder / "done").mkdir()


def _write_block(job: BlockJob, store: Path, index: int) -> None:
    done = store.with_name("done")
    if not done.is_dir():
        raise InputError(
            f"this worker cannot see {store.parent}: the output must be on a shared disk"
        )
    window = job.windows[index]
    rows, columns = window
    counts: dict[str, Any] = {
        "masked_cells": (rows.stop - rows.start) * (columns.stop - columns.start)
    }
    if (block := job.compute(window)) is not None:
        write_cells(block, store, rows.start, columns.start)
        counts = {name: block.attrs[name] for name in COUNTS}
        if "excess" in block.attrs:
            counts["excess"] = block.attrs["excess"], block.attrs["excess_warning"]
    draft = done / f"{index}.part"
    draft.write_text(json.dumps(counts))
    draft.replace(done / str(index))


def _finish(job: BlockJob, frame: xr.Dataset, folder: Path) -> None:
    counts = [json.loads((folder / "done" / str(i)).read_text()) for i in range(len(job.windows))]
    totals = {name: sum(block.get(name, 0) for block in counts) for name in COUNTS}
    if totals["masked_cells"] == job.mesh.size:
        raise InputError("the mask, or the lack of Vs30, leaves nothing of the mapped area")
    if excesses := [block["excess"] for block in counts if "excess" in block]:
        ratio, warning = max(excesses)
        frame = frame.assign_attrs(
            excess=ratio, warnings=f"{frame.attrs['warnings']}\n{warning}".strip()
        )
    # The station table is written anew: rows that were set aside may differ in a resumed run.
    create_store(frame.assign_attrs(totals), folder / "map.zarr")
