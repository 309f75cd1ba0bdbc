"""The past stays as it was, every view agrees, and a failed step loses nothing."""

import json
import sqlite3
from unittest import mock

import pandas as pd
import pytest

from pipelines import zones_of
from shakemesh.interpolation.state import MapState
from shakemesh.live.config import Refusal
from shakemesh.live.health import Health
from shakemesh.live.limits import Limits
from shakemesh.live.web.downloads import Downloads
from towns import Town


def verdicts_by_revision(town):
    state = town.state()
    return [
        {row["name"]: (row["verdict"], row["silent"]) for row in town.views.places(state, number)}
        for number in range(1, state.revision + 1)
    ]


def download(town, ending):
    downloads = Downloads(town.pipeline, town.archive)
    return downloads.map(town.state(), ending, None, None).body.decode()


def test_under_hold_latest_the_report_goes_by_peaks_and_a_silence_outlasts_the_decay(tmp_path):
    town = Town(tmp_path, hold="latest")
    town.read(town.others[:-4], 0.3, 0)
    town.read(town.others[-4:], 1.5, 4)
    town.read(town.others, 0.001, 10)
    verdicts = [row["verdict"] for row in town.places().values()]
    assert town.verdict() == "silent"
    assert float(town.si().max()) < 1
    report = download(town, "html")
    assert f"{verdicts.count('exceeded')} of 16" in report
    assert f"not cleared: {verdicts.count('silent')}." in report
    peaks = town.archive.dataset(town.state(), of_peaks=True)
    assert 60 < float(peaks.si.max()) <= float(peaks.station_si.max()) == 90


def test_past_verdicts_outlast_exclusions_reloads_and_restarts(tmp_path):
    town = Town(tmp_path)
    town.read(town.others[:20], 0.8, 1)
    town.read(town.others[20:], 0.3, 10)
    before = verdicts_by_revision(town)
    assert {each[town.zone][0] for each in before} == {"waiting", "silent"}
    town.commands.set_out_of_service(town.own[0], True)
    town.reload(zones=zones_of(other=(139, 35, 139.1, 35.1)), thresholds=["si=5"])
    assert town.fired() == ["other"]
    assert verdicts_by_revision(town)[: len(before)] == before
    town.restart(stations=town.table[:3], thresholds=["si=500"])
    assert verdicts_by_revision(town)[: len(before)] == before


def test_a_silence_outlasts_a_restart_with_other_map_settings(tmp_path):
    town = Town(tmp_path)
    town.read(town.others, 0.3, 70)
    town.archive.save_due()
    before = verdicts_by_revision(town)[-1]
    town.restart(options={"neighbours": 4})
    assert {k: (row["verdict"], row["silent"]) for k, row in town.places().items()} == before
    assert before[town.zone] == ("silent", sorted(town.own))


def test_a_failed_revision_is_a_problem_until_it_has_been_made(tmp_path):
    town = Town(tmp_path)
    health = Health(town.pipeline, None)
    health.is_running = True
    with mock.patch.object(MapState, "update", side_effect=RuntimeError("no memory")):
        town.shock(2, 0.04, 100)
        assert (town.fired(), town.state().open) == ([], True)
        assert "no memory" in health.status()["problems"][0]
    town.wait(31)
    assert (town.fired()[0], health.status()["problems"]) == (town.zone, [])


def test_an_alert_that_cannot_be_stored_is_told_only_once_it_is(tmp_path):
    town = Town(tmp_path)
    health = Health(town.pipeline, None)
    health.is_running = True
    town.pipeline.gate.submit(town.rows(town.all, 2), "test")
    full = sqlite3.OperationalError("database or disk is full")
    with mock.patch.object(town.pipeline.journal, "_run", side_effect=full):
        town.wait(5)
        assert town.notices == []
        assert health.status()["problems"] == [
            "the journal cannot be written: database or disk is full",
            "the map is 5 s late: 64 reports wait",
        ]
    town.wait(1)
    assert [body["number"] for body in town.heard("alert")] == list(range(1, 17))
    assert health.status()["problems"] == []


@pytest.mark.parametrize("restarts", [False, True])
def test_a_join_keeps_exclusions_and_the_alerts_of_the_joined_events(tmp_path, restarts):
    town = Town(tmp_path)
    for ago_s in (400, 200):
        town.shock(2, 0.04, 0, ago_s=ago_s)
    first, second = town.events()
    town.commands.set_excluded(second, "S5_5", True)
    for ago_s in (350, 300, 250):
        town.read(town.others[-3:], 0.04, 0, ago_s=ago_s)
    assert town.events() == [first]
    assert (town.state().excluded, town.fired().count(town.zone)) == (("S5_5",), 2)
    if restarts:
        town.restart()
    town.read(town.own, 0.04, 0, ago_s=199, correction=True)
    alerts = {body["number"] for body in town.heard("alert")}
    assert {body["withdraws"] for body in town.heard("withdrawal")} == alerts


def test_putting_a_station_back_in_service_keeps_an_events_own_exclusion(tmp_path):
    town = Town(tmp_path)
    town.read(town.all, 0.3)
    town.commands.set_excluded(town.state().id, "S0_0", True)
    for out in (True, False):
        town.commands.set_out_of_service("S0_0", out)
    assert town.state().excluded == ("S0_0",)
    commands = town.pipeline.journal.rows("SELECT what FROM commands")
    assert [what for (what,) in commands] == [
        "station excluded",
        "station out of service",
        "station back in service",
    ]


def test_routine_readings_cannot_get_an_earthquake_refused(tmp_path):
    town = Town(tmp_path, limits=Limits(stations=40))
    town.read(town.all[:40], 0.0001, 30)
    town.read(town.all[30:], 2, 0)
    with pytest.raises(Refusal):
        town.read(town.all[40:], 0.0001, 0)
    town.read(town.all[:1], 0.0001, 31)
    town.read(town.all[40:], 0.0001, 0)
    assert town.fired()


def test_a_drills_files_say_that_it_is_one(tmp_path):
    town = Town(tmp_path)
    town.shock(2, 0.3, drill=True)
    assert 'shakemap_event_type="TEST"' in download(town, "xml")
    features = json.loads(download(town, "geojson"))["features"]
    assert {feature["properties"]["drill"] for feature in features} == {True}


def test_a_sender_in_the_wrong_unit_is_warned_of(tmp_path):
    town = Town(tmp_path, thresholds=["pga=250"])
    town.send(town.rows(town.all, 0.5, event="e", pga=0.4))
    ratio, level = town.state().warnings
    assert "pga / si is typically" in ratio
    assert "--unit pga=g" in level


def test_a_reload_takes_new_stations_while_an_event_is_open(tmp_path):
    town = Town(tmp_path)
    town.read(town.all, 0.3, 5)
    added = pd.DataFrame({"station": ["new"], "lon": [139.03], "lat": [35.03]})
    assert town.send([{"station": "new", "si": 90}]).accepted == 0
    town.reload(stations=pd.concat([town.table, added]))
    assert town.send([{"station": "new", "si": 90}]).accepted == 1
    assert town.fired() == [town.zone]
