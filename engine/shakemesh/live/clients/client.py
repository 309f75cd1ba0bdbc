"""Sending reports to a service."""

import http.client
import json
import time
from collections.abc import Iterator
from typing import Any
from urllib.parse import urlsplit

import numpy as np

from shakemesh.core.arrays import Floats, Ints
from shakemesh.core.errors import InputError, ShakemeshError
from shakemesh.core.observations import Observations
from shakemesh.earthquake.earthquake import S_WAVE_KM_S, Earthquake
from shakemesh.live.http_address import HttpAddress

_SPREAD_S = 10.0  # for readings with neither times nor a hypocentre
_TICK_S = 0.05  # reports that are due within this time go in one request
_MOST_PER_REQUEST = 1000  # reports
_PATIENCE_S = 10.0  # for which a busy or unreachable service is tried again


class ServiceClient:
    """One connection, for one thread."""

    def __init__(self, url: str, token: str | None = None) -> None:
        try:
            parts = urlsplit(url if "//" in url else f"http://{url}")
            self._connection = HttpAddress.of(parts).connection(timeout_s=60)
        except (KeyError, ValueError, http.client.InvalidURL):
            raise InputError(f"{url!r} is not an address such as http://127.0.0.1:8080") from None
        self._url = url
        self._root = parts.path.removesuffix("/").removesuffix("/v1/reports")
        self._headers = {"authorization": f"Bearer {token}"} if token else {}

    def request(
        self, method: str, path: str, body: bytes | None = None
    ) -> http.client.HTTPResponse:
        try:
            self._connection.request(method, self._root + path, body, self._headers)
            return self._connection.getresponse()
        except (OSError, http.client.HTTPException) as error:
            self._connection.close()
            raise ShakemeshError(f"cannot reach {self._url}: {error}") from None

    def knows_drills(self) -> bool:
        """Drills are as old as /v1/status."""
        response = self.request("GET", "/v1/status")
        response.read()
        return response.status != 404

    def send(self, body: bytes) -> dict[str, Any]:
        """Post until it is taken. Repeating is safe, since a repeat changes nothing."""
        deadline_s = time.monotonic() + _PATIENCE_S
        while True:
            try:
                response = self.request("POST", "/v1/reports", body)
                text = response.read().decode(errors="replace")
                if response.status == 202:
                    answer: dict[str, Any] = json.loads(text)
                    return answer
                message = f"{self._url} answered {response.status}: {text[:300]}"
                if response.status in (429, 503, 507):  # it is busy or full, which may pass
                    raise ShakemeshError(message)
                raise InputError(message)
            except ShakemeshError as error:
                if isinstance(error, InputError) or time.monotonic() > deadline_s:
                    raise
                time.sleep(0.5)


def delays_s(observations: Observations) -> tuple[Floats, str]:
    """When each station reports, from the first; and what that rests on."""
    quake = observations.hypocentres.get(observations.events[0], Earthquake())
    if not np.isnat(observations.time).any():
        seconds = observations.time.astype(np.int64) / 1e6
        basis = "their own times"
    elif not np.isnan(quake.lon):
        seconds = quake.hypocentral_km(observations.lon, observations.lat) / S_WAVE_KM_S
        basis = "S-wave travel times"
    else:
        seconds = np.linspace(0, _SPREAD_S, len(observations))
        basis = "an even spread, since they have no times and no hypocentre"
    return seconds - seconds.min(), basis


def timed_batches(due_s: Floats) -> Iterator[Ints]:
    """Rows, each given out when it is due."""
    order = np.argsort(due_s, kind="stable")
    sent = 0
    start_s = time.monotonic()
    while sent < len(order):
        time.sleep(max(start_s + due_s[order[sent]] - time.monotonic(), 0))
        due = int(np.searchsorted(due_s[order], time.monotonic() - start_s + _TICK_S, "right"))
        rows = order[sent : min(max(due, sent + 1), sent + _MOST_PER_REQUEST)]
        sent += len(rows)
        yield rows


def as_message(observations: Observations, drill: bool = False) -> bytes:
    table = observations.to_dataframe()
    if drill:
        table = table.assign(drill=True)
    return table.to_csv(index=False, date_format="%Y-%m-%dT%H:%M:%S.%fZ").encode()
