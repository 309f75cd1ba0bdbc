import random
import socket
import sqlite3
import threading
import time
from contextlib import closing

import pytest

from messages import journal_messages, message
from pipelines import EAST, WEST, Live, lattice
from receivers import Receiver
from servers import Server, free_port, until, zones_file
from shakemesh.core.errors import ShakemeshError
from shakemesh.live.alerts.messages import ALERT_TYPES, SILENCE_TYPES
from shakemesh.live.clients.client import ServiceClient
from shakemesh.live.config import Refusal
from shakemesh.live.delivery.outbox import Outbox
from shakemesh.live.delivery.senders import Webhook, http_outcome
from shakemesh.live.delivery.way import DELIVERED, Outcome
from shakemesh.live.health import Health
from shakemesh.live.store import schema
from shakemesh.live.store.statements import store_alerts
from shakemesh.live.store.upkeep import archive

FAILED = Outcome("failed", "it answered 500")
REFUSED = Outcome("refused", "it answered 400")


class Run:
    """One run of a service, whose one way the test sends by hand."""

    def __init__(self, store, name="hook", types=ALERT_TYPES + SILENCE_TYPES, drills=True):
        self.pipeline = Live(store).pipeline
        self.outbox = Outbox(self.pipeline)
        self.way = self.outbox.add(name, types, drills)
        self.outbox.open()

    def journal(self, *messages):
        journal_messages(self.pipeline, *messages)

    def send(self, now_s=0, answer=lambda _: DELIVERED, most=1000):
        self.way.read(now_s)
        sent = []
        while len(sent) < most and (entry := self.way.take(now_s)):
            sent.append(entry.body)
            self.way.settle(entry, answer(entry.body), now_s)
        self.way.record()
        return sent

    def names(self, *arguments, **keywords):
        return [body["name"] for body in self.send(*arguments, **keywords)]

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.pipeline.close()


def test_zones_go_before_facilities_and_the_worst_first_in_any_measure(tmp_path):
    with Run(tmp_path) as run:
        run.journal(
            {"name": "practice", "value": 900, "drill": True},
            {"name": "bridge", "value": 600, "kind": "facility"},
            {"name": "called off", "value": 50, "type": "withdrawal"},
            {"name": "unheard", "value": None, "type": "silent"},
            {"name": "by 1.1", "value": 66},
            {"name": "by 2", "value": 500, "measure": "pga", "threshold": 250},
            # One unit of JMA intensity is a factor of the square root of ten.
            {"name": "by 3.2", "value": 6, "measure": "intensity", "threshold": 5},
        )
        assert run.names(most=2) == ["by 3.2", "by 2"]
        run.journal({"name": "late", "value": 70})
        assert run.names() == ["late", "by 1.1", "unheard", "called off", "bridge", "practice"]


def test_an_urgent_message_takes_its_places_earlier_ones_with_it(tmp_path):
    with Run(tmp_path) as run:
        run.journal({"name": "a", "type": "silent"}, {"name": "b"}, {"name": "a", "value": 200})
        assert [body["number"] for body in run.send()] == [1, 3, 2]


@pytest.mark.parametrize("seed", range(3))
def test_through_failures_and_restarts_all_arrives_and_each_place_keeps_its_order(tmp_path, seed):
    rng = random.Random(seed)
    taken = []

    def answer(body):
        outcome = rng.choice([DELIVERED, FAILED, Outcome("unavailable", "down", 3)])
        if outcome == DELIVERED:
            taken.append(body)
        return outcome

    for _ in range(4):
        with Run(tmp_path) as run:
            for now_s in range(15):
                kind = rng.choice(ALERT_TYPES + SILENCE_TYPES)
                run.journal({"name": rng.choice("abcde"), "type": kind, "value": rng.random()})
                run.send(now_s, answer, most=2)
    with Run(tmp_path) as run:
        taken += run.send()
    assert sorted(body["number"] for body in taken) == list(range(1, 61))
    for name in "abcde":
        numbers = [body["number"] for body in taken if body["name"] == name]
        assert numbers == sorted(numbers)


def test_a_failing_message_holds_up_only_its_place_and_is_tried_ever_less_often(tmp_path):
    def answer(body):
        return FAILED if body["name"] == "a" else DELIVERED

    with Run(tmp_path) as run:
        run.journal({"name": "a", "value": 99}, {"name": "a", "type": "withdrawal"}, {"name": "b"})
        assert run.names(0, answer) == ["a", "b", "a"]
        tried_s = [now_s for now_s in range(1, 40) if run.send(now_s, answer)]
        assert tried_s == [1, 3, 7, 15, 25, 35]
        assert [body["type"] for body in run.send(45)] == ["alert", "withdrawal"]


def test_once_the_receiver_is_back_zones_do_not_wait_behind_facilities(tmp_path):
    with Run(tmp_path) as run:
        run.journal({"name": "zone"})
        run.send(0, lambda _: FAILED)
        run.journal(*({"name": name, "kind": "facility"} for name in "abc"))
        assert run.names(0.1) == ["a", "zone", "b", "c"]


def test_a_receiver_that_fails_everything_is_not_called_in_a_loop(tmp_path):
    with Run(tmp_path) as run:
        run.journal(*({"name": f"z{number}"} for number in range(1000)))
        tries = [len(run.send(ms / 1000, lambda _: FAILED)) for ms in range(0, 1000, 5)]
        assert 15 < sum(tries) <= 25
        assert len(run.send(2)) == 1000


def test_a_message_that_the_receiver_hangs_up_on_does_not_hold_the_way():
    with Receiver(lambda _: None) as receiver:
        assert Webhook(receiver.url).send(message(1)).result == "failed"
    assert Webhook(f"http://127.0.0.1:{free_port()}").send(message(1)).result == "unavailable"


@pytest.mark.parametrize(("scheme", "port"), [("http", 80), ("https", 443)])
def test_an_ipv6_address_with_no_port_gets_the_usual_one(monkeypatch, scheme, port):
    asked = []

    def refuse(address, *_):
        asked.append(address)
        raise ConnectionRefusedError

    monkeypatch.setattr(socket, "create_connection", refuse)
    Webhook(f"{scheme}://[::1]/alerts").send(message(1))
    with pytest.raises(ShakemeshError, match="cannot reach"):
        ServiceClient(f"{scheme}://[::1]").request("GET", "/v1/status")
    assert asked == [("::1", port)] * 2


def test_retry_after_holds_the_whole_way_for_as_long_as_it_asks(tmp_path):
    with Run(tmp_path) as run:
        run.journal({"name": "a"}, {"name": "b"})
        assert run.names(0, lambda _: Outcome("unavailable", "it answered 429", 120)) == ["a"]
        run.journal({"name": "c"})
        assert (run.names(119.9), run.way.next_try_s()) == ([], 120)
        assert run.names(120) == ["a", "b", "c"]


@pytest.mark.parametrize(
    ("status", "headers", "result", "wait_s"),
    [
        (204, {}, "delivered", 0),
        (301, {}, "refused", 0),
        (400, {}, "refused", 0),
        (408, {}, "failed", 0),
        (500, {}, "failed", 0),
        (429, {}, "unavailable", 0),
        (429, {"retry-after": " 7"}, "unavailable", 7),
        (403, {"retry-after": "1.5"}, "unavailable", 1.5),
        (503, {"retry-after": "Thu, 01 Jan 1970 00:02:00 GMT"}, "unavailable", 20),
        (503, {"retry-after": "Thu Jan  1 00:02:00 1970"}, "unavailable", 20),
        (503, {"retry-after": "Thu, 01 Jan 1970 00:00:01 GMT"}, "unavailable", 0),
        (
            503,
            {"retry-after": "Fri, 31 Dec 1999 23:59:59 GMT", "date": "31 Dec 1999 23:59:50 GMT"},
            "unavailable",
            9,
        ),
        (503, {"retry-after": "soon"}, "failed", 0),
    ],
)
def test_what_an_http_answer_means(status, headers, result, wait_s):
    outcome = http_outcome(status, headers.get, 100)
    assert (outcome.result, outcome.retry_after_s) == (result, wait_s)


def test_a_refused_message_stays_parked_until_it_is_sent_again_or_dropped(tmp_path):
    with Run(tmp_path) as run:
        run.journal(*({"name": name} for name in "abc"))
        assert run.names(0, lambda _: REFUSED) == ["a", "b", "c"]
        run.journal({"name": "a", "type": "withdrawal"}, {"name": "b", "type": "silence_ended"})
        assert run.names(1000) == ["a", "b"]
    with Run(tmp_path) as run:
        assert run.names() == []
        assert run.outbox.problems(0) == ["hook: it answered 400; messages parked: 3"]
        a, _, c = (row["entry"] for row in run.outbox.entries(9, 0)["parked"])
        with pytest.raises(Refusal, match="would undo"):  # a's withdrawal has gone
            run.outbox.send_again("hook", a, 0)
        assert run.outbox.drop("hook", c, 0) == 1
        assert run.outbox.send_again("hook", None, 0) == 1
    with Run(tmp_path) as run:
        assert run.names() == ["b"]
        assert run.outbox.drop("hook", None, 0) == 1
        assert run.outbox.problems(0) == []


@pytest.mark.parametrize(
    ("first", "last"),
    [
        ({"type": "alert"}, {"type": "withdrawal", "withdraws": 1}),
        ({"type": "silent"}, {"type": "silence_ended", "ends": 1}),
    ],
)
def test_a_parked_message_is_not_sent_after_its_end_in_a_joined_event(tmp_path, first, last):
    with Run(tmp_path) as run:
        run.journal(first | {"name": "a", "event": "joined"})
        run.send(0, lambda _: REFUSED)
        run.journal(last | {"name": "a"})
        run.send()
        assert run.outbox.send_again("hook", None, 0) == 0


@pytest.mark.parametrize("flags", [[], ["--webhook-silent"]])
def test_a_webhook_gets_silences_only_if_it_asks(tmp_path, flags):
    types = ["silent", "silence_ended", "alert", "withdrawal"]
    with Receiver() as hook, Server(tmp_path, "--webhook", hook.url, *flags) as server:
        bodies = [message(n, name="a", type=kind) for n, kind in enumerate(types, 1)]
        with closing(sqlite3.connect(server.store / "journal.sqlite")) as journal, journal:
            journal.executemany(*store_alerts(bodies))
        until(lambda: bodies[-1] in hook.taken())
    assert hook.taken() == (bodies if flags else bodies[2:])


def test_a_way_gets_only_what_it_asked_for_while_it_was_set_up(tmp_path):
    store = tmp_path / "store"
    with Run(store, "old") as run:
        run.journal({"name": "owed"})
    with Run(store, "new", ALERT_TYPES, drills=False) as run:
        run.journal({"name": "a"}, {"name": "b", "drill": True}, {"name": "c", "type": "silent"})
        assert run.names() == ["a"]
        assert run.outbox.problems(0) == ["old: it is no longer set up; messages waiting: 1"]
    archive(store, tmp_path / "archive")
    with Run(store, "old") as run:
        assert run.names() == ["owed"]


def test_on_a_full_disk_messages_still_go_and_only_once(tmp_path, monkeypatch):
    def full(_):
        raise Refusal("the disk is full", 507)

    with Run(tmp_path) as run:
        run.journal({"name": "a"})
        with monkeypatch.context() as patch:
            patch.setattr(run.pipeline.journal, "write", full)
            assert (run.names(), run.names(100)) == (["a"], [])
        run.send()
    with Run(tmp_path) as run:
        assert run.names() == []


@pytest.mark.parametrize("had_broker", [True, False])
def test_what_format_2_left_undelivered_is_delivered(tmp_path, had_broker):
    with closing(sqlite3.connect(tmp_path / "journal.sqlite")) as old, old:
        old.executescript(f"{schema._FORMAT_1} {schema._TO_FORMAT_2} PRAGMA user_version = 2;")
        for number, posted in ((1, 1), (2, 0)):
            body = f'{{"kind": "zone", "name": "z{number}", "event": "e"}}'
            row = (number, body, posted)
            old.execute("INSERT INTO alerts VALUES (?, 'e', 'zone', 'z', ?, 0, 'alert', ?)", row)
        if had_broker:
            old.execute("INSERT INTO facts VALUES ('mqtt_session', 'x')")
    with Run(tmp_path, "webhook") as run:
        assert run.names() == ["z2"]
    with Run(tmp_path, "mqtt") as run:
        assert run.names() == (["z1", "z2"] if had_broker else [])


def test_a_long_outbox_is_a_problem_in_the_status_the_metrics_and_the_log(tmp_path, caplog):
    caplog.set_level("INFO", "shakemesh")
    with Run(tmp_path) as run:
        health = Health(run.pipeline, run.outbox)
        health.is_running = True
        run.journal({"name": "a"})
        assert health.status()["ok"]
        later_s = time.monotonic() + 11
        assert "s behind; messages waiting: 1" in run.outbox.problems(later_s)[0]

        run.journal(*({"name": f"z{number}"} for number in range(1000)))
        assert "messages waiting: 1,001" in health.status()["problems"][0]
        assert health.status()["outbox"]["hook"]["late"]
        sample = run.pipeline.metrics.registry.get_sample_value
        assert sample("shakemesh_outbox_waiting", {"way": "hook"}) == 1001
        assert sample("shakemesh_problems") == 1
        for _ in range(2):
            run.outbox.log_changes(later_s)
        run.send(most=2000)
        run.outbox.log_changes(later_s)
        assert caplog.messages == ["outbox behind", "outbox no longer behind"]
        assert health.status()["ok"]


def test_a_webhook_is_tried_until_it_takes_each_alert_and_holds_up_no_map(tmp_path):
    zones = zones_file(tmp_path / "z.json", ("west", WEST, {}), ("east", EAST, {}))
    answering = threading.Event()
    with Receiver(lambda _: answering.wait() and 500) as receiver:
        arguments = "--zones", zones, "--threshold", 60, "--webhook", f"{receiver.url}?key=hush"
        with Server(tmp_path, *arguments) as server:
            server.post(lattice(90).assign(event="practice", drill=True))
            for count in (1, 30):  # while the receiver hangs
                server.post(lattice(90)[:count].assign(event="e"))
                server.event("e", stations=count)
            answering.set()
            until(lambda: "answered 500" in server.http.get("/v1/status").text)
            server.kill()
            receiver.answer = lambda body: 200 if body["name"] == "east" else 422
            server.start()

            (parked,) = until(lambda: server.http.get("/v1/outbox").json()["parked"])
            assert (parked["message"]["name"], parked["reason"]) == ("west", "it answered 422")
            assert server.metric('outbox_parked{way="webhook"}') == 1
            for query in ("drop?way=webhook&entry=99", "resend?way=other", "test"):
                assert server.http.post(f"/v1/outbox/{query}").status_code == 404
            until(receiver.taken)
            asked_s = []

            def busy_at_first(_):
                asked_s.append(time.monotonic())
                return 200 if asked_s[1:] else (429, {"retry-after": "2"})

            receiver.answer = busy_at_first
            assert server.http.post("/v1/outbox/resend?way=webhook").json() == {"queued": 1}
            done = {"ok": True, "waiting": 0}
            until(lambda: server.http.get("/v1/status").json()["webhook"] == done)
    assert asked_s[1] - asked_s[0] >= 2
    assert [(x["event"], x["name"]) for x in receiver.taken()] == [("e", "east"), ("e", "west")]
    assert "hush" not in server.log.read_text()
