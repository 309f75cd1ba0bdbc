"""`download`, against USGS's recorded answers and a real dataselect server."""

import hashlib
import io
import json
import shutil
from datetime import UTC, datetime
from pathlib import Path

import httpx
import numpy as np
import obspy
import pytest

import shakemesh as sm
from data_centres import Reply, Website, dataselect, nobody_listening
from shakemesh.download import usgs
from shakemesh.earthquake.earthquake import earthquake_of
from shakemesh.readers.files import web

EVENT, STATION, DATASELECT = (f"/fdsnws/{x}/1/query" for x in ("event", "station", "dataselect"))
PRODUCT = "/product/shakemap/ci3144585/atlas/1594159786829/download/"
PLEASANT_HILL = {
    "type": "Feature",
    "id": "nc73291880",
    "geometry": {"type": "Point", "coordinates": [-122.057, 37.938, 13.97]},
    "properties": {"mag": 4.46, "magType": "mw", "time": 1571117622810, "products": {}},
}
QUAKEML = b"""<q:quakeml xmlns:q="http://quakeml.org/xmlns/quakeml/1.2"><eventParameters>
<event publicID="smi:nc/73291880"><origin><time><value>2019-10-15T05:33:42.81Z</value></time>
<longitude><value>-122.057</value></longitude><latitude><value>37.938</value></latitude>
<depth><value>13970</value></depth></origin><magnitude><mag><value>4.46</value></mag></magnitude>
</event></eventParameters></q:quakeml>"""


@pytest.fixture(autouse=True)
def no_pauses(monkeypatch):
    monkeypatch.setattr(web, "PAUSES_S", (0, 0))


def as_json(document):
    return Reply(json.dumps(document).encode())


@pytest.fixture
def comcat(data):
    """Northridge's recorded answer. The files that it lists are stood in for by real ones."""
    answer = (data / "comcat/ci3144585.json").read_bytes()
    with Website() as site:
        site.document = json.loads(answer)
        site.routes[EVENT] = lambda query, _: (
            Reply(answer) if query["eventid"] in ("ci3144585", "usp00066k9") else Reply(status=404)
        )
        for name, source in (
            ("stationlist.json", "shakemap/nc73589811-stationlist.json"),
            ("rupture.json", "earthquakes/northridge-1994/rupture.json"),
        ):
            site.routes[PRODUCT + name] = Reply((data / source).read_bytes())
        site.line = f"download ci3144585 --from {site.url} -o event"
        yield site


def older_shakemap(site, data):
    """Leaves the event its ShakeMap of version 3, with its true station list."""
    shakemaps = site.document["properties"]["products"]["shakemap"]
    shakemaps[0]["status"] = "DELETE"
    contents = shakemaps[1]["contents"]
    del contents["download/stationlist.json"]
    for key, source in (
        ("download/stationlist.xml", "shakemap/northridge_dat.xml"),
        ("download/Waldetal96_fault.txt", "earthquakes/northridge-1994/northridge_fault.txt"),
    ):
        body = (data / source).read_bytes()
        contents[key]["length"] = len(body)
        site.routes[contents[key]["url"].removeprefix(usgs.ROOT)] = Reply(body)
    site.routes[EVENT] = lambda *_: as_json(site.document)
    return contents


def names():
    return sorted(path.name for path in Path("event").iterdir())


def note():
    return json.loads(Path("event/download.json").read_text())


def test_usgs_is_the_default_and_files_stay_as_published(cli, comcat, data, monkeypatch):
    comcat.routes[EVENT] = Reply((data / "comcat/ci3144585.json").read_bytes())
    monkeypatch.setattr(usgs, "ROOT", comcat.url)
    began = datetime.now(UTC).replace(microsecond=0)
    said = cli("download ci3144585 -o event").stdout
    assert "M6.7, 1994-01-17 12:30:55 UTC" in said and "with a fault" in said
    assert names() == ["download.json", "event.json", "rupture.json", "stationlist.json"]
    for name, route in (("event.json", EVENT), ("stationlist.json", PRODUCT + "stationlist.json")):
        body = comcat.routes[route].body
        entry = note()["files"][name]
        assert Path("event", name).read_bytes() == body
        assert entry["sha256"] == hashlib.sha256(body).hexdigest()
        assert entry["source"].startswith(comcat.url + route)
        assert began <= datetime.fromisoformat(entry["retrieved"]) <= datetime.now(UTC)


@pytest.mark.parametrize("order", [1, -1])
def test_the_preferred_shakemap_among_superseded_and_deleted_ones(data, order):
    document = json.loads((data / "comcat/tohoku-with-superseded.json").read_text())
    products = document["properties"]["products"]
    products["shakemap"] = products["shakemap"][::order]
    chosen = []
    with Website() as site:
        site.routes[EVENT] = lambda *_: as_json(document)
        for _ in range(3):
            stamp = usgs.find_event(site.url, "x").stations.url.split("/")[-3]
            chosen.append(int(stamp))
            (product,) = (x for x in products["shakemap"] if x["updateTime"] == int(stamp))
            product["status"] = "DELETE"
    assert chosen == [1594161746661, 1581012498722, 1491981567180]


def test_two_commands_give_the_map_of_the_files_named_one_by_one(cli, comcat, data):
    older_shakemap(comcat, data)
    assert json.loads(cli(comcat.line, "--json").stdout)["stations"] == 185
    run = cli("map event --earthquake auto --cell 5km --measure pgv -o a.zarr")
    assert "with its given fault" in run.stdout and "files are not used" not in run.stderr
    quake = "--earthquake event/event.json --rupture event/Waldetal96_fault.txt"
    cli(f"map event/stationlist.xml {quake} --cell 5km --measure pgv -o b.zarr")
    np.testing.assert_allclose(sm.read_map("a.zarr").pgv, sm.read_map("b.zarr").pgv, rtol=1e-6)
    faults = [earthquake_of(sm.read_map(name).attrs).rupture for name in ("a.zarr", "b.zarr")]
    assert faults[0] and faults[0] == faults[1]  # so that their reports agree too
    assert "add --earthquake auto" in cli("map event --cell 5km --measure pgv -o c.zarr").stderr


def test_a_revision_replaces_the_files_of_the_one_before(cli, comcat, data):
    cli(comcat.line)
    Path("event/notes.md").write_text("mine")
    older_shakemap(comcat, data)
    assert "2 outdated and removed" in cli(comcat.line.replace("ci3144585", "usp00066k9")).stdout
    kept = ["Waldetal96_fault.txt", "download.json", "event.json", "notes.md", "stationlist.xml"]
    assert names() == kept


@pytest.mark.parametrize("states_length", [True, False])
def test_it_goes_on_after_a_cut(cli, comcat, states_length):
    stations = comcat.routes[PRODUCT + "stationlist.json"]
    stations.cut_at = 5000
    stations.states_length = states_length
    said = cli(comcat.line, code=1).stderr
    assert "cut" in said and "run the same command" in said
    assert names() == ["download.json", "event.json", "rupture.json"] and not note()["complete"]
    stations.cut_at = None
    comcat.asked.clear()
    cli(comcat.line)
    assert [path for path, *_ in comcat.asked] == [EVENT, PRODUCT + "stationlist.json"]
    assert note()["complete"]
    Path("event/rupture.json").write_text("{")
    cli(comcat.line)
    assert Path("event/rupture.json").read_bytes() == comcat.routes[PRODUCT + "rupture.json"].body


@pytest.mark.parametrize(
    ("reply", "code", "words"),
    [
        (Reply(status=404), 2, "there is no event ci3144585 at 127.0.0.1"),
        (Reply(status=204), 2, "there is no event ci3144585"),
        (Reply(status=409), 2, "has deleted event"),
        (Reply(status=403), 1, "refused the request (HTTP 403 Forbidden)"),
        (Reply(status=429), 1, "is busy (HTTP 429"),
        (Reply(status=500), 1, "failed (HTTP 500"),
        (Reply(b"<html>Sign in to this network</html>"), 1, "sent a web page"),
        (Reply(b'{"properties": {"prod', states_length=False), 1, "was cut"),
        (as_json({"properties": {"products": {"shakemap": [3]}}}), 1, "cannot be read"),
    ],
)
def test_a_failure_gets_one_plain_line_and_leaves_nothing(cli, comcat, reply, code, words):
    comcat.routes[EVENT] = reply
    said = cli(comcat.line, code=code).stderr
    assert words in said and said.count("\n") == 1
    assert not Path("event").exists()


def test_the_address_of_an_events_page_stands_for_its_id(cli, comcat):
    page = f"{comcat.url}/earthquakes/eventpage/ci3144585/executive"
    assert "Event ci3144585" in cli(comcat.line.replace("ci3144585", page)).stdout


def test_a_busy_server_is_asked_again(cli, comcat):
    replies = [comcat.routes[PRODUCT + "rupture.json"], Reply(status=503), Reply(status=429)]
    comcat.routes[PRODUCT + "rupture.json"] = lambda *_: replies.pop()
    assert "with a fault" in cli(comcat.line).stdout


def test_being_offline_and_wrong_arguments(cli, comcat):
    with nobody_listening() as url:
        assert "may be offline" in cli(f"download x --from {url} -o e", code=1).stderr
    assert "nor one of" in cli("download x --from nowhere -o e", code=2).stderr
    assert "add -o" in cli(f"download x --from {comcat.url}", code=2).stderr
    Path("event").mkdir()
    Path("event/event.json").write_text("mine")
    assert "name a new folder" in cli(comcat.line, code=2).stderr
    Path("event/event.json").unlink()
    cli(comcat.line)
    comcat.routes[EVENT] = as_json(PLEASANT_HILL)
    other = comcat.line.replace("ci3144585", "nc73291880")
    assert "holds event ci3144585" in cli(other, code=2).stderr


def test_an_event_with_no_stations(cli, comcat, samples):
    felt = (samples / "shakemap-no-instruments/felt.json").read_bytes()
    comcat.routes[PRODUCT + "stationlist.json"] = Reply(felt)
    assert "only felt reports" in cli(comcat.line, code=2).stderr
    del comcat.document["properties"]["products"]["shakemap"]
    comcat.routes[EVENT] = as_json(comcat.document)
    assert "has no stations: USGS has no ShakeMap" in cli(comcat.line, code=2).stderr
    assert sm.read_earthquake("event/event.json").magnitude == 6.7


def test_a_server_names_no_path(cli, comcat, data, tmp_path):
    contents = older_shakemap(comcat, data)
    contents["download/../..\\..\\a_fault.txt"] = contents.pop("download/Waldetal96_fault.txt")
    cli(comcat.line)
    assert [path.name for path in tmp_path.iterdir()] == ["event"]
    assert len(names()) == 4 and not any("\\" in name for name in names())
    private = tmp_path / "private.xml"
    private.write_text("<private/>")
    comcat.routes["/moved"] = Reply(status=302, headers={"Location": private.as_uri()})
    for url in (private.as_uri(), f"{comcat.url}/moved"):
        contents["download/stationlist.xml"]["url"] = url
        cli(comcat.line, code=1)
        assert b"private" not in Path("event/stationlist.xml").read_bytes()


@pytest.fixture(scope="module")
def archive(data, tmp_path_factory):
    files = sorted((data / "waveforms/pleasant-hill").glob("*.mseed"))
    with dataselect(tmp_path_factory.mktemp("dataselect"), files) as url:
        yield url


@pytest.fixture(scope="module")
def station_xml(data):
    """By station, and under "" the list of them all."""
    paths = sorted((data / "waveforms/pleasant-hill").glob("*.xml"))
    inventory = obspy.Inventory()
    for path in paths:
        inventory += obspy.read_inventory(path, level="channel")
    listed = io.BytesIO()
    inventory.select(time=obspy.UTCDateTime(2019, 10, 15)).write(listed, "STATIONXML")
    return {path.stem: path.read_bytes() for path in paths} | {"": listed.getvalue()}


@pytest.fixture
def centre(archive, station_xml):
    """Its records are the real server's, which states no length."""

    def stations(query, _):
        name = f"{query['network']}.{query['station']}" if "station" in query else ""
        return Reply(station_xml[name])

    def records(_, body):
        answer = httpx.post(archive + DATASELECT, content=body, trust_env=False)
        return Reply(answer.content, answer.status_code, states_length=False)

    with Website() as site:
        site.routes[EVENT] = lambda query, _: Reply(QUAKEML, 400 if "format" in query else 200)
        site.routes[STATION] = stations
        site.routes[DATASELECT] = site.records = records
        site.line = f"download 73291880 --from {site.url} -o event"
        yield site


def peaks(source):
    return sm.read_observations(source).to_dataframe().set_index("station").sort_index().pga


def test_three_services_at_three_centres(cli, centre, archive, data, station_xml):
    del centre.routes[DATASELECT]
    with Website() as catalogue:
        catalogue.routes[EVENT] = as_json(PLEASANT_HILL)
        centres = " ".join(f"--from {url}" for url in (catalogue.url, centre.url, archive))
        run = cli(f"download nc73291880 {centres} -o event")
    assert "Stations: 11" in run.stdout and "Downloading stations: 5 of 11" in run.stderr
    query = centre.asked[0][1]
    assert float(query["maxradius"]) == pytest.approx(120 / 111.2, rel=1e-2)
    assert (float(query["longitude"]), float(query["latitude"])) == (-122.057, 37.938)
    assert Path("event/NC.CRH.xml").read_bytes() == station_xml["NC.CRH"]
    assert {trace.stats.channel[:2] for trace in obspy.read("event/BK.BRIB.mseed")} == {"HN"}
    found, whole = peaks("event"), peaks(data / "waveforms/pleasant-hill")
    assert found.index.equals(whole.index)
    np.testing.assert_allclose(found, whole, rtol=2e-3)
    assert sm.read_observations("event").hypocentres["nc73291880"].magnitude == 4.46


def test_records_go_on_after_a_cut_that_only_their_content_shows(cli, centre):
    def cutting(query, body):
        reply = centre.records(query, body)
        reply.cut_at = 1000 if "BRIB" in body else None
        return reply

    centre.routes[DATASELECT] = cutting
    assert "cut short" in cli(centre.line, code=1).stderr
    had = {path.stem for path in Path("event").glob("*.mseed")}
    assert had and "BK.BRIB" not in had
    with pytest.warns(sm.ShakemeshWarning, match="did not finish"):
        sm.read_observations("event")
    centre.routes[DATASELECT] = centre.records
    centre.asked.clear()
    assert "Stations: 11" in cli(centre.line).stdout
    asked = {".".join(body.split()[:2]) for path, _, body in centre.asked if path == DATASELECT}
    assert len(asked) == 11 - len(had) and not asked & had
    assert Path("event/event.xml").read_bytes() == QUAKEML


def test_stations_that_are_refused_empty_too_large_or_wrongly_named(cli, centre, station_xml):
    def choosy(query, body):
        if "CRH" in body or "CTA" in body:
            return Reply(status=403 if "CRH" in body else 204)
        is_too_much = "BRIB" in body and body.count("\n") > 1
        return Reply(status=413) if is_too_much else centre.records(query, body)

    honest = centre.routes[STATION]
    listed = Reply(station_xml[""].replace(b'code="1691"', b'code="../../x"'))
    centre.routes[STATION] = lambda query, _: honest(query, _) if "station" in query else listed
    centre.routes[DATASELECT] = choosy
    run = cli(centre.line)
    assert "Stations: 8; 1 more have no record: NC.CTA" in run.stdout
    assert "NC.CRH: 127.0.0.1" in run.stderr and "'NP.../../x' is left out" in run.stderr
    assert len(obspy.read("event/BK.BRIB.mseed")) == 3
    centre.routes[STATION] = Reply(status=204)
    assert "no accelerometer within 5 km" in cli(centre.line, "--radius", 5, code=2).stderr
    assert len(list(Path("event").glob("*.mseed"))) == 8
    with nobody_listening() as url:
        assert "may be offline" in cli(centre.line, "--from", url, code=1).stderr


@pytest.mark.parametrize(
    ("inputs", "products"), [("current", "current/products"), ("input", "output")]
)
def test_shakemaps_own_layout(cli, data, inputs, products):
    napa = data / "earthquakes/napa-2014"
    for folder in (products, inputs, "backup0001"):
        Path("napa", folder).mkdir(parents=True, exist_ok=True)
    for folder in (inputs, "backup0001"):
        shutil.copy(napa / "event.xml", f"napa/{folder}")
        shutil.copy(napa / "boat_fault.txt", f"napa/{folder}")
        shutil.copy(data / "shakemap/napa-stationlist.xml", f"napa/{folder}/napa_dat.xml")
    shutil.copy(data / "shakemap/nc73589811-stationlist.json", f"napa/{products}")
    Path("napa", inputs, "model.conf").write_text("[modeling]\n")
    run = cli("measure napa -o table.csv")
    assert "files are not used" not in run.stderr and "events: 1" in run.stdout
    (quake,) = sm.read_observations("napa").hypocentres.values()
    assert quake.rupture == sm.read_earthquake(napa / "event.xml", napa / "boat_fault.txt").rupture


@pytest.mark.parametrize("name", ["el-mayor-2010", "northridge-1994", "wenchuan-2008"])
def test_each_kind_of_event_xml_beside_a_table(data, name):
    folder = data / "earthquakes" / name
    observations = sm.read_observations(folder)
    assert observations.hypocentres[""].time == sm.read_earthquake(folder / "event.xml").time
    assert observations.hypocentres[""].rupture
    assert len(observations.set_aside) == len(
        sm.read_observations(folder / "stations.csv").set_aside
    )


def test_an_earthquake_goes_only_with_its_own_readings(cli, data):
    for folder, stations, quake in (
        ("a", "napa-stationlist.xml", "napa-2014"),
        ("b", "northridge_dat.xml", "northridge-1994"),
    ):
        Path("both", folder).mkdir(parents=True)
        shutil.copy(data / "shakemap" / stations, f"both/{folder}")
        shutil.copy(data / "earthquakes" / quake / "rupture.json", f"both/{folder}")
    for quake in sm.read_observations("both").hypocentres.values():
        assert abs(quake.rupture.corners[0, 0, 1] - quake.lat) < 0.5
    shutil.copy("both/b/rupture.json", "both/a")
    with pytest.warns(sm.ShakemeshWarning, match="a fault is not used"):
        assert sm.read_observations("both/a").hypocentres["72282711"].rupture is None
    shutil.copy(data / "earthquakes/northridge-1994/event.xml", "both/a")
    with pytest.warns(sm.ShakemeshWarning, match="of another time"):
        assert sm.read_observations("both/a").hypocentres["72282711"].magnitude == 6.0
