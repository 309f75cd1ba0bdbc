"""Writing the list of operations that the kernel runs on each tile.

The kernel is a small machine, whose operations are listed in kernels/operations.py. They work on
slots: a slot is one number for each cell of a tile. Some slots start with the weighted mean of a
column of the stations. When the list has run, the first slots are stored as the map's planes: the
outputs, and then nearest_km. An operation may also read a plane, such as Vs30 at every cell.
"""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from shakemesh.core.arrays import Floats, Floats32
from shakemesh.core.measures.completion import Readings
from shakemesh.interpolation.kernels import operations
from shakemesh.interpolation.kernels.arguments import Operations

# Gives a plane for each key. It is asked once, for all the keys that a plan reads from it.
PlaneMaker = Callable[[tuple[Any, ...]], Sequence[Floats32] | Floats32]
# What the stations put into a slot, from their readings and their site conditions.
StationValues = Callable[[Readings, Any], Floats]


class _PlaneName(NamedTuple):
    maker: PlaneMaker | None  # with none, the key numbers a plane that the method has fitted
    key: Hashable


@dataclass(frozen=True)
class _Operation:
    code: int
    target: int
    operand: int | _PlaneName  # a slot, or a plane
    scale: float = 1.0
    cap: float = math.inf
    offset: float = 0.0
    origin: float | None = None  # of a covariate, whose slope a method may refit
    more: tuple[float, ...] = ()  # the constants after the first three


class KernelProgram(NamedTuple):
    operations: Operations
    planes: list[Floats32]  # `operations` holds only their addresses, so this keeps them alive


class PlanBuilder:
    def __init__(self, outputs: int) -> None:
        self.nearest_km = outputs  # its slot, which the kernel starts with a squared distance
        self.operations = [_Operation(operations.ARC_KM, self.nearest_km, self.nearest_km)]
        self.means: dict[int, StationValues] = {}
        self.shared: dict[Hashable, int] = {}  # slots that a term fills once for all its columns
        self._stored_slots = outputs + 1
        self._slots = self._stored_slots

    def new_slot(self) -> int:
        self._slots += 1
        return self._slots - 1

    def mean_of(self, values: StationValues) -> int:
        """A slot with their 1/r² mean, whatever the method."""
        slot = self.new_slot()
        self.means[slot] = values
        return slot

    def load(self, maker: PlaneMaker, key: Hashable) -> int:
        """A slot with that plane."""
        slot = self.new_slot()
        self.operations.append(_Operation(operations.LOAD, slot, _PlaneName(maker, key)))
        return slot

    def add_plane(self, slot: int, maker: PlaneMaker | None, key: Hashable) -> None:
        """With no maker, the key numbers one of the planes that the method has fitted."""
        self.operations.append(_Operation(operations.ADD_PLANE, slot, _PlaneName(maker, key)))

    def add_covariate(
        self, slot: int, operand: int, slope: float, cap: float, origin: float
    ) -> None:
        """Adds slope x (min(operand, cap) - origin)."""
        self.operations.append(_Operation(operations.ADD, slot, operand, slope, cap, origin=origin))

    def apply_with(self, code: int, slot: int, operand: int, constants: Sequence[float]) -> int:
        """An operation by its constants in order. Returns the slot."""
        scale, cap, offset, *more = constants
        self.operations.append(
            _Operation(code, slot, operand, scale, cap, offset, more=tuple(more))
        )
        return slot

    def log(self, slot: int, operand: int | None = None) -> None:
        self.apply(operations.LOG, slot, operand)

    def apply(
        self, code: int, slot: int, operand: int | None = None, scale: float = 1, offset: float = 0
    ) -> int:
        """Any other operation, in place unless an operand is given. Returns the slot."""
        if operand is None:
            operand = slot
        self.operations.append(_Operation(code, slot, operand, scale, offset=offset))
        return slot

    def build(
        self,
        blank: Floats32 | None = None,
        fitted: Floats32 | None = None,
        slopes: Mapping[int, float] | None = None,
        without: Sequence[int] = (),
    ) -> KernelProgram:
        """The operations, but for those numbered in `without`.

        `blank` is NaN at masked cells. `fitted` are the method's planes, and `slopes` are what it
        adds to the slope of each slot's covariate.
        """
        kept = [step for index, step in enumerate(self.operations) if index not in without]
        planes = _planes_read_by(kept, fitted)
        codes = []
        constants = []
        for step in kept:
            if isinstance(step.operand, _PlaneName):
                codes.append((step.code, step.target, planes[step.operand].ctypes.data))
            else:
                codes.append((step.code, step.target, step.operand))
            constants.append(_constants_of(step, slopes or {}))
        for_kernel = Operations(
            np.array(codes, np.int64),
            np.array(constants, np.float32),
            self._slots,
            self._stored_slots,
            0 if blank is None else blank.ctypes.data,
        )
        return KernelProgram(for_kernel, list(planes.values()))


def _planes_read_by(steps: list[_Operation], fitted: Floats32 | None) -> dict[_PlaneName, Floats32]:
    planes = {}
    if fitted is not None:
        planes = {_PlaneName(None, index): plane for index, plane in enumerate(fitted)}
    keys_by_maker: dict[PlaneMaker, dict[Hashable, None]] = {}
    for step in steps:
        if isinstance(step.operand, _PlaneName) and step.operand.maker:
            keys_by_maker.setdefault(step.operand.maker, {})[step.operand.key] = None
    for maker, keys in keys_by_maker.items():
        for key, plane in zip(keys, maker(tuple(keys)), strict=True):
            planes[_PlaneName(maker, key)] = plane
    return planes


def _constants_of(step: _Operation, slopes: Mapping[int, float]) -> list[float]:
    scale = step.scale
    offset = step.offset
    if step.origin is not None:
        scale = scale + slopes.get(step.target, 0)
        offset = -scale * step.origin
    constants = [scale, step.cap, offset, *step.more]
    return constants + [0.0] * (operations.CONSTANTS - len(constants))
