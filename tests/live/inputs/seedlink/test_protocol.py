"""The client against the protocol's own bytes, and the whole service against servers."""

import io
import re
import signal
import socket
import struct
import threading
import time
from datetime import datetime

import numpy as np
import obspy
import pandas as pd
import psutil
import pymseed
import pytest

import shakemesh as sm
from record_files import station_xml
from servers import Server, free_port, until
from shakemesh.live.clients.seedlink_server import Packet, Player
from shakemesh.live.inputs.seedlink.connection import Connection
from shakemesh.waveforms.sensors import ChannelId
from shakemesh.writers.seed import write_inventory
from streams import INVENTORY, PLACES, ScriptedServer, quake, records_of, si_of

GAL = {name: quake(80, seed) for seed, name in enumerate(PLACES)}
SHORT = [data for *_, data in records_of("XX.A1", quake(50))[:4]]
LONG = records_of("XX.A1", quake(50), seconds=10, length=4096)[0][2]


def as_miniseed_3(data):
    record = pymseed.MS3Record.parse(data, unpack_data=True)
    record.formatversion, record.reclen = 3, 8192
    return b"".join(record.generate())


def received(server, sessions=1):
    taken = []

    def take(connection, data, number):
        taken.append((number, data))
        connection.numbers["XX.A1"] = number

    connection = Connection(server.address, {"XX.A1": {"HN?"}, "XX.B2": {"01HN?"}}, take)
    for _ in range(sessions):
        connection.stream_until_lost()
    return taken, connection


@pytest.mark.parametrize(
    ("version", "asked", "resumed"),
    [
        (3, "STATION A1 XX|SELECT HN?|DATA|STATION B2 XX", "DATA 1D"),
        (4, "STATION XX_A1|SELECT *_H_N_?|DATA|STATION XX_B2|SELECT 01_H_N_?|DATA", "DATA 29"),
    ],
)
def test_asking_resuming_and_a_refused_station(version, asked, resumed):
    payloads = list(enumerate([SHORT[0], LONG, as_miniseed_3(SHORT[1])], start=26))

    def first(server, _):
        data = b"".join(server.packet(n, "XX.A1", payload) for n, payload in payloads)
        data += server.packet(29, "XX.A1", SHORT[2])[:100]  # the link is lost in a packet
        return (data[start : start + 97] for start in range(0, len(data), 97))

    def second(server, _):
        return [server.packet(29, "XX.A1", SHORT[2])]

    server = ScriptedServer(version, first, second, refuse=["STATION B2 XX", "SELECT 01_H_N_?"])
    taken, connection = received(server, 2)
    assert taken == [*payloads, (29, SHORT[2])]
    assert server.sessions[0][-len(asked.split("|")) :] == asked.split("|")
    assert ("SLPROTO 4.0" in server.sessions[0]) == (version == 4)
    assert resumed in server.sessions[1]
    assert connection.refused == {"XX.B2"}


def test_version_3_passes_over_an_unreadable_record_and_wraps_its_numbers():
    def first(server, _):
        payloads = SHORT[0], bytes(range(256)) * 2, SHORT[1]
        return [server.packet(n, "XX.A1", data) for n, data in enumerate(payloads, 0xFFFFFD)]

    server = ScriptedServer(3, first, lambda *_: [])
    assert received(server, 2)[0] == [(0xFFFFFD, SHORT[0]), (0xFFFFFE, b""), (0xFFFFFF, SHORT[1])]
    assert "DATA 0" in server.sessions[1]


@pytest.mark.parametrize("version", [3, 4])
def test_a_long_run_of_packets_comes_whole_wherever_the_reads_cut_it(version):
    payloads = [*SHORT, LONG] * 100  # several times the client's buffer

    def stream(server, _):
        data = b"".join(server.packet(n, "XX.A1", each) for n, each in enumerate(payloads, 1))
        return [data[at : at + 30_011] for at in range(0, len(data), 30_011)]

    assert received(ScriptedServer(version, stream))[0] == list(enumerate(payloads, 1))


def resuming(streams, until_s, hold=None):
    """Each station's packets up to a time, from the number that the client asks for."""

    def stream(server, heard):
        asked = re.findall(r"STATION (?:XX_)?(\w\d).*?DATA ?(\w*)", "|".join(heard))
        base = 10 if "SLPROTO 4.0" in heard else 16
        firsts = {f"XX.{name}": int(number or "0", base) for name, number in asked}
        due = sorted(
            (end_s, n, name, data)
            for name, own in streams.items()
            for n, (end_s, _, data) in enumerate(own)
            if n >= firsts[name] and end_s <= until_s
        )
        yield from (server.packet(n, name, data) for _, n, name, data in due)
        if hold:
            hold.wait(100)

    return stream


def test_two_servers_a_corrupt_record_and_restarts_in_mid_shaking(tmp_path):
    write_inventory(INVENTORY, tmp_path / "stations.xml")
    streams = {name: records_of(name, gal + 9) for name, gal in GAL.items()}
    new = {"XX.E2": [(s, c, as_miniseed_3(data)) for s, c, data in streams.pop("XX.E2")]}
    end_s, code, data = streams["XX.A1"][10]
    streams["XX.A1"][10] = end_s, code, data[:100] + bytes([data[100] ^ 1]) + data[101:]
    holds = [threading.Event() for _ in range(3)]
    stages = list(zip((22, 24, 60), holds, strict=True))
    old_server = ScriptedServer(3, *(resuming(streams, *stage) for stage in stages))
    new_server = ScriptedServer(4, *(resuming(new, *stage) for stage in stages))
    addresses = f"{old_server.address},{new_server.address}"
    with Server(
        tmp_path, "--seedlink", addresses, "--inventory", tmp_path / "stations.xml"
    ) as server:

        def has_taken(count):
            facts = server.http.get("/v1/status").json()["inputs"]["seedlink"]
            return facts.get("records", 0) >= count

        name = until(lambda: server.http.get("/v1/events").json())[0]["id"]
        folder = server.store / "records" / name
        until(lambda: has_taken(22 * 10) and len(list(folder.glob("*.mseed"))) == 5)
        assert "damaged record" in server.http.get("/v1/stations").json()[0]["faults"]
        server.process.send_signal(signal.SIGTERM)
        server.process.communicate(timeout=60)
        holds[0].set()

        server.start()
        until(lambda: has_taken(2 * 10))
        assert "DATA 2C 2024,04,01,00,00,21" in old_server.sessions[1]
        assert "DATA 44 2024-04-01T00:00:21Z" in new_server.sessions[1]
        (worker,) = psutil.Process(server.process.pid).children()
        server.process.kill()
        server.process.communicate(timeout=60)  # the waveform process must not outlive it
        until(lambda: not worker.is_running() or worker.status() == psutil.STATUS_ZOMBIE)
        holds[1].set()

        server.start()

        def is_whole():
            rows = server.http.get(f"/v1/events/{name}/stations").json()
            found = [np.nan if row["lower_bound"] else row["si"] for row in rows]
            return np.allclose(np.array(found, float), list(map(si_of, GAL.values())), rtol=0.02)

        until(is_whole)
        last = streams["XX.B2"][-1][2]
        until(lambda: (folder / "XX.B2.mseed").read_bytes().endswith(last))
        holds[2].set()
        assert len(server.http.get("/v1/events").json()) == 1
    kept = (folder / "XX.B2.mseed").read_bytes()
    assert kept == b"".join(data for *_, data in streams["XX.B2"])[-len(kept) :]
    assert "XX.E2" in sm.read_observations(folder).station


@pytest.mark.parametrize("drill", ["", "--drill --rename exercise"])
def test_pleasant_hill_from_replay_to_the_live_map_and_back(tmp_path, cli, data, drill):
    records, address = data / "waveforms/pleasant-hill", f"127.0.0.1:{free_port()}"
    expected = pd.read_csv(data / "waveforms/pleasant-hill-expected.csv")
    area = "--bbox", "-122.2,37.8,-121.9,38.1", "--cell", "1km"
    with Server(tmp_path, "--seedlink", address, "--inventory", records, *area) as server:
        until(lambda: "cannot connect" in server.http.get("/v1/status").text)
        assert server.http.get("/readyz").status_code == 503
        cli(f"replay --seedlink {address} --speed inf -o played.xml {drill}", records)
        (event,) = until(lambda: server.http.get("/v1/events").json())
        assert (event["id"], event["drill"]) == (
            ("exercise", True) if drill else ("20191015T053346Z", False)
        )

        def agrees():
            rows = pd.DataFrame(server.http.get(f"/v1/events/{event['id']}/stations").json())
            return len(rows) == 11 and np.allclose(rows.si.astype(float), expected.si, rtol=0.02)

        until(agrees)
        until(lambda: len(list(server.store.glob(f"records/{event['id']}/*.mseed"))) == 11)
        server.process.terminate()
        server.process.wait()
    cli(f"map store/records/{event['id']} -o again.zarr")
    np.testing.assert_allclose(sm.read_map("again.zarr").station_si, expected.si, rtol=0.005)
    assert len(obspy.read_inventory("played.xml").get_contents()["stations"]) == 11


def test_replay_turns_other_formats_into_a_network(tmp_path, cli, data):
    peer, port, got = data / "waveforms/peer", free_port(), bytearray()
    (tmp_path / "list.csv").write_text("station,lon,lat\nRSN8883,-118,34\n")

    def listen():
        until(lambda: (tmp_path / "peer.xml").exists())
        with socket.create_connection(("127.0.0.1", port)) as link, link.makefile("rb") as stream:
            link.sendall(b"SLPROTO 4.0\rSTATION *\rDATA\rEND\r")
            assert stream.read(12) == b"OK\r\n" * 3
            while header := stream.read(17):
                length, _, name_length = struct.unpack("<4xIQB", header)
                got.extend(stream.read(name_length + length)[name_length:])

    (client := threading.Thread(target=listen)).start()
    said = cli(f"replay --seedlink {port} --speed inf --stations list.csv -o peer.xml", peer)
    client.join()
    assert "RSN8884 has no position" in said.stderr
    inventory = obspy.read_inventory(tmp_path / "peer.xml")
    traces = pymseed.MS3TraceList(buffer=bytes(got), unpack_data=True)  # the code needs version 3
    for trace, whole in zip(traces, next(sm.read_accelerograms(peer)).horizontals, strict=True):
        name = ".".join(pymseed.sourceid2nslc(trace.sourceid))
        gain = inventory.get_response(name, obspy.UTCDateTime()).instrument_sensitivity.value
        np.testing.assert_allclose(100 * trace[0].np_datasamples / gain, whole, atol=0.001)


def test_the_replay_server_speaks_version_3_at_its_speed():
    packets = [
        Packet(round(end_s * 1e9), ChannelId(name, "", code), data)
        for name in ("XX.A1", "XX.B2")
        for end_s, code, data in records_of(name, GAL[name][:, :300])
    ]
    with Player(packets, 0, speed=4) as player:
        (playing := threading.Thread(target=player.play)).start()
        with socket.create_connection(player.server_address) as link, link.makefile("rb") as stream:
            link.sendall(b"hello\r\nCAT\n\nSTATION B2 XX\r\nSELECT HNN.D\r\nDATA\r\nINFO ID\r\n")
            assert stream.readline().startswith(b"SeedLink v4.0 (") and stream.readline()
            assert stream.read(7 + 12 + 8) == b"ERROR\r\n" + b"OK\r\n" * 3 + b"SLINFO  "
            assert b"<seedlink " in obspy.read(io.BytesIO(stream.read(512)))[0].data.tobytes()
            start_s = time.time()
            link.sendall(b"END\r\n")
            sent = stream.read()
            assert time.time() - start_s >= 0.49
        playing.join()
    numbers = [int(sent[at + 2 : at + 8], 16) for at in range(0, len(sent), 520)]
    assert np.diff(numbers).tolist() == [4, 4]
    (trace,) = obspy.read(io.BytesIO(b"".join(sent[at + 8 : at + 520] for at in (0, 520, 1040))))
    assert (trace.id, trace.stats.starttime.datetime) == ("XX.B2..HNN", datetime(2024, 4, 1))


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("serve --seedlink 127.0.0.1:1", "need both"),
        ("serve --seedlink 127.0.0.1:x --inventory good.xml", "HOST:PORT"),
        ("serve --seedlink 127.0.0.1:1 --inventory good.xml --seedlink-ca good.xml", "needs TLS"),
        ("serve --seedlink tls://127.0.0.1:1 --inventory good.xml --seedlink-ca good.xml", "PEM"),
        ("serve --seedlink 127.0.0.1:1 --inventory text.xml", "not FDSN StationXML"),
        ("serve --seedlink 127.0.0.1:1 --inventory deep.xml", "XX.ONE: it has only a borehole"),
        ("serve --seedlink 127.0.0.1:1 --inventory good.xml --bbox 0,0,1,1", "1,000 km from"),
        ("serve --seedlink 127.0.0.1:1 --inventory good.xml --horizontal rotd50", "vector or"),
        ("serve --seedlink 127.0.0.1:1 --inventory good.xml --trigger intensity=2", "--trigger"),
        ("serve --seedlink 127.0.0.1:1 --inventory good.xml --max-stations 4", "has 5 stations"),
        ("replay good.xml --seedlink 0.0.0.0:18000", "loopback"),
        ("replay good.xml --seedlink 127.0.0.1:0", "no accelerograms"),
    ],
)
def test_settings_that_cannot_work_are_refused(tmp_path, cli, line, cause):
    write_inventory(INVENTORY, tmp_path / "good.xml")
    (tmp_path / "text.xml").write_text("station,lon,lat\n")
    (tmp_path / "deep.xml").write_bytes(
        station_xml([("", c, 0, 99, "M/S**2") for c in ("HNE", "HNN")])
    )
    assert cause in cli(line, *(["--store", "s"] * line.startswith("serve")), code=2).stderr
    assert not (tmp_path / "s").exists()
