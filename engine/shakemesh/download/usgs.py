"""USGS's catalogue, ComCat: an event, and the stations and fault of its preferred ShakeMap."""

import json
import warnings
from dataclasses import dataclass
from typing import Any
from urllib.parse import urlencode, urlsplit

from shakemesh.core.errors import InputError, warn
from shakemesh.core.names import safe_file_name
from shakemesh.download.folder import EventFolder
from shakemesh.readers.agencies import shakemap_stations
from shakemesh.readers.files import web
from shakemesh.readers.files.opening import InputFile
from shakemesh.readers.files.xml_files import parse_xml

_HOST = "earthquake.usgs.gov"
ROOT = f"https://{_HOST}"
_DELETED = 409  # the HTTP status that ComCat gives for a deleted event
# How a server says that it has no such event, no event service, or no GeoJSON.
# Some fail outright on a format that they do not know, and can still give QuakeML.
_NOT_HERE = (400, 404, 405, 406, 415, 422, 501)


@dataclass(frozen=True)
class Published:
    """One file of a ShakeMap. Its name here is ours, never the server's."""

    name: str
    url: str
    size: int | None


@dataclass(frozen=True)
class UsgsEvent:
    id: str
    other_ids: list[str]
    url: str
    file: InputFile
    stations: Published | None
    fault: Published | None


def find_event(root: str, event: str) -> UsgsEvent | None:
    """None if the server does not answer for this event as ComCat does."""
    url = f"{root}/fdsnws/event/1/query?" + urlencode({"eventid": event, "format": "geojson"})
    try:
        body = web.with_retries(lambda: web.get(url)).body
    except web.WebError as error:
        if error.status == _DELETED:
            raise InputError(f"{web.host_of(root)} has deleted event {event}") from None
        if error.status in _NOT_HERE or (error.status == 500 and root != ROOT):
            return None
        raise
    if not body.lstrip().startswith(b"{"):
        return None
    try:
        document = json.loads(body)
    except (ValueError, RecursionError):
        raise web.cut(url) from None
    try:
        about = document.get("properties", {})
        if "products" not in about:
            return None
        contents = _preferred_contents(about["products"])
        faults = sorted(key for key in contents if key.endswith("_fault.txt"))
        return UsgsEvent(
            id=str(document.get("id") or event),
            other_ids=[event, *str(about.get("ids")).split(",")],
            url=url,
            file=InputFile("event.json", body),
            stations=_first(
                root, contents, "download/stationlist.json", "download/stationlist.xml"
            ),
            fault=_first(root, contents, "download/rupture.json", *faults),
        )
    except (LookupError, TypeError, AttributeError, ValueError):
        raise web.WebError(f"{web.host_of(root)} sent an event that cannot be read") from None


def fetch(published: Published, folder: EventFolder) -> InputFile:
    data = folder.keep(published.name, published.url)
    if data is None:
        data = web.with_retries(lambda: _whole(published))
        folder.save(published.name, data, published.url)
    return InputFile(published.name, data)


def count_instruments(stations: InputFile) -> int:
    """Raises InputError if there are none. The map will warn of the rest."""
    read = (
        shakemap_stations.read_xml
        if stations.name.endswith(".xml")
        else shakemap_stations.read_geojson
    )
    with warnings.catch_warnings(action="ignore"):
        return len(read(stations))


def _preferred_contents(products: dict[str, Any]) -> dict[str, Any]:
    current = [x for x in products.get("shakemap", ()) if x["status"].upper() != "DELETE"]
    if not current:
        return {}
    preferred = max(current, key=lambda x: (x["preferredWeight"], x["updateTime"]))
    return dict(preferred["contents"])  # an empty one is written as a list


def _first(root: str, contents: dict[str, Any], *keys: str) -> Published | None:
    key = next((key for key in keys if key in contents), None)
    if key is None:
        return None
    name = key.rpartition("/")[2]
    if name.endswith("_fault.txt"):
        name = safe_file_name(name.removesuffix("_fault.txt")) + "_fault.txt"
    url = str(contents[key]["url"])
    address = urlsplit(url)
    if address.netloc == _HOST:  # a mirror's answers still name USGS
        url = root + address._replace(scheme="", netloc="").geturl()
    size = contents[key].get("length")
    return Published(name, url, None if size is None else int(size))


def _whole(published: Published) -> bytes:
    """An answer that states no length can be cut unnoticed, so the content is checked too."""
    data = web.get(published.url).body
    try:
        if published.name.endswith(".json"):
            json.loads(data)
        elif published.name.endswith(".xml"):
            parse_xml(InputFile(published.name, data))
        elif len(data) < (published.size or 0):
            raise web.cut(published.url)
    except (ValueError, RecursionError):
        host = web.host_of(published.url)
        said = f"{host} sent a {published.name} that is cut short or damaged"
        raise web.WebError(said, may_pass=True) from None
    if published.size not in (None, len(data)):
        warn(f"{published.name} has {len(data):,} bytes, but is listed with {published.size:,}")
    return data
