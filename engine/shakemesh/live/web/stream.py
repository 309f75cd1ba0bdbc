"""The stream of server-sent events.

The pipeline's notices come on its own threads. Each is made into text once, and handed to the event
loop, which puts it into every client's inbox. None in an inbox ends that client's stream. A client
that cannot keep up is dropped, and catches up from the journal when it connects again.
"""

import asyncio
from collections.abc import AsyncIterator
from contextlib import suppress

from shakemesh.live.alerts.messages import MESSAGE_TYPES, SILENCE_ENDED, SILENT, Told
from shakemesh.live.pipeline import Notice, Pipeline, provisional_notice
from shakemesh.live.telemetry import to_json

MOST_CLIENTS = 200
_BACKLOG = 20_000  # messages that may wait for one client before it is dropped
_MOST_AT_ONCE = 500  # messages, of about 700 bytes each
_RECONNECT_AFTER_MS = 1000  # as a browser's EventSource is told to
_HEARTBEAT_S = 2.0  # of silence, after which a comment is sent to show that the stream is alive


class Broadcast:
    def __init__(self, pipeline: Pipeline) -> None:
        self._pipeline = pipeline
        # Each client's inbox, and whether it takes revisions.
        self._clients: dict[asyncio.Queue[str | None], bool] = {}
        self._loop: asyncio.AbstractEventLoop | None = None
        pipeline.listeners.append(self._hear)

    def __len__(self) -> int:
        return len(self._clients)

    def end(self) -> None:
        self._post(None)

    async def messages(self, last_alert: int | None, revisions: bool = True) -> AsyncIterator[str]:
        """Starts with each open event's revision, and with the alerts after `last_alert`."""
        self._loop = asyncio.get_running_loop()
        inbox: asyncio.Queue[str | None] = asyncio.Queue()
        self._clients[inbox] = revisions
        try:
            opening = await asyncio.to_thread(self._opening, last_alert)
            yield f"retry: {_RECONNECT_AFTER_MS}\n\n" + "".join(opening)
            # An alert may be both in the opening and in the inbox, and is sent once.
            repeated = {text for text in opening if text.startswith("id:")}
            while inbox in self._clients:
                try:
                    waiting = [await asyncio.wait_for(inbox.get(), _HEARTBEAT_S)]
                except TimeoutError:
                    waiting = [": alive\n\n"]
                # One write for all that wait: an earthquake brings thousands at once.
                waiting += [inbox.get_nowait() for _ in range(min(inbox.qsize(), _MOST_AT_ONCE))]
                text = "".join(x for x in waiting if x is not None and x not in repeated)
                if text:
                    yield text
                if None in waiting:
                    return
        finally:
            self._clients.pop(inbox, None)

    def _opening(self, last_alert: int | None) -> list[str]:
        """What a client is sent first, up to and with `ready`."""
        pipeline = self._pipeline
        newest = pipeline.journal.last_alert()
        states = sorted(pipeline.open_states(), key=lambda state: state.updated_us)
        if last_alert is None:
            alerts = []
            for state in states:
                history = pipeline.journal.alerts_of(state.id, with_kin=True)
                alerts += [x for x in history if x.get("type") not in (SILENT, SILENCE_ENDED)]
                for silences in Told().after(history).silences.values():  # only those that stand
                    alerts += silences
        else:
            alerts = pipeline.journal.alerts_after(last_alert)
        notices = [Notice("revision", state.summary() | {"event": state.id}) for state in states]
        for body in sorted(alerts, key=lambda body: body["number"]):
            notices.append(Notice(body.get("type", "alert"), body))
        for state in states:
            if places := pipeline.provisional(state.id):
                notices.append(provisional_notice(state, places))
        unconfirmed = pipeline.unconfirmed.shown(pipeline.stations.muted)
        notices += [Notice("unconfirmed", body) for body in unconfirmed]
        # A client that has had no alert must still be able to ask for those that it missed.
        newest = max([newest, *(body["number"] for body in alerts)])
        return [*map(_framed, notices), f"id: {newest}\nevent: ready\ndata: {{}}\n\n"]

    def _hear(self, notice: Notice) -> None:
        if self._clients:
            self._post(_framed(notice))

    def _post(self, message: str | None) -> None:
        if self._loop:
            with suppress(RuntimeError):  # the loop has closed
                self._loop.call_soon_threadsafe(self._deliver, message)

    def _deliver(self, message: str | None) -> None:
        is_revision = bool(message and message.startswith("event: revision"))
        for inbox, takes_revisions in list(self._clients.items()):
            if is_revision and not takes_revisions:
                continue
            if inbox.qsize() < _BACKLOG:
                inbox.put_nowait(message)
            else:
                self._clients.pop(inbox, None)


def _framed(notice: Notice) -> str:
    id_line = f"id: {notice.body['number']}\n" if notice.kind in MESSAGE_TYPES else ""
    return f"{id_line}event: {notice.kind}\ndata: {to_json(notice.body)}\n\n"
