"""docs/openapi.yaml, held to the routes of the app and to the answers of a real service."""

import json
import re
import threading
from contextlib import suppress
from functools import reduce
from operator import getitem
from pathlib import Path
from unittest.mock import MagicMock

import httpx
import pandas as pd
import pytest
import yaml
from fastapi import FastAPI
from jsonschema import Draft202012Validator, ValidationError
from openapi_spec_validator import OpenAPIV31SpecValidator

import shakemesh as sm
from impact_files import wkt
from pipelines import EAST, WEST, lattice, now, timed
from receivers import MailServer, Receiver
from ring_server import RingServer
from servers import Mosquitto, Server, records, until, zones_file
from shakemesh.core.measures.table import MEASURES
from shakemesh.impact.thresholds import VERDICTS
from shakemesh.live.web import routes
from shakemesh.live.web.downloads import _MEDIA
from shakemesh.writers.seed import write_inventory
from streams import epochs, quake, records_of
from twin import network

DOCUMENT = yaml.safe_load((Path(__file__).parents[3] / "docs/openapi.yaml").read_text("utf-8"))
SCHEMAS = DOCUMENT["components"]["schemas"]
OPERATIONS = {
    (method.upper(), path): operation
    for path, item in DOCUMENT["paths"].items()
    for method, operation in item.items()
    if method != "parameters"
}
STREAM_CONTENT = OPERATIONS["GET", "/v1/stream"]["responses"]["200"]["content"]
STREAM = STREAM_CONTENT["text/event-stream"]["x-events"]
VALIDATOR = Draft202012Validator(DOCUMENT, format_checker=Draft202012Validator.FORMAT_CHECKER)
TOKEN = "a token of enough length"


def resolved(node):
    if "$ref" not in node:
        return node
    _, _, kind, name = node["$ref"].split("/")
    return DOCUMENT["components"][kind][name]


def documented_fields(node, where=""):
    """The place in the document and the schema of every field under this node."""
    if isinstance(node, list):
        node = dict(enumerate(node))
    if not isinstance(node, dict):
        return
    for key, child in node.items():
        if key in ("properties", "patternProperties"):
            yield from ((f"{where}/{name}", field) for name, field in child.items())
        elif key == "additionalProperties":
            yield f"{where}/*", child
        yield from documented_fields(child, f"{where}/{key}")


def parts_of(schema, value):
    """The schema, and all those that it brings to bear on this value."""
    yield schema
    parts = list(schema.get("allOf", ()))
    parts += [x for x in schema.get("oneOf", ()) if VALIDATOR.evolve(schema=x).is_valid(value)]
    if "$ref" in schema:
        parts.append(resolved(schema))
    for part in parts:
        yield from parts_of(part, value)


def fields_called(name, schema):
    found = [x for key, x in schema.get("patternProperties", {}).items() if re.search(key, name)]
    if name in schema.get("properties", {}):
        found.append(schema["properties"][name])
    if not found and "additionalProperties" in schema:
        found.append(schema["additionalProperties"])
    return found


def fields_used(value, schema, where):
    """The ids of the documented fields that have a value here. It fails on any other field."""
    parts = list(parts_of(schema, value))
    if isinstance(value, list):
        items = {"allOf": [part["items"] for part in parts if "items" in part]}
        for item in value:
            yield from fields_used(item, items, where)
    elif isinstance(value, dict):
        for name, inner in value.items():
            fields = [field for part in parts for field in fields_called(name, part)]
            assert fields, f"{where}: {name} is not documented"
            if inner is not None:
                yield from map(id, fields)
            if fields[0].keys() != {"description"}:  # else it may hold anything
                yield from fields_used(inner, {"allOf": fields}, f"{where}: {name}")


class CheckedClient:
    """It checks all that it sends and gets, and notes which parts of the document were used."""

    def __init__(self, server):
        self._server = server
        self.fields = set()
        self.answered = set()  # each method and path that has succeeded
        self.streamed = []  # each event's name and data

    def check(self, value, schema, where):
        VALIDATOR.evolve(schema=schema).validate(value)
        self.fields.update(fields_used(value, schema, where))

    def ask(self, line, status=200, body=None, **options):
        method, url = line.split()
        answer = self._server.http.request(method, url, json=body, **options)
        assert answer.status_code == status, answer.text
        # The longest first, since an event's id could be taken to hold the rest.
        paths = [path for m, path in OPERATIONS if m == method]
        for path in sorted(paths, key=len, reverse=True):
            if re.fullmatch(re.sub(r"{\w+}", "[^/]+", path), answer.url.path):
                break
        else:
            pytest.fail(f"{line} is not documented")
        operation = OPERATIONS[method, path]
        if body is not None and answer.is_success:
            sent = operation["requestBody"]["content"]["application/json"]["schema"]
            VALIDATOR.evolve(schema=sent).validate(body)
            self.fields.update(fields_used(body, sent, line))
        response = resolved(operation["responses"]["default" if answer.is_error else str(status)])
        own_headers = {name for name in answer.headers if name.startswith("shakemesh-")}
        assert own_headers == set(response.get("headers", ()))
        media = answer.headers["content-type"].partition(";")[0]
        content = response["content"][media]
        if answer.is_success:
            self.answered.add((method, path))
        if "schema" not in content:
            return None
        self.check(answer.json(), content["schema"], line)
        return answer.json()

    def send(self, table, **columns):
        return self.ask("POST /v1/reports", 202, records(table.assign(**columns)))

    def follow_the_stream(self):
        def follow():
            http = self._server.http
            with suppress(httpx.TransportError), http.stream("GET", "/v1/stream") as answer:
                self.answered.add(("GET", "/v1/stream"))
                for line in answer.iter_lines():
                    if line.startswith("event: "):
                        name = line.removeprefix("event: ")
                    elif line.startswith("data: "):
                        self.streamed.append((name, json.loads(line.removeprefix("data: "))))

        threading.Thread(target=follow, daemon=True).start()
        self.hear("ready")

    def hear(self, kind, **facts):
        def heard():
            bodies = (body for name, body in list(self.streamed) if name == kind)
            return next(([body] for body in bodies if facts.items() <= body.items()), None)

        return until(heard, 120)[0]


def test_the_document_is_sound_and_describes_every_field():
    OpenAPIV31SpecValidator(DOCUMENT).validate()
    assert DOCUMENT["info"]["version"] == sm.__version__
    for where, field in documented_fields(DOCUMENT):
        said = field.get("description") or resolved(field).get("description")
        assert said, f"{where} has no description"
        if unit := re.search(r"/\w+_(s|ms|us|km|km2|mm|mib)$", where):
            spelt = {"us": "µs", "km2": "km²", "mib": "MiB"}.get(unit[1], unit[1])
            assert re.search(rf"\b{spelt}(?!\w)", str(field)), f"{where} has no unit"


def test_it_has_every_verdict_and_format_and_every_measure_with_its_unit():
    download = OPERATIONS["GET", "/v1/events/{event}/map.{ending}"]
    endings = download["parameters"][0]["schema"]["enum"]
    assert dict(zip(endings, download["responses"]["200"]["content"], strict=True)) == _MEDIA
    assert SCHEMAS["Place"]["properties"]["verdict"]["enum"] == [*VERDICTS, "withdrawn"]
    for name, measure in MEASURES.items():
        (field,) = fields_called(
            f"{name}_1.0" if measure.is_spectrum else name, SCHEMAS["Readings"]
        )
        assert f"n {measure.unit}." in field["description"] or not measure.unit


def test_it_has_the_routes_and_parameters_of_the_app_and_no_others(monkeypatch):
    app = FastAPI(openapi_url=None)
    monkeypatch.setattr(routes, "FastAPI", lambda **_: app)
    routes.make_app(MagicMock(), *[None] * 9)
    served = {
        (method, route.path_format)
        for route in app.routes
        if not route.path.startswith("/static")
        for method in route.methods
    }
    assert served == set(OPERATIONS)

    def by_name(parameters):
        # A route reads a header for itself, so the app does not list it.
        return {x["name"]: x for x in map(resolved, parameters) if x["in"] != "header"}

    of_app = app.openapi()["paths"]
    for (method, path), operation in OPERATIONS.items():
        shared = DOCUMENT["paths"][path].get("parameters", [])
        documented = by_name(shared + operation.get("parameters", []))
        taken = by_name(of_app.get(path, {}).get(method.lower(), {}).get("parameters", []))
        assert documented.keys() == taken.keys(), path
        for name, parameter in documented.items():
            default = taken[name]["schema"].get("default")
            assert parameter["description"]
            assert parameter["schema"].get("default") == (None if default == "" else default)
            # `by` defaults to nothing, so that its absence gets a refusal in plain words.
            assert parameter.get("required", False) == (taken[name]["required"] or name == "by")


def test_an_answer_with_a_field_too_many_is_caught():
    receipt = {"accepted": 0, "rejected": [{"row": 1, "reason": "", "column": "si"}]}
    with pytest.raises(AssertionError, match="rejected: column is not documented"):
        list(fields_used(receipt, SCHEMAS["Receipt"], "a receipt"))


def files_for(folder):
    """The service's flags that name a file, with those files."""
    pipe = {"id": "P", "name": "main", "material": "PVC", "diameter_mm": 200}
    curve = {"source": "made up", "form": "normal", "mean": 5, "sd": 1, "measure": "intensity"}
    tables = {
        "stations": lattice().drop(columns="si"),
        "at": pd.DataFrame([{"name": "plant", "lon": 139.7, "lat": 35.73}]),
        "population": pd.DataFrame([{"lon": 139.62, "lat": 35.7, "population": 100}]),
        "assets": pd.DataFrame(
            [
                pipe | {"wkt": wkt((139.61, 35.61), (139.79, 35.74))},
                {"id": "B", "type": "house", "wkt": "POINT (139.62 35.7)"},
            ]
        ),
        "curves": pd.DataFrame([curve | {"state": x, "scale": 1} for x in ("repairs", "damaged")]),
        "factors": pd.DataFrame([{"material": "PVC", "factor": 0.5}]),
    }
    flags = []
    for name, table in tables.items():
        table.to_csv(folder / f"{name}.csv", index=False)
        flags += [f"--{name}", folder / f"{name}.csv"]
    write_inventory(epochs("XX.E2"), folder / "stations.xml")
    zones = zones_file(folder / "zones.json", ("west", WEST, {}), ("east", EAST, {}))
    return [*flags, "--inventory", folder / "stations.xml", "--zones", zones]


def at_rest(client, ring):
    for path in ("/", "/healthz", "/metrics", "/v1/status", "/v1/stations", "/v1/outbox"):
        client.ask(f"GET {path}")
    assert client.ask("GET /v1/events") == []
    client.ask("GET /readyz")
    client.ask("POST /v1/reload")
    client.hear("reloaded")
    until(lambda: ring.streaming)
    calm = records_of("XX.E2", quake(0)[:, :1800])
    ring.add(data for end_s, _, data in calm if not 3 < end_s <= 5)
    until(lambda: client.ask("GET /v1/status")["inputs"]["seedlink"].get("faults"))
    client.send(timed(lattice(100)[:1], [0], now() - pd.Timedelta(days=1)))
    client.hear("unconfirmed")
    for route in ("backdrop", "overview", "network", "station?name=A0", "station?name=F4"):
        client.ask(f"GET /v1/page/{route}")


def as_a_page_shows(client, event):
    """The revision is named, since a shared answer for the latest one may be some seconds old."""
    revision = client.ask(f"GET /v1/events/{event}")["revision"]
    asked = f"event={event}&revision={revision}"
    for route in (
        "overview",
        f"alerts?event={event}",
        f"view?{asked}",
        f"detail?{asked}&west=139.6&south=35.6&east=139.7&north=35.7",
        f"station?{asked}&name=A0",
    ):
        client.ask(f"GET /v1/page/{route}")


def an_earthquake_that_silences_the_east(client):
    stations = lattice(80).assign(event="e", pga=400, vs30=300)
    client.send(stations[:2])
    client.hear("provisional")
    client.send(stations[2:10])
    client.send(stations[10:20], si=20)
    alert = client.hear("alert", name="west")
    client.hear("silent", name="east")
    as_a_page_shows(client, "e")
    for route in (
        "",
        "/zones",
        "/facilities",
        "/stations",
        "/places.csv",
        "/at?lon=139.7&lat=35.7",
    ):
        client.ask(f"GET /v1/events/e{route}")
    client.ask(f"POST /v1/alerts/{alert['number']}/acknowledge?by=Ito")
    client.ask("POST /v1/alerts/acknowledge?by=Ito", body=[alert["number"]])
    client.send(stations[20:])
    client.hear("silence_ended", name="east")
    client.send(stations, si=5, correction=True)
    client.hear("withdrawal", name="west")
    client.send(stations[2:3], si=400, correction=True)
    assert "follows" in client.hear("alert", name="west", suspect=True)
    client.ask("GET /v1/events/e/alerts")
    as_a_page_shows(client, "e")


def what_operators_do(client):
    for route in ("events/e/exclude", "events/e/restore", "stations/exclude", "stations/restore"):
        client.ask(f"POST /v1/{route}?station=C2")
    ring = [[139.6, 35.6, 5], [139.7, 35.6, 5], [139.7, 35.7, 15], [139.6, 35.7, 15]]
    stated = {"lon": 139.65, "lat": 35.65, "depth_km": 10, "magnitude": 6, "rake": 90}
    stated |= {"kind": "crustal", "time": "2024-04-01T19:24:00Z"}
    stated["rupture"] = {"type": "MultiPolygon", "coordinates": [[[*ring, ring[0]]]]}
    client.ask("PUT /v1/events/e/earthquake", body=stated)
    as_a_page_shows(client, "e")
    client.ask("DELETE /v1/events/e/earthquake")
    client.ask("POST /v1/outbox/test", 202)
    until(lambda: len({entry["way"] for entry in client.ask("GET /v1/outbox")["parked"]}) == 2)
    client.ask("POST /v1/outbox/resend?way=webhook")
    client.ask("POST /v1/outbox/drop?way=webhook")


def downloads(client):
    until(lambda: client.ask("GET /v1/events/e/impact")["repairs"])
    client.ask("GET /v1/page/impact?event=e")
    for name in ("impact.csv", "impact.geojson", "assets.csv", "assets.geojson"):
        client.ask(f"GET /v1/events/e/{name}")
    client.ask("GET /v1/events/e/map.csv")


def rarer_readings(client):
    """A wrong clock, and the other measures, from which SI is estimated."""
    others = {"pgv": 90, "psi": 50, "duration_p": 20, "power": 1e4, "sa_1.0": 500, "drill": False}
    ahead_s = [0] * 29 + [3600]
    client.send(timed(lattice().drop(columns="si"), ahead_s, now()), **others)
    event = client.hear("alert", name="east", estimated=True)["event"]
    until(lambda: any(x["clock_ahead_s"] for x in client.ask(f"GET /v1/events/{event}/stations")))
    for path in ("/v1/status", "/v1/stations", "/v1/events"):
        client.ask(f"GET {path}")
    as_a_page_shows(client, event)


def a_revision_from_before_the_places_changed(client, folder):
    zones_file(folder / "zones.json", ("west", WEST, {}))
    (folder / "at.csv").write_text("name,lon,lat\nin the west,139.62,35.7\n")
    client.ask("POST /v1/reload")
    client.ask("GET /v1/page/backdrop")
    assert client.ask("GET /v1/page/view?event=e&revision=1")["places"]["listed"]


def a_field_more_or_less_is_caught(client):
    """In the page's real answers, at the top and within."""
    for route, schema, keys in (
        ("backdrop", "PageBackdrop", ["tiles"]),
        ("overview", "PageOverview", ["events", 0]),
        ("alerts?event=e", "PageAlerts", []),
        ("view?event=e", "PageView", ["legend"]),
        ("detail?event=e&west=139.6&south=35.6&east=139.7&north=35.7", "PageDetail", []),
        ("cell?event=e&lon=139.62&lat=35.7", "PageCell", ["values"]),
        ("station?name=A0", "PageStation", ["measures", 0]),
    ):
        answer = client.ask(f"GET /v1/page/{route}")
        for part in (answer, reduce(getitem, keys, answer)):
            part["surplus"] = 1
            with pytest.raises(AssertionError, match="surplus is not documented"):
                client.check(answer, SCHEMAS[schema], route)
            del part["surplus"]
            name, value = part.popitem()
            with pytest.raises(ValidationError, match=f"^'{name}' is a"):
                client.check(answer, SCHEMAS[schema], route)
            part[name] = value


def refusals(client):
    assert client.send(lattice(-1)[:1])["rejected"]
    client.ask("GET /v1/events/e/at?lon=0&lat=0", 400)
    client.ask("GET /v1/events", 401, headers={"authorization": ""})
    client.ask("POST /v1/reload", 403, headers={"sec-fetch-site": "cross-site"})
    client.ask("GET /v1/events/none", 404)
    client.ask("POST /v1/reports", 413, records(network(41, ("si",), box=WEST)))
    client.ask("POST /v1/reports", 415, [], headers={"content-encoding": "br"})
    client.ask("GET /v1/events/e/at?lon=east", 422)


def test_real_answers_have_all_the_documented_fields_and_no_others(tmp_path):
    with (
        Mosquitto(tmp_path) as broker,
        RingServer("ringserver 4") as ring,
        Receiver(lambda _: 400) as webhook,
        MailServer() as mail,
    ):
        mail.refusal = "550 no such user"
        flags = [
            *files_for(tmp_path),
            *("--mqtt", f"mqtt://127.0.0.1:{broker.port}", "--seedlink", ring.address),
            *("--webhook", webhook.url, "--notify", mail.url(), "--uncertainty"),
            *("--threshold", "si=60", "--hold", "peak", "--quiet", 3, "--max-stations", 40),
            *("--tiles", "https://tiles.example/{z}/{x}/{y}.png"),  # only a browser would ask it
        ]
        with Server(tmp_path, *flags, SHAKEMESH_TOKEN=TOKEN) as server:
            server.http.timeout = 120
            server.http.headers["authorization"] = f"Bearer {TOKEN}"
            client = CheckedClient(server)
            client.follow_the_stream()
            at_rest(client, ring)
            an_earthquake_that_silences_the_east(client)
            what_operators_do(client)
            downloads(client)
            rarer_readings(client)
            refusals(client)
            client.hear("closed")
            a_field_more_or_less_is_caught(client)
            a_revision_from_before_the_places_changed(client, tmp_path)

    for name, body in list(client.streamed):
        client.check(body, STREAM[name], f"the stream's {name}")
    assert {name for name, _ in client.streamed} == set(STREAM)
    assert client.answered == set(OPERATIONS)
    unused = [where for where, x in documented_fields(DOCUMENT) if id(x) not in client.fields]
    assert unused == []
