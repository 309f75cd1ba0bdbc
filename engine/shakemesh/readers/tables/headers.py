"""What a header means: its column, and the unit it states.

A header is folded, so that case and width do not matter. Each way to split it into a name and a
unit is then tried: whole, at brackets, and at each separator. The first whose name is a known
spelling, or a spectrum with its period, is taken.
"""

import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache

from shakemesh.core.errors import InputError, some_of
from shakemesh.core.measures.columns import Column
from shakemesh.core.measures.table import MEASURES
from shakemesh.readers.tables.options import TableOptions
from shakemesh.readers.tables.specs import ColumnSpec, MeasureSpecs

_BRACKETED_END = re.compile(r"(.*?)[\s_]*[(\[{<【]([^()\[\]]*)[)\]}>】]")
# What follows the name of a spectrum: its period, and perhaps its damping, as in "(T=0.3s, h=5%)".
_PERIOD = re.compile(
    r"[\s_(\[]*(?:t\s*=?\s*)?(\d+(?:[.,p]\d+)?|\.\d+)\s*(?:sec|s|秒)?"
    r"(?:[\s_,;]+h\s*=?\s*(\d+(?:\.\d+)?)\s*%?)?[)\]]?"
)
_LONGEST_HEADER = 200  # in characters; a longer cell is prose
CHOSEN = -1  # the rank of a header that the settings name
GENERIC = 500  # the rank of a spelling that may mean something else
LAST_RESORT = 1000  # the rank of a header that counts only if nothing else gives its column
ZONE_UNITS = ("utc", "jst", "gmt")  # what a header of times may state as its unit
_MOST_VOCABULARIES = 64  # that are kept between calls
_CLASS_HEADERS = ("震度", "震度階級", "震度階", "shindo", "jmaclass", "intensityclass")


@dataclass(frozen=True)
class Header:
    """What one header seems to say."""

    spec: ColumnSpec
    unit: str  # as stated, folded; "" for none
    rank: int  # lower for a spelling that more surely means this spec


@lru_cache(maxsize=4096)
def fold(text: str) -> str:
    """Drop differences of width, case and invisible characters."""
    text = unicodedata.normalize("NFKC", text).casefold()
    return " ".join("".join(c for c in text if unicodedata.category(c) != "Cf").split())


def fold_unit(text: str) -> str:
    unit = re.sub(r"[\s^*()\[\]]|^(?:in |単位:?)", "", fold(text))
    unit = re.sub("sec(?:onds?)?|秒", "s", unit).replace("/s/s", "/s2").replace("⁄", "/")
    unit = re.sub(r"^(k?m|cm|mm)[_p·.]?s(?:[-−]1)?$", r"\1/s", unit)
    unit = re.sub(r"^(m|cm|mm)[_p·.]?s[-−_]?[2s]$", r"\1/s2", unit)
    return {"pctg": "%g", "g%": "%g", "cm/s1/2": "cm/s0.5"}.get(unit, unit.replace("_", ""))


class Vocabulary:
    """The specs that one kind of table may have."""

    def __init__(
        self, specs: Sequence[ColumnSpec], options: TableOptions, measures: MeasureSpecs
    ) -> None:
        self._measures = measures
        self._remembered = lru_cache(maxsize=1024)(self._match)
        self._specs = {spec.name: spec for spec in specs}
        if measures:
            scalars = (m for m in MEASURES.values() if not m.is_spectrum)
            self._specs |= {m.name: measures(Column(m.name)) for m in scalars}
        self._by_spelling: dict[str, tuple[ColumnSpec, int]] = {}  # each with its rank
        for spec in self._specs.values():
            spellings = spec.column.measure.spellings if spec.column else spec.spellings
            for rank, spelling in enumerate((spec.name, *spellings)):
                self._by_spelling[_squeeze(spelling)] = (spec, rank)
        for spec in self._specs.values():
            self._by_spelling |= dict.fromkeys(map(_squeeze, spec.generic), (spec, GENERIC))
        if measures:
            last_resort = self._specs["intensity"], LAST_RESORT
            self._by_spelling |= dict.fromkeys(_CLASS_HEADERS, last_resort)
        chosen = [(fold(header), self.spec(name)) for name, header in options.columns.items()]
        self.mapped = {header: spec for header, spec in chosen if header}
        self.declined = [spec for header, spec in chosen if not header]  # not to be read at all

    def spec(self, name: str) -> ColumnSpec:
        if name in self._specs:
            return self._specs[name]
        if self._measures and name.startswith(("sv_", "sa_")):
            return self._measures(Column.parse(name))
        raise InputError(f"{name!r} is not a column here; choose from {some_of(self._specs, 30)}")

    def match(self, header: str) -> Header | None:
        return self._remembered(header) if len(header) <= _LONGEST_HEADER else None

    def _match(self, header: str) -> Header | None:
        text = fold(header)
        if spec := self.mapped.get(text):
            units = (unit for _, unit, _ in _names_and_units(text) if unit in spec.units)
            return Header(spec, next(units, ""), CHOSEN)
        for name, unit, bracketed in _names_and_units(text.lstrip("#").strip()):
            found = self._by_spelling.get(_squeeze(name)) or self._spectrum(name)
            if found is None:
                continue
            spec, rank = found
            # `pga_ns` is another column, but `pga (ft/s2)` is this one in a unit to refuse.
            is_unit = bracketed or not unit or unit in spec.units or unit in ZONE_UNITS
            if is_unit and spec not in self.declined:
                return Header(spec, unit, rank)
        return None

    def _spectrum(self, name: str) -> tuple[ColumnSpec, int] | None:
        # ShakeMap's psa03 means 0.3 s, in %g: too easy to misread, so it has to be mapped.
        if not self._measures or re.fullmatch(r"psa\d\d|s[av]_?0\d+", name):
            return None
        column = _spectral_column(name)
        return (self._measures(column), 0) if column else None


def _spectral_column(name: str) -> Column | None:
    """The column that a name such as `sa(0.3s)` means."""
    for measure in MEASURES.values():
        if not measure.is_spectrum:
            continue
        for prefix in (measure.name, *measure.spellings):
            match = _PERIOD.fullmatch(name, len(prefix)) if name.startswith(prefix) else None
            if match is None:
                continue
            period_s = float(re.sub("[,p]", ".", match[1]))
            if period_s == 0:
                continue
            if re.fullmatch(r"s[av]_\d+(\.\d+)?(_h[1-9]\d*)?", name):  # our own spelling
                return Column.parse(name)
            damping = float(match[2] or measure.default_damping_percent or 0)
            if damping < 1 and "%" not in name:  # a ratio, such as 0.05
                damping *= 100
            return Column(measure.name, period_s, round(damping, 6))
    return None


def _names_and_units(text: str) -> Iterator[tuple[str, str, bool]]:
    """Ways to split a header into name and unit, and whether brackets mark the unit."""
    yield text, "", False
    if match := _BRACKETED_END.fullmatch(text):
        yield match[1], fold_unit(match[2]), True
    for gap in re.finditer(r"[\s_/,:]+", text):
        yield text[: gap.start()], fold_unit(text[gap.end() :]), False


def _squeeze(name: str) -> str:
    return re.sub(r"[\s_.\-]", "", name)


def vocabulary_for(
    specs: Sequence[ColumnSpec], options: TableOptions, measures: MeasureSpecs
) -> Vocabulary:
    """Kept between calls: a live service reads the same headers thousands of times."""
    key = tuple(map(id, specs)), tuple(options.columns.items()), measures
    held = _VOCABULARIES.get(key)
    if held:
        vocabulary, _ = held
        return vocabulary
    if len(_VOCABULARIES) > _MOST_VOCABULARIES:
        _VOCABULARIES.clear()
    vocabulary = Vocabulary(specs, options, measures)
    # The specs are kept too, so that no other object can take their ids.
    _VOCABULARIES[key] = (vocabulary, tuple(specs))
    return vocabulary


_VOCABULARIES: dict[object, tuple[Vocabulary, object]] = {}
