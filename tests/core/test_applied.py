"""What was applied to a map: its facts, their words, and maps that have only the words."""

import re

import numpy as np
import pytest

import shakemesh as sm
from shakemesh.core import applied
from shakemesh.core.applied import StationFlag
from shakemesh.core.maps import columns_of
from shakemesh.impact.evidence import Evidence, Status
from shakemesh.writers.result_facts import amplification_line
from shakemesh.writers.style import Translator
from twin import QUAKE, TOKYO, calibrated, catalogue, mapped, network, points, site_truth

pytestmark = pytest.mark.filterwarnings("ignore::shakemesh.ShakemeshWarning")

MESH = sm.Mesh.from_bbox(TOKYO, "5km")
STATIONS = network(60, (), vs30=True)
LN_SITE = site_truth(STATIONS)
EVENT = STATIONS.assign(pgv=10 * np.exp(LN_SITE), pga=100 * np.exp(LN_SITE))
EVENT.loc[1, ["station", "vs30"]] = "new", 300
EVENT.loc[2, "vs30"] = np.nan
EVENT.loc[3, ["pgv", "pga"]] = 1e-3
BARE = EVENT.drop(columns="vs30")
BETWEEN = "Vs30 between the stations' own"
MODEL = "site model of 60 sites, relative to"
NONLINEAR = "nonlinear by Seyhan & Stewart 2014"


def model(stations=STATIONS):
    return calibrated(catalogue(stations, LN_SITE))


def as_released(result):
    stripped = result.drop_vars("station_flags")
    stripped.attrs = {key: x for key, x in result.attrs.items() if key != "amplification_facts"}
    return stripped


def lines(result, language="en"):
    tr = Translator(language)
    return {x.column.name: amplification_line(result, x, tr) for x in columns_of(result)}


# By the sentence that releases wrote.
MAPS = {
    f"published Vs30 relations, {BETWEEN}": lambda: mapped(EVENT, MESH),
    f"published Vs30 relations refitted to this event, {BETWEEN}; {NONLINEAR}": lambda: mapped(
        EVENT, MESH, method="kriging", nonlinear=True
    ),
    "published Vs30 relations, Vs30 of the points": lambda: mapped(EVENT, sm.read_points(STATIONS)),
    f"{MODEL} engineering bedrock, 400 m/s; otherwise published Vs30 relations, {BETWEEN}": (
        lambda: mapped(EVENT, MESH, site=model())
    ),
    f"{MODEL} the network's average; {NONLINEAR}, with Vs30 from pgv's ratio": lambda: mapped(
        BARE, MESH, site=model(STATIONS.drop(columns="vs30")), nonlinear=True
    ),
    "none: the stations have no Vs30": lambda: mapped(BARE, MESH),
    "none: the points have no Vs30": lambda: mapped(EVENT, points([139.7], [35.7])),
    "none: Vs30 is switched off": lambda: mapped(EVENT, MESH, vs30="none"),
    "none: these measures have no Vs30 relation": lambda: mapped(STATIONS.assign(power=9), MESH),
    "none: this is ground of 400 m/s, since no Vs30 is given": lambda: sm.interpolate(
        None, MESH, earthquake=QUAKE
    ),
}


@pytest.mark.parametrize("sentence", MAPS)
def test_a_map_keeps_the_released_sentence_which_parses_to_the_same_facts(sentence):
    result = MAPS[sentence]()
    assert result.attrs["amplification"] == sentence
    released = as_released(result)
    assert applied.amplification_of(released).words() == sentence
    assert applied.station_flags_of(released).tolist() == result.station_flags.values.tolist()
    assert lines(released) == lines(result)
    assert not re.search("station|relation|model|nonlinear|none", str(lines(result, "ja")))


def test_nothing_reads_the_sentences_of_a_map_that_has_the_facts(tmp_path):
    result = mapped(EVENT, MESH, site=model())
    reworded = result.assign_attrs(amplification="none: reworded")
    reworded["station_reason"] = "station", np.full(len(EVENT), "dead sensor", object)
    sm.write(reworded, tmp_path / "map.zarr")
    stored = sm.read_map(tmp_path / "map.zarr")

    assert lines(stored)["pgv"].endswith("m/s; 1 of 59 stations are not in the model.")
    assert lines(stored)["pga"].endswith("own; 1 of 59 stations have no Vs30 of their own.")
    is_dead = Evidence.of_map(stored).status == Status.DEAD
    assert stored.station.values[is_dead].tolist() == ["S0003"]
    flagged = {flag: applied.stations_flagged(stored, flag) for flag in StationFlag}
    assert [stored.station.values[rows].item() for rows in flagged.values()] == [
        "S0003",
        "S0002",
        "new",
    ]


def test_an_estimate_mapped_alone_has_the_amplification_of_its_source():
    result = mapped(EVENT, MESH, site=model(), nonlinear=True, measures=["si"])
    assert MODEL in lines(result)["si"]
    assert NONLINEAR in lines(result)["si"]
