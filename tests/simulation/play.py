"""Plays a day to the real pipeline on a simulated clock, and asks the oracle after every step."""

import json
import math
import sqlite3
from contextlib import ExitStack
from unittest import mock

import numpy as np
import pandas as pd
import shapely

import shakemesh as sm
from pipelines import Live, SimulatedClock
from shakemesh.core.provenance import Digest
from shakemesh.impact.thresholds import Zone, Zones
from shakemesh.interpolation.state import MapState
from shakemesh.live.config import Refusal
from shakemesh.live.limits import Limits
from simulation.days import START, draw_day, name_of, to_lonlat
from simulation.oracle import QUIET_S, Broken, Oracle, require

STEP_S = 1.0
LULL_STEP_S = 8.0  # once nothing has come for that long
OUTAGE_S = 3.0  # of a failing step or a full disk
MESSAGES = ("alert", "withdrawal", "silent", "silence_ended")


def settings_for(day):
    lon, lat = to_lonlat(day.km)
    corners_km = np.reshape(day.boxes, (-1, 2))
    west, south = to_lonlat(corners_km.min(axis=0) - 0.5)
    east, north = to_lonlat(corners_km.max(axis=0) + 0.5)
    cell_m = round(np.ptp(corners_km, axis=0).max() * 25)
    zones = [
        Zone(f"Z{number}", shapely.box(*to_lonlat(box[:2]), *to_lonlat(box[2:])))
        for number, box in enumerate(day.boxes)
    ]
    names = np.array([f"F{number}" for number in range(len(day.facilities_km))], dtype=object)
    stations = pd.DataFrame({"station": map(name_of, range(len(lon))), "lon": lon, "lat": lat})
    return {
        "mesh": sm.Mesh.from_bbox((west, south, east, north), f"{cell_m}m"),
        "stations": stations if day.known_by == "list" else None,
        "zones": Zones(tuple(zones), Digest("zones", "")),
        "facilities": sm.Points(*to_lonlat(day.facilities_km), np.full(len(names), np.nan), names),
        "thresholds": [f"si={day.threshold}"],
        "hold": day.hold,
        "quiet_s": QUIET_S,
        "limits": Limits(maps_in_memory=2),
    }


class Play:
    def __init__(self, day, store):
        self.day = day
        self.store = store
        self.oracle = Oracle(day)
        self.settings = settings_for(day)
        self.clock = SimulatedClock(START)
        self.clock.now_s = math.floor(day.reports[0].arrives_s)
        self.unsent = list(day.reports)
        self.unmapped = []  # accepted, but the service is failing
        self.incidents = list(day.incidents)
        self.fault = ExitStack()
        self.fault_until_s = None
        self.verdicts = {}  # of every revision, as first seen
        self.silent_stations = set()
        self.told = []  # the messages' numbers
        self.start()

    def start(self):
        self.live = Live(self.store, clock=self.clock, **self.settings)
        self.live.pipeline.listeners.append(self.hear)

    def hear(self, notice):
        if notice.kind in MESSAGES:
            stored = self.live.pipeline.journal.alert(notice.body["number"])
            require(stored and stored["id"] == notice.body["id"], 10, "told before it was stored")
            self.told.append(notice.body["number"])
            if notice.body["name"] != "far away":
                self.oracle.messages.append(notice.body | {"at_s": self.clock.now_s})

    def run(self):
        try:
            while self.unsent or self.incidents or self.is_busy():
                require(self.clock.now_s < self.day.reports[-1].arrives_s + 300, 4, "no end")
                self.advance()
                self.suffer()
                self.deliver()
            self.oracle.check_every_shock_alerted()
            self.check_the_past()
            final = self.final_state(self.live)
            self.check_another_order(final)
            return self.oracle.score([verdicts for verdicts, _ in final])
        finally:
            self.fault.close()
            self.live.pipeline.close()

    def is_busy(self):
        return self.fault_until_s is not None or self.live.pipeline.open_states()

    def advance(self):
        now_s = self.clock.now_s
        due_s = [sent.arrives_s for sent in self.unsent[:1]]
        due_s += [incident[0] for incident in self.incidents[:1]]
        next_s = math.ceil(min(due_s, default=now_s + LULL_STEP_S))
        if self.fault_until_s is not None or now_s - self.oracle.last_news_s < LULL_STEP_S:
            next_s = now_s + STEP_S
        elif self.is_busy():
            next_s = min(next_s, now_s + LULL_STEP_S)
        self.clock.now_s = max(next_s, now_s + STEP_S)

    def suffer(self):
        if self.fault_until_s is not None and self.clock.now_s >= self.fault_until_s:
            self.fault.close()
            self.fault_until_s = None
            self.live.pipeline.step()
        while self.incidents and self.incidents[0][0] <= self.clock.now_s:
            if self.fault_until_s is not None:
                return
            _, what, station = self.incidents.pop(0)
            getattr(self, what.replace(" ", "_"))(station)
            if what in ("exclusion", "out of service"):  # each is a step of its own
                self.check_step()

    def kill(self, _):
        """With reports on disk that no step has taken."""
        self.submit(self.due())
        self.live.kill()
        self.start()

    def failing_step(self, _):
        failing = mock.patch.object(MapState, "view", side_effect=RuntimeError("injected"))
        self.fault.enter_context(failing)
        self.fault_until_s = self.clock.now_s + OUTAGE_S

    def full_disk(self, _):
        self.submit(self.due())
        full = sqlite3.OperationalError("database or disk is full")
        journal = self.live.pipeline.journal
        self.fault.enter_context(mock.patch.object(journal, "_run", side_effect=full))
        self.fault_until_s = self.clock.now_s + OUTAGE_S

    def exclusion(self, station):
        for event in self.live.events():
            if name_of(station) in self.live.reported(event):
                self.oracle.taken_out.add(station)
                self.live.commands.set_excluded(event, name_of(station), True)

    def out_of_service(self, station):
        if name_of(station) in self.live.pipeline.stations.contacts_us():
            self.oracle.taken_out.add(station)
            self.live.commands.set_out_of_service(name_of(station), True)

    def acknowledgement(self, _):
        for body in self.oracle.messages[:1]:
            if body["type"] == "alert":
                self.live.commands.acknowledge([body["number"]], "the duty officer")

    def reload(self, _):
        """A zone that no station is near comes first, so that every other changes its number."""
        zones = self.settings["zones"]
        extra = Zone("far away", shapely.box(10, 10, 11, 11))
        self.settings["zones"] = Zones((extra, *zones.zones), zones.digest)
        self.live.reload(zones=self.settings["zones"])

    def due(self):
        return [sent for sent in self.unsent if sent.arrives_s <= self.clock.now_s]

    def submit(self, reports):
        if not reports:
            return
        rows = [self.day.row(sent) for sent in reports]
        try:
            self.live.pipeline.gate.submit(json.dumps(rows).encode(), "simulation")
        except Refusal:
            require(self.fault_until_s is not None, 10, "reports were refused")
            return
        del self.unsent[: len(reports)]
        self.unmapped += reports
        self.oracle.last_news_s = self.clock.now_s

    def deliver(self):
        due = self.due()
        # Singly while they are few: that is when their order matters most.
        singles = 0 if self.day.is_batched or self.fault_until_s else min(len(due), 3)
        for part in [*([sent] for sent in due[:singles]), due[singles:]]:
            self.submit(part)
            self.live.pipeline.step()
            self.check_step()

    def check_step(self):
        oracle = self.oracle
        status = self.live.status() if self.unmapped and self.fault_until_s else None
        if status:
            is_in_event = any(sent.phase == "peak" for sent in self.unmapped)
            is_in_event = is_in_event and self.live.pipeline.open_states()
            is_in_event = is_in_event and not self.day.clock_errors_s and len(oracle.delivered) > 3
            is_in_event = is_in_event and all(sent.shock is not None for sent in self.unmapped)
            require(not (is_in_event and status["ok"]), 10, "a failed step is not a problem")
        if self.fault_until_s is not None:
            return
        if any(state.error for state in self.live.pipeline.open_states()):
            return  # it will be tried again, or else the day will have no end
        oracle.delivered += self.unmapped
        self.unmapped = []
        for body in oracle.messages:
            if not body.get("is_checked"):
                body["is_checked"] = True
                oracle.check_message(body)
        for state in self.live.pipeline.open_states():
            if (state.id, state.revision) not in self.verdicts:
                self.check_revision(state)

    def check_revision(self, state):
        rows = self.rows(self.live, state)
        verdicts = {row["name"]: row["verdict"] for row in rows}
        self.verdicts[state.id, state.revision] = verdicts
        family = {state.id}
        states = self.live.pipeline.states(100)
        for _ in states:
            family |= {other.id for other in states if other.merged_into in family}
        self.oracle.check_messages_match(rows, family)
        self.oracle.check_all_clears(verdicts, self.shocks_of(state))
        silent = {int(name[1:]) for name in self.live.overdue(state)}
        self.oracle.check_overdue(silent - self.silent_stations, self.clock.now_s)
        self.silent_stations |= silent

    def shocks_of(self, state):
        """Those whose every report lies within the event."""
        if state.first_us is None:
            return range(len(self.day.shocks))
        first_s, last_s = (time_us / 1e6 - START.timestamp() for time_us in state.core_us)
        return [
            number
            for number, shock in enumerate(self.day.shocks)
            if first_s - 30 < shock.time_s < last_s
        ]

    def rows(self, live, state, revision=None):
        rows = live.views.places(state, revision) if revision else live.verdicts(state)
        return [row for row in rows if row["name"] != "far away"]

    def check_the_past(self):
        journal = self.live.pipeline.journal
        told = self.told
        stored = [body["number"] for body in journal.alerts_after(0)]
        require(told == stored, 10, f"told {told}, but stored {stored}")
        # Each costs a rebuild, so the seed chooses two.
        revisions = list(self.verdicts.items())
        for index in np.random.default_rng(self.day.seed).permutation(len(revisions))[:2]:
            (event, revision), verdicts = revisions[index]
            rows = self.rows(self.live, self.live.state(event), revision)
            found = {row["name"]: row["verdict"] for row in rows}
            require(found == verdicts, 8, f"revision {revision} of {event} has changed")

    def final_state(self, live):
        """Each event's verdicts and map, in order of time."""
        states = sorted(map(live.state, live.events()), key=lambda state: state.first_us or 0)
        return [
            (
                {row["name"]: row["verdict"] for row in self.rows(live, state)},
                live.plane(state, "si"),
            )
            for state in states
        ]

    def check_another_order(self, final):
        """All at once, and shuffled."""
        day = self.day
        if not self.oracle.has_sound_clock.all() or self.oracle.taken_out:
            return
        if day.known_by == "nothing" and len(final) > 1:
            return  # who is expected in the first event then depends on who was heard before it
        clock = SimulatedClock(START)
        clock.now_s = self.clock.now_s
        other = Live(self.store / "other", clock=clock, **self.settings)
        try:
            rows = [day.row(sent) for sent in day.reports]
            np.random.default_rng(day.seed).shuffle(rows)
            other.send(rows)
            for _ in range(2):
                clock.now_s += 0.6 * QUIET_S
                other.pipeline.step()
            again = self.final_state(other)
        finally:
            other.pipeline.close()
        require(len(again) == len(final), 7, f"{len(final)} events, or else {len(again)}")
        for (verdicts, plane), (other_verdicts, other_plane) in zip(final, again, strict=True):
            require(np.allclose(plane, other_plane, 1e-4, equal_nan=True), 7, "the maps differ")
            # An alert that fired before a knock was known for one is kept up by it.
            may_differ = any(sent.phase == "knock" for sent in day.reports)
            require(may_differ or verdicts == other_verdicts, 7, f"{verdicts} or {other_verdicts}")


def play(seed, store):
    """The oracle's counts, and the delays of true alerts. Raises `Broken`, naming the seed."""
    try:
        return Play(draw_day(seed), store).run()
    except Broken as error:
        raise Broken(f"seed {seed}: {error}") from None
