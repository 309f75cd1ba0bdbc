import io
import json
import socket
import string

import pytest
import requests
from aiosmtpd.smtp import AuthResult
from PIL import Image

from messages import journal_messages, message
from pipelines import EAST, WEST, lattice, watching
from receivers import MailServer, Receiver, text_of
from servers import Server, free_port, until, zones_file
from shakemesh.live.delivery import bulletin_words, bulletins
from shakemesh.live.delivery.bulletins import Known, Level
from shakemesh.live.delivery.notifier import Notifier
from shakemesh.live.delivery.outbox import Outbox
from shakemesh.live.delivery.senders import AppriseSender, Recipient
from shakemesh.live.delivery.way import DELIVERED
from shakemesh.live.events.state import EventState
from shakemesh.live.store.statements import store_event

CLOSED = {"id": "e", "open": False, "error": "", "drill": False, "earthquake": None}
CLOSED |= {"updated": "2024-04-01T19:24:31+00:00", "stations": 30}


class Desk:
    """A pipeline and its notifier on the test's clock. Bulletins are read from the outbox."""

    def __init__(self, store, *recipients, **config):
        self.live = watching(store, **config)
        self.outbox = Outbox(self.live.pipeline)
        people = recipients or [{"name": "duty"}]
        senders = [AppriseSender(Recipient("json://127.0.0.1:1", **each)) for each in people]
        self.notifier = Notifier(senders, "", self.live.pipeline, self.live.archive, self.outbox)
        self.outbox.open()
        self.notifier.recall()
        self.read = []  # (when, recipient, title, body)

    def wait(self, seconds, is_delivering=True):
        for _ in range(seconds):
            self.notifier.look(self.live.clock.now_s)
            for row in self.outbox.entries(99, 0)["waiting"] if is_delivering else ():
                words = bulletin_words.worded(row["message"], "en", "", 10_000)
                self.read.append((self.live.clock.now_s, row["way"], *words))
                self.outbox.drop(row["way"], row["entry"], 0)
            self.live.wait(1)

    def titles(self, name="duty"):
        return [title for _, way, title, _ in self.read if way == name]


def west_only(si, event="e"):
    table = lattice(5).assign(event=event)
    table.loc[table.station < "C", "si"] = si
    return table


def test_three_thousand_alerts_make_one_bulletin_at_once_and_a_few_summaries(tmp_path):
    desk = Desk(tmp_path, quiet_s=400)
    desk.live.send(lattice().assign(event="e"))
    for second in range(100):
        numbers = range(30 * second, 30 * second + 30)
        alerts = ({"kind": "facility", "name": f"f{n}", "value": 61 + n / 10} for n in numbers)
        journal_messages(desk.live.pipeline, *alerts)
        desk.wait(1)
    desk.wait(400)
    assert [at_s for at_s, *_ in desk.read] == [0, 30, 61, 181, 401]
    assert desk.titles()[0] == "Earthquake: 30 facilities over threshold"
    assert desk.titles()[-1] == "Earthquake, final: 3,000 facilities over threshold"
    lines = desk.read[-1][3].splitlines()
    assert lines[3] == "• f2999: SI 361 cm/s (threshold 60)"
    assert "• and 2,990 more" in lines


def test_graver_news_goes_at_once_and_states_its_doubts(tmp_path):
    desk = Desk(tmp_path)
    desk.live.send(lattice().assign(event="e"))
    silent = {"type": "silent", "name": "east", "silent": ["E1", "E2"]}
    journal_messages(desk.live.pipeline, silent)
    desk.wait(2)
    journal_messages(desk.live.pipeline, {"name": "west", "suspect": True})
    desk.wait(2)
    assert [(at_s, title) for at_s, _, title, _ in desk.read] == [
        (0, "Earthquake: no all-clear for 1 zone"),
        (2, "Earthquake, update 1: 1 zone over threshold; no all-clear for 1 zone"),
    ]
    assert "• east: no report from E1, E2" in desk.read[1][3]
    assert "rests on a suspect station" in desk.read[1][3]


def test_a_silence_gives_its_reason_and_its_end_is_told(tmp_path):
    desk = Desk(tmp_path, {"name": "duty", "level": Level.SILENT})
    desk.live.send(lattice().assign(event="e"))
    journal_messages(desk.live.pipeline, {"type": "silent", "name": "east", "reason": "{why}"})
    desk.wait(2)
    journal_messages(desk.live.pipeline, {"type": "silence_ended", "name": "east", "ends": 1})
    desk.wait(70)
    assert desk.titles() == [
        "Earthquake: no all-clear for 1 zone",
        "Earthquake, update 1: no alert stands so far",
        "Earthquake, final: nothing exceeded",
    ]
    assert "• east: silent, {why}" in desk.read[0][3]


def test_each_of_a_places_alerts_and_silences_stands_until_its_own_end():
    def body(*messages, places=()):
        numbered = [message(n, name="a", **fields) for n, fields in enumerate(messages, 1)]
        bulletin = bulletins.compose(CLOSED, numbered, list(places), Known())
        return bulletin_words.worded(bulletin, "en", "", 9999)[1]

    again = {"follows": 1, "suspect": True, "estimated": True}
    assert "exceeded again, an estimate, rests on a suspect station" in body({}, again)
    on_the_map = body({}, again, places=[place("a", "exceeded", 99)])
    assert "SI 99 cm/s (threshold 60), exceeded again, rests on a suspect station" in on_the_map
    withdrawals = [{"type": "withdrawal", "withdraws": number} for number in (2, 1)]
    assert "Over threshold" in body({}, again, withdrawals[0])
    assert "Over threshold" not in body({}, again, *withdrawals)
    silent = {"type": "silent"}
    assert "No all-clear" in body(silent, silent, {"type": "silence_ended", "ends": 2})


def join(desk, event, into):
    state = EventState(event, revision=1, open=False, merged_into=into)
    desk.live.pipeline.journal.write([store_event(state)])


def test_a_bulletin_has_the_messages_of_events_joined_at_any_depth(tmp_path):
    desk = Desk(tmp_path)
    desk.live.send(lattice().assign(event="e"))
    journal_messages(desk.live.pipeline, {"name": "first", "event": "a"}, {"name": "second"})
    desk.wait(2)
    for event, into in ("ab", "bc", "ce"):
        join(desk, event, into)
    journal_messages(desk.live.pipeline, {"name": "third"})
    desk.wait(70)
    assert desk.titles() == [
        "Earthquake: 1 zone over threshold",
        "Earthquake, update 1: 3 zones over threshold",
        "Earthquake, final: 3 zones over threshold",
    ]


def test_whoever_heard_of_an_alert_hears_of_its_withdrawal_after_a_join(tmp_path):
    desk = Desk(tmp_path, {"name": "duty", "level": Level.EXCEEDED})
    desk.live.send(lattice().assign(event="a"))
    journal_messages(desk.live.pipeline, {"name": "west", "event": "a"})
    desk.wait(70)
    desk.live.send(lattice().assign(event="e"))
    join(desk, "a", "e")
    journal_messages(desk.live.pipeline, {"name": "west", "type": "withdrawal", "withdraws": 1})
    desk.wait(70)
    assert desk.titles()[-1] == "Earthquake, final: alerts withdrawn; nothing exceeded"


def test_each_recipient_has_its_own_places_and_level(tmp_path):
    desk = Desk(
        tmp_path,
        {"name": "all"},
        {"name": "east", "places": ("ea*",)},
        {"name": "east pager", "places": ("east",), "level": Level.EXCEEDED},
        {"name": "west pager", "places": ("west",), "level": Level.EXCEEDED},
        {"name": "trainer", "drills": True, "level": Level.SILENT},
    )
    desk.live.send(west_only(70))
    desk.wait(1)
    desk.live.send(west_only(140))
    desk.live.send(west_only(70, "practice").assign(drill=True))
    desk.live.send(lattice(0.1).assign(event="routine"))
    desk.wait(70)
    exceeded = ["Earthquake: 1 zone over threshold", "Earthquake, final: 1 zone over threshold"]
    assert desk.titles("all") == desk.titles("west pager") == exceeded
    assert desk.titles("east") == ["Earthquake: nothing exceeded"]
    assert desk.titles("east pager") == []
    assert sorted(desk.titles("trainer")) == sorted(exceeded + [f"DRILL: {x}" for x in exceeded])
    first, last = (body for _, way, _, body in desk.read if way == "all")
    assert "west: SI 70 cm/s" in first
    assert "west: SI 140 cm/s" in last


def test_a_bulletin_outlasts_a_restart_goes_once_and_a_new_recipient_hears_no_past(tmp_path):
    desk = Desk(tmp_path)
    desk.live.send(lattice().assign(event="e"))
    desk.live.wait(61)  # it closes, and the service dies before the notifier has looked
    desk.live.pipeline.close()
    heard = []
    for _ in range(2):
        desk = Desk(tmp_path, {"name": "duty"}, {"name": "new"})
        desk.wait(2)
        desk.live.send(lattice(6)[:1].assign(event="e"))  # late, and it changes no verdict
        desk.wait(100)
        desk.live.pipeline.close()
        heard += [row[1:3] for row in desk.read]
    assert heard == [("duty", "Earthquake: nothing exceeded")]


def test_an_outage_ends_in_two_bulletins_and_a_withdrawal_is_told(tmp_path):
    desk = Desk(tmp_path)
    desk.live.send(west_only(70))
    desk.wait(10, is_delivering=False)
    desk.live.send(west_only(5).assign(correction=True))
    desk.wait(200, is_delivering=False)
    desk.wait(5)
    assert desk.titles() == [
        "Earthquake: 1 zone over threshold",
        "Earthquake, final: alerts withdrawn; nothing exceeded",
    ]


def test_silent_stations_get_no_notice_that_nothing_was_exceeded(tmp_path):
    desk = Desk(tmp_path, stations=lattice())
    desk.live.send(lattice(20)[10:].assign(event="e"))
    desk.wait(70)
    assert "no all-clear for" in desk.titles()[-1]
    assert "• west: no report from A0, A1, A2 and" in desk.read[-1][3]
    assert not any("nothing" in title for title in desk.titles())


def place(name, verdict, value=10.0, kind="zone"):
    row = {"kind": kind, "name": name, "verdict": verdict, "max": value}
    return row | {"measure": "si", "threshold": 60}


@pytest.mark.parametrize(
    ("event", "places"),
    [
        *(
            (CLOSED, [place("a", "below"), place("b", verdict)])
            for verdict in ("silent", "provisional", "waiting", "no data", "a later one")
        ),
        (CLOSED, None),
        (CLOSED, []),
        (CLOSED | {"error": "failed"}, [place("a", "below")]),
        (CLOSED | {"open": True}, [place("a", "below")]),
    ],
)
def test_only_a_closed_event_with_every_place_cleared_says_nothing_exceeded(event, places):
    bulletin = bulletins.compose(event, [], places, Known())
    assert "nothing exceeded" not in str(bulletin_words.worded(bulletin, "en", "", 9999))
    assert "超過なし" not in str(bulletin_words.worded(bulletin, "ja", "", 9999))


def crowded():
    zones = [place(f"<!channel> <b>{n}</b>\n*", "exceeded", 100 + n) for n in range(300)]
    facilities = [place(f"施設 {n}", "silent", kind="facility") for n in range(3000)]
    return bulletins.compose(CLOSED, [], zones + facilities, Known())


@pytest.mark.parametrize("language", ["en", "ja"])
@pytest.mark.parametrize("most", [160, 1000, 10_000])
def test_a_bulletin_fits_its_service_and_keeps_its_counts_and_link(language, most):
    title, body = bulletin_words.worded(crowded(), language, "https://quake.example/", most)
    assert len(f"{title}\r\n{body}") <= most
    assert "300" in title and "3,000" in title
    assert body.endswith("https://quake.example/?event=e")
    assert ("299</b> *" in body) == (most > 160)


def test_japanese_has_the_fields_of_its_english():
    def fields(text):
        return {name for _, name, _, _ in string.Formatter().parse(text)} - {None, "nth", "update"}

    for english, japanese in bulletin_words._JAPANESE.items():
        assert fields(english) == fields(japanese)


@pytest.fixture
def posted(monkeypatch):
    """These services' hosts are built into Apprise, so the transport is replaced."""
    bodies = []

    def send(_, request, **__):
        bodies.append(json.loads(request.body))
        response = requests.Response()
        response.status_code = 200
        response.raw = io.BytesIO(b"ok")
        return response

    def forbidden(*_, **__):
        pytest.fail("a connection was attempted")

    monkeypatch.setattr(requests.adapters.HTTPAdapter, "send", send)
    monkeypatch.setattr(socket, "getaddrinfo", forbidden)
    return bodies


def test_slack_teams_and_pagerduty_get_their_own_forms(posted):
    urls = (
        "slack://T000000000/B000000000/XXXXXXXXXXXXXXXXXXXXXXXX",
        "workflows://teams.example:443/0123456789abcdef/signature",
        "pagerduty://routingkey@apikey",
    )
    for url in urls:
        sender = AppriseSender(Recipient(url))
        assert sender.send(crowded(), "https://quake.example") == DELIVERED
        assert not sender.takes_pictures  # so it waits for none
    assert AppriseSender(Recipient("slack://xoxb-1234-1234-4ddbc191/#quakes")).takes_pictures
    slack, teams, pagerduty = posted
    assert "300 zones over threshold" in json.dumps(slack)
    assert "<!channel>" not in json.dumps(slack)  # which would wake everyone in it
    assert teams["attachments"][0]["content"]["type"] == "AdaptiveCard"
    assert (pagerduty["routing_key"], pagerduty["event_action"]) == ("routingkey", "trigger")
    assert (pagerduty["payload"]["severity"], pagerduty["dedup_key"]) == ("critical", "e 2")
    assert 500 < len(pagerduty["payload"]["summary"]) <= 1024  # PagerDuty's limit
    assert "github" not in json.dumps(posted)


def test_the_cause_of_a_failure_decides_whether_and_when_it_is_tried_again():
    def tried(url):
        outcome = AppriseSender(Recipient(url)).send(bulletins.trial(), "")
        return outcome.result, outcome.retry_after_s

    with Receiver() as receiver:
        for answer, expected in (
            (404, ("refused", 0)),
            (500, ("failed", 0)),
            ((429, {"retry-after": "30"}), ("unavailable", 30)),
            (None, ("unavailable", 0)),
        ):
            receiver.answer = lambda _, answer=answer: answer
            assert tried(f"json://{receiver.address}/hush") == expected
    with MailServer() as server:
        for server.refusal, result in (("550 no", "refused"), ("451 later", "unavailable")):
            assert tried(server.url()) == (result, 0)
    assert tried(server.url()) == ("unavailable", 0)


def test_while_one_address_fails_the_others_get_no_second_copy():
    with MailServer() as server:
        server.refusals["slow@example.org"] = "451 later"
        sender = AppriseSender(Recipient(f"{server.url()},slow@example.org"))
        bulletin = crowded()
        assert [sender.send(bulletin, "").result for _ in range(2)] == ["unavailable"] * 2
        server.refusals.clear()
        assert sender.send(bulletin, "") == DELIVERED
        assert [mail["to"] for mail in server.mails] == ["duty@example.org", "slow@example.org"]
        assert sender.send(bulletin | {"nth": 2}, "") == DELIVERED
    assert len(server.mails) == 4


def test_mail_from_a_real_service_with_no_secret_left_behind(tmp_path):
    def authenticator(_, __, ___, ____, login):
        return AuthResult(success=login.password == b"open-sesame", handled=False)

    zones = zones_file(tmp_path / "z.json", ("west", WEST, {}), ("東地区", EAST, {}))
    login = "gas:open-sesame@"
    with MailServer(authenticator=authenticator, auth_require_tls=False) as mail:
        (tmp_path / "serve.toml").write_text(
            f"""public_url = "https://quake.example"
            [[notify]]
            url = "{mail.url("duty", login)}"
            [[notify]]
            name = "east"
            url_variable = "EAST_URL"
            places = ["東地区"]
            language = "ja"
            [[notify]]
            name = "dead"
            url = "json://127.0.0.1:{free_port()}/open-sesame"
            """,
            "utf-8",
        )
        arguments = "--zones", zones, "--threshold", 60, "--quiet", 3, "-c", tmp_path / "serve.toml"
        with Server(tmp_path, *arguments, EAST_URL=mail.url("east", login)) as server:
            mail.refusal = "451 try later"
            server.post(west_only(90))
            until(lambda: "answered 451" in server.http.get("/v1/status").text)
            server.kill()
            mail.refusal = None
            server.start()
            until(lambda: len(mail.mails) == 3)
            assert server.http.post("/v1/outbox/test?way=east").json() == {"queued_for": ["east"]}
            until(lambda: len(mail.mails) == 4)
            shown = [
                server.http.get(path).text for path in ("/v1/status", "/v1/outbox", "/metrics")
            ]
    first, final = mail.to("duty")
    assert first["subject"] == "Earthquake: 1 zone over threshold"
    assert "west: SI 90 cm/s (threshold 60)" in text_of(first)
    assert "https://quake.example/?event=e" in text_of(first)
    pictures = [part for each in mail.mails for part in each.iter_attachments()]
    assert Image.open(io.BytesIO(pictures[-1].get_content())).width > 500
    assert final["subject"].startswith("Earthquake, final")
    notice, test = mail.to("east")
    assert (notice["subject"], test["subject"]) == (
        "地震：しきい値超過なし",
        "shakemesh テスト通知",
    )
    assert "最大は 東地区：SI値" in text_of(notice)
    assert "dead: it was not reached" in shown[0]
    kept = [path.read_bytes() for path in (server.log, *server.store.glob("journal*"))]
    assert not any(b"open-sesame" in data for data in (*kept, *map(str.encode, shown)))


def test_a_test_message_needs_no_store_and_says_what_failed(cli):
    with MailServer() as mail:
        both = f"{mail.url()},night@example.org"
        assert "sent" in cli("serve --notify-test --notify", both).output
        mail.refusal = "550 no such user"
        assert "answered 550" in cli("serve --notify-test --notify", mail.url(), code=1).output
    assert [each["subject"] for each in mail.mails] == ["Test message from shakemesh"] * 2


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ('url = "nonsense://hush@127.0.0.1"', "cannot use its URL"),
        ('url = "hush"', "cannot use its URL"),
        ('url = ["json://127.0.0.1/hush"]', "notify.0.url: input should be a valid string"),
        ('url = "json://127.0.0.1/hush"\nlevel = "high"', "'silent' or 'exceeded'"),
        ('url = "json://127.0.0.1/hush"\nplace = ["west"]', "notify.0.place is not a setting"),
        ('url = "json://127.0.0.1/hush"\nplaces = ["wset"]', "no zone or facility is called"),
        ('url_variable = "json://127.0.0.1/hush"', "is not set"),
        ('name = "duty"', "either url or url_variable"),
    ],
)
def test_bad_settings_name_their_cause_and_no_secret(cli, tmp_path, table, cause):
    (tmp_path / "s.toml").write_text(f"[[notify]]\n{table}")
    output = cli("serve -c s.toml --store store --bbox 139.6,35.6,139.8,35.7", code=2).output
    assert cause in output
    assert "hush" not in output
    assert not (tmp_path / "store").exists()
