"""Deciding which header is which spec, and in what unit.

Each header is matched to a spec with a rank, which is lower the surer the match is. A header that
the settings name has a rank below zero. Where several headers match one spec, the lowest rank wins,
and real rivals stop the run. A column's unit comes from the settings, else from its header, else
from a published layout.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from shakemesh.core.errors import InputError, some_of
from shakemesh.readers.tables.headers import (
    CHOSEN,
    GENERIC,
    LAST_RESORT,
    Header,
    Vocabulary,
    fold,
    fold_unit,
)
from shakemesh.readers.tables.options import TableOptions
from shakemesh.readers.tables.specs import ColumnSpec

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
