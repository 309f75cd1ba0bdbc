"""A term of ln ground motion: taken out at the stations, and put back at the cells."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from shakemesh.core.arrays import Flags, Floats, Ints, Texts
from shakemesh.core.measures.table import Column
from shakemesh.interpolation.plan_builder import PlanBuilder


@dataclass(frozen=True)
class StationConditions:
    """Where each station is, and what is known of the ground under it."""

    xyz_m: Floats
    own_vs30: Floats  # from its row or a Vs30 map; NaN where it has none, or none applies
    vs30: Floats  # with those gaps filled from the other stations
    notes: Texts  # for the station table
    ln_site_ratio: Floats  # stations x the site model's columns, if there is one
    site_rows: Ints  # in the model; -1 for a station that takes the site field's value
    moved_km: Floats  # since the model was calibrated, if that is too far for its ratio to hold

    @property
    def borrows_vs30(self) -> Flags:
        return np.asarray(np.isnan(self.own_vs30) & ~np.isnan(self.vs30) & (self.site_rows >= 0))

    def take(self, rows: Ints) -> "StationConditions":
        return StationConditions(*(part[rows] for part in vars(self).values()))


class Term(ABC):
    """Terms are taken out in the order of their list, and put back in reverse."""

    # How a result records a term that amplifies. core/applied.py puts it into words.
    kind: ClassVar[str] = ""

    @abstractmethod
    def basis(self, column: Column) -> str:
        """What it rests on for this column, such as a citation; "" for one that it leaves alone."""

    @abstractmethod
    def take_out(
        self, ln_values: Floats, columns: tuple[Column, ...], at: StationConditions
    ) -> None:
        """In place, on stations x columns."""

    @abstractmethod
    def put_back(self, builder: PlanBuilder, column: Column, slot: int) -> None:
        """Add the operations that do so, for a column that has a basis."""

    @abstractmethod
    def warnings(
        self, columns: Sequence[Column], names: Texts, at: StationConditions
    ) -> Iterator[str]: ...

    def details(self, is_refitted: bool) -> dict[str, Any]:
        """What a result records beside its `kind`, given whether the method refits covariates."""
        return {}

    def covariate(self, columns: tuple[Column, ...], at: StationConditions) -> Floats | float:
        """What `put_back` adds with `add_covariate`, whose slope a method may refit."""
        return 0.0

    def noisiness(self, at: StationConditions) -> Floats | float:
        """The variance that it leaves at each station, as a multiple of the usual one."""
        return 1.0
