"""Where a result's inputs came from."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Source:
    name: str  # a file's name without its folder, so that a shared map reveals no paths
    sha256: str
    covers: str = "all"  # "ends" for a large raster, of which only a window is otherwise read
