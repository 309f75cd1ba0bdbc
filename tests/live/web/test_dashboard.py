import base64
import io
import re
import threading
import time
import zipfile
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from PIL import Image
from playwright.sync_api import expect

import shakemesh
from browsers import chromium
from pipelines import EAST, WEST, lattice, now, timed
from receivers import Receiver
from servers import Mosquitto, Server, until, zones_file
from twin import SV, network

MARKUP = "<img src=x onerror=alert(1)>"
TOKEN = "a-token-for-this-test"


@pytest.fixture(scope="module")
def browser():
    with chromium() as running:
        yield running


@pytest.fixture(autouse=True)
def patience():
    expect.set_options(timeout=30_000)


@pytest.fixture
def two_zones(tmp_path):
    zones = zones_file(tmp_path / "z.json", ("west", WEST, {}), ("east", EAST, {}))
    lattice().drop(columns="si").to_csv(tmp_path / "stations.csv", index=False)
    return "--zones", zones, "--threshold", 60, "--stations", tmp_path / "stations.csv"


def confirm(page, person=None):
    if person:
        page.fill("#person input", person)
    page.keyboard.press("Enter")


def test_an_event_is_followed_examined_and_downloaded(tmp_path, page):
    zones = [
        ("calm", (139.6, 35.6, 139.65, 35.65), {"threshold": 200}),
        (MARKUP, (139.7, 35.7, 139.8, 35.75), {"threshold": 5}),
    ]
    table = network(40, ("pga", *SV), vs30=True).assign(event=MARKUP).replace("S0000", MARKUP)
    zones = zones_file(tmp_path / "z.json", *zones)
    with Server(tmp_path, "--zones", zones, SHAKEMESH_TOKEN=TOKEN) as server:
        server.http.headers["authorization"] = f"Bearer {TOKEN}"
        page.goto(server.url)
        page.fill("input[name=token]", TOKEN)
        page.click("#sign-in button")
        expect(page.locator("#link")).to_have_text("Live")
        for count in (10, 40):
            server.post(table[:count])
            expect(page.locator("#subline")).to_contain_text(f"{count} stations")
        expect(page.locator("#legend")).to_contain_text(re.compile(r"SI value.*threshold 5, 200"))
        expect(page.locator("#exceeded li").first).to_contain_text(f"▲{MARKUP}")
        expect(page.locator("#map")).to_contain_text(MARKUP)
        assert page.locator("img").count() == 1  # the map itself

        page.focus("#map")
        page.keyboard.press("Enter")
        expect(page.locator("#chosen .spectrum circle")).to_have_count(25)
        expect(page.locator("#chosen")).to_contain_text(
            re.compile(r"Sigma \(ln\) · SI0\.\d.*Amplification · SI\d")
        )
        page.select_option("#measure", "intensity")
        expect(page.locator("#legend")).to_contain_text("ESTIMATE")

        page.fill("#search", "S0007")
        page.press("#stations button", "Enter")
        expect(page.locator("#history tr")).to_have_count(1)
        expect(page.locator("#chosen .spectrum circle")).to_have_count(25)
        page.get_by_text("Exclude from this event").press("Enter")
        confirm(page)
        expect(page.locator("#subline")).to_contain_text("39 stations")
        expect(page.locator("#stations")).to_contain_text("excluded")

        page.click("#earlier")
        expect(page.locator("#past")).to_contain_text("not the present map")
        expect(page.locator("#subline")).to_contain_text("40 stations")
        page.click("#downloads summary")
        with page.expect_download() as download:
            page.click("#products [name='places.csv']")
        assert pd.read_csv(download.value.path()).name.tolist() == [MARKUP, "calm"]
        page.click("#downloads summary")
        with page.expect_download() as download:
            page.get_by_text("ShakeMap folder (.zip)").click()
        assert "grid.xml" in zipfile.ZipFile(download.value.path()).namelist()
        page.click("#latest")
        expect(page.locator("#past")).to_be_hidden()

        expect(page.locator("#lost")).to_be_hidden()
        server.kill()
        expect(page.locator("#lost")).to_be_visible()
        server.start()
        expect(page.locator("#lost")).to_be_hidden()


def test_parked_messages_are_shown_sent_again_and_dropped(tmp_path, page, two_zones):
    def press(name):
        page.locator("#outbox").get_by_role("button", name=name, exact=True).first.click()
        page.get_by_role("button", name="Confirm").click()

    with (
        Receiver(lambda _: 400) as hook,
        Server(tmp_path, *two_zones, "--webhook", hook.url) as server,
    ):
        server.post(lattice(90).assign(event="e"))
        page.goto(server.url)
        expect(page.locator("#outbox .parked")).to_have_count(2)
        expect(page.locator("#health")).to_contain_text("webhook: it answered 400")
        expect(page.locator("#link")).to_have_text("Degraded")
        hook.answer = lambda _: 200
        press("Send again")
        expect(page.locator("#outbox .parked")).to_have_count(1)
        press("Drop")
        expect(page.locator("#link")).to_have_text("Live")
        assert len(hook.taken()) == 1


def test_a_long_outbox_is_shown_as_late(tmp_path, page, two_zones):
    table = lattice().iloc[[0] * 1500].drop(columns="si").assign(station=range(1500))
    table.to_csv(tmp_path / "facilities.csv", index=False)
    with Receiver(lambda _: time.sleep(0.2) or 200) as hook:
        arguments = "--at", tmp_path / "facilities.csv", "--webhook", hook.url
        with Server(tmp_path, *two_zones, *arguments) as server:
            server.post(lattice(90).assign(event="e"))
            page.goto(server.url)
            expect(page.locator("#outbox")).to_contain_text(re.compile("webhook.*waiting.*late"))
            expect(page.locator("#health")).to_contain_text("s behind")
            expect(page.locator("#link")).to_have_text("Degraded")
            until(lambda: "outbox behind" in server.log.read_text())


def test_rest_doubt_silence_drills_and_a_dead_broker(tmp_path, page, two_zones):
    broker = Mosquitto(tmp_path).start()
    with Server(tmp_path, *two_zones, "--mqtt", f"127.0.0.1:{broker.port}") as server:
        page.goto(server.url)
        expect(page.locator("#link")).to_have_text("Live")
        expect(page.locator("#places")).to_contain_text(re.compile("west.*east"))
        expect(page.locator("#station-tally")).to_contain_text("never heard 30")
        expect(page.locator("#clock")).to_contain_text(re.compile(r"\d\d:\d\d:\d\d [A-Z]{3}"))
        broker.stop()
        expect(page.locator("#link")).to_have_text("No input")
        expect(page.locator("#inputs")).to_contain_text(re.compile("mqtt.*failing"))

        server.post(lattice(90)[:1])
        expect(page.locator("#unconfirmed")).to_contain_text("A0 SI 90 cm/s")
        expect(page.locator("#link")).to_have_text("Degraded")
        server.post(lattice(90)[:1].assign(event="e", drill=True))
        expect(page.locator("#drill")).to_be_visible()
        expect(page).to_have_title(re.compile("DRILL.*ALERT"))
        expect(page.locator("#uncleared .provisional")).to_contain_text("east")
        page.get_by_role("button", name="Acknowledge west").click()
        confirm(page, MARKUP)
        expect(page.locator("#exceeded")).to_contain_text(f"Acknowledged by {MARKUP}")
        server.post(lattice(20)[1:20].assign(event="e", drill=True))
        expect(page.locator("#uncleared li:has(.silent)")).to_contain_text("No report: E0")


def test_an_unacknowledged_earthquake_keeps_the_screen_and_its_alerts_stay(
    tmp_path, page, two_zones
):
    page.add_init_script(
        "window.tones = 0; const tone = OscillatorNode.prototype;"
        "tone.start = tone.stop = () => window.tones++"
    )
    with Server(tmp_path, *two_zones) as server:
        server.post(lattice(0.01).assign(event="daily"))
        page.goto(server.url)
        expect(page.locator("#events")).to_contain_text("routine")
        expect(page.locator("#headline")).to_have_text("Watching the network")
        page.click("h1")
        server.post(lattice(90).assign(event="strong"))
        expect(page).to_have_title(re.compile(r"ALERT \(2\)"))
        for _ in range(100):
            page.wait_for_timeout(0 if page.evaluate("window.tones") else 100)
        assert page.evaluate("window.tones")
        expect(page.locator("#legend")).to_contain_text("threshold 60")
        colours = page.locator("#legend .scale").inner_html()

        server.post(lattice(0.01).assign(event="hourly"))
        server.post(lattice(2).assign(event="weak"))
        expect(page.locator("#another")).to_contain_text("weak")
        page.reload()
        expect(page.locator("#subline")).to_contain_text(re.compile("· strong$"))
        server.post(lattice(20)[20:].assign(event="strong", correction=True))
        expect(page.locator("#exceeded .withdrawn")).to_contain_text("east")
        page.get_by_text("Acknowledge all").click()
        confirm(page, "Operator")
        expect(page.locator("#subline")).to_contain_text("weak")
        expect(page.locator("#legend")).to_contain_text("threshold 60")
        assert page.locator("#legend .scale").inner_html() == colours
        page.click("#timeline .strongest")
        expect(page.locator("#exceeded")).to_contain_text(re.compile("west.*measured at.*Operator"))

        page.click("#language")
        page.set_viewport_size({"width": 375, "height": 700})
        page.click("#events [name=strong]")
        expect(page.locator("#exceeded")).to_contain_text("取消")
        assert page.evaluate("document.documentElement.scrollWidth") <= 375


def test_the_closest_zoom_shows_single_cells_over_the_users_tiles(tmp_path, page, two_zones):
    asked = []

    class Tiles(BaseHTTPRequestHandler):
        def do_GET(self):
            asked.append(self.path)
            self.send_error(404)

    tiles = HTTPServer(("127.0.0.1", 0), Tiles)
    threading.Thread(target=tiles.serve_forever, daemon=True).start()
    template = f"http://127.0.0.1:{tiles.server_port}/{{z}}/{{x}}/{{y}}.png"
    with Server(tmp_path, *two_zones, "--tiles", template, "--cell", "50m") as server:
        server.post(lattice(90).assign(event="e"))
        quake = {"lon": 139.7, "lat": 35.68, "depth_km": 10, "magnitude": 6.5}
        server.event("e")
        assert server.http.put("/v1/events/e/earthquake", json=quake).status_code == 200
        page.goto(server.url)
        expect(page.locator("#headline")).to_contain_text("M6.5")
        expect(page.locator("#map")).to_contain_text(re.compile("★.*Tokyo"))
        page.click("#exceeded [name='exceeded zone east']")
        while "disabled" not in page.get_attribute(".leaflet-control-zoom-in", "class"):
            page.dispatch_event(".leaflet-control-zoom-in", "click")
            page.wait_for_timeout(300)
        page.press("#map", "Enter")
        expect(page.locator("path.chosen")).to_have_count(2)
        assert until(page.locator("path.chosen").last.bounding_box)["width"] > 50
        source = page.get_attribute("img.detail", "src")
        assert Image.open(io.BytesIO(base64.b64decode(source.split(",")[1]))).getbbox()
    tiles.shutdown()
    assert re.fullmatch(r"/\d+/\d+/\d+\.png", asked[0])


def test_what_was_fitted_is_not_shown_as_stated(tmp_path, page):
    def state(**facts):
        assert server.http.put("/v1/events/e/earthquake", json=facts).status_code == 200

    with Server(tmp_path) as server:
        server.post(network(40, ("pga",)).assign(event="e"))
        server.event("e")
        state(lon=139.7, lat=35.68)
        page.goto(server.url)
        expect(page.locator("#legend")).to_contain_text("★ Epicentre")
        assert not re.search(r"M\d", page.inner_text("#headline"))
        assert re.search(r"M\d\.\d \(fitted to the readings\)", page.inner_text("#subline"))
        assert "depth" not in page.inner_text("#subline")

        ring = [[139.6, 35.6, 5], [139.7, 35.6, 5], [139.7, 35.7, 15], [139.6, 35.7, 15]]
        state(magnitude=6.5, rupture={"type": "MultiPolygon", "coordinates": [[[*ring, ring[0]]]]})
        expect(page.locator("#legend")).to_contain_text("Fault")
        expect(page.locator("#legend")).to_contain_text("☆ Epicentre")
        expect(page.locator("#headline")).to_contain_text("M6.5")
        assert "fitted" not in page.inner_text("#subline")


@pytest.fixture(scope="module")
def shaken(tmp_path_factory):
    """A foreshock, and a mainshock in which the east falls silent."""
    folder = tmp_path_factory.mktemp("shaken")
    boxes = {"marginal": (139.6, 35.7, 139.66, 35.75), "worst": (139.6, 35.6, 139.66, 35.69)}
    zones = [(name, box, {}) for name, box in (boxes | {"east": EAST}).items()]
    lattice().drop(columns="si").to_csv(folder / "stations.csv", index=False)
    lon, lat = np.meshgrid(np.linspace(139.605, 139.65, 40), np.linspace(35.605, 35.66, 30))
    pd.DataFrame({"lon": lon.ravel(), "lat": lat.ravel()}).to_csv(folder / "at.csv", index=False)
    arguments = [
        *("--zones", zones_file(folder / "z.json", *zones), "--at", folder / "at.csv"),
        *("--threshold", 60, "--stations", folder / "stations.csv", "--quiet", 2, "--hold", "peak"),
    ]
    start = now().floor("s") - pd.Timedelta(seconds=40)
    in_the_south = np.tile([True, True, True, False, False], 6)
    with Server(folder, *arguments) as server:
        for after_s, west_si, rows in ((0, (70, 30), 30), (30, (150, 65), 20)):
            si = np.where(np.arange(30) < 10, np.where(in_the_south, *west_si), 25.0 + after_s / 2)
            table = lattice(si)[:rows] if after_s else lattice(np.where(np.arange(30) < 20, si, 3))
            server.post(timed(table, after_s, start).assign(event="e"))

            until(lambda: server.event("e")["alerts"] > (1500 if after_s else 0))  # noqa: B023
        until(lambda: not server.event("e")["open"])
        server.mainshock = start + pd.Timedelta(seconds=30)
        yield server


def test_thousands_of_alerts_are_counted_grouped_and_acknowledged_at_once(shaken, page):
    alerts = shaken.http.get("/v1/events/e/alerts").json()
    page.context.new_cdp_session(page).send(
        "Emulation.setTimezoneOverride", {"timezoneId": "Asia/Tokyo"}
    )
    page.goto(shaken.url)
    local = f"{shaken.mainshock + pd.Timedelta(hours=9):%H:%M:%S}"
    headline = rf"{local} · near \w+.* · SI 150 cm/s · JMA 6\.\d \((6\+|7)\) estimate"
    expect(page.locator("#headline")).to_contain_text(re.compile(headline))
    expect(page.locator("#timeline")).to_contain_text(re.compile("SI 70 cm/s.*SI 150 cm/s"))
    expect(page.locator("#alert-count")).to_have_text(f"{len(alerts):,} unacknowledged")
    expect(page.locator("[data-count='facility exceeded']")).to_have_text("1,200")
    groups = page.locator("#exceeded > li > .line")
    expect(groups).to_have_text([re.compile("worst↻■1,200150 cm/s"), re.compile("marginal")])
    silent = page.locator("#uncleared .line.silent")
    expect(silent).to_contain_text("east")
    assert silent.bounding_box()["y"] == groups.first.bounding_box()["y"]
    expect(page.locator("#map .cluster").first).to_be_visible()
    assert "point" not in page.inner_text("#map")

    page.set_viewport_size({"width": 375, "height": 667})
    for part in ("#headline", "#counts", "#map"):
        expect(page.locator(part)).to_be_in_viewport(ratio=1)

    posts = []
    page.on("request", lambda request: request.method == "POST" and posts.append(request.url))
    page.get_by_role("button", name="Acknowledge worst").click()
    confirm(page, "Operator")
    expect(page.locator("#alert-count")).to_have_text("1 unacknowledged")
    assert len(posts) == 1
    waiting = [x for x in shaken.http.get("/v1/events/e/alerts").json() if "acknowledged" not in x]
    assert [alert["name"] for alert in waiting] == ["marginal"]
    for body in ("", "{}", "[true]", '["1"]', "[1.5]", "[[1]]"):
        assert shaken.http.post("/v1/alerts/acknowledge?by=x", content=body).status_code == 400


def test_the_page_says_when_it_is_loading_or_behind(shaken, page):
    held = []
    lag = {"map_lag_s": 0}

    def with_lag(route):
        overview = shaken.http.get("/v1/page/overview").json()
        overview["status"]["store"] |= lag
        route.fulfill(json=overview)

    page.route("**/v1/page/view?*", lambda route: held.append(route))
    page.route("**/v1/page/overview?*", with_lag)
    page.goto(shaken.url)
    expect(page.locator("#alert-count")).to_contain_text("unacknowledged")
    expect(page.locator("#link")).to_have_text("Loading")
    expect(page.locator("#headline")).to_contain_text("Loading")
    until(lambda: page.wait_for_timeout(10) or held)
    held[0].continue_()
    expect(page.locator("#link")).to_have_text("Live")
    lag["map_lag_s"] = 6.5
    expect(page.locator("#link")).to_have_text("7 s behind")
    lag["map_lag_s"] = 0
    page.route("**/v1/page/overview?*", lambda route: held.append(route))
    expect(page.locator("#behind")).to_contain_text("last updated")
    held[-1].abort()


def test_the_page_and_the_services_warnings_are_in_japanese(shaken, page):
    page.add_init_script("localStorage.setItem('language', 'ja')")
    page.goto(shaken.url)
    expect(page.locator("#warnings")).to_contain_text("下限値の観測点があり")
    expect(page.locator("#headline")).to_contain_text(re.compile(r"付近 · SI値 150 cm/s.*震度"))
    expect(page.locator("#measure")).to_contain_text("SI値")
    assert not re.search("[a-z]{2,} [a-z]{2,}", page.inner_text("body"))

    def translated(text):
        script = "async (text) => (await import('./static/warnings.js')).warningText(text)"
        return page.evaluate(script, text)

    for warning in (
        "webhook: it answered 400; messages parked: 2",
        "webhook: delivery is 40 s behind; messages waiting: 1,200",
        "wrong clocks: A1 (3 hours ahead), B2 (50 s behind) and 2 more",
        "seedlink: the waveform process is late: not up to date for 9 s; an earthquake may have "
        "been missed: records of A between 1 and 2 never came",
        "dead sensor: si is 120 times lower than the live ones around",
        "si is 12 times higher than its neighbours predict",
    ):
        assert not re.search("[a-z]{3,}", re.sub("^(webhook|seedlink)", "", translated(warning)))

    # A sentence that has been reworded in the service would fall back to English unseen.
    package = Path(shakemesh.__file__).parent
    source = "\n".join(path.read_text("utf-8") for path in package.rglob("*.py"))
    source = re.sub(r'"\n\s+f?"', "", source)
    keys = "async (file, name) => Object.keys((await import(file))[name])"
    for sentence in page.evaluate(f"({keys})('./static/warnings.js', 'SENTENCES')"):
        for piece in re.split("{}|[,:;]", sentence):
            assert piece.strip() in source, sentence
    scripts = "".join(path.read_text("utf-8") for path in package.rglob("dashboard/*.js"))
    phrases = page.evaluate(f"({keys})('./static/japanese.js', 'JAPANESE')")
    assert set(re.findall(r'say\(\s*"([^"]+)"', scripts)) <= set(phrases)
