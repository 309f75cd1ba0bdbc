"""Links that break, rings that move on, and a waveform process that hangs."""

import json
import re
import socket
import ssl
import threading
import time
from functools import cache

import numpy as np
import psutil
import pytest
from playwright.sync_api import expect

from pipelines import now, watching
from ring_server import KINDS, RingServer
from servers import Server, certificate_for_loopback, until
from shakemesh.live.clients.seedlink_server import Packet, Player
from shakemesh.live.inputs.seedlink import connection as connection_module
from shakemesh.live.inputs.seedlink.connection import Connection
from shakemesh.live.inputs.seedlink.feed import Feed, spans_for
from shakemesh.live.inputs.seedlink.link import SeedLinkInput
from shakemesh.live.inputs.seedlink.messages import (
    REFUSED_ALL,
    Batch,
    EventSpan,
    Resumption,
    WorkerStatus,
)
from shakemesh.live.inputs.seedlink.resumption import Progress, load_resumption, save_resumption
from shakemesh.readers.records.miniseed import Decoder
from shakemesh.waveforms.sensors import ChannelId, to_ns
from shakemesh.writers.seed import write_inventory
from streams import CODES, INVENTORY, PLACES, START, quake, records_of, si_of

START_S = to_ns(START) // 10**9
CALM = quake(0)[:, :1200]
THREE = ("XX.A1", "XX.B2", "XX.C1")


@cache
def calm_records(station, **how):
    return records_of(station, CALM, **how)


def span(first_s, last_s, stations=THREE, **how):
    """The stations' records, in the order of time."""
    found = sorted(each for name in stations for each in calm_records(name, **how))
    return [data for end_s, _, data in found if first_s < end_s <= last_s]


class Listener:
    """A connection and its progress, as the waveform process joins them."""

    def __init__(self, server, selectors=None, address=None, ca_file=None):
        self.server = server
        self.taken = []
        self.decoder = Decoder("A test")
        selectors = selectors or {name: {"HN?"} for name in THREE}
        self.connection = Connection(address or server.address, selectors, self.take, ca_file)
        self.progress = Progress([self.connection], Resumption())

    def take(self, connection, data, number):
        self.progress.note(connection, self.decoder.decode(data)[0], number)
        self.taken.append(data)

    def session(self, *live):
        """Connects, takes the backlog and each lot of live records, and loses the link."""
        self.taken = []
        self.server.hangs_up = False
        sessions = len(self.server.streaming)
        thread = threading.Thread(target=self.connection.stream_until_lost)
        thread.start()
        until(lambda: len(self.server.streaming) > sessions and not self.connection.problem)
        for records in live:
            self.server.add(records)
        self.server.hangs_up = True
        thread.join()
        return self.taken

    def lost(self):
        losses = self.progress.take_losses()
        return {x.station: (x.from_s - START_S, x.until_s - START_S) for x in losses}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("first_number", [1000, (1 << 24) - 24, (1 << 24) - 30])
def test_what_the_ring_holds_is_fetched_across_the_wrap_too(kind, first_number):
    with RingServer(kind, first_number) as server:
        listener = Listener(server)
        assert listener.session(span(0, 4)) == span(0, 4)
        server.add(span(4, 8))
        taken = listener.session(span(8, 12))
    assert [data for data in taken if data not in span(3, 4)] == span(4, 12)
    assert taken == span(4, 12) or first_number != 1000
    assert listener.lost() == {}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("gone_s", [0, 3])
def test_a_packet_that_has_left_the_ring_costs_only_what_left_with_it(kind, gone_s):
    with RingServer(kind) as server:
        listener = Listener(server)
        listener.session(span(0, 4))
        server.add(span(4, 4 + gone_s))
        server.overwrite()
        server.add(span(4 + gone_s, 10))
        assert listener.session() == span(4 + gone_s, 10)
    assert listener.lost() == (dict.fromkeys(THREE, (4, 7)) if gone_s else {})


@pytest.mark.parametrize("kind", KINDS)
def test_a_server_that_numbers_afresh_skips_nothing(kind):
    with RingServer(kind) as server:
        listener = Listener(server)
        listener.session(span(0, 4))
        server.overwrite()
        server.next_number = 1000
        server.add(span(4, 12))
        assert listener.session() == span(4, 12)


def test_the_loss_of_one_channels_record_is_not_hidden_by_the_others():
    with RingServer("ringserver 4") as server:
        listener = Listener(server)
        listener.session(span(0, 4))
        server.add(span(4, 5)[:1])
        server.overwrite()
        server.add(span(4, 8)[1:])
        listener.session()
    assert listener.lost() == {"XX.A1": (4, 5)}


def test_a_gap_on_a_good_link_is_a_loss_only_if_most_stations_have_it():
    with RingServer("ringserver 4") as server:
        listener = Listener(server)
        listener.session(span(0, 2), span(2, 4, THREE[1:]), span(4, 6))
        assert listener.lost() == {}
        listener.session(span(6, 8), span(11, 12))
        assert listener.lost() == dict.fromkeys(THREE, (8, 11))


def test_a_record_from_the_future_does_not_deafen_its_station():
    to_now_s = (now() - START).total_seconds()
    with RingServer("seiscomp") as server:
        listener = Listener(server)
        listener.session(span(0, 2, ahead_s=to_now_s), span(2, 3, ahead_s=to_now_s + 86_400))
        right = span(3, 6, ahead_s=to_now_s)
        assert listener.session(right)[-len(right) :] == right


@pytest.mark.parametrize("kind", ["ringserver 4", "seiscomp"])
def test_a_server_that_refuses_a_time_is_asked_by_number(kind, monkeypatch):
    monkeypatch.setattr(connection_module, "_IN_TURN_S", -1)
    with RingServer(kind, takes_times=False) as server:
        listener = Listener(server)
        listener.session(span(0, 4))
        server.add(span(4, 8))
        assert listener.session() == span(4, 8)
        assert listener.connection.refused == set()


@pytest.mark.parametrize("kind", KINDS)
def test_thousands_of_stations_take_a_few_round_trips(kind):
    selectors = {f"AA.{n}": {"HN?"} for n in range(2500)} | {name: {"HN?"} for name in THREE}
    unknown = {f"AA.{n}" for n in range(0, 2500, 5) if kind != "ringserver 3"}
    with RingServer(kind, unknown=unknown, delay_s=0.05) as server:
        listener = Listener(server, selectors)
        if kind == "ringserver 4":  # it starts at the first refusal, and the client starts again
            server.streaming = _OnlyWhole()
        assert listener.session(span(0, 2)) == span(0, 2)
    assert server.round_trips < 40
    assert len(server.streaming[-1]) == len(selectors) - len(unknown)
    assert listener.connection.refused == unknown or kind == "seiscomp"


class _OnlyWhole(list):
    def append(self, stations):
        if "XX_A1" in stations:
            super().append(stations)


def test_a_server_that_refuses_every_station_is_a_problem():
    with RingServer("seiscomp", unknown=THREE) as server:
        connection = Listener(server).connection
        connection.stream_until_lost()
    assert connection.problem == "the server refused every station"


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("location", ["", "2", "10"])
def test_a_location_of_any_length(kind, location):
    records = span(0, 2, ["XX.A1"], location=location)
    with RingServer(kind) as server:
        listener = Listener(server, {"XX.A1": {f"{location}HN?"}})
        assert listener.session(records) == records
    assert listener.connection.refused == set()


def test_the_replay_server_takes_a_batch():
    packets = [Packet(n, ChannelId("XX.A1", "", "HNE"), b"%d" % n) for n in range(2)]
    with Player(packets, 0, speed=np.inf) as player:
        (playing := threading.Thread(target=player.play)).start()
        with socket.create_connection(player.server_address) as link, link.makefile("rb") as stream:
            link.sendall(b"BATCH\rSTATION A1 XX\rSELECT HN?\rDATA\rEND\r")
            assert re.fullmatch(rb"OK\r\nSL\w{6}0SL\w{6}1", stream.read())
        playing.join()


def test_your_own_authority_is_trusted_only_when_it_is_given(tmp_path):
    certificate, key = certificate_for_loopback(tmp_path)
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(certificate, key)
    with RingServer("ringserver 4", tls=tls) as server:
        address = f"tls://{server.address}"
        stranger = Listener(server, address=address).connection
        stranger.stream_until_lost()
        assert "not trusted" in stranger.problem and "--seedlink-ca" in stranger.problem
        listener = Listener(server, address=address, ca_file=certificate)
        assert listener.session(span(0, 2)) == span(0, 2)


def test_a_reader_that_cannot_keep_up_knows_it():
    behind_s = []

    def take(connection, data, number):
        time.sleep(0.02)
        behind_s.append(connection.behind_s)

    with RingServer("ringserver 4") as server:
        connection = Connection(server.address, {name: {"HN?"} for name in THREE}, take)
        threading.Thread(target=connection.stream_until_lost).start()
        until(lambda: server.streaming)
        server.add(span(0, 10))
        until(lambda: len(behind_s) == 60 and not connection.behind_s)
    assert max(behind_s) > 0.5


def test_the_file_of_an_earlier_release_is_read_and_a_damaged_one_is_a_loss(tmp_path):
    earlier = {"format_version": 1, "numbers": {"a:1": {"XX.A1": 7}}, "shaking": []}
    (tmp_path / "seedlink.json").write_text(json.dumps(earlier))
    assert load_resumption(tmp_path) == Resumption({"a:1": {"XX.A1": 7}})
    whole = Resumption({"a:1": {"XX.A1": 7}}, ["XX.A1"], {"a:1": {"XX.A1": 9}}, {"XX.A1": 10.5})
    save_resumption(tmp_path, whole)
    assert load_resumption(tmp_path) == whole

    (tmp_path / "seedlink.json").write_text("{")
    pipeline = watching(tmp_path).pipeline
    SeedLinkInput(Feed(("a:1",), INVENTORY), pipeline, tmp_path)
    assert "may have been missed" in pipeline.metrics.inputs["seedlink"].warning


def test_a_stopped_process_is_late_then_replaced_and_never_holds_up_a_stop(tmp_path, page):
    """Meanwhile the ring moves on: the earthquake is still in it, but not all that came before."""
    write_inventory(INVENTORY, tmp_path / "stations.xml")
    gal = {name: quake(80, seed) for seed, name in enumerate(PLACES)}
    records = sorted(each for name in PLACES for each in records_of(name, gal[name]))
    certificate, key = certificate_for_loopback(tmp_path)
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(certificate, key)
    ring = RingServer("ringserver 4", tls=tls)
    arguments = ["--seedlink", f"tls://{ring.address}", "--seedlink-ca", certificate]
    with ring, Server(tmp_path, *arguments, "--inventory", tmp_path / "stations.xml") as server:

        def problems():
            return " ".join(server.http.get("/v1/status").json()["problems"])

        until(lambda: ring.streaming)
        ring.add(data for end_s, _, data in records if end_s <= 3)
        ends_s = {f"{name}..{code}": START_S + 3 for name in PLACES for code in CODES}
        until(lambda: load_resumption(server.store).ends_s == ends_s and not problems())
        page.goto(server.url)
        expect.set_options(timeout=30_000)
        (first,) = psutil.Process(server.process.pid).children()
        first.suspend()
        ring.overwrite()
        ring.next_number += 50
        ring.add(data for end_s, _, data in records if end_s > 8)
        until(lambda: "the waveform process is late" in problems())
        assert server.metric("waveform_lag_seconds") > 5
        assert server.metric("problems") >= 1
        expect(page.locator("#inputs")).to_contain_text(re.compile("seedlink.*late"))
        expect(page.locator("#link")).to_have_text("Degraded")
        expect(page.locator("#health")).to_contain_text("the waveform process is late")

        (event,) = until(lambda: server.http.get("/v1/events").json(), 120)

        def is_whole():
            rows = server.http.get(f"/v1/events/{event['id']}/stations").json()
            found = np.array([row["si"] for row in rows], float)
            return np.allclose(found, list(map(si_of, gal.values())), rtol=0.02)

        until(is_whole)
        until(lambda: "never came" in problems() and "late" not in problems())
        assert "between 2024-04-01T00:00:03+00:00 and 2024-04-01T00:00:08+00:00" in problems()
        assert server.metric("waveform_losses_total") == len(ends_s)
        assert server.metric('failures_total{stage="waveforms"}') == 1
        assert not first.is_running()

        (second,) = psutil.Process(server.process.pid).children()
        second.suspend()
        server.process.terminate()
        assert server.process.wait(60) == 0
        assert not second.is_running()
    log = server.log.read_text()
    for words in ("is late", "did not answer", "caught up", "never came", "did not end in time"):
        assert words in log


def test_two_processes_share_the_stations_and_one_takes_over_from_both(tmp_path):
    write_inventory(INVENTORY, tmp_path / "stations.xml")
    both = {name: quake(8, n, 5) + quake(60, n, 30) for n, name in enumerate(PLACES)}
    records = sorted(each for name in PLACES for each in records_of(name, both[name]))
    ring = RingServer("ringserver 4")
    arguments = ["--seedlink", ring.address, "--inventory", tmp_path / "stations.xml"]
    with ring:
        with Server(tmp_path, *arguments, "--seedlink-processes", "2") as server:
            until(lambda: len(ring.streaming) == 2)
            assert len(psutil.Process(server.process.pid).children()) == 2
            ring.add(data for end_s, _, data in records if end_s <= 20)
            ends_s = {f"{name}..{code}": START_S + 20 for name in PLACES for code in CODES}
            until(lambda: load_resumption(server.store).ends_s == ends_s)
            status = server.http.get("/v1/status").json()
            assert status["inputs"]["seedlink"]["records"] == 20 * len(INVENTORY)
            assert status["inputs"]["seedlink"]["servers"] == {ring.address: "connected"}
            (event,) = until(lambda: server.http.get("/v1/events").json())
            folder = server.store / "records" / event["id"]
            until(lambda: len(list(folder.glob("*.mseed"))) == len(PLACES))
            server.process.terminate()
            assert server.process.wait(60) == 0
        assert (folder / "stations.xml").read_text().count("<Station ") == len(PLACES)
        ring.add(data for end_s, _, data in records if end_s > 20)
        with Server(tmp_path, *arguments) as server:

            def is_whole():
                rows = server.http.get(f"/v1/events/{event['id']}/stations").json()
                found = np.array([row["si"] for row in rows], float)
                return np.allclose(found, list(map(si_of, both.values())), rtol=0.02)

            until(is_whole)
            assert server.metric("waveform_losses_total") == 0


def test_a_process_that_is_well_hides_no_other_and_tells_it_of_a_surge(tmp_path):
    pipeline = watching(tmp_path).pipeline
    link = SeedLinkInput(Feed(("a", "b"), INVENTORY, processes=2), pipeline, tmp_path)
    health = pipeline.metrics.inputs["seedlink"]
    first, second = link.parts

    def hear(part, a, b, strongest=None):
        problems = {"a": a, "b": b}
        status = WorkerStatus(Resumption(), {}, [], problems, "", 0, [], time.monotonic(), {})
        link.admit(part, Batch([], 0, status._replace(strongest=strongest or {})))
        return health.problem, health.warning

    assert hear(first, "", "")[0] == "not connected yet"
    assert hear(second, "", REFUSED_ALL) == ("", "")
    assert hear(second, "", "cannot connect") == ("", "b: cannot connect")
    hear(second, "lost", "cannot connect")
    assert hear(first, "", "", {"e": (50.0, 7)})[0] == "a: lost; b: cannot connect"
    span = EventSpan("e", 0, 1, 0, 139.0, 35.0, False)
    assert spans_for(first, link.parts, [span]) == [span]
    assert spans_for(second, link.parts, [span]) == [EventSpan(*span[:7], 50.0, 7)]
