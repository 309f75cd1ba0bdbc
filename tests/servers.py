"""Real services and brokers, as processes on loopback."""

import json
import os
import shutil
import socket
import subprocess
import sys
import time

import httpx
import pytest

from forked import ForkedCommand

AREA = ("--bbox", "139.6,35.6,139.8,35.75", "--cell", "jis-250m")


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def until(condition, seconds=30):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "the awaited state never came"
        time.sleep(0.03)
    return found


def program(name):
    if not (path := shutil.which(name, path=f"{os.environ['PATH']}:/usr/sbin")):
        pytest.skip(f"{name} is not installed")
    return path


def certificate_for_loopback(folder):
    """It is its own authority. Returns its file, and that of its key."""
    certificate = folder / "certificate.pem"
    key = folder / "key.pem"
    request = "req -x509 -newkey rsa:2048 -nodes -subj /CN=test -addext subjectAltName=IP:127.0.0.1"
    command = [program("openssl"), *request.split(), "-keyout", key, "-out", certificate]
    subprocess.run(command, check=True, capture_output=True)
    return certificate, key


def records(table):
    return json.loads(table.to_json(orient="records", double_precision=15))


def zones_file(path, *zones):
    """Each zone is (name, (west, south, east, north), other properties)."""
    features = [
        {
            "type": "Feature",
            "properties": {"name": name, **more},
            "geometry": {
                "type": "Polygon",
                "coordinates": [[[w, s], [e, s], [e, n], [w, n], [w, s]]],
            },
        }
        for name, (w, s, e, n), more in zones
    ]
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    return path


class Server:
    """`is_forked=False` starts a new interpreter each time, as users do. That takes seconds."""

    def __init__(self, folder, *arguments, is_forked=True, **environment):
        self.is_forked = is_forked
        self.port, self.log, self.store = free_port(), folder / "server.log", folder / "store"
        self.url = f"http://127.0.0.1:{self.port}"
        self.command = [
            sys.executable,
            "-m",
            "shakemesh",
            "serve",
            "--store",
            self.store,
            *AREA,
            "--port",
            self.port,
            *arguments,
        ]
        self._environment = os.environ | environment
        self.http = httpx.Client(base_url=self.url, timeout=30, trust_env=False)

    def start(self):
        command = list(map(str, self.command))
        if self.is_forked:
            arguments = command[command.index("serve") :]
            self.process = ForkedCommand(arguments, self.log, self._environment)
        else:
            with self.log.open("a") as log:
                self.process = subprocess.Popen(
                    command, stdout=subprocess.PIPE, stderr=log, env=self._environment
                )
        assert b"Ready" in self.process.stdout.readline(), self.log.read_text()
        return self

    def kill(self):
        self.process.kill()
        self.process.communicate()

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.kill()
        self.http.close()

    def post(self, rows):
        response = self.http.post(
            "/v1/reports", json=rows if isinstance(rows, list) else records(rows)
        )
        assert response.status_code == 202, response.text
        return response.json()

    def subscribed(self):
        until(lambda: self.metric("mqtt_connected"))

    def metric(self, name):
        return float(self.http.get("/metrics").text.split(f"\nshakemesh_{name} ")[1].split()[0])

    def event(self, name, stations=None):
        def state():
            found = self.http.get(f"/v1/events/{name}").json()
            return found if "id" in found and stations in (None, found["stations"]) else None

        return until(state)


class Mosquitto:
    def __init__(self, folder, *settings):
        self._program = shutil.which("mosquitto", path=f"{os.environ['PATH']}:/usr/sbin")
        if not self._program:
            pytest.skip("mosquitto is not installed")
        self.port, self._file = free_port(), folder / "mosquitto.conf"
        lines = [f"listener {self.port} 127.0.0.1", *(settings or ["allow_anonymous true"])]
        lines += [
            "persistence true",
            f"persistence_location {folder}/",
            "user root" * (os.geteuid() == 0),
        ]
        self._file.write_text("\n".join([*lines, ""]))

    def start(self):
        self.process = subprocess.Popen(
            [self._program, "-c", self._file], stderr=subprocess.DEVNULL
        )

        def listening():
            with socket.socket() as probe:
                return probe.connect_ex(("127.0.0.1", self.port)) == 0

        until(listening)
        return self

    def stop(self, *_):
        self.process.terminate()
        self.process.wait()

    __enter__, __exit__ = start, stop
