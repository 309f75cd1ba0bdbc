import contextlib
import io
import json
import resource
import socket
import subprocess
import threading
import time
from urllib.parse import quote

import httpx
import numpy as np
import pytest
import rasterio
import xarray as xr

import shakemesh as sm
from record_files import knet_files, saved, shaking
from servers import Server, records, until, zones_file
from twin import SV, TOKYO, mapped, network

MESH = sm.Mesh.from_bbox(TOKYO, "jis-250m")


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    folder = tmp_path_factory.mktemp("live")
    (folder / "inbox").mkdir()
    zones = zones_file(folder / "zones.json", ("all", TOKYO, {"threshold": 600}))
    with Server(folder, "--watch", folder / "inbox", "--zones", zones, "--max-body", 1) as running:
        running.inbox = folder / "inbox"
        yield running


def live_si(server, event):
    with rasterio.open(
        io.BytesIO(server.http.get(f"/v1/events/{event}/map.tif").content)
    ) as raster:
        return raster.read(raster.descriptions.index("si") + 1)[::-1]


def test_json_ndjson_and_csv_give_the_batch_map(server, tmp_path):
    table = network(30, SV).assign(event="a/b <c>")
    name = quote("a/b <c>", safe="")
    assert server.post(table[:10]) == {"accepted": 10, "rejected": []}
    for body in ("\n".join(map(json.dumps, records(table[10:20]))), table[20:].to_csv(index=False)):
        assert server.http.post("/v1/reports", content=body).json()["accepted"] == 10
    assert server.event(name, stations=30) in server.http.get("/v1/events").json()
    batch = mapped(table, MESH)
    np.testing.assert_allclose(live_si(server, name), batch.si, rtol=1e-6)
    cell = server.http.get(f"/v1/events/{name}/at", params={"lon": 139.701, "lat": 35.701}).json()
    assert cell["sv_1.0"] == pytest.approx(
        batch.sv.sel(sv_period=1).sel(lon=139.701, lat=35.701, method="nearest")
    )
    assert server.http.get(f"/v1/events/{name}/map.png").content.startswith(b"\x89PNG")
    (tmp_path / "m.nc").write_bytes(server.http.get(f"/v1/events/{name}/map.nc").content)
    np.testing.assert_allclose(xr.load_dataset(tmp_path / "m.nc").sv, batch.sv, rtol=1e-6)
    assert server.http.post(f"/v1/events/{name}/exclude?station=S0003").json()["stations"] == 29
    np.testing.assert_allclose(live_si(server, name), mapped(table.drop(3), MESH).si, rtol=1e-6)
    assert server.http.post(f"/v1/events/{name}/restore?station=S0003").json()["stations"] == 30


def test_readers_never_see_half_a_revision(server):
    table, done = network(200).assign(event="whole"), threading.Event()
    server.post(table.assign(si=1.0))
    server.event("whole")

    def write():
        with httpx.Client(trust_env=False) as client:
            for level in range(2, 40):
                client.post(f"{server.url}/v1/reports", json=records(table.assign(si=float(level))))
        done.set()

    threading.Thread(target=write).start()
    while not done.is_set():
        si = live_si(server, "whole")
        assert si.max() == pytest.approx(si.min(), rel=1e-5)


def test_bad_requests(server):
    server.post(network(1).assign(event="one"))
    server.event("one")
    for status, method, path, options in [
        (400, "POST", "/v1/reports", {"content": "[{"}),
        (400, "POST", "/v1/reports", {"content": b"\x00\xff" * 9}),
        (413, "POST", "/v1/reports", {"content": bytes(2 << 20)}),
        (413, "POST", "/v1/reports", {"content": iter([bytes(1 << 20)] * 2)}),
        (
            403,
            "POST",
            "/v1/reports",
            {"json": [], "headers": {"origin": "http://elsewhere.example"}},
        ),
        (403, "GET", "/v1/events", {"headers": {"host": "elsewhere.example"}}),
        (202, "POST", "/v1/reports", {"json": [], "headers": {"origin": server.url}}),
        (404, "GET", "/v1/events/nothing", {}),
        (404, "GET", "/v1/events/one/map.exe", {}),
        (400, "GET", "/v1/events/one/at?lon=0&lat=0", {}),
        (400, "GET", "/v1/events/one/map.png?measure=psi", {}),
        (400, "GET", "/v1/events/one/map.tif?revision=9", {}),
        (400, "POST", "/v1/events/one/exclude?station=nobody", {}),
        (200, "POST", "/v1/events/one/exclude?station=S0000", {}),
        (404, "GET", "/v1/events/one/map.tif", {}),
    ]:
        assert server.http.request(method, path, **options).status_code == status, path


def test_a_stalled_stream_client_holds_up_no_one(server):
    with socket.socket() as stalled, server.http.stream("GET", "/v1/stream") as stream:
        stalled.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1024)
        stalled.connect(("127.0.0.1", server.port))
        stalled.sendall(b"GET /v1/stream HTTP/1.1\r\nHost: localhost\r\n\r\n")
        for si in np.linspace(1, 700, 120):
            server.post(network(1).assign(event="loud", si=si))
        lines = stream.iter_lines()
        assert "event: alert" in lines
        alert = json.loads(next(lines).removeprefix("data:"))
    assert (alert["event"], alert["name"], alert["value"] >= 600) == ("loud", "all", True)
    assert server.http.get("/v1/events/loud/alerts").json() == [alert]
    assert 'shakemesh_stage_seconds_count{stage="compute"}' in server.http.get("/metrics").text


def test_the_folder_waits_for_whole_files_and_for_every_component(server):
    components = list(knet_files("TKY001", shaking()).items())
    saved(server.inbox, dict(components[:1]) | {"junk.txt": b"hello\n"})
    with (server.inbox / "slow.csv").open("w") as slow:
        slow.write("event,station,lon,lat,si\nslow,A,139.7,35.7,1\nslow,B,139.7,35.6,4")
        slow.flush()
        time.sleep(1.5)
        saved(server.inbox, dict(components[1:]))
        server.event("20240402042400", stations=1)
        time.sleep(2)
        assert server.http.get("/v1/events/slow").status_code == 404
        slow.write("5\n")
    server.event("slow", stations=2)
    assert live_si(server, "slow").max() > 40


def test_replay(server, cli):
    table = network(25)
    table.to_csv("quake.csv", index=False)
    assert "25 reports accepted" in cli(f"replay quake.csv --to {server.url} --speed 50").stdout
    server.event("quake", stations=25)
    np.testing.assert_allclose(live_si(server, "quake"), mapped(table, MESH).si, rtol=1e-6)


def test_a_second_server_on_the_store_is_refused(server):
    second = subprocess.run(
        [*map(str, server.command), "--port", "0"], capture_output=True, text=True, timeout=60
    )
    assert (second.returncode, "another server" in second.stderr) == (2, True)


def test_kills_at_random_moments_lose_nothing_and_sigterm_saves(tmp_path):
    table, rng, sent = network(900).assign(event="e"), np.random.default_rng(0), 0
    with Server(tmp_path) as server:
        for restart in range(3):
            threading.Timer(rng.uniform(0.05, 0.3), server.process.kill).start()
            with contextlib.suppress(httpx.TransportError):
                while sent < len(table):
                    sent += server.post(table[sent : sent + 2])["accepted"]
            server.kill()
            server.is_forked = restart < 2  # a real interpreter takes the SIGTERM
            server.start()
            stations = server.event("e")["stations"]
            assert stations in (sent, sent + 2)  # the last request may be stored but unanswered
            np.testing.assert_allclose(
                live_si(server, "e"), mapped(table[:stations], MESH).si, rtol=1e-6
            )
        with server.http.stream("GET", "/v1/stream"):
            server.process.terminate()
            assert server.process.wait(30) == 0
    assert xr.open_zarr(server.store / "maps/e.zarr").stations_used == stations
    assert [json.loads(line)["message"] for line in server.log.read_text().splitlines()][
        -1
    ] == "stopped"


def test_a_full_disk_refuses_and_recovers_behind_a_token(tmp_path):
    token, table, accepted = "a-token-for-this-test", network(4000).assign(event="e"), 0
    with Server(tmp_path, SHAKEMESH_TOKEN=token) as server:
        assert [
            server.http.get(path).status_code for path in ("/readyz", "/", "/v1/events", "/metrics")
        ] == [200, 200, 401, 401]
        assert (
            server.http.post(
                "/v1/reports", json=[], headers={"authorization": "Bearer no"}
            ).status_code
            == 401
        )
        server.http.headers["authorization"] = f"Bearer {token}"
        resource.prlimit(
            server.process.pid, resource.RLIMIT_FSIZE, (400_000, resource.RLIM_INFINITY)
        )
        while (
            response := server.http.post("/v1/reports", json=records(table[accepted:][:50]))
        ).status_code == 202:
            accepted += 50
        assert (response.status_code, accepted > 0) == (507, True)
        server.event("e", stations=accepted)
        assert server.http.get("/readyz").status_code == 503
        assert "cannot be written" in server.http.get("/v1/status").json()["store"]["problem"]
        resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
        until(lambda: server.http.get("/readyz").status_code == 200)
        server.post(table[accepted:][:1])
        server.kill()
        assert server.start().event("e")["stations"] == accepted + 1
    assert token not in server.log.read_text()


def test_another_address_needs_a_token(cli, monkeypatch):
    monkeypatch.delenv("SHAKEMESH_TOKEN", raising=False)
    assert (
        "needs a token" in cli("serve --store s --bbox 139,35,140,36 --host 0.0.0.0", code=2).stderr
    )
