"""The defaults and limits of a live service. The command line imports this without NumPy."""

import sys
from contextlib import suppress
from dataclasses import dataclass
from typing import Literal

Hold = Literal["latest", "peak"]  # which of a station's reports stands for it

DEFAULT_HOLD: Hold = "latest"
DEFAULT_TRIGGERS = ("si=0.5", "pgv=0.5", "pga=5", "intensity=1.5")
DEFAULT_TRIGGER_STATIONS = 3  # above a trigger, to open an event
DEFAULT_QUIET_S = 60.0  # the quiet period that ends an event
DEFAULT_SAVE_EVERY_S = 30.0  # of an open event's map
MIB = 2**20


@dataclass(frozen=True)
class Limits:
    body_bytes: int = 16 * MIB
    stations: int = 20_000  # in one event
    columns: int = 64  # likewise
    open_events: int = 256
    queue: int = 100_000  # reports on disk but not yet in a map
    maps_in_memory: int = 3  # other open events are rebuilt from the journal when they are needed
    name_length: int = 128  # in characters, of a station or an event


def raise_file_limit() -> int | None:
    """As far as the system allows. Returns the limit, where there is one.

    In an earthquake every sensor opens a connection, and each one counts as an open file.
    """
    if sys.platform == "win32":
        return None
    import resource

    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    for wanted in (65_536, 10_240):  # macOS takes less than its own hard limit
        with suppress(ValueError, OSError):
            new_soft = max(soft, min(wanted, _as_count(hard)))
            resource.setrlimit(resource.RLIMIT_NOFILE, (new_soft, hard))
            break
    soft, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
    return _as_count(soft)


def _as_count(limit: int) -> int:
    """Linux gives "no limit" as -1, which becomes the largest number."""
    return limit % 2**63
