import json
import sqlite3

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import shakemesh as sm
from pipelines import MESH, Live, assert_maps, timed
from servers import records, zones_file
from shakemesh.live.config import Refusal
from shakemesh.live.limits import Limits
from shakemesh.live.web.event_page import EventPage
from shakemesh.live.web.timeline import Timeline
from twin import SV, network, points


@settings(max_examples=15)
@given(st.randoms(use_true_random=False))
def test_shuffled_and_repeated_reports_give_the_same_events_and_maps(tmp_path_factory, random):
    main = timed(network(12, seed=1), np.arange(12) * 15)  # longer than the quiet period
    main.loc[5, "si"] = 0.1  # below the trigger, but part of the event
    outdated = timed(network(12, seed=1)[6:].assign(si=99.0), [20])
    aftershock = timed(network(6, seed=2), [400, 403])
    noise = timed(network(2, seed=3), [900])
    rows = records(pd.concat([main, outdated, aftershock, noise, main[:4]]))
    random.shuffle(rows)
    live = Live(tmp_path_factory.mktemp("store"))
    while rows:
        count = random.randint(1, 5)
        live.send(rows[:count])
        rows = rows[count:]
    first, second = live.events()
    assert_maps(live.si(first), main)
    assert_maps(live.si(second), aftershock)


@pytest.mark.parametrize("order", [1, -1])
def test_at_equal_times_the_stronger_report_stands(tmp_path, order):
    live, report = Live(tmp_path), timed(network(1), [0]).assign(event="e")
    for si in (3.0, 30.0)[::order]:
        live.send(report.assign(si=si))
    assert live.si("e").max() == pytest.approx(30)


def test_without_times_the_last_new_report_stands_and_a_repeat_makes_no_revision(tmp_path):
    live, report = Live(tmp_path), network(1).assign(event="e")
    for si in (30.0, 3.0, 30.0):
        live.send(report.assign(si=si))
    assert (live.si("e").max(), live.pipeline.state_of("e").revision) == (pytest.approx(3), 2)


def test_every_past_revision_can_be_rebuilt_after_a_restart(tmp_path):
    live, table, shown = Live(tmp_path), network(20, SV[::6]).assign(event="e"), []
    for step in (table[:5], table[5:], "S0003", table[:2].assign(**{"sv_0.1": 77.0})):
        live.commands.set_excluded("e", step, True) if isinstance(step, str) else live.send(step)
        shown.append(live.si("e"))
    live.pipeline.close()
    again = Live(tmp_path)
    for number, si in enumerate(shown, start=1):
        xr.testing.assert_identical(again.si("e", number), si)
    assert not shown[2].equals(shown[1])
    again.pipeline.close()
    with pytest.raises(Refusal, match="other settings"):
        Live(tmp_path, options={"neighbours": 3}).si("e", 1)


def test_a_closed_event_is_saved_leaves_memory_and_takes_a_late_report(tmp_path):
    live, table = Live(tmp_path, quiet_s=0.05), network(9).assign(event="../地震")
    live.send(table[:8])
    live.wait(0.25)
    live.archive.save_due()
    assert not live.pipeline.maps.of
    (saved,) = (tmp_path / "maps").iterdir()
    assert_maps(xr.open_zarr(saved).si, table[:8])
    live.send(table[8:])
    assert_maps(live.si("../地震"), table)


def test_more_events_than_maps_in_memory(tmp_path):
    live = Live(tmp_path, limits=Limits(maps_in_memory=2))
    tables = [network(8, seed=seed).assign(event=f"e{seed}") for seed in range(4)]
    for part in (slice(4), slice(4, 8)):
        live.send(pd.concat([table[part] for table in tables]))
    for table in tables:
        assert_maps(live.si(table.event[0]), table)


def test_each_alert_fires_once_even_across_a_restart(tmp_path):
    west, east = (139.6, 35.6, 139.7, 35.75), (139.75, 35.6, 139.8, 35.75)
    zones = sm.read_zones(
        zones_file(tmp_path / "z.json", ("west", west, {}), ("east", east, {"threshold": 500}))
    )
    config = {
        "zones": zones,
        "facilities": points([139.65], [35.7], station=["tank"]),
        "thresholds": ["si=60"],
    }
    live = Live(tmp_path / "store", **config)
    report = network(1).assign(event="e", lon=139.65, lat=35.7)
    live.send(report.assign(si=59.9))
    assert live.alerts() == []
    for si in (60.0, 10.0, 80.0):
        live.send(report.assign(si=si))
    assert sorted(live.alerts()) == [("e", "tank"), ("e", "west")]
    live.pipeline.close()
    again = Live(tmp_path / "store", **config)
    again.send(pd.concat([report.assign(si=90.0), report.assign(si=90.0, event="next")]))
    assert sorted(again.alerts()) == [("next", "tank"), ("next", "west")]


def test_a_bad_row_is_rejected_alone(tmp_path):
    good = {"event": "e", "station": "A", "lon": 139.7, "lat": 35.7, "si": 5}
    bad = [
        (good | {"si": -1}, "negative"),
        (good | {"si": True}, "not a number"),
        (good | {"station": "x" * 500}, "over 128"),
        (good | {"lon": -139.7}, "km from the map"),
        ({"event": "e", "station": "B", "si": 5}, "no position"),
        (good | {"time": "soon"}, "not a time"),
        (7, "not an object"),
    ]
    live = Live(tmp_path)
    for extra in ([], [(good | {"PGA (furlongs)": 1}, "not a unit")]):
        receipt = live.send([good, *(row for row, _ in bad + extra)])
        assert receipt.accepted == 1
        for row, (entry, (_, reason)) in enumerate(
            zip(receipt.rejected, bad + extra, strict=True), start=2
        ):
            assert (entry["row"], reason in entry["reason"]) == (row, True)
    assert live.send([{"lon": 139.7}]).rejected[0]["row"] == 1


def test_limits_refuse_a_whole_message(tmp_path):
    live = Live(tmp_path, limits=Limits(stations=6, open_events=2, queue=8, columns=3))
    table = network(12).assign(event="a")
    live.send(pd.concat([table[:5], table[:1].assign(event="b")]))
    for rows, status in (
        (table[:7], 413),
        (table[5:7], 429),
        (table[:1].assign(event="c"), 429),
        (network(1, SV).assign(event="a"), 413),
    ):
        with pytest.raises(Refusal) as refused:
            live.send(rows)
        assert refused.value.status == status
    live.pipeline.gate.submit(table[:5], "test")
    with pytest.raises(Refusal, match="reports waiting"):
        live.pipeline.gate.submit(table[:5], "test")
    assert live.pipeline.journal.sequence == 11


def test_foreign_and_newer_journals_are_left_alone(tmp_path):
    Live(tmp_path).pipeline.close()
    for pragma, cause in (
        ("user_version = 99", "newer"),
        ("application_id = 1", "another program"),
    ):
        database = sqlite3.connect(tmp_path / "journal.sqlite")
        database.execute(f"PRAGMA {pragma}")
        database.close()
        with pytest.raises(sm.InputError, match=cause):
            Live(tmp_path)


def test_follow_turns_lines_into_revisions():
    table = timed(network(5), [0])
    lines = [json.dumps(row) for row in records(table[["station", "time", "si"]])]
    seen = [
        (r.number, r.stations, r.snapshot().si)
        for r in sm.follow(lines, MESH, stations=table[["station", "lon", "lat"]])
    ]
    assert [row[:2] for row in seen] == [(1, 3), (2, 4), (3, 5)]
    assert_maps(seen[-1][2], table)


@pytest.mark.parametrize("order", [1, -1])
def test_measures_sent_in_separate_rows_are_joined(tmp_path, order):
    live, place = (
        Live(tmp_path),
        timed(network(1)[["station", "lon", "lat"]], [0]).assign(event="e"),
    )
    for row in (place.assign(si=50.0), place.assign(pga=300.0))[::order] * 2:
        live.send(row)
    result = live.archive.dataset(live.pipeline.state_of("e"))
    assert (float(result.si.max()), float(result.pga.max())) == pytest.approx((50, 300))
    assert result.attrs["revision"] == 2


def test_a_station_excluded_at_a_restart_leaves_open_events_and_triggers_nothing(tmp_path):
    table, live = timed(network(3), [0]), Live(tmp_path)
    live.send(table.assign(event="e"))
    live.pipeline.close()
    live = Live(tmp_path, options={"exclude": [table.station[0]]})
    live.pipeline.warm()
    assert_maps(live.si("e"), table[1:])
    live.send(table.assign(si=50.0))
    assert live.events() == ["e"]


def test_the_dashboard_is_told_of_odd_clocks_and_mixed_rules(tmp_path):
    table = timed(network(3), [0, 1, 9e5]).assign(event="e", horizontal=["vector", "larger", ""])
    live = Live(tmp_path)
    live.send(table)
    page = EventPage(live.pipeline, live.archive, Timeline(live.pipeline))
    view = page.view(live.pipeline.state_of("e"), "", None)
    assert view["warnings"] == [
        f"timed over an hour from the other reports: {table.station[2]}",
        "horizontal rules are mixed: larger, vector",
    ]
