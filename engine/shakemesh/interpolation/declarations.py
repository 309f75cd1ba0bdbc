"""Each option of a map, declared once.

From a line here follow the keyword's default, its check and its entry in the provenance
(options.py), and its flag and TOML setting (cli/settings.py). The command line reads
this at every start, so it imports nothing heavy.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, fields
from enum import Enum, auto
from typing import TYPE_CHECKING, Any, Literal, get_args

if TYPE_CHECKING:
    from shakemesh.core.geometry.points import Mask
    from shakemesh.earthquake.earthquake import Earthquake
    from shakemesh.site.model.data import SiteData
    from shakemesh.site.vs30_maps import Vs30Map

# The headings of --help. `map`, `serve` and `bench` take every option under them.
METHOD = "Method"
EARTHQUAKE = "The earthquake"
STATIONS = "Uncertainty and suspect stations"


class ValueKind(Enum):
    """What an option takes. That says how it is checked, recorded, and read from a flag."""

    SWITCH = auto()
    CHOICE = auto()  # one of the words of its `Literal` type
    POSITIVE = auto()  # a number; or None, if that is its default
    COUNT_OR_ALL = auto()  # None for all
    STATION_IDS = auto()
    MEASURE_NAMES = auto()  # or None
    # What a reader gives. `Options` checks and records each by itself, and its flag names a file.
    OBJECT = auto()


@dataclass(frozen=True)
class Declaration:
    name: str
    default: Any
    kind: ValueKind
    choices: tuple[str, ...]
    heading: str
    help_text: str
    metavar: str
    setting: str  # its name as a flag and in TOML
    is_always_recorded: bool  # else the provenance has it only if it differs from its default


def option(
    default: Any,
    kind: ValueKind,
    heading: str = "",
    help_text: str = "",
    *,
    metavar: str = "",
    setting: str = "",
    is_always_recorded: bool = True,
) -> Any:
    """`help_text` may hold {default}. `setting` is needed only if it is not the keyword."""
    facts = {
        "kind": kind,
        "heading": heading,
        "help_text": help_text.format(default=default),
        "metavar": metavar,
        "setting": setting,
        "is_always_recorded": is_always_recorded,
    }
    return field(default=default, metadata=facts)


@dataclass(frozen=True, kw_only=True)
class DeclaredOptions:
    """In the order of the provenance, which stored maps and journals hold. Add at the end."""

    method: Literal["idw", "kriging"] = option(
        "idw", ValueKind.CHOICE, METHOD, "1/r² (default), or kriging."
    )
    neighbours: int | None = option(
        8, ValueKind.COUNT_OR_ALL, METHOD, "Stations that each estimate uses. Default: {default}."
    )
    space: Literal["log", "linear"] = option(
        "log", ValueKind.CHOICE, METHOD, "Average logarithms (default) or values."
    )
    vs30: "Vs30Map | Literal['stations', 'none'] | None" = option(None, ValueKind.OBJECT)
    vref_m_s: float | None = option(
        None,
        ValueKind.POSITIVE,
        METHOD,
        "Vs30 of engineering bedrock. Default: 400, or that of the ground data.",
        metavar="M/S",
        setting="vref",
    )
    site: "SiteData | None" = option(None, ValueKind.OBJECT)
    uncertainty: bool = option(
        False, ValueKind.SWITCH, STATIONS, "Add each measure's standard deviation, as NAME_sigma."
    )
    layers: bool = option(
        False, ValueKind.SWITCH, METHOD, "Add the bedrock field and the amplification."
    )
    suspects: Literal["flag", "drop"] = option(
        "flag",
        ValueKind.CHOICE,
        STATIONS,
        "Stations far from their neighbours' values. Default: {default}.",
    )
    include: Collection[str] = option(
        (), ValueKind.STATION_IDS, STATIONS, "Stations to trust even if suspect."
    )
    exclude: Collection[str] = option((), ValueKind.STATION_IDS, STATIONS, "Stations to leave out.")
    mask: "Mask | None" = option(None, ValueKind.OBJECT)
    max_distance_km: float | None = option(
        None,
        ValueKind.POSITIVE,
        METHOD,
        "Give no value farther than this from a station.",
        metavar="KM",
        setting="max_distance",
    )
    measures: Sequence[str] | None = option(
        None,
        ValueKind.MEASURE_NAMES,
        METHOD,
        "Map only these measures: si, sv, sa_1.0 ...",
        setting="measure",
    )
    earthquake: "Earthquake | Mapping[str, Any] | Literal['auto'] | None" = option(
        None, ValueKind.OBJECT, is_always_recorded=False
    )
    nonlinear: bool = option(
        False,
        ValueKind.SWITCH,
        EARTHQUAKE,
        "Let soft soil amplify less in strong shaking.",
        is_always_recorded=False,
    )


def _declarations() -> list[Declaration]:
    found = []
    for each in fields(DeclaredOptions):
        facts = dict(each.metadata)
        facts["setting"] = facts["setting"] or each.name
        choices = get_args(each.type) if facts["kind"] is ValueKind.CHOICE else ()
        found.append(Declaration(each.name, each.default, choices=choices, **facts))
    return found


DECLARATIONS = _declarations()
