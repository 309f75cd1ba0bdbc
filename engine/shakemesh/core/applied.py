"""What was applied to a map and to its stations: the facts as data, and their words.

A result holds both. Its sentences are for people, and programs read the facts: the attribute
`amplification_facts` and the variable `station_flags`. Maps of earlier releases have only the
sentences. The end of this file is the one place that parses those.
"""

import json
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import IntFlag
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from shakemesh.core.maps import columns_of

# It fills an English template with keyword fields, or fills that template's translation.
Translate = Callable[..., str]

# The kinds of term.
SITE_MODEL = "site_model"
VS30_RELATIONS = "vs30_relations"
NONLINEAR = "nonlinear"

# Where the Vs30 of the cells or points came from, or why they have none.
_VS30_ORIGIN_WORDS = {
    "map": "Vs30 from {map}",
    "points": "Vs30 of the points",
    "stations": "Vs30 between the stations' own",
    "points_else_stations": "Vs30 of the points, else between the stations' own",
    "switched_off": "Vs30 is switched off",
    "absent": "the points have no Vs30",
}
_WHY_NONE_WORDS = {
    "no_relation": "these measures have no Vs30 relation",
    "scenario_on_bedrock": "this is ground of {vref_m_s:g} m/s, since no Vs30 is given",
    "no_station_vs30": "the stations have no Vs30",
    "no_target_vs30": "{vs30_origin}",
}


class StationFlag(IntFlag):
    """The bits of `station_flags`. Stored maps hold these values."""

    DEAD_SENSOR = 1
    BORROWED_VS30 = 2  # it has none of its own, and takes the nearest stations'
    NOT_IN_SITE_MODEL = 4  # or it has moved since calibration; it takes the site field


@dataclass(frozen=True)
class AppliedTerm:
    kind: str
    details: dict[str, Any]  # what its words need
    variables: list[str]  # those of the map that it amplified, such as "pgv" and "sa"


@dataclass(frozen=True)
class AmplificationFacts:
    terms: list[AppliedTerm]  # the linear ones, first choice first; then the nonlinear one
    why_none: str  # a key of `_WHY_NONE_WORDS`, if there are no terms
    vs30_origin: str  # a key of `_VS30_ORIGIN_WORDS`
    vs30_map: str  # its name, if the origin is a map
    vref_m_s: float

    def to_json(self) -> str:
        return json.dumps(self, default=vars, ensure_ascii=False)

    def words(self, tr: Translate = str.format) -> str:
        """Of all the map's measures. In English, this is its attribute `amplification`."""
        if self.why_none:
            origin = vs30_origin_words(self.vs30_origin, self.vs30_map, tr)
            why = tr(_WHY_NONE_WORDS[self.why_none], vref_m_s=self.vref_m_s, vs30_origin=origin)
            return tr("none: {why}", why=why)
        linear = [self.words_of(term, tr) for term in self.terms if term.kind != NONLINEAR]
        nonlinear = [self.words_of(term, tr) for term in self.terms if term.kind == NONLINEAR]
        return "; ".join(filter(None, ["; otherwise ".join(linear), *nonlinear]))

    def words_of(self, term: AppliedTerm, tr: Translate = str.format) -> str:
        details = term.details
        if term.kind == SITE_MODEL:
            words = "site model of {sites:,} sites, relative to {reference}"
            if details["method"]:
                words = "site model of {sites:,} sites by {method}, relative to {reference}"
        elif term.kind == VS30_RELATIONS:
            words = "published Vs30 relations, {vs30_origin}"
            if details["is_refitted"]:
                words = "published Vs30 relations refitted to this event, {vs30_origin}"
            details = {"vs30_origin": vs30_origin_words(self.vs30_origin, self.vs30_map, tr)}
        elif term.kind == NONLINEAR:
            words = "nonlinear by {citation}"
            if details["vs30_proxy"]:
                words = "nonlinear by {citation}, with Vs30 from {vs30_proxy}'s ratio"
        else:
            return term.kind  # one that a later release wrote
        return tr(words, **details)


def vs30_origin_words(origin: str, map_name: str, tr: Translate = str.format) -> str:
    return tr(_VS30_ORIGIN_WORDS.get(origin, "Vs30"), map=map_name)


def amplification_of(result: xr.Dataset) -> AmplificationFacts:
    if "amplification_facts" not in result.attrs:
        return _parsed_amplification(result)
    stored = json.loads(result.attrs["amplification_facts"])
    terms = [AppliedTerm(x["kind"], x["details"], x["variables"]) for x in stored["terms"]]
    return AmplificationFacts(
        terms, stored["why_none"], stored["vs30_origin"], stored["vs30_map"], stored["vref_m_s"]
    )


def station_flags_of(result: xr.Dataset) -> NDArray[np.int8]:
    if "station_flags" not in result:
        return _parsed_station_flags(result["station_reason"].values.tolist())
    return np.asarray(result["station_flags"].values, np.int8)


def stations_flagged(result: xr.Dataset, flag: StationFlag) -> NDArray[np.bool_]:
    return np.asarray(station_flags_of(result) & flag.value != 0)


# For maps that were stored without the facts. These are the words that releases wrote, so they
# must stay as they are when the words above change.

_RELEASED_SITE_MODEL = r"site model of ([\d,]+) sites(?: by (.+?))?, relative to (.*)"
_RELEASED_VS30 = r"published Vs30 relations( refitted to this event)?, (.*)"
_RELEASED_NONLINEAR = r"nonlinear by (.+?)(?:, with Vs30 from (.+)'s ratio)?"
_RELEASED_BETWEEN_TERMS = r"; (?:otherwise )?(?=published Vs30|nonlinear by)"
_RELEASED_VS30_ORIGINS = {
    "Vs30 of the points": "points",
    "Vs30 between the stations' own": "stations",
    "Vs30 of the points, else between the stations' own": "points_else_stations",
    "Vs30 is switched off": "switched_off",
    "the points have no Vs30": "absent",
}


def _parsed_station_flags(reasons: Sequence[str]) -> NDArray[np.int8]:
    flags = np.zeros(len(reasons), np.int8)
    for row, reason in enumerate(reasons):
        if reason.startswith("dead sensor"):
            flags[row] |= StationFlag.DEAD_SENSOR.value
        if "no Vs30 here" in reason:
            flags[row] |= StationFlag.BORROWED_VS30.value
        if "takes the site field" in reason:
            flags[row] |= StationFlag.NOT_IN_SITE_MODEL.value
    return flags


def _parsed_amplification(result: xr.Dataset) -> AmplificationFacts:
    sentence = str(result.attrs["amplification"])
    kinds_by_variable = _parsed_kinds(result)
    terms = []
    why_none = ""
    origin_words = ""

    def add_term(kind: str, **details: Any) -> None:
        variables = [name for name, kinds in kinds_by_variable.items() if kind in kinds]
        terms.append(AppliedTerm(kind, details, variables))

    for part in re.split(_RELEASED_BETWEEN_TERMS, sentence):
        if found := re.fullmatch(_RELEASED_SITE_MODEL, part, re.DOTALL):
            sites = int(found[1].replace(",", ""))
            add_term(SITE_MODEL, sites=sites, method=found[2] or "", reference=found[3])
        elif found := re.fullmatch(_RELEASED_VS30, part, re.DOTALL):
            add_term(VS30_RELATIONS, is_refitted=bool(found[1]))
            origin_words = found[2]
        elif found := re.fullmatch(_RELEASED_NONLINEAR, part):
            add_term(NONLINEAR, citation=found[1], vs30_proxy=found[2] or "")
        elif part == "none: these measures have no Vs30 relation":
            why_none = "no_relation"
        elif part == "none: the stations have no Vs30":
            why_none = "no_station_vs30"
        elif part.startswith("none: this is ground of"):
            why_none = "scenario_on_bedrock"
        elif part.startswith("none: "):
            why_none = "no_target_vs30"
            origin_words = part.removeprefix("none: ")

    origin = _RELEASED_VS30_ORIGINS.get(origin_words, "")
    vs30_map = ""
    if origin_words.startswith("Vs30 from "):
        origin = "map"
        vs30_map = origin_words.removeprefix("Vs30 from ")
    vref_m_s = float(result.attrs.get("vref_m_s", np.nan))
    return AmplificationFacts(terms, why_none, origin, vs30_map, vref_m_s)


def _parsed_kinds(result: xr.Dataset) -> dict[str, set[str]]:
    """The kinds of term that each variable's own attribute `amplification` cites."""
    found = {}
    for name in dict.fromkeys(mapped.column.variable for mapped in columns_of(result)):
        cited = result[name].attrs.get("amplification")
        kinds = set()
        if cited is None:  # an estimate, or SI from the spectrum
            kinds.add(VS30_RELATIONS)
            cited = result["sv"].attrs.get("amplification", "") if "sv" in result else ""
        for citation in re.split("[,;] ", cited):
            if citation == "site model":
                kinds.add(SITE_MODEL)
            elif citation == "Seyhan & Stewart 2014":
                kinds.add(NONLINEAR)
            elif citation not in ("", "none"):
                kinds.add(VS30_RELATIONS)
        found[name] = kinds
    return found
