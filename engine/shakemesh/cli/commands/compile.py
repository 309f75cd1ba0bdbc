"""shakemesh compile"""

import gc
import time
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from multiprocessing import get_context

from shakemesh.cli.cluster import hide_dask
from shakemesh.cli.command import Summary, say, track
from shakemesh.cli.settings import Settings
from shakemesh.core.errors import ShakemeshError

FLAGS: dict[str, str] = {}
_MOST_PROCESSES = 4  # each takes about 500 MiB, and the longest job bounds the time


def run(settings: Settings) -> Summary:
    """Compile every kernel now, so that no map after an earthquake waits for that.

    Run it after each install or upgrade, as the user who makes the maps.

    Example: shakemesh compile
    """
    from shakemesh.cli.rehearsals import REHEARSALS, rehearse
    from shakemesh.core.runtime.threads import thread_count
    from shakemesh.writers.tables.kernel import lay_out

    if not lay_out.stats.cache_path:  # type: ignore[attr-defined]
        raise ShakemeshError(
            "compiled kernels cannot be kept, since neither the install nor your cache folder is "
            "writable: set NUMBA_CACHE_DIR to a folder that is, here and for every other command"
        )
    say(
        "Compiling kernels for this machine. It takes about a minute, unless they are kept already."
    )
    start_s = time.monotonic()
    processes = min(thread_count(), _MOST_PROCESSES)
    pool = ProcessPoolExecutor(processes, get_context("spawn"), _prepare_process)
    try:
        jobs = [pool.submit(rehearse, name) for name in REHEARSALS]
        for finished in track(as_completed(jobs), "Compiling", len(jobs)):
            finished.result()
    except BrokenProcessPool:
        raise ShakemeshError(
            "a compiling process was killed: if memory is short, set NUMBA_NUM_THREADS=1"
        ) from None
    finally:
        pool.shutdown(cancel_futures=True)
    seconds = round(time.monotonic() - start_s, 1)
    summary = Summary()
    summary.add(f"Every kernel is compiled and kept, after {seconds:.0f} s", seconds=seconds)
    return summary


def _prepare_process() -> None:
    hide_dask()
    gc.set_threshold(200_000)  # as the command itself does
