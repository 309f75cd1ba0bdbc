"""An event's products, as files."""

import shutil
import tempfile
import threading
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from fastapi.responses import Response

from shakemesh.core.errors import some_of
from shakemesh.core.maps import columns_of
from shakemesh.core.provenance import Digest
from shakemesh.impact.places import ZONE
from shakemesh.impact.thresholds import SILENT, WAITING, Zones
from shakemesh.impact.zones import with_zone_table
from shakemesh.live.config import Refusal
from shakemesh.live.events.state import EventState
from shakemesh.live.impact_requests import ImpactRequests
from shakemesh.live.pipeline import Pipeline
from shakemesh.live.store.archive import Archive
from shakemesh.live.web.views import Views, showing
from shakemesh.writers.csv_table import write_frame
from shakemesh.writers.dispatch import write

_MEDIA = {
    "png": "image/png",
    "tif": "image/tiff",
    "nc": "application/x-netcdf",
    "csv": "text/csv",
    "geojson": "application/geo+json",
    "xml": "application/xml",
    "shakemap": "application/zip",
    "html": "text/html",
}


class Downloads:
    def __init__(
        self, pipeline: Pipeline, archive: Archive, impact_requests: ImpactRequests | None = None
    ) -> None:
        self._pipeline = pipeline
        self._archive = archive
        self._views = Views(pipeline, archive)
        self._impact_requests = impact_requests
        self._drawing = threading.Lock()  # one at a time bounds the memory

    def map(
        self,
        state: EventState,
        ending: str,
        measure: str | None,
        revision: int | None,
        language: str = "en",
    ) -> Response:
        if ending not in _MEDIA:
            raise Refusal(f"a map is one of {', '.join(_MEDIA)}", 404)
        with self._drawing, tempfile.TemporaryDirectory() as folder:
            result = self._archive.dataset(state, revision, of_peaks=ending == "html")
            path = Path(folder, f"map.{ending}")
            if not columns_of(result):
                raise Refusal("no station is in this map, so it has no values", 404)
            headers = {"shakemesh-revision": str(result.attrs["revision"])}
            if ending == "html":
                result = self._judged(result, state)
                headers["content-disposition"] = "attachment"
                result = self._with_impact(result, state)
            thresholds = self._pipeline.config.thresholds if ending in ("png", "html") else ()
            vs30 = self._pipeline.config.options.get("vs30")
            if isinstance(vs30, str):  # a choice such as "stations"; a writer takes only a map
                vs30 = None
            write(result, path, show=measure, language=language, thresholds=thresholds, vs30=vs30)
            if path.is_dir():  # ShakeMap's folder
                path = Path(shutil.make_archive(str(path), "zip", path))
                headers["content-disposition"] = f'attachment; filename="{path.name}"'
            return Response(path.read_bytes(), 200, headers, _MEDIA[ending])

    def places(self, state: EventState, revision: int | None) -> Response:
        rows = [x | {"silent": " ".join(x["silent"])} for x in self._views.places(state, revision)]
        if not rows:
            raise Refusal("no zone or facility is set up", 404)
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "x.csv")
            write_frame(pd.DataFrame(rows).assign(drill=state.drill), path)
            return Response(path.read_bytes(), media_type=_MEDIA["csv"])

    def _with_impact(self, result: xr.Dataset, state: EventState) -> xr.Dataset:
        if not self._impact_requests:
            return result
        try:
            summary = self._impact_requests.ask(state, result.attrs["revision"]).result()
        except Refusal as error:
            return _with_warning(result, f"no impact could be worked out: {error}")
        return result.assign_attrs(impact=summary.decode())

    def _judged(self, result: xr.Dataset, state: EventState) -> xr.Dataset:
        """With the revision's own verdicts. A map alone knows nothing of silent stations."""
        with showing(self._pipeline, self._archive, state, result.attrs["revision"]) as shown:
            rows = [row for row in shown.places() if row["kind"] == ZONE]
        if not rows:
            return result
        table = pd.DataFrame(rows).rename(columns={"name": "zone"})
        table["estimated_from"] = np.where(table["estimated"], "other measures", "")
        table = table.drop(columns=["kind", "estimated", "silent", "alert"])
        listed = self._pipeline.config.zones
        zones = Zones(shown.findings.places.zones, listed.digest if listed else Digest("zones", ""))
        result = with_zone_table(result, zones, table)
        unheard = [row["name"] for row in rows if row["verdict"] in (SILENT, WAITING)]
        if unheard:
            said = f"no all-clear, since stations have not reported: {some_of(unheard, 20)}"
            result = _with_warning(result, said)
        return result


def _with_warning(result: xr.Dataset, warning: str) -> xr.Dataset:
    """It comes before the map's own."""
    return result.assign_attrs(warnings=f"{warning}\n{result.attrs['warnings']}".strip())
