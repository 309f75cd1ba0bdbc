"""Reading an earthquake from whichever files describe it.

A JSON or XML document lists one event or several. One is chosen, and only then are its facts read
and checked. A fault's text is no document, and needs the epicentre to be understood.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any
from xml.etree.ElementTree import Element

from shakemesh.core.errors import InputError, warn
from shakemesh.earthquake.earthquake import Earthquake, from_mapping
from shakemesh.earthquake.rupture import Rupture
from shakemesh.readers.earthquakes import faults, hypocentres
from shakemesh.readers.earthquakes.listing import chosen, known
from shakemesh.readers.events import disagreement
from shakemesh.readers.files.opening import InputFile, PathLike
from shakemesh.readers.files.signatures import naming_other_formats, reads
from shakemesh.readers.files.xml_files import parse_xml
from shakemesh.readers.tables.decoding import decode, parse_json

_DOCUMENTS = ("<", "{", "[")  # how XML and JSON begin


def read_earthquake(
    source: PathLike | Mapping[str, Any] | None,
    rupture: PathLike | Mapping[str, Any] | None = None,
    *,
    event: str | None = None,
) -> Earthquake:
    """Read what is known of an earthquake, for the `earthquake` of `interpolate`.

    Parameters
    ----------
    source
        ShakeMap's event.xml or rupture.json, QuakeML, SeisComP's XML, USGS's GeoJSON or
        OpenQuake's rupture. Or a mapping, or JSON file, of lon, lat, depth_km, magnitude, and
        optionally kind, rake and time. None for a bare fault.
    rupture
        The finite fault: ShakeMap's rupture.json or fault text, OpenQuake's rupture or USGS's
        slip model. GeoJSON may be a mapping.
    event
        The id to take from a file of several.

    Returns
    -------
    A `site.Earthquake`.

    Examples
    --------
    >>> quake = sm.read_earthquake({"lon": 139.8, "lat": 35.5, "depth_km": 20, "magnitude": 6.5})
    >>> sm.interpolate(None, mesh, earthquake=quake).attrs["scenario"]
    'yes'
    """
    if source is None and rupture is None:
        raise InputError("no earthquake is given")
    quake = Earthquake()
    if isinstance(source, Mapping):
        quake = _stated_in(source, "the earthquake", event)
    elif source is not None:
        quake = earthquake_in(InputFile.read(source), event)
    if isinstance(rupture, Mapping) and faults.is_slip_model(rupture):
        quake = replace(quake, rupture=_stated_in(rupture, "the rupture").rupture)
    elif isinstance(rupture, Mapping):
        quake = replace(quake, rupture=Rupture.from_geojson(rupture))
    elif rupture is not None:
        quake = with_rupture(quake, InputFile.read(rupture))
    quake.require_own_rupture()
    return quake


@reads("earthquake")
def earthquake_in(file: InputFile, event: str | None = None) -> Earthquake:
    if not file.opening:
        raise InputError(f"{file.name} is empty")
    if not file.opening.startswith(_DOCUMENTS):
        raise InputError(
            f"{file.name} is neither XML nor JSON. A fault's text is the rupture, "
            "and a table of hypocentres goes with `map --events FILE --earthquake auto`"
        )
    return _stated_in(_document(file), file.name, event)


def is_usgs_event(file: InputFile) -> bool:
    """Downloads of records often have one beside them."""
    return file.opening.startswith("{") and all(map(file.mentions, ('"magType"', '"geometry"')))


def with_rupture(quake: Earthquake, file: InputFile) -> Earthquake:
    """The file's own hypocentre and magnitude count only if the earthquake has no place yet."""
    with naming_other_formats(file, "earthquake"):
        return _with_rupture(quake, file)


def _with_rupture(quake: Earthquake, file: InputFile) -> Earthquake:
    if not file.opening.startswith(_DOCUMENTS):
        text = decode(file)
        with _naming_errors(file.name):
            return replace(quake, rupture=faults.in_fault_text(text, quake))
    document = _document(file)
    with _naming_errors(file.name):
        is_plain_geojson = not (isinstance(document, Element) or faults.is_slip_model(document))
        rupture = Rupture.from_geojson(document) if is_plain_geojson else None
    try:
        own = _stated_in(document, file.name, rupture=rupture)
    except InputError:
        if is_plain_geojson and quake.is_located:  # its metadata are not needed
            return replace(quake, rupture=rupture)
        raise
    if not (is_plain_geojson or own.rupture):
        raise InputError(f"{file.name} holds a hypocentre and no fault: give it as the earthquake")
    if not quake.is_located:
        return own
    if difference := disagreement(quake, own):
        warn(f"{file.name} gives only the fault, and not its own {difference}")
    return replace(quake, rupture=own.rupture)


def _document(file: InputFile) -> Any:
    return parse_xml(file) if file.opening.startswith("<") else parse_json(decode(file), file.name)


def _stated_in(
    document: Any, name: str, event: str | None = None, rupture: Rupture | None = None
) -> Earthquake:
    """`rupture` is the document's, if that has been read already."""
    with _naming_errors(name):
        read = hypocentres.in_xml if isinstance(document, Element) else hypocentres.in_json
        facts = chosen(read(document), event, lambda choice: warn(f"{name}: {choice}"))
        if rupture:
            facts["rupture"] = rupture
        return from_mapping({key: known(value) for key, value in facts.items()})


@contextmanager
def _naming_errors(name: str) -> Iterator[None]:
    """Put the file's name on an error, and make a bad layout an `InputError`."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    except (LookupError, TypeError, ValueError, AttributeError, OverflowError) as error:
        cause = f"it has no {error}" if isinstance(error, KeyError) else error
        raise InputError(f"{name} is not laid out as its format is: {cause}") from None
