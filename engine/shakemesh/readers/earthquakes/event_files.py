"""The hypocentre and fault that lie beside an event's readings.

While the inputs are read, `EventFiles` notes for each folder the files that describe an
earthquake, and the events that its readings name. Afterwards each folder's earthquake is given to
its one event. Where that is not clear, the files are not used, and a warning says so.
"""

import re
from collections import defaultdict
from dataclasses import dataclass, field, replace
from pathlib import PurePosixPath
from typing import Any

import numpy as np

from shakemesh.core.errors import InputError, some_of, warn
from shakemesh.core.observations import Observations
from shakemesh.earthquake.earthquake import Earthquake
from shakemesh.readers.earthquakes.detect import earthquake_in, is_usgs_event, with_rupture
from shakemesh.readers.events import disagreement
from shakemesh.readers.files.opening import InputFile
from shakemesh.readers.tables.decoding import decode, parse_json

NOTE_NAME = "download.json"  # what `shakemesh download` leaves in the folder that it fills
NOTE_FORMAT = "shakemesh-download"
NOTE_VERSION = 1
_OWN_NAMES = ("event.json", "earthquake.json")  # of hypocentres in shakemesh's own JSON
_FAULT_RANKS = {".json": 0, ".txt": 1}  # by the file's ending, the first choice first
_SAME_ORIGIN_S = 120  # agencies differ by seconds, and K-NET's headers give only the minute


@dataclass
class _Folder:
    hypocentres: list[InputFile] = field(default_factory=list)
    faults: list[InputFile] = field(default_factory=list)
    downloaded_event: str = ""
    events: set[str] = field(default_factory=set)  # that its readings name

    @property
    def names(self) -> str:
        return some_of(file.name for file in (*self.hypocentres, *self.faults))


class EventFiles:
    """An earthquake belongs to the readings in its folder. A lone one, to a lone event."""

    def __init__(self) -> None:
        self._folders: dict[object, _Folder] = defaultdict(_Folder)

    def take(self, file: InputFile, folder: object) -> bool:
        """False unless the file describes an earthquake, and holds no readings."""
        name = PurePosixPath(file.name).name.lower()
        if name == NOTE_NAME and file.mentions(NOTE_FORMAT):
            note = read_note(file)
            self._folders[folder].downloaded_event = note["event"]
            if not note.get("complete"):
                warn(f"{file.name}: the download did not finish, so stations may be missing")
        elif _holds_fault(file, name):
            self._folders[folder].faults.append(file)
        elif _holds_hypocentre(file, name):
            self._folders[folder].hypocentres.append(file)
        else:
            return False
        return True

    def add_readings(self, readings: Observations, folder: object) -> None:
        self._folders[folder].events.update(readings.events)

    @property
    def names(self) -> str:
        return ", ".join(filter(None, (folder.names for folder in self._folders.values())))

    def applied_to(self, observations: Observations) -> Observations:
        folders = [folder for folder in self._folders.values() if folder.names]
        for folder in folders:
            events = set(observations.events)
            if len(folders) > 1 or len(events) > 1:
                events &= folder.events
            is_shared = any(events & other.events for other in folders if other is not folder)
            if len(events) != 1 or is_shared:
                if len(observations):
                    warn(f"{folder.names}: not used, since it is not clear for which event")
                continue
            event = events.pop()
            if not event and folder.downloaded_event and len(observations.events) == 1:
                event = folder.downloaded_event
                observations = _named(observations, event)
            quake = _earthquake(folder, observations.hypocentres.get(event, Earthquake()))
            if quake != Earthquake():
                hypocentres = {**observations.hypocentres, event: quake}
                observations = replace(observations, hypocentres=hypocentres)
        return observations


def read_note(file: InputFile) -> dict[str, Any]:
    """What `download` noted of a folder."""
    note = parse_json(decode(file), file.name)
    if not isinstance(note, dict) or note.get("format") != NOTE_FORMAT:
        raise InputError(f"{file.name} was not written by shakemesh download")
    if note.get("format_version") != NOTE_VERSION:
        raise InputError(f"{file.name} is of a newer shakemesh: upgrade this one")
    files = note.get("files")
    is_sound = isinstance(files, dict) and all(isinstance(x, dict) for x in files.values())
    if not (is_sound and isinstance(note.get("event"), str)):
        raise InputError(f"{file.name} is damaged")
    return note


def _holds_fault(file: InputFile, name: str) -> bool:
    is_openquakes = re.search(r"<nrml\b[^>]*>\s*(<!--.*?-->\s*)?<\w+Rupture\b", file.opening, re.S)
    return name.endswith(("fault.txt", "rupture.json", "ffm.geojson")) or bool(is_openquakes)


def _holds_hypocentre(file: InputFile, name: str) -> bool:
    if file.opening.startswith("<"):
        is_quakeml = re.search(r"<(\w+:)?quakeml\b|<EventParameters\b", file.opening)
        is_shakemaps = file.mentions("<earthquake ") or name == "event.xml"
        return bool(is_quakeml) or (is_shakemaps and not file.mentions("<stationlist"))
    is_own = name in _OWN_NAMES and file.opening.startswith("{") and not file.mentions('"station')
    return is_own or is_usgs_event(file)


def _suffix(file: InputFile) -> str:
    return PurePosixPath(file.name).suffix.lower()


def _named(observations: Observations, event: str) -> Observations:
    return replace(observations, event=np.full(len(observations), event, dtype=object))


def _earthquake(folder: _Folder, of_readings: Earthquake) -> Earthquake:
    """A file that cannot be used costs a warning, as any other does in a folder."""
    quake = of_readings
    # JSON comes last and wins, since only shakemesh's own can state the kind of earthquake.
    for file in sorted(folder.hypocentres, key=lambda file: file.opening.startswith("{")):
        try:
            stated = earthquake_in(file)
        except InputError as error:
            warn(f"a hypocentre is not used: {error}")
            continue
        apart_s = (stated.time - quake.time).total_seconds() if stated.time and quake.time else 0
        if abs(apart_s) > _SAME_ORIGIN_S:
            warn(f"{folder.names}: not used, since {file.name} is of another time than the rest")
            return of_readings
        if difference := disagreement(stated, quake):
            warn(f"{file.name} is preferred to the other files, and their {difference}")
        quake = quake.revised_by(stated)
    # ShakeMap too prefers rupture.json to a fault's text.
    faults = sorted(folder.faults, key=lambda file: _FAULT_RANKS.get(_suffix(file), 2))
    if len(faults) > 1 and [_suffix(file) for file in faults] != [".json", ".txt"]:
        warn(f"of several faults, {faults[0].name} is used: choose another with `map --rupture`")
    try:
        with_fault = with_rupture(quake, faults[0]) if faults else quake
        with_fault.require_own_rupture()
    except InputError as error:
        warn(f"a fault is not used: {error}")
        return replace(quake, rupture=None)
    return with_fault
