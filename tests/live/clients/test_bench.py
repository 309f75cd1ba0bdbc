import json
import signal
import threading
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import shakemesh as sm
from data_centres import Website
from servers import Mosquitto, zones_file
from shakemesh.cli.bench_setup import Setup
from shakemesh.cli.settings import Settings
from shakemesh.cli.settings_file import load_settings
from shakemesh.core.measures.products import SI
from shakemesh.impact.places import Places
from shakemesh.impact.thresholds import Threshold
from shakemesh.live.clients import earthquake_trial, made_up_shaking
from shakemesh.live.clients.bench import fell_behind, is_sustained, seek_rate
from shakemesh.live.clients.trial_log import TrialLog, alert_samples, lost_alerts
from shakemesh.live.reports import Report
from shakemesh.readers.latency import read_latency_facts
from shakemesh.validation.latency import leading_figures
from twin import network

WEST = ("west", (139.6, 35.6, 139.7, 35.75), {})
EAST = ("east <b>", (139.7, 35.6, 139.8, 35.75), {})
# As the first release wrote it.
RELEASED = {
    "reports": 4000,
    "offered_per_s": 4000.0,
    "reports_per_request": 100,
    "burst": {"first_map_ms": 90.0, "whole_map_ms": 2375.0},
    "peak_memory_mib": 800.0,
    "stations": 4000,
    "cells": 1404000,
    "latency_ms": {"total": {"p50": 100.0, "p95": 153.0, "p99": 170.0, "max": 180.0}},
}


@pytest.fixture
def places(tmp_path):
    zones = sm.read_zones(zones_file(tmp_path / "zones.json", WEST, EAST)).zones
    return Places(None, zones, None, [Threshold.parse("si=60")])


def trace_of(alerts, arrived_ms):
    """Three reports, each mapped by a revision of its own; and a fourth revision without any."""
    sent = [
        ("a", 139.65, 70.0, 0, 400),
        ("b", 139.75, 50.0, 1000, 1010),
        ("c", 139.78, 55.0, 2000, 2010),
    ]
    reports = []
    for number, (station, lon, si, _, received_ms) in enumerate(sent, start=1):
        numbers = np.array([lon, 35.7, np.nan, si]).tobytes()
        reports.append(
            (number, Report("", station, 0, True, True, received_ms * 1000, "", "si", numbers))
        )
    revisions = [
        {"event": "e", "revision": number, "sequence": min(number, 3)}
        | {"started_us": at_ms * 1000, "computed_us": (at_ms + 20) * 1000}
        | {"published_us": (at_ms + 25) * 1000}
        for number, at_ms in enumerate((410, 1020, 2020, 5000), start=1)
    ]
    bodies = [
        {"id": name, "kind": "zone", "name": name, "event": "e", "revision": revision}
        | {"basis": basis, "stations": [{"station": "b"}]}
        for name, revision, basis in alerts
    ]
    due_us = np.array([row[3] * 1e3 for row in sent])
    return TrialLog(
        reports, due_us, revisions, bodies, {k: x * 1000 for k, x in arrived_ms.items()}
    )


@pytest.mark.parametrize(
    ("alert", "arrived_ms", "stages_ms"),
    [
        (("west", 1, "station"), 450, [400, 10, 20, 5, 15, 450]),  # from when it was due
        (("west", 3, "station"), 2050, [400, 1620, 20, 5, 5, 2050]),  # two revisions late
        (("east <b>", 3, "stations around"), 2050, [10, 10, 20, 5, 5, 50]),
        (("east <b>", 3, "reports settled"), 2050, [10, 1010, 20, 5, 5, 1050]),
        (("east <b>", 4, "stations around"), 5022, [10, 3990, 20, 2, 0, 4022]),
    ],
)
def test_an_alert_is_timed_from_the_earliest_report_that_can_have_caused_it(
    places, alert, arrived_ms, stages_ms
):
    samples = alert_samples(trace_of([alert], {alert[0]: arrived_ms}), places)
    assert samples.loc[:, "receive":].values.tolist() == [stages_ms]


def test_an_alert_is_lost_if_it_does_not_arrive_or_never_fires(places):
    stations = pd.DataFrame({"station": ["a", "b"], "lon": [139.65, 139.75], "lat": 35.7})
    sent = made_up_shaking.MadeUpReadings(stations, (SI,), np.array([[70.0], [50.0]]), np.zeros(2))
    trace = trace_of([("west", 1, "station")], {"west": 450})
    assert lost_alerts(trace, places, sent) == []
    assert lost_alerts(replace(trace, arrived_us={}), places, sent) == ["west"]
    assert lost_alerts(replace(trace, alerts=[]), places, sent) == ["west"]
    assert lost_alerts(replace(trace, alerts=[]), places, sent, ignored={"a"}) == []


def test_a_delay_that_grows_is_falling_behind_and_a_spike_is_not():
    steady = np.full(100, 30.0)
    assert fell_behind(steady + np.arange(100) * 20)
    assert not fell_behind(np.where(np.arange(100) // 10 == 5, 900, steady))
    run = {"fell_behind": False, "offered_per_s": 8000}
    assert is_sustained(run | {"throughput_per_s": 7900})
    assert not is_sustained(run | {"throughput_per_s": 2000})


@pytest.mark.parametrize(
    ("capacity", "tried"),
    [
        (3500, [2000, 4000, 3000]),
        (300, [500, 250, 375]),
        (1e9, [2000, 4000, 5000]),
        (1, [500, 250, 125, 62.5]),
    ],
)
def test_the_search_for_the_highest_rate(capacity, tried):
    asked = []
    seek_rate(lambda rate: asked.append(rate) or rate <= capacity, 1000, capacity >= 1000, 5000)
    assert asked == tried


def test_a_run_of_the_first_release_can_be_compared(tmp_path):
    (tmp_path / "old.json").write_text(json.dumps(RELEASED))
    figures = leading_figures(read_latency_facts(tmp_path / "old.json"))
    assert figures["Steady load: p50 (ms)"] == 100
    assert figures["Steady load: p95 (ms)"] is None  # of 40 requests


@pytest.mark.parametrize(
    ("more", "words"),
    [
        ("--require fast", "cannot read the requirement"),
        ("--require p99=5 --repeats 0", "needs an earthquake"),
        ("--via mqtt -c serve.toml", "needs a broker"),
        ("--broker 127.0.0.1:1 -c serve.toml", "would store this trial's reports"),
        ("--compare serve.toml", "is not the JSON"),
        ("--compare a.json", "is not the JSON"),
        ("--compare a.json -o a.json", "will not write over"),
    ],
)
def test_what_is_refused_before_a_run(cli, more, words):
    Path("serve.toml").write_text('mqtt = "127.0.0.1:1"\nmqtt_topic = "+/reports"')
    Path("a.json").write_text('{"reports": 5}')
    assert words in cli(f"bench --bbox 139.6,35.6,139.8,35.75 --cell 1km {more}", code=2).stderr


def test_the_service_gets_the_users_method_and_none_of_their_ways_in_or_out(places, tmp_path):
    method = {"neighbours": "all", "vref": 600.0, "at_table": {"columns": {"station": "名前"}}}
    ways = {"store": "real", "watch": "in", "mqtt": "127.0.0.1:1", "seedlink": "127.0.0.1:1"}
    ways |= {"webhook": "http://127.0.0.1:1", "notify": "json://127.0.0.1:1"}
    area = {"bbox": "139.6,35.6,139.8,35.75", "cell": "1km", "zones": tmp_path / "zones.json"}
    asked = Settings(**method, **ways, **area)
    setup = Setup(asked, tmp_path)
    (_, path), stations = setup.for_way("seedlink")
    given = load_settings(Path(path), {}, "serve", ())
    assert [getattr(given, name) for name in method] == [getattr(asked, name) for name in method]
    assert not any(getattr(given, name) for name in ways)
    assert given.threshold == ["si=60"] and setup.made_up == ["stations", "threshold"]
    assert set(sm.read_stations(given.stations).facts) == set(stations.station)


def test_every_way_with_a_stall_and_a_loss_and_nothing_of_the_users_is_touched(
    cli, places, tmp_path, monkeypatch, request
):
    monkeypatch.setattr(earthquake_trial, "_STILL_S", 0)
    monkeypatch.setattr(made_up_shaking, "_REST_S", 2)
    monkeypatch.setattr(made_up_shaking, "_SHAKING_S", 3)
    send = earthquake_trial._send
    note = earthquake_trial.MqttReceiver.note

    def stalling(trial, listener, readings):
        if trial.way == "http":
            listener.service.process.send_signal(signal.SIGSTOP)
            post_all = earthquake_trial.post_all

            def posting(*arguments):
                threading.Timer(1.3, listener.service.process.resume).start()
                return post_all(*arguments)

            monkeypatch.setattr(earthquake_trial, "post_all", posting)
        return send(trial, listener, readings)

    def losing(receiver, body):
        is_lost = json.loads(body)["name"] == EAST[0]
        note(receiver, json.dumps({"type": "alert", "id": "other"}) if is_lost else body)

    monkeypatch.setattr(earthquake_trial, "_send", stalling)
    monkeypatch.setattr(earthquake_trial.MqttReceiver, "note", losing)
    stations = network(30, (), vs30=True).eval("lon = 139.7 + (lon - 139.7) / 3")
    stations.eval("lat = 35.7 + (lat - 35.7) / 3").to_csv("stations.csv", index=False)
    Path("old.json").write_text(json.dumps(RELEASED))
    with Mosquitto(tmp_path) as broker, Website() as real:
        monkeypatch.setenv("SHAKEMESH_WEBHOOK", real.url)
        monkeypatch.setenv("SHAKEMESH_NOTIFY", real.url.replace("http", "json"))
        Path("serve.toml").write_text(
            f"""store = "real"
            stations = "stations.csv"
            zones = "zones.json"
            threshold = ["si=5"]
            hold = "peak"
            bbox = [139.6, 35.6, 139.8, 35.75]
            cell = "1km"
            webhook = "{real.url}"
            notify = ["{real.url.replace("http", "json")}"]"""
        )
        run = cli(
            "bench -c serve.toml --via http,mqtt,seedlink --repeats 1 --require max=100s,p99=100s "
            "--rate 300 --batch 10 --max-rate 300 --duration 0.3 --compare old.json --json "
            f"-o b.png -o b.html -o b.json --broker 127.0.0.1:{broker.port}",
            code=3,
        )
    assert not real.asked and not Path("real").exists()

    facts = json.loads(Path("b.json").read_text())
    assert json.loads(run.stdout)["alerts"] == facts["alerts"]
    assert [row["passed"] for row in facts["requirements"]] == [True, False, True] + [False] * 3
    assert [x["alerts_lost"] for x in facts["alerts"].values()] == [[], [EAST[0]], []]
    assert [x["stages"]["total"]["samples"] for x in facts["alerts"].values()] == [2, 1, 2]
    assert facts["alerts"]["http"]["stages"]["receive"]["max_ms"] > 900

    assert facts["reports"] == 90 and facts["scipy_baseline_ms"] > 0
    for burst in (facts["burst"], facts["mqtt_burst"]):
        assert burst["stations"] == burst["latency"]["samples"] == facts["stations"] == 30
        assert 0 < burst["first_map_ms"] <= burst["whole_map_ms"] == burst["latency"]["max_ms"]
    for stage in facts["latency_ms"].values():
        order = [0, *stage.values(), facts["latency_ms"]["total"]["max"]]
        assert order == sorted(order)

    page = request.getfixturevalue("page")  # not sooner: its event loop would stop the senders
    page.goto(Path("b.html").absolute().as_uri())
    text = page.inner_text("body")
    assert page.inner_text("h1").endswith(": fail") and EAST[0] in text
    assert facts["date"][:10] in text and facts["machine"]["processor"] in text
    assert "2,375" in page.inner_text("#comparison") and "SciPy" not in text
    assert page.inner_text("#alerts-http").count("too few") == 3 * 6
    assert str(tmp_path) not in text and real.url not in text
