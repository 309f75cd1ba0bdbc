"""What a table's headers mean: which column each one is, and in what unit.

`Vocabulary` reads one header. That is folded, so that case and width do not matter. Each way to
split it into a name and a unit is then tried: whole, at brackets, and at each separator. The first
whose name is a known spelling, or a spectrum with its period, is taken. The match has a rank, which
is lower the surer it is.

`bind` then decides among all of a table's headers. Where several match one spec, the lowest rank
wins, and real rivals stop the run. A column's unit comes from the settings, else from its header,
else from a published layout.
"""

import re
import unicodedata
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

from shakemesh.core.errors import InputError, some_of
from shakemesh.core.measures.table import MEASURES, Column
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


_VELOCITIES = {"si", "sv", "pgv"}  # intensity is estimated from these, more finely than by classes


class HeaderClaim(NamedTuple):
    """What a published layout says of one header. `pga#2` is one of several that make `pga`."""

    spec: ColumnSpec
    unit: str = ""


@dataclass(frozen=True)
class Binding:
    """A column of the file, and the spec that it is read as."""

    index: int
    header: str
    spec: ColumnSpec
    unit: str  # "" where nothing states one
    twins: tuple[int, ...] = ()  # columns under the same header, which must hold the same
    is_generic: bool = False  # the header may mean something else

    @property
    def factor(self) -> float:
        return self.spec.units.get(self.unit, 1.0)


def bind(
    file_name: str,
    headers: Sequence[str],
    vocabulary: Vocabulary,
    options: TableOptions,
    claims: Mapping[int, HeaderClaim] | None = None,
) -> dict[str, Binding]:
    """The settings come first, then the claims, then what the headers seem to say."""
    claims = claims or {}
    absent = set(vocabulary.mapped) - set(map(fold, headers))
    if absent:
        raise InputError(
            f"{file_name} has no column {some_of(sorted(absent))}, which the settings name; "
            f"it has {some_of(headers, 12)}"
        )
    matches = _matches(headers, vocabulary, claims)
    best, twins = _best(file_name, headers, matches)
    chosen = {_key(match.spec) for match in matches.values() if match.rank == CHOSEN}
    chosen |= set(map(_key, vocabulary.declined))
    for index, claim in claims.items():
        if index not in best and _key(claim.spec) not in chosen:
            best[index] = Header(claim.spec, "", 0)
    stated = _stated_units(vocabulary, options)
    bindings = {}
    for index, match in sorted(best.items()):
        spec = match.spec
        header = headers[index]
        spectrum = spec.column.measure_name if spec.column else ""
        setting = stated.get(_key(spec)) or stated.get(spectrum, "")
        unit = _unit(f"{file_name}, column {header}", spec, match.unit, setting)
        if not unit and index in claims and claims[index].unit in spec.units:
            unit = claims[index].unit
        is_generic = match.rank == GENERIC
        bindings[spec.name] = Binding(index, header, spec, unit, twins.get(index, ()), is_generic)
    return bindings


def _matches(
    headers: Sequence[str], vocabulary: Vocabulary, claims: Mapping[int, HeaderClaim]
) -> dict[int, Header]:
    """What each header seems to say, by its position, unless a claim overrules that."""
    claimed = {_key(claim.spec) for claim in claims.values()}
    matches = {}
    for index, text in enumerate(headers):
        match = vocabulary.match(text)
        if match is None:
            continue
        is_claimed = index in claims or _key(match.spec) in claimed
        if match.rank == CHOSEN or not is_claimed:
            matches[index] = match
    present = claimed | {_key(match.spec) for match in matches.values()}
    return {index: match for index, match in matches.items() if _is_in_its_layout(match, present)}


def _is_in_its_layout(match: Header, present: set[object]) -> bool:
    """A generic spelling may count only beside certain other columns."""
    if match.rank != GENERIC or not match.spec.generic_beside:
        return True
    return not present.isdisjoint(match.spec.generic_beside)


def _key(spec: ColumnSpec) -> object:
    """What two specs share if they fill the same column."""
    return spec.column or spec.name.partition("#")[0]


def _best(
    file_name: str, headers: Sequence[str], matches: dict[int, Header]
) -> tuple[dict[int, Header], dict[int, tuple[int, ...]]]:
    """One header for each spec, and its twins."""
    first_of: dict[object, int] = {}
    twins: dict[int, tuple[int, ...]] = {}
    measures = {m.spec.column.measure_name for m in matches.values() if m.spec.column}
    for index, match in sorted(matches.items(), key=lambda pair: pair[1].rank):
        if match.rank == LAST_RESORT and (_key(match.spec) in first_of or measures & _VELOCITIES):
            continue
        first = first_of.setdefault(_key(match.spec), index)
        held = matches[first]
        if first == index or (match.rank == GENERIC and held.rank < GENERIC):
            continue
        # A code beside a name is usual. Two columns of one number need the user's word.
        are_rivals = match.rank == held.rank or (
            match.spec.kind == "number" and held.rank != CHOSEN
        )
        if headers[first] == headers[index]:
            twins[first] = (*twins.get(first, ()), index)
        elif are_rivals:
            raise InputError(
                f"{file_name}: columns {headers[first]!r} and {headers[index]!r} are both "
                f"{match.spec.name}; remove one, or choose with the columns setting"
            )
    return {index: matches[index] for index in first_of.values()}, twins


def refuse_stray_units(where: str, words: Iterable[str], bindings: dict[str, Binding]) -> None:
    """A unit named outside the headers may or may not be a column's: do not guess."""
    for word in words:
        for binding in bindings.values():
            spec = binding.spec
            if spec.column and not binding.unit and spec.units.get(fold_unit(word), 1) != 1:
                raise InputError(
                    f"{where} mentions the unit {word}, and column {binding.header} states none: "
                    f"put its unit in the header, as in '{binding.header} ({word})', "
                    "or in the units setting"
                )


def _stated_units(vocabulary: Vocabulary, options: TableOptions) -> dict[object, str]:
    stated: dict[object, str] = {}
    for name, unit in options.units.items():
        is_spectrum = name in ("sv", "sa", "sac")  # then the unit is for all its periods
        column = None if is_spectrum else vocabulary.spec(name).column
        stated[column or name] = fold_unit(unit)
    return stated


def _unit(where: str, spec: ColumnSpec, in_header: str, in_settings: str) -> str:
    if spec.kind != "number":
        return in_header
    unit = in_settings or in_header.strip("-")
    if unit and unit not in spec.units:
        known = ", ".join(unit for unit in spec.units if unit.isascii())
        raise InputError(
            f"{where}: {unit!r} is not a unit of {spec.name} ({known}); "
            "correct the header, or state the unit in the units setting"
        )
    if in_header in spec.units and spec.units[in_header] != spec.units[unit]:
        raise InputError(f"{where}: the header says {in_header} but the settings say {unit}")
    return unit
