import asyncio
import base64
import io

import httpx
import numpy as np
import pandas as pd
import pytest
from fastapi import FastAPI
from PIL import Image

import shakemesh as sm
from pipelines import EAST, START, WEST, Live, SimulatedClock, lattice, timed, watching, zones_of
from shakemesh.core.measures.table import Column
from shakemesh.impact.thresholds import VERDICTS
from shakemesh.live.config import Refusal
from shakemesh.live.web import alert_board, picture
from shakemesh.live.web.alert_board import AlertBoard
from shakemesh.live.web.downloads import Downloads
from shakemesh.live.web.event_page import EventPage
from shakemesh.live.web.guard import tile_origin
from shakemesh.live.web.overview import Overview
from shakemesh.live.web.page_routes import SharedAnswers, add_event_page, add_page
from shakemesh.live.web.timeline import Timeline
from twin import TOKYO, mapped, network


def page_of(live):
    return EventPage(live.pipeline, live.archive, Timeline(live.pipeline))


@pytest.mark.parametrize("cell", ["jis-500m", "500m"])
@pytest.mark.parametrize("box", [TOKYO, (139.7, 35.7, 139.72, 35.71), (139.5, 35.5, 139.65, 35.65)])
def test_each_pixel_has_the_colour_of_its_cell(cell, box):
    mesh, scale = sm.Mesh.from_bbox(TOKYO, cell), picture.fixed_scale(Column("si"), [])
    plane = np.random.default_rng(0).lognormal(2, 1.5, mesh.shape).astype(np.float32)
    text = picture.image(picture.cells_under(mesh, plane, box), scale)
    pixels = np.array(Image.open(io.BytesIO(base64.b64decode(text.split(",")[1]))))
    down, across = ((np.arange(count) + 0.5) / count for count in pixels.shape)
    north, south = np.log(np.tan(np.radians([45 + box[3] / 2, 45 + box[1] / 2])))
    lat = 2 * np.degrees(np.arctan(np.exp(north + (south - north) * down))) - 90
    row, column = mesh.locate(*np.meshgrid(box[0] + (box[2] - box[0]) * across, lat))
    expected = np.where(row < 0, 0, scale.band_of(plane)[row, column] + 1)
    assert (pixels == expected).mean() > 0.995


def test_a_threshold_is_a_break_and_the_other_colours_stay():
    plain, marked = (picture.fixed_scale(Column("si"), marks) for marks in ([], [55.0]))
    assert marked.band_of(55) == marked.band_of(54.99) + 1
    assert marked.band_of([2, 18, 200]).tolist() == plain.band_of([2, 18, 200]).tolist()


def test_pages_share_an_answer_and_take_turns():
    now_s, made = [0.0], []
    answers = SharedAnswers(lambda: now_s[0], lambda: now_s[0])

    def ask(key):
        def make():
            made.append(key)
            now_s[0] += 0.05

        answers.get(key, now_s[0], make)

    while now_s[0] < 60:
        now_s[0] += 0.1
        for key in "aab":
            ask(key)
    assert 0.05 * len(made) < 60 / 50
    assert made[:12] == ["a", "b"] * 6


@pytest.mark.parametrize(
    "url", ["tiles/{z}/{x}/{y}", "http://a; img-src */{z}/{x}/{y}", "http://a/{z}"]
)
def test_a_tile_address_is_checked(url):
    with pytest.raises(sm.InputError, match="--tiles"):
        tile_origin(url)


def test_a_cells_sigma_and_amplification_are_the_batch_maps(tmp_path):
    live, table = Live(tmp_path), network(40, vs30=True).assign(event="e")
    live.send(table)
    mesh = live.pipeline.config.mesh
    cell = page_of(live).cell(live.state(), "si", None, 139.7, 35.7)
    whole, at = mapped(table, mesh, uncertainty=True, layers=True), mesh.locate(139.7, 35.7)
    assert cell["amplification"] == pytest.approx(whole.si_amplification.values[at], rel=1e-3)
    assert cell["sigma"] == pytest.approx(whole.si_sigma.values[at], rel=0.03)


def test_no_download_clears_a_silent_zone(tmp_path):
    zones = zones_of(west=WEST, east=EAST)
    live = Live(tmp_path, stations=lattice(), zones=zones, thresholds=["si=60"])
    live.send(lattice(20)[:20].assign(event="e"))
    downloads = Downloads(live.pipeline, live.archive)
    table = pd.read_csv(io.BytesIO(downloads.places(live.state(), None).body)).set_index("name")
    assert table.verdict["west"] == "below"
    assert table.verdict["east"] in ("silent", "waiting")
    assert b"have not reported: east" in downloads.map(live.state(), "html", None, None).body
    for ending in ("csv", "geojson", "xml"):
        assert b"139." in downloads.map(live.state(), ending, None, None).body


def colour_at(view, lon, lat):
    picture = Image.open(io.BytesIO(base64.b64decode(view["image"].split(",")[1]))).convert("RGB")
    west, south, east, north = view["bbox"]
    x = picture.width * (lon - west) / (east - west)
    y = picture.height * (north - lat) / (north - south)
    return "#{:02X}{:02X}{:02X}".format(*picture.getpixel((int(x), int(y))))


@pytest.mark.parametrize("listed", [lattice(), None], ids=["listed", "unlisted"])
def test_ground_that_has_not_been_heard_from_is_not_painted(tmp_path, listed):
    live = watching(tmp_path, stations=listed)
    page = page_of(live)
    live.send(lattice(70).iloc[[0, 1, 5, 6]].assign(event="e"))
    early = page.view(live.state(), "", None)
    strong = early["legend"]["colours"][early["legend"]["marks"][0]["band"]]
    assert colour_at(early, 139.62, 35.62) == strong
    assert colour_at(early, 139.78, 35.73) == early["legend"]["unknown"] != strong
    close_up = page.detail(live.state(), "", None, (139.75, 35.7, 139.8, 35.75))
    assert colour_at(close_up, 139.78, 35.73) == early["legend"]["unknown"]
    assert page.cell(live.state(), "", None, 139.78, 35.73)["is_unknown"]
    assert not page.cell(live.state(), "", None, 139.62, 35.62)["is_unknown"]

    live.send(lattice(70).assign(event="e"))
    assert colour_at(page.view(live.state(), "", None), 139.78, 35.73) == strong
    live.wait(70)
    assert page.view(live.state(), "", None)["legend"]["unknown"] is None
    assert page.view(live.state(), "", 1)["image"] == early["image"]


def test_the_pages_verdicts_and_peaks_are_those_of_the_routes(tmp_path):
    facilities = sm.Points.at([139.62, 139.7, 139.79], [35.7, 35.7, 35.62])
    live = watching(tmp_path, stations=lattice(), facilities=facilities, hold="latest")
    table = lattice(np.linspace(90, 20, 30))[:20].assign(event="e")
    live.send(timed(table, 0))
    live.send(timed(table.assign(si=5), 1))
    live.wait(35)
    view = page_of(live).view(live.state(), "", None)
    places = view["places"]
    for index, (_, name) in enumerate(live.pipeline.places.keys):
        row = live.places()[name]
        assert VERDICTS[int(places["codes"][index])] == row["verdict"]
        peak = np.fmax(row["max"], row.get("station_max", np.nan))
        assert places["peaks"][index] == pytest.approx(peak, abs=1e-3)
    assert places["missing"][1] == {"count": 10, "names": ["E0", "E1", "E2"]}
    assert view["strongest"]["readings"][0]["value"] == pytest.approx(90)


def page_routes_of(live):
    """A function that gets one of them."""
    app = FastAPI()
    timeline = Timeline(live.pipeline)
    add_page(app, live.pipeline, None, None, AlertBoard(live.pipeline), timeline)
    add_event_page(app, live.pipeline, live.archive, timeline, live.pipeline.state_of)

    async def get(route):
        async with httpx.AsyncClient(transport=httpx.ASGITransport(app)) as client:
            return (await client.get(f"http://localhost/v1/page/{route}")).json()

    return lambda route: asyncio.run(get(route))


def test_after_a_reload_each_verdict_is_still_beside_its_own_place(tmp_path):
    live = watching(tmp_path, zones=zones_of(west=WEST, east=EAST))
    get = page_routes_of(live)

    def verdicts():
        drawn = get("view?event=e")["places"]
        backdrop = get("backdrop")
        assert drawn["place_list"] == backdrop["place_list"]
        listed = drawn["listed"] or backdrop["places"]
        return {
            place["name"]: VERDICTS[int(code)]
            for place, code in zip(listed, drawn["codes"], strict=True)
        }

    live.send(lattice([90.0] * 10 + [20.0] * 20).assign(event="e"))
    live.wait(70)
    assert not live.state().open
    assert verdicts() == {"west": "exceeded", "east": "below"}
    live.reload(zones=zones_of(east=EAST, west=WEST))
    assert verdicts() == {"west": "exceeded", "east": "below"}


def test_a_backdrop_that_a_reload_overtakes_is_not_kept(tmp_path, monkeypatch):
    live = watching(tmp_path, zones=zones_of(west=WEST))
    get = page_routes_of(live)
    make_backdrop = Overview.backdrop

    def overtaken(overview):
        backdrop = make_backdrop(overview)
        live.reload(zones=zones_of(east=EAST))
        return backdrop

    with monkeypatch.context() as patched:
        patched.setattr(Overview, "backdrop", overtaken)
        get("backdrop")
    assert [place["name"] for place in get("backdrop")["places"]] == ["east"]


def test_the_timeline_has_each_shock_and_a_suspect_gives_none_its_size(tmp_path):
    live = watching(tmp_path, clock=SimulatedClock(START))
    timeline = Timeline(live.pipeline)
    page = EventPage(live.pipeline, live.archive, timeline)
    travel_s = np.repeat(np.arange(6), 5)
    for after_s, si in ((0, 20), (30, 90), (60, 40), (90, 10)):
        table = lattice(float(si))
        if si == 90:
            table.loc[17, "si"] = 1200
            # Two slow stations are no shock of their own.
            travel_s = np.where(table.index >= 28, 25, travel_s)
        live.send(timed(table, after_s + travel_s).assign(event="e"))
        live.wait(30)
    strongest = page.view(live.state(), "", None)["strongest"]
    assert (strongest["suspect"]["station"], strongest["readings"][0]["value"]) == ("D2", 90)
    shocks = [(x["time"][11:19], round(x["value"])) for x in timeline.shocks("e")]
    assert shocks == [("04:24:00", 20), ("04:24:30", 90), ("04:25:00", 40), ("04:25:30", 10)]


def test_a_page_gets_only_the_alerts_that_changed_and_a_restart_loses_none(tmp_path):
    live = watching(tmp_path)
    board = AlertBoard(live.pipeline)
    live.send(lattice(90).assign(event="e"))
    first = board.changed("e", "")
    assert sorted(x["name"] for x in first["alerts"]) == ["east", "west"]
    assert board.changed("e", first["cursor"])["alerts"] == []
    assert board.changed("another", "")["alerts"] == []

    with pytest.raises(Refusal, match="no alert 3"):
        live.commands.acknowledge([1, 2, 3], "Operator")
    with pytest.raises(sm.InputError, match="by=NAME"):
        live.commands.acknowledge([1, 2], " ")
    assert board.pending() == {"e": {"count": 2, "latest": 2}}
    live.commands.acknowledge([2], "First")
    (changed,) = board.changed("e", first["cursor"])["alerts"]
    assert (changed["number"], board.pending()["e"]["count"]) == (2, 1)
    assert AlertBoard(live.pipeline).pending() == board.pending()

    live.commands.acknowledge([1, 2], "Second")
    assert [x["acknowledged"]["by"] for x in live.views.alerts(live.state())] == ["Second", "First"]
    assert [x["number"] for x in live.heard("acknowledged")] == [2, 1]
    assert board.pending() == {}
    after_restart = AlertBoard(live.pipeline).changed("e", first["cursor"])
    assert after_restart["is_whole"]
    assert {x["acknowledged"]["by"] for x in after_restart["alerts"]} == {"First", "Second"}


def test_a_full_board_forgets_acknowledged_alerts_first(tmp_path, monkeypatch):
    monkeypatch.setattr(alert_board, "MOST_ALERTS", 3)
    live = watching(tmp_path, zones=zones_of(west=WEST))
    board = AlertBoard(live.pipeline)
    for number in range(1, 8):
        live.send(lattice(90).assign(event=f"e{number}"))
        if number > 1:
            live.commands.acknowledge([number], "Operator")
    assert list(board.pending()) == ["e1"]
    assert board.changed("e2", "")["alerts"] == []
