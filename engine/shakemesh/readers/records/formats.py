"""The formats of accelerograms. A new one is a pair of functions, listed here as a `Format`."""

import re
from collections.abc import Callable, Iterator
from pathlib import PurePosixPath
from typing import NamedTuple

from shakemesh.readers.files.opening import InputFile
from shakemesh.readers.records import miniseed, sac
from shakemesh.readers.records.components import Component
from shakemesh.readers.records.text import japan, plain_numbers, volumes
from shakemesh.readers.tables.options import TableOptions


class Format(NamedTuple):
    detect: Callable[[InputFile], bool]
    read: Callable[..., Iterator[Component]]
    # The pattern of the header lines that are the same in all the files of one record.
    station_lines: str = ""


_KNET = Format(japan.is_knet, japan.read_knet)
_MINISEED = Format(miniseed.detect, miniseed.read)
_PEER = Format(plain_numbers.is_peer, plain_numbers.read_peer)
_SAC = Format(sac.detect, sac.read)
# In the order in which they are tried.
_FORMATS = (
    _KNET,
    _MINISEED,
    Format(japan.is_jma_csv, japan.read_jma_csv),
    _PEER,
    Format(volumes.is_geonet, volumes.read_geonet, r"Site .*"),
    Format(plain_numbers.is_esm, plain_numbers.read_esm, r"EVENT_ID:.*|STATION_CODE:.*"),
    Format(volumes.is_cosmos, volumes.read_cosmos, r"Origin:.*|Statn No:.*"),
    Format(volumes.is_csmip, volumes.read_csmip, r"Start time:.{9}|Station +(?:No|Id)\.? *\w+"),
    Format(plain_numbers.is_afad, plain_numbers.read_afad),
    Format(plain_numbers.is_cwb, plain_numbers.read_cwb),
    _SAC,
)


def reader_for(file: InputFile) -> Format | None:
    return next((reader for reader in _FORMATS if reader.detect(file)), None)


def components_of(reader: Format, file: InputFile, options: TableOptions) -> Iterator[Component]:
    if reader is _SAC:
        yield from sac.read(file, options.units.get("sac"))
    else:
        yield from reader.read(file)


def family_of(start: InputFile) -> str:
    """The same for the files that make one record, from their first bytes; else ""."""
    reader = reader_for(start)
    if reader is _MINISEED:
        return f"seed:{miniseed.station_code(start)!r}"
    if reader is _SAC:
        return f"sac:{start.data[440:448]!r}"  # the header's KSTNM, the station's name
    if reader in (_KNET, _PEER):
        return f"parts:{re.split('[._]', PurePosixPath(start.name).name)[0]}"
    if reader and reader.station_lines:
        return f"parts:{re.findall(reader.station_lines, start.opening)}"
    return ""
