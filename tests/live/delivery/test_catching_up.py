import json

from pipelines import EAST, WEST, lattice
from servers import Server, until, zones_file


def serving(tmp_path, *arguments):
    zones = zones_file(tmp_path / "z.json", ("west", WEST, {}), ("east", EAST, {}))
    return Server(tmp_path, "--zones", zones, "--threshold", 60, "--hold", "peak", *arguments)


def test_a_client_with_no_alert_yet_catches_up_and_an_acknowledgement_is_kept(tmp_path):
    with serving(tmp_path, "--quiet", 0.5) as server:
        with server.http.stream("GET", "/v1/stream") as stream:
            last = next(line for line in stream.iter_lines() if line.startswith("id:"))[3:].strip()
        server.post(lattice(90)[:1].assign(event="e"))
        until(lambda: not server.event("e")["open"])
        with server.http.stream("GET", "/v1/stream", headers={"last-event-id": last}) as stream:
            data = next(line for line in stream.iter_lines() if line.startswith("data:"))
        assert json.loads(data[5:])["name"] == "west"

        for status, path in ((400, "1/acknowledge"), (404, "2/acknowledge?by=x")):
            assert server.http.post(f"/v1/alerts/{path}").status_code == status
        for desk in ("desk 1", "desk 2"):
            assert server.http.post(f"/v1/alerts/1/acknowledge?by={desk}").json()["by"] == "desk 1"
        assert server.http.post("/v1/stations/exclude?station=A0").status_code == 200
        assert server.http.post("/v1/stations/exclude?station=A9").status_code == 400
        server.kill()
        server.start()
        (alert,) = server.http.get("/v1/events/e/alerts").json()
        assert (alert["acknowledged"]["by"], alert["acknowledged"]["time"] > alert["time"]) == (
            "desk 1",
            True,
        )
        zones, stations = (
            server.http.get(f"/v1/events/e/{x}").json() for x in ("zones", "stations")
        )
        assert [(zone["name"], zone["verdict"]) for zone in zones] == [
            ("west", "exceeded"),
            ("east", "provisional"),
        ]
        assert [(row["station"], row["status"], row["si"]) for row in stations] == [
            ("A0", "used", 90)
        ]
        assert server.http.get("/v1/stations").json()[0]["in_service"] is False
        assert server.metric("last_report_timestamp_seconds") > 0
