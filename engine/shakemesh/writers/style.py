"""Choices about how a result is presented."""

from dataclasses import dataclass, replace
from pathlib import Path

import xarray as xr

from shakemesh.core.maps import layers_of


@dataclass(frozen=True, kw_only=True)
class Style:
    show: str | None = None
    title: str | None = None
    credit: str | None = None

    def for_file(self, result: xr.Dataset, path: Path) -> "Style":
        """A file named after a measure, such as pga.png, shows that measure."""
        named = path.stem.lower()
        if self.show is None and any(x.column.name == named for x in layers_of(result)):
            return replace(self, show=named)
        return self
