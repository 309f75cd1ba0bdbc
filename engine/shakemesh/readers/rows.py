"""Building observations row by row, for formats that are not tables."""

import math
from collections.abc import Mapping
from datetime import datetime

import numpy as np

from shakemesh.core.measures.table import Column
from shakemesh.core.observations import Intended, Observations, SetAside
from shakemesh.earthquake.earthquake import Earthquake
from shakemesh.site.vs30_maps import VS_RANGE_M_S


class RowBuilder:
    def __init__(self, horizontal: str) -> None:
        self._horizontal = horizontal
        self._texts: list[tuple[str, str, str]] = []
        self._numbers: list[tuple[float, float, float]] = []
        self._times: list[datetime | None] = []
        self._column_index: dict[Column, int] = {}
        self._values: list[np.ndarray] = []
        self._remarks: dict[tuple[str, str], str] = {}
        self.set_aside: list[SetAside] = []
        self.hypocentres: dict[str, Earthquake] = {}

    def add(
        self,
        station: str,
        origin: str,
        values: Mapping[Column, float],
        event: str = "",
        position: tuple[float, float] = (math.nan, math.nan),
        time: datetime | None = None,
        vs30: float = math.nan,
        problem: str = "",
        remark: str = "",
    ) -> None:
        """A row, set aside if it has a problem. A NaN position may be filled in later."""
        lon, lat = position
        if not (-180 <= lon <= 360 and abs(lat) <= 90):
            if not (problem or math.isnan(lon + lat)):
                problem = f"lon {lon:g}, lat {lat:g} is impossible"
            lon = math.nan
            lat = math.nan
        problem = problem or _problem(station, values)
        if problem:
            is_a_loss = not isinstance(problem, Intended)
            self.set_aside.append(
                SetAside(station, str(problem), origin, event, lon, lat, values, is_a_loss)
            )
            return
        places = [
            self._column_index.setdefault(column, len(self._column_index)) for column in values
        ]
        row = np.full(len(self._column_index), np.nan)
        row[places] = list(values.values())
        self._values.append(row)
        self._texts.append((station, event, origin))
        self._numbers.append(
            (lon, lat, vs30 if VS_RANGE_M_S[0] <= vs30 <= VS_RANGE_M_S[1] else math.nan)
        )
        self._times.append(time)
        if remark:
            self._remarks[origin, station] = remark

    def build(self) -> Observations:
        count = len(self._texts)
        columns = tuple(sorted(self._column_index, key=lambda column: column.order))
        values = np.full((count, len(columns)), np.nan)
        for row, own in zip(values, self._values, strict=True):
            row[: len(own)] = own
        station, event, origin = np.array(self._texts, dtype=object).reshape(-1, 3).T.copy()
        lon, lat, vs30 = np.array(self._numbers, dtype=float).reshape(-1, 3).T.copy()
        return Observations(
            station=station,
            event=event,
            time=np.array(self._times, "datetime64[us]"),
            lon=lon,
            lat=lat,
            vs30=vs30,
            vs20=np.full(count, np.nan),
            origin=origin,
            horizontal=np.full(count, self._horizontal, dtype=object),
            columns=columns,
            values=values[:, [self._column_index[column] for column in columns]],
            set_aside=tuple(self.set_aside),
            hypocentres=self.hypocentres,
            remarks=self._remarks,
        )


def number(value: object) -> float:
    """NaN for "nan", "null" and anything else that is no number."""
    try:
        return float(value)  # type: ignore[arg-type]
    except (TypeError, ValueError, OverflowError):
        return math.nan


def _problem(station: str, values: Mapping[Column, float]) -> str:
    if not station:
        return "the station has no code"
    present = {column: value for column, value in values.items() if not math.isnan(value)}
    for column, value in present.items():
        if not column.measure.lowest <= value <= column.measure.highest:
            return f"{column.name} of {value:g} {column.measure.unit} is impossible"
    return "" if present else "no value in any measure"
