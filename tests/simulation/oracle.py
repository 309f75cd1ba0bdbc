"""What must hold on any day, from what each station really felt. It shares no code with the rules.

The numbers in the messages are those of the properties in docs/alerts.md.
"""

from collections import Counter, defaultdict

import numpy as np

from simulation.days import P_WAVE_KM_S, S_WAVE_KM_S, name_of, path_km

QUIET_S = 60.0
NEIGHBOURS = 8
# The oracle samples a zone on a lattice of its own, and the service on its mesh.
SAMPLING_SLACK = 1.2


class Broken(AssertionError):
    """A property does not hold."""


def require(holds, number, what):
    if not holds:
        raise Broken(f"property {number}: {what}")


def interpolated(points_km, stations_km, si):
    """By 1/r² on the logarithms of the eight nearest."""
    away_km = np.linalg.norm(points_km[:, None] - stations_km, axis=2)
    nearest = np.argsort(away_km, axis=1)[:, :NEIGHBOURS]
    weights = np.maximum(np.take_along_axis(away_km, nearest, 1), 1e-3) ** -2.0
    return np.exp((weights * np.log(si)[nearest]).sum(axis=1) / weights.sum(axis=1))


class Oracle:
    def __init__(self, day):
        self.day = day
        self.points_km = {}  # of each place
        self.own = {}  # the stations in each
        for number, (west, south, east, north) in enumerate(day.boxes):
            shares = np.linspace(0.08, 0.92, 5)
            lattice = np.meshgrid(west + (east - west) * shares, south + (north - south) * shares)
            is_inside = ((day.km > (west, south)) & (day.km < (east, north))).all(axis=1)
            self.own[f"Z{number}"] = np.flatnonzero(is_inside)
            self.points_km[f"Z{number}"] = np.vstack(
                [np.reshape(lattice, (2, -1)).T, day.km[is_inside]]
            )
        for number, km in enumerate(day.facilities_km):
            self.own[f"F{number}"] = np.array([], int)
            self.points_km[f"F{number}"] = km[None]
        self.apart_km = np.linalg.norm(day.km[:, None] - day.km, axis=2)
        self.neighbours = np.argsort(self.apart_km, axis=1)[:, 1 : NEIGHBOURS + 1]
        self.delivered = []
        self.messages = []  # each with `at_s`
        self.taken_out = set()  # stations that an operator has touched
        self.last_news_s = -np.inf
        self.has_measure = np.array(day.measures) != "pga"
        self.has_sound_clock = np.ones(len(day.km), bool)
        for station, error_s in day.clock_errors_s.items():
            self.has_sound_clock[station] = abs(error_s) < 2

    def highest(self, place, si, among=slice(None)):
        return interpolated(self.points_km[place], self.day.km[among], si[among]).max()

    def peaks(self, shocks=None, phases=None):
        """The highest that each station has delivered; 0 for none."""
        peaks = np.zeros(len(self.day.km))
        for sent in self.delivered:
            if (shocks is None or sent.shock in shocks) and (not phases or sent.phase in phases):
                peaks[sent.station] = max(peaks[sent.station], sent.si)
        return peaks

    def trusted(self):
        trusted = self.has_measure & self.has_sound_clock
        trusted[list(self.taken_out)] = False
        return trusted

    def check_all_clears(self, verdicts, shocks):
        """`shocks` are those that the event is about."""
        cleared = [place for place, verdict in verdicts.items() if verdict == "below"]
        if not cleared:
            return
        day = self.day
        trusted = self.trusted()
        ever = self.peaks()
        for number in shocks:
            read = np.where(trusted, self.peaks([number], ("rising", "peak")), 0)
            is_plainly_missing = self._plainly_missing(number, read, ever) & trusted
            for place in cleared:
                for station in self.own[place]:
                    require(
                        read[station] < 1.001 * day.threshold,
                        1,
                        f"{place} is below, though {name_of(station)} read {read[station]:.1f}",
                    )
                    require(
                        not is_plainly_missing[station],
                        1,
                        f"{place} is below, though {name_of(station)} missed shock {number}",
                    )
        self._check_stand_ins(cleared, shocks, trusted, ever)

    def _plainly_missing(self, number, read, ever):
        """Those that have not given the shaking, though their neighbours have, far above them."""
        day = self.day
        shock = day.shocks[number]
        last_s = np.full(len(day.km), -np.inf)
        for sent in self.delivered:
            last_s[sent.station] = max(last_s[sent.station], sent.true_s)
        is_expected = np.isfinite(last_s) | (day.known_by == "list")
        if day.known_by == "nothing":  # one heard long before may not be in this event
            is_expected = last_s >= shock.time_s - 10
        # One P wave a moment before its neighbours' S waves looks like a reading on rock.
        arrivals_s = shock.time_s + path_km(day.km, shock.km) / S_WAVE_KM_S
        # Amid a dead cluster, the nearest that are alive.
        is_alive = np.zeros(len(day.km), bool)
        is_alive[[x.station for x in day.reports if (x.shock, x.phase) == (number, "peak")]] = True
        alive_km = np.where(is_alive & (self.apart_km > 0), self.apart_km, np.inf)
        around = np.argsort(alive_km, axis=1)[:, :NEIGHBOURS]
        is_witness = read[around] > np.maximum(6 * ever, 4)[:, None]
        is_witness &= arrivals_s[around] > last_s[:, None] + 4
        is_witness &= np.take_along_axis(alive_km, around, 1) < 20
        return is_expected & (is_witness.sum(axis=1) >= 6)

    def _check_stand_ins(self, cleared, shocks, trusted, ever):
        day = self.day
        if day.known_by != "list" or not trusted.all() or len(day.shocks) > 1:
            return
        read = self.peaks(shocks)
        has_spoken = self.peaks(shocks, ("peak",)) > 0
        missing = np.flatnonzero(ever == 0)
        if not len(missing) or (has_spoken | (ever == 0)).sum() < len(ever) or not has_spoken.any():
            return
        for station in missing:
            around = np.flatnonzero(has_spoken)
            nearest = around[np.argsort(self.apart_km[station, around])[:NEIGHBOURS]]
            read[station] = 2 * read[nearest].max()
        for place in cleared:
            require(
                self.highest(place, read) < SAMPLING_SLACK * day.threshold,
                2,
                f"{place} is below, though its missing stations may have exceeded it",
            )

    def check_messages_match(self, rows, events):
        """`events` are the ids of one event and of those that were joined to it."""
        alerts = defaultdict(set)
        silences = defaultdict(set)
        for body in self.messages:
            if body["event"] not in events:
                continue
            if body["type"] == "alert":
                alerts[body["name"]].add(body["number"])
            elif body["type"] == "withdrawal":
                alerts[body["name"]].discard(body["withdraws"])
            elif body["type"] == "silent":
                silences[body["name"]].add(body["number"])
            else:
                silences[body["name"]].discard(body["ends"])
        for row in rows:
            name = row["name"]
            verdict = row["verdict"]
            require(verdict != "silent" or silences[name], 3, f"{name} is silent, and untold")
            require(
                verdict not in ("below", "exceeded") or not silences[name],
                3,
                f"{name} is {verdict}, and the end of its silence is untold",
            )
            require(
                (verdict == "exceeded") == bool(alerts[name]),
                9,
                f"{name} is {verdict}, with the alerts {alerts[name]}",
            )
            require(row["alert"] == max(alerts[name], default=None), 9, f"{name}: its alert")

    def check_message(self, body):
        day = self.day
        own = self.own[body["name"]]
        if body["type"] == "withdrawal":
            fired = next(x for x in self.messages if x["number"] == body["withdraws"])
            has_cause = self.taken_out or any(
                sent.arrives_s > fired["at_s"] - 1 and sent.phase != "decay"
                for sent in self.delivered
            )
            has_cause = has_cause or fired["basis"] != "station"
            require(has_cause, 5, f"nothing new withdrew the alert of {body['name']}")
            if len(day.shocks) == 1:
                read = np.where(self.trusted(), self.peaks([0]), 0)
                require((read[own] < 1.001 * day.threshold).all(), 5, f"{body['name']} holds")
        if body["type"] == "alert" and body["basis"] == "station":
            station = int(body["stations"][0]["station"][1:])
            is_estimate = day.measures[station] != "si"
            require(body["estimated"] or not is_estimate, 11, f"{body['name']} hides an estimate")
            self._check_suspect(body, station)

    def _check_suspect(self, body, station):
        stuck = self.peaks([None], ("stuck",))[station]
        others = np.where(self.trusted(), self.peaks([0]), 0)
        others[station] = 0
        around = self.neighbours[station]
        is_alone = (others[self.own[body["name"]]] < 0.99 * self.day.threshold).all()
        if stuck and is_alone and others[around].all() and stuck > 25 * others.max():
            require(body.get("suspect"), 11, f"{body['name']} rests on a stuck sensor, unsaid")

    def check_overdue(self, stations, now_s):
        """Of stations that have just been called silent."""
        day = self.day
        first_s = min(sent.true_s for sent in day.reports if sent.phase != "heartbeat")
        ever = self.peaks(range(len(day.shocks)))
        if (day.event and not ever.any()) or first_s < 0:
            return  # routine readings or a knock have opened the event
        for station in stations:
            due_s = min(
                shock.time_s + path_km(day.km[station], shock.km) / P_WAVE_KM_S
                for shock in day.shocks
            )
            require(now_s >= due_s, 6, f"{name_of(station)} is silent before any wave is there")
            if now_s - self.last_news_s < 4 and np.count_nonzero(ever) <= 3:
                raise Broken(f"property 6: {name_of(station)} is silent, but few have got through")

    def check_every_shock_alerted(self):
        day = self.day
        alerts = [body for body in self.messages if body["type"] == "alert"]
        withdrawn = Counter(x["name"] for x in self.messages if x["type"] == "withdrawal")
        faults = sum(sent.phase in ("knock", "stuck") for sent in set(day.reports))
        faults += np.count_nonzero(~self.has_sound_clock)
        for place, own in self.own.items():
            times_s = [body["at_s"] for body in alerts if body["name"] == place]
            allowed = len(day.shocks) + withdrawn[place] + faults
            require(len(times_s) <= allowed, 4, f"{place} alerted {len(times_s)} times")
            for number in range(len(day.shocks)):
                heard_s = self._first_heard_over_threshold(own, number)
                if heard_s is not None and self._stands_apart(number, own):
                    since_s = day.shocks[number].time_s if number else -np.inf
                    require(
                        any(time_s >= since_s for time_s in times_s),
                        4,
                        f"{place} got no alert for shock {number}",
                    )

    def _first_heard_over_threshold(self, own, number):
        trusted = self.trusted()
        times_s = [
            sent.arrives_s
            for sent in self.delivered
            if sent.shock == number
            and sent.station in own
            and trusted[sent.station]
            and sent.si > 1.001 * self.day.threshold
        ]
        return min(times_s, default=None)

    def _stands_apart(self, number, own):
        """Whether a shock can be told from the one before, by its time and its readings."""
        if number == 0:
            return True
        shock = self.day.shocks[number]
        before = self.day.shocks[number - 1]
        is_knocked = any(sent.phase in ("knock", "stuck") for sent in self.day.reports)
        # A reading a little above the last is also what a held peak would send.
        rises = shock.felt[own] / np.max([x.felt[own] for x in self.day.shocks[:number]], axis=0)
        like_a_held_peak = ((shock.felt[own] >= before.felt[own]) & (rises < 1.3)).any()
        return shock.time_s - before.time_s > 28 and not (like_a_held_peak or is_knocked)

    def score(self, final_verdicts):
        """Against the map that all stations would have given. `final_verdicts` is by event."""
        day = self.day
        truth = np.max([shock.felt for shock in day.shocks], axis=0)
        counts = Counter()
        delays_s = []
        for place, points_km in self.points_km.items():
            share = self.highest(place, truth) / day.threshold
            verdicts = [each[place] for each in final_verdicts]
            is_cleared = bool(verdicts) and all(verdict == "below" for verdict in verdicts)
            alerts = [x for x in self.messages if x["type"] == "alert" and x["name"] == place]
            if share >= 1:
                counts["exceeded"] += 1
                counts["missed alerts"] += not alerts
                counts["false all-clears"] += is_cleared
                if alerts:
                    delays_s.append(self._delay_s(place, points_km, alerts[0]["at_s"]))
            else:
                counts["calm"] += 1
                counts["calm cleared"] += is_cleared
                counts["false alerts"] += bool(alerts)
                counts["false alerts, marked suspect"] += any(x.get("suspect") for x in alerts)
                counts["false alerts, within a fifth"] += bool(alerts) and share > 0.8
        return counts, delays_s

    def _delay_s(self, place, points_km, fired_s):
        """After the S wave of the first shock that took the place over its threshold."""
        shocks = self.day.shocks
        over = [x for x in shocks if self.highest(place, x.felt) >= self.day.threshold]
        shock = (over or shocks)[0]
        return fired_s - shock.time_s - path_km(points_km, shock.km).min() / S_WAVE_KM_S
