"""The ways to interpolate on bedrock: the paper's 1/r² mean, and kriging.

Whatever the method, the kernel takes a 1/r² mean of the stations for each cell. A method says what
the stations put into that mean, and how it becomes the logarithm on bedrock. For 1/r² the mean is
the answer. For kriging it is of zeros, and the kriged field is added to it.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, Protocol

import numpy as np

from shakemesh.core.arrays import Floats, Floats32, Ints
from shakemesh.core.errors import InputError
from shakemesh.geostatistics.neighbours import mean_of_nearest
from shakemesh.site.vs30_maps import VS30_NEIGHBOURS

if TYPE_CHECKING:  # so that a method can be named without loading the kernels
    from shakemesh.interpolation.plan_builder import PlanBuilder


class FittedField(Protocol):
    """What a plan reads of the field of a method that `fits_event`."""

    planes: Floats32  # ln bedrock, for each motion
    slopes: Floats  # what this event adds to the slope of each motion's covariate


@dataclass(frozen=True)
class Method(ABC):
    neighbours: int | None  # None for all stations
    space: str  # "log" or "linear"

    # Whether it weighs by a covariance fitted to the whole event, rather than by distance.
    # The engine then solves a `KrigedField` for it.
    fits_event: ClassVar[bool]

    @property
    @abstractmethod
    def names(self) -> tuple[str, str]:
        """What it is called in a picture, and in a table of scores."""

    @property
    @abstractmethod
    def kernel_neighbours(self) -> int | None:
        """How many stations are in the kernel's weighted mean; None for all."""

    @abstractmethod
    def station_inputs(self, ln_bedrock: Floats) -> Floats:
        """What the stations put into that mean."""

    @abstractmethod
    def finish(self, builder: "PlanBuilder", slot: int, motion: int) -> None:
        """Add the operations that turn the mean into the logarithm on bedrock."""

    @abstractmethod
    def held_out(self, xyz_m: Floats, ln_bedrock: Floats, others: Ints, weights: Floats) -> Floats:
        """Each station from the others; `weights` are those of its nearest `others`."""


if TYPE_CHECKING:
    from shakemesh.interpolation.plan_builder import PlanBuilder


class InverseDistance(Method):
    """The mean of the nearest stations, with weights 1/r². See kernels/weights.py."""

    fits_event = False

    @property
    def names(self) -> tuple[str, str]:
        if self.neighbours is None:
            return "1/r² of all stations", f"all {self.space}"
        return f"1/r² of the nearest {self.neighbours}", f"{self.neighbours} {self.space}"

    @property
    def kernel_neighbours(self) -> int | None:
        return self.neighbours

    def station_inputs(self, ln_bedrock: Floats) -> Floats:
        return np.exp(ln_bedrock) if self.space == "linear" else ln_bedrock

    def finish(self, builder: "PlanBuilder", slot: int, motion: int) -> None:
        if self.space == "linear":
            builder.log(slot)

    def held_out(self, xyz_m: Floats, ln_bedrock: Floats, others: Ints, weights: Floats) -> Floats:
        count = self.neighbours or len(xyz_m)
        inputs = self.station_inputs(ln_bedrock)
        if count == others.shape[1]:
            mean = np.einsum("sk,skc->sc", weights / weights.sum(axis=1)[:, None], inputs[others])
        else:
            mean = mean_of_nearest(xyz_m, inputs, count, None)
        return np.asarray(np.log(mean) if self.space == "linear" else mean)


if TYPE_CHECKING:
    from shakemesh.interpolation.plan_builder import PlanBuilder


class Kriging(Method):
    """kriged_field.py solves and evaluates it."""

    fits_event = True
    names = "Kriging", "kriging"
    kernel_neighbours = VS30_NEIGHBOURS  # for Vs30 between the stations

    def __init__(self, neighbours: int | None, space: str) -> None:
        if space != "log":
            raise InputError(f"space must be 'log' for kriging, not {space!r}")
        if neighbours not in (8, None):  # 8 is the default, and so may not have been asked for
            raise InputError(
                f"neighbours must be left out for kriging, which uses all, not {neighbours}"
            )
        super().__init__(None, space)

    def station_inputs(self, ln_bedrock: Floats) -> Floats:
        return ln_bedrock * 0  # leaves only the NaN beyond the maximum distance

    def finish(self, builder: "PlanBuilder", slot: int, motion: int) -> None:
        builder.add_plane(slot, None, motion)

    def held_out(self, xyz_m: Floats, ln_bedrock: Floats, others: Ints, weights: Floats) -> Floats:
        return np.asarray(np.einsum("sk,skc->sc", weights, ln_bedrock[others]))
