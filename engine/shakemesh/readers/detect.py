"""Sorting whatever the user points at: folders, archives, tables, agency files and records.

`Intake` looks at each file once, and tells its format from its first bytes. It tries the
accelerogram formats, then the files that describe an earthquake, then the agencies' formats, and
last reads it as a table. Tables and agency files become observations at once. Components of
accelerograms wait in an `Assembler` until all are read, since one station's may be in several
files.
"""

import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from types import TracebackType
from typing import TYPE_CHECKING, Any, TypeVar

import pandas as pd

from shakemesh.core.errors import InputError, NoAcceleration, some_of, warn
from shakemesh.core.observations import Observations, SetAside
from shakemesh.core.provenance import Digest
from shakemesh.core.runtime.threads import in_parallel
from shakemesh.readers.files.archives import LimitError, Member, files_under, members_of
from shakemesh.readers.files.opening import InputFile, is_live_store
from shakemesh.readers.files.signatures import naming_other_formats
from shakemesh.readers.observation_table import read_observation_table
from shakemesh.readers.places import StationList, read_stations
from shakemesh.readers.tables.options import TableOptions

if TYPE_CHECKING:
    from shakemesh.readers.earthquakes.event_files import EventFiles
    from shakemesh.readers.records.assembly import Assembler
    from shakemesh.waveforms.record import Accelerogram

T = TypeVar("T")

# Takes items, a description and their number, and gives the items back as it shows progress.
Progress = Callable[[Iterable[Any], str, float | None], Iterable[Any]]

_PICTURES = (b"%!PS", b"%PDF", b"\x89PNG", b"\xff\xd8\xff", b"GIF8")  # they come with downloads
_SHAKEMAP_4_OWN = ("products", "pdl")  # beside event.xml
# Beside version 4's current/ and version 3's input/.
_SHAKEMAP_FOLDERS = re.compile(r"backup\d+|output|download|config|genex|mapping|richter|zoneconfig")
_PLAIN_TABLE = re.compile(r"(event|station|lon|lat)[,\t;]")
_LEAST_INPUTS_FOR_PROGRESS = 20  # fewer are read too soon for a progress bar to help


def no_progress(items: Iterable[Any], description: str, total: float | None) -> Iterable[Any]:
    return items


class Intake:
    """A table that the user names must be readable. One found among others may be skipped."""

    def __init__(self, options: TableOptions, needs_positions: bool, progress: Progress) -> None:
        self._options = options
        self._needs_positions = needs_positions
        self._progress = progress
        self.parts: list[Observations] = []
        self.station_lists: list[StationList] = []
        self.digests: list[Digest] = []
        self.unreadable: list[SetAside] = []
        self._skipped: list[str] = []
        self._assembler: Assembler | None = None
        self._event_files: EventFiles | None = None
        self._folder: Path | None = None  # of the file being read; None if the user named it
        self._folders: list[Path | None] = []  # of each part

    def __enter__(self) -> "Intake":
        return self

    def __exit__(self, *_: type[BaseException] | BaseException | TracebackType | None) -> None:
        if self._assembler:
            self._assembler.close()

    @property
    def has_records(self) -> bool:
        return self._assembler is not None

    def take(self, inputs: Any) -> None:
        inputs = list(inputs) if isinstance(inputs, list | tuple) else [inputs]
        if not inputs:
            raise InputError("no input is given")
        if len(inputs) >= _LEAST_INPUTS_FOR_PROGRESS:
            inputs = self._progress(inputs, "Reading", len(inputs))
        for one in inputs:
            self._folder = None
            if isinstance(one, pd.DataFrame):
                self._add(
                    read_observation_table(one, self._options, not self._needs_positions),
                    keeps_digests=True,
                )
            elif isinstance(one, InputFile):
                self.digests.append(one.digest)
                self._take_file(one, named=True)
            else:
                self._take_path(one)
        if not (self.parts or self._assembler or self.unreadable):
            if self._event_files and self._event_files.names:
                names = self._event_files.names
                self._skipped.append(
                    f"{names} describes an earthquake: give it to `map --earthquake`"
                )
            causes = some_of(self._skipped, 3, "; ") or "there are no readings or records"
            raise InputError(
                f"nothing to read in {some_of(s.name for s in self.digests)}: {causes}"
            )
        if self._skipped:
            warn(
                f"{len(self._skipped)} files are not used:\n  " + some_of(self._skipped, 10, "\n  ")
            )

    def records(self, then: Callable[["Accelerogram"], T]) -> Iterator[T | SetAside]:
        """Each station's record, assembled and passed through `then` on all cores."""
        if assembler := self._assembler:

            def work(components: Any) -> list[T | SetAside]:
                records = assembler.assemble(components)
                return [x if isinstance(x, SetAside) else then(x) for x in records]

            stations = assembler.stations()
            for results in in_parallel(work, self._progress(stations, "Measuring", len(stations))):
                yield from results

    def with_earthquakes(self, observations: Observations) -> Observations:
        """With the hypocentres and faults that were among the files."""
        if not self._event_files:
            return observations
        for part, folder in zip(self.parts, self._folders, strict=True):
            self._event_files.add_readings(part, folder)
        return self._event_files.applied_to(observations)

    def _add(self, part: Observations, keeps_digests: bool = False) -> None:
        self._folders.append(self._folder)
        if keeps_digests:
            self.digests += part.digests
        self.parts.append(replace(part, digests=()))

    def _take_path(self, given: Any) -> None:
        paths = files_under(given)
        digests = []
        if is_live_store(given):
            raise InputError(f"{given} is a live service's store: read it with read_store")
        alone = paths == [Path(given)]
        paths = paths if alone else _without_shakemaps_own(paths)
        for path in paths if alone else self._progress(paths, "Reading", len(paths)):
            name = path.name if alone else path.relative_to(given).as_posix()
            name = name.encode(errors="replace").decode()
            members: Iterable[Member] = members_of(path, name)
            if alone and path.suffix in (".tar", ".gz", ".tgz", ".zip"):
                members = self._progress(members, "Reading", None)
            for member in members:
                if file := self._file_of(member):
                    digests.append(file.digest)
                    is_named = alone and member.name == name
                    self._folder = None if is_named else Path(given, member.name).parent
                    self._take_file(file, is_named, path.parent)
        self.digests.append(Digest.of_many(Path(given).absolute().name, digests))

    def _file_of(self, member: Member) -> InputFile | None:
        if member.start.startswith(_PICTURES):
            return None
        try:
            return InputFile(member.name, member.read())
        except LimitError:
            raise
        except InputError as error:
            self.unreadable.append(SetAside("", str(error)))
            return None

    def _take_file(self, file: InputFile, named: bool, folder: Path | None = None) -> None:
        # Ordinary tables skip the other detectors, and so the libraries behind them.
        try:
            if not _PLAIN_TABLE.match(file.opening) and (
                self.take_record(file) or self._take_agency_file(file, folder)
            ):
                return
        except InputError as error:
            station = _station_in_name(file.name)
            is_a_loss = not isinstance(error, NoAcceleration)
            self.unreadable.append(SetAside(station, str(error), is_a_loss=is_a_loss))
            return
        try:
            with naming_other_formats(file, "readings"):
                self._add(read_observation_table(file, self._options, not self._needs_positions))
        except InputError as error:
            if named:
                raise
            self._skipped.append(str(error))

    def _take_agency_file(self, file: InputFile, folder: Path | None) -> bool:
        from shakemesh.readers.agencies import jma, shakemap_stations
        from shakemesh.readers.earthquakes.event_files import EventFiles

        self._event_files = self._event_files or EventFiles()
        if self._event_files.take(file, self._folder):
            return True
        if jma.detect_station_list(file):
            self.station_lists.insert(0, read_stations(file))
            return True
        for is_format, read in (
            (shakemap_stations.is_packet, shakemap_stations.read_packet),
            (shakemap_stations.is_station_list, shakemap_stations.read_station_list),
            (jma.is_bulletin, jma.read_bulletin),
            (jma.is_telegram, jma.read_telegram),
        ):
            if is_format(file):
                self._add(read(file))
                is_jma = read in (jma.read_bulletin, jma.read_telegram)
                if folder and is_jma and not self.station_lists:
                    beside = folder / jma.STATION_LIST_NAME
                    if beside.is_file():
                        self.station_lists.append(read_stations(beside))
                return True
        return False

    def take_record(self, file: InputFile) -> bool:
        """False if it is neither an accelerogram nor StationXML."""
        from shakemesh.readers.records.assembly import Assembler
        from shakemesh.readers.records.formats import components_of, reader_for
        from shakemesh.readers.records.stationxml import Inventory

        reader = reader_for(file)
        if not (reader or Inventory.detect(file)):
            return False
        self._assembler = self._assembler or Assembler()
        if reader is None:
            self._assembler.inventory.add(file)
        else:
            for component in components_of(reader, file, self._options):
                self._assembler.add(component)
        return True


def _without_shakemaps_own(paths: list[Path]) -> list[Path]:
    """In ShakeMap's layout, its settings, products and backups lie around the event's inputs."""
    inputs = {path.parent for path in paths if path.name == "event.xml"}
    left_out = {folder / name for folder in inputs for name in _SHAKEMAP_4_OWN}
    homes = {folder.parent for folder in inputs if folder.name in ("current", "input")}

    def is_its_own(path: Path) -> bool:
        if path.parent in inputs and path.suffix in (".conf", ".hdf"):
            return True
        return any(
            place in left_out or (place.parent in homes and _SHAKEMAP_FOLDERS.fullmatch(place.name))
            for place in (path, *path.parents)
        )

    return [path for path in paths if not is_its_own(path)] if inputs else paths


def _station_in_name(name: str) -> str:
    """K-NET's file names begin with the station's code."""
    match = re.search(r"(?:^|/)([A-Z]{3}[A-Z\d]\d\d)\d{10}\.", name)
    return match[1] if match else ""
