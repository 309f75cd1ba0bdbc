"""Telling people: it follows the events, and puts each recipient's bulletins into the outbox.

The compute loop only notes which events have changed. The notifier's own thread then reads their
messages from the journal, and asks bulletins.py what each recipient is due. A bulletin is
journalled with what its recipient then knows, so a restart neither loses it nor makes it twice.
"""

import logging
import tempfile
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from dataclasses import asdict, replace
from functools import cache, partial
from pathlib import Path

from shakemesh.core.names import safe_file_name
from shakemesh.live.config import Refusal
from shakemesh.live.delivery import bulletins
from shakemesh.live.delivery.bulletins import Known, Row
from shakemesh.live.delivery.outbox import Outbox
from shakemesh.live.delivery.senders import AppriseSender, Recipient
from shakemesh.live.delivery.way import Outcome, Way
from shakemesh.live.events.state import EventState
from shakemesh.live.pipeline import Notice, Pipeline
from shakemesh.live.store import outbox as stored
from shakemesh.live.store.archive import Archive
from shakemesh.live.telemetry import log
from shakemesh.live.web.views import Views
from shakemesh.writers.dispatch import write

_LOOK_EVERY_S = 0.25  # at most; an earthquake's messages come in thousands
_RETRY_S = 2.0  # after a failure, or while the last bulletin is still in the outbox
_FIRST_PICTURE_WAIT_S = 2.0  # then the first bulletin goes without one
_PICTURE_WAIT_S = 8.0  # for later ones; less than makes an outbox count as behind
_PICTURE_LIFE_S = 10.0  # so that recipients share one; less than the gap between two bulletins


class Notifier:
    def __init__(
        self,
        senders: Sequence[AppriseSender],
        link: str,
        pipeline: Pipeline,
        archive: Archive,
        outbox: Outbox,
    ) -> None:
        self.link = link  # the dashboard's address
        self._pipeline = pipeline
        self._journal = pipeline.journal
        self._views = Views(pipeline, archive)
        self._pictures = Pictures(pipeline, archive)
        self._ways: dict[Recipient, Way] = {}
        for sender in senders:
            recipient = sender.recipient
            send = partial(self._send, sender)
            way = outbox.add(recipient.way, [stored.BULLETIN], drills=False, send=send)
            self._ways[recipient] = way
        self._lock = threading.Lock()  # of `_changed`, which the compute loop adds to
        self._changed: set[str] = set()  # events, since the last look
        self._due_s: dict[str, float] = {}  # by event: when to look again
        # Of open events, so that each message is read once: the joined events, and their messages.
        self._read: dict[str, tuple[list[str], list[Row]]] = {}
        self._woken = threading.Event()
        self._stopping = threading.Event()
        self._worker = threading.Thread(target=self._work, name="shakemesh-notify", daemon=True)
        pipeline.listeners.append(self._hear)

    def start(self) -> None:
        self.recall()
        self._worker.start()

    def stop(self) -> None:
        self._stopping.set()
        self._woken.set()
        if self._worker.is_alive():
            self._worker.join(_RETRY_S)

    def recall(self) -> None:
        """Take up the events that an earlier run had not finished telling."""
        for way in self._ways.values():
            self._due_s |= dict.fromkeys(stored.unfinished_events(self._journal, way.name), 0.0)

    def send_test(self, name: str | None) -> list[str]:
        """To one recipient or to all, through the outbox like any bulletin."""
        ways = [way for way in self._ways.values() if name in (None, way.name)]
        if not ways:
            raise Refusal("there is no such recipient", 404)
        self._journal.write([stored.add_bulletin(way.name, bulletins.trial()) for way in ways])
        for way in ways:
            way.wake()
        return [way.name for way in ways]

    def look(self, unix_s: float) -> None:
        """Put the bulletins that are due into the outbox."""
        with self._lock:
            events = self._changed
            self._changed = set()
        events |= {event for event, due_s in self._due_s.items() if due_s <= unix_s}
        for event in sorted(events):
            self._due_s.pop(event, None)
            try:
                due_s = self._look_at(event, unix_s)
            except Exception:  # nothing counts as told until it is journalled
                log("a bulletin could not be made", logging.ERROR, trace=True, event=event)
                self._pipeline.metrics.failures.labels("bulletin").inc()
                due_s = unix_s + _RETRY_S
            if due_s is not None:
                self._due_s[event] = due_s

    def _hear(self, notice: Notice) -> None:
        if notice.kind == "closed":
            events = [notice.body["id"], notice.body["merged_into"]]
        elif "number" in notice.body:  # only messages are numbered
            events = [notice.body["event"]]
        else:
            return
        with self._lock:
            self._changed.update(filter(None, events))
        self._woken.set()

    def _work(self) -> None:
        while not self._stopping.is_set():
            self._woken.clear()
            self.look(time.time())
            self._stopping.wait(_LOOK_EVERY_S)
            self._woken.wait(_LOOK_EVERY_S)

    def _look_at(self, event: str, unix_s: float) -> float | None:
        """Tell each recipient what is due. Returns when to look again, even if nothing changes."""
        state = self._pipeline.state_of(event)
        if state is None:
            return None
        events = stored.joined_events(self._journal, event)
        messages = self._messages_of(state, events)
        places = cache(partial(self._places_of, state))  # at most once, and only if needed
        is_news = not state.merged_into and (bool(messages) or self._has_shaken(state))
        times_s = []
        for recipient, way in self._ways.items():
            known = self._known(way, event, events)
            if is_news and (recipient.drills or not state.drill):
                times_s.append(self._tell(recipient, known, state, messages, places, unix_s))
            elif not state.open:
                done = stored.store_told(way.name, event, state.revision, asdict(known))
                self._journal.write([done])
        return min((at_s for at_s in times_s if at_s is not None), default=None)

    def _known(self, way: Way, event: str, joined: list[str]) -> Known:
        """Whoever has heard of an event must hear how it ends, under whatever name."""
        facts = stored.told_of(self._journal, way.name, joined)
        own = Known(**facts.get(event, {}))
        heard = [Known(**each) for each in facts.values() if each.get("count")]
        if own.count or not heard:
            return own
        return max(heard, key=lambda known: known.unix_s)

    def _tell(
        self,
        recipient: Recipient,
        known: Known,
        state: EventState,
        messages: list[Row],
        places: Callable[[], list[Row] | None],
        unix_s: float,
    ) -> float | None:
        """Journal a bulletin if one is due. Returns when to look again, if it must wait."""
        way = self._ways[recipient]
        messages = recipient.own(messages)
        due_s = bulletins.due_s(known, messages, not state.open, unix_s)
        if due_s is None or due_s > unix_s:
            return due_s
        way.read(time.monotonic())
        if any(entry.body["event"] == state.id for entry in way.waiting()):
            return unix_s + _RETRY_S  # so an outage ends in two bulletins, and not a pile
        # The first bulletin's messages are fresh, and it must not wait for every place's row.
        rows = None if state.open and not known.count else places()
        own_rows = None if rows is None else recipient.own(rows)
        bulletin = bulletins.compose(state.summary(), messages, own_rows, known)
        statements = []
        if bulletins.is_worth_sending(known, bulletin, recipient.level):
            statements.append(stored.add_bulletin(way.name, bulletin))
            known = replace(known, count=known.count + 1, unix_s=unix_s)
        known = replace(
            known,
            level=bulletin["level"],
            last_message=max(bulletin["last_message"], known.last_message),
            alerts=bulletins.count_alerts(messages),
            is_closed=not state.open,
            verdicts=bulletin["verdicts"],
        )
        final_revision = None if state.open else state.revision
        statements.append(stored.store_told(way.name, state.id, final_revision, asdict(known)))
        self._journal.write(statements)
        way.wake()
        return None

    def _messages_of(self, state: EventState, events: list[str]) -> list[Row]:
        read_events, messages = self._read.pop(state.id, ([], []))
        if read_events != events:  # a join brings earlier messages
            messages = []
        last = messages[-1]["number"] if messages else 0
        messages += stored.messages_of(self._journal, events, last)
        if state.open:
            self._read[state.id] = (events, messages)
        return messages

    def _places_of(self, state: EventState) -> list[Row] | None:
        try:
            return self._views.places(state)
        except Exception:  # the bulletin then says that it is no all-clear
            log("no verdicts for a bulletin", logging.ERROR, trace=True, event=state.id)
            return None

    def _has_shaken(self, state: EventState) -> bool:
        """Routine readings that are sent under an event's name are no earthquake."""
        return state.first_us is not None or self._journal.has_trigger(state.id)

    def _send(self, sender: AppriseSender, bulletin: Row) -> Outcome:
        picture = None
        is_alone = len(self._ways[sender.recipient].waiting()) == 1  # else drawing holds others up
        if sender.takes_pictures and is_alone and not bulletin.get("is_test"):
            picture = self._pictures.of(bulletin, sender.recipient.language)
        if picture is None:
            return sender.send(bulletin, self.link)
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, f"{safe_file_name(bulletin['event'])}.png")
            path.write_bytes(picture)
            outcome = sender.send(bulletin, self.link, path)
        if outcome.result == "refused":  # perhaps only the picture was
            return sender.send(bulletin, self.link)
        return outcome


class Pictures:
    """Maps for bulletins, drawn one at a time, and shared among the recipients."""

    def __init__(self, pipeline: Pipeline, archive: Archive) -> None:
        self._pipeline = pipeline
        self._archive = archive
        self._lock = threading.Lock()
        self._drawing_lock = threading.Lock()
        self._recent: dict[tuple[str, bool, str], tuple[float, Future[bytes | None]]] = {}

    def of(self, bulletin: Row, language: str) -> bytes | None:
        """The event's present map; None if it cannot be had in time."""
        key = (bulletin["event"], bulletin["is_closed"], language)
        now_s = time.monotonic()
        with self._lock:
            for old, (since_s, picture) in list(self._recent.items()):
                if picture.done() and now_s - since_s > _PICTURE_LIFE_S:
                    del self._recent[old]
            if key not in self._recent:
                drawn: Future[bytes | None] = Future()
                self._recent[key] = (now_s, drawn)
                draw = partial(self._draw, bulletin["event"], language, drawn)
                threading.Thread(target=draw, name="shakemesh-picture", daemon=True).start()
            _, picture = self._recent[key]
        is_urgent = bulletin["nth"] == 1 and not bulletin["is_closed"]
        try:
            return picture.result(_FIRST_PICTURE_WAIT_S if is_urgent else _PICTURE_WAIT_S)
        except TimeoutError:
            return None

    def _draw(self, event: str, language: str, picture: Future[bytes | None]) -> None:
        try:
            with self._drawing_lock, tempfile.TemporaryDirectory() as folder:
                state = self._pipeline.state_of(event)
                assert state
                path = Path(folder, "map.png")
                thresholds = self._pipeline.config.thresholds
                write(self._archive.dataset(state), path, language=language, thresholds=thresholds)
                picture.set_result(path.read_bytes())
        except Exception:  # the words matter more
            log("no picture for a bulletin", logging.WARNING, trace=True, event=event)
            picture.set_result(None)
