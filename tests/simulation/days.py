"""A bad day, drawn from a seed: a network, its shocks, and all that goes wrong.

Nothing here comes from shakemesh but the positions of a real network. Places are in km east and
north of the middle, times in seconds from the first shock, and shaking is SI in cm/s.
"""

import math
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from functools import cache
from importlib import resources

import numpy as np
import pandas as pd

START = datetime(2026, 4, 1, 12, tzinfo=UTC)
MIDDLE_LON = 139.5
MIDDLE_LAT = 35.5
KM_PER_DEGREE = 111.0
P_WAVE_KM_S = 6.0
S_WAVE_KM_S = 3.5
DEPTH_KM = 8.0
TRIGGER_SI = 0.5
HEARTBEAT_SI = 0.02
HOUR_S = 3600.0
CITY_STATIONS = 120
CITY_EVERY = 20  # seeds; a city's day costs as much as several others


@dataclass(frozen=True)
class Shock:
    time_s: float
    km: np.ndarray
    si_at_source: float
    felt: np.ndarray  # by each station


@dataclass(frozen=True)
class Sent:
    """One report, with the truth about it that the service cannot see."""

    station: int
    true_s: float
    si: float
    phase: str  # "P", "rising", "peak", "decay", "heartbeat", "knock" or "stuck"
    shock: int | None
    arrives_s: float = 0.0


@dataclass
class Day:
    seed: int
    km: np.ndarray  # of the stations
    known_by: str  # "list", "contact" or "nothing"
    measures: list[str]  # what each station sends
    threshold: float
    boxes: list[tuple[float, float, float, float]]  # the zones: west, south, east, north
    facilities_km: np.ndarray
    hold: str
    event: str  # "" if the reports name none
    shocks: list[Shock] = field(default_factory=list)
    sensors: list[str] = field(default_factory=list)
    clock_errors_s: dict[int, float] = field(default_factory=dict)
    reports: list[Sent] = field(default_factory=list)  # in the order of arrival
    is_batched: bool = True
    incidents: list[tuple[float, str, int]] = field(default_factory=list)  # when, what, station

    def row(self, sent):
        lon, lat = to_lonlat(self.km[sent.station])
        stated_s = sent.true_s + self.clock_errors_s.get(sent.station, 0.0)
        measure = self.measures[sent.station]
        row = {
            "station": name_of(sent.station),
            "lon": float(lon),
            "lat": float(lat),
            "time": (START + timedelta(seconds=stated_s)).isoformat(),
            measure: as_measure(sent.si, measure),
        }
        if self.event:
            row["event"] = self.event
        return row


def name_of(station):
    return f"S{station:02d}"


def to_lonlat(km):
    east_km, north_km = np.moveaxis(np.asarray(km, float), -1, 0)
    km_per_degree_east = KM_PER_DEGREE * math.cos(math.radians(MIDDLE_LAT))
    return MIDDLE_LON + east_km / km_per_degree_east, MIDDLE_LAT + north_km / KM_PER_DEGREE


def as_measure(si, measure):
    """By Tong and Yamazaki (1996), and a usual ratio of PGA."""
    if measure == "intensity":
        return 2.39 + 1.92 * math.log10(si)
    return si * {"si": 1.0, "pgv": 1 / 1.18, "pga": 10.0}[measure]


def draw_day(seed):
    rng = np.random.default_rng(seed)
    is_city = seed % CITY_EVERY == CITY_EVERY - 1
    size_km = rng.choice([15.0, 30.0] if is_city else [15.0, 30.0, 60.0])
    layout = _draw_city(rng) if is_city else _draw_layout(rng)
    km = layout * size_km
    low_km = km.min(axis=0) - 0.5
    high_km = km.max(axis=0) + 0.5
    east_km = np.linspace(low_km[0], high_km[0], 4)
    north_km = np.linspace(low_km[1], high_km[1], 4)
    day = Day(
        seed=seed,
        km=km,
        known_by=rng.choice(["list", "list", "contact", "nothing"]),
        measures=_draw_measures(rng, len(km)),
        threshold=float(rng.choice([20, 40, 60])),
        boxes=[
            (east_km[i], north_km[j], east_km[i + 1], north_km[j + 1])
            for i in range(3)
            for j in range(3)
        ],
        facilities_km=rng.uniform(low_km, high_km, (3, 2)),
        hold=rng.choice(["peak", "peak", "latest"]),
        event=rng.choice(["", "", "named"]),
    )
    day.shocks = _draw_shocks(rng, day, size_km)
    kinds = rng.choice(["once", "rising", "decaying"], rng.integers(1, 3))
    day.sensors = rng.choice(kinds, len(km)).tolist()
    reports = _with_faults(rng, day, _what_sensors_send(rng, day))
    day.reports = _through_links(rng, day, reports)
    day.is_batched = rng.random() < 0.8
    day.incidents = _draw_incidents(rng, day)
    return day


def _draw_layout(rng):
    """About 30 stations, within a square of side 1."""
    kind = rng.choice(["lattice", "clusters", "coast", "real"])
    if kind == "lattice":
        east, north = np.meshgrid(np.linspace(-0.5, 0.5, 6), np.linspace(-0.4, 0.4, 5))
        return np.column_stack([east.ravel(), north.ravel()]) + rng.normal(0, 0.005, (30, 2))
    if kind == "clusters":
        towns = rng.uniform(-0.4, 0.4, (4, 2))
        return towns[rng.integers(4, size=30)] + rng.normal(0, 0.07, (30, 2))
    if kind == "coast":
        along = rng.uniform(-0.5, 0.5, 30)
        return np.column_stack([along, 0.2 * np.sin(5 * along) + rng.uniform(0, 0.2, 30)])
    chosen = rng.choice(_los_angeles(), 30, replace=False)
    return (chosen - chosen.mean(axis=0)) / np.ptp(chosen, axis=0).max()


def _draw_city(rng):
    """So many stations that one amid a dead cluster has no neighbour left."""
    if rng.random() < 0.5:
        return rng.uniform(-0.5, 0.5, (CITY_STATIONS, 2))
    return rng.triangular(-0.5, 0, 0.5, (CITY_STATIONS, 2))


@cache
def _los_angeles():
    table = pd.read_csv(resources.files("shakemesh") / "data/ridgecrest-stations.csv")
    return table[["lon", "lat"]].drop_duplicates().to_numpy()


def _draw_measures(rng, count):
    choices = [["si"], ["si"], ["pgv"], ["si", "pgv", "intensity"], ["si"] * 7 + ["pga"]]
    return rng.choice(choices[rng.integers(len(choices))], count).tolist()


def _draw_shocks(rng, day, size_km):
    """Each is given by its time, its place, and its SI at the source in thresholds."""
    source_km = rng.uniform(-0.4, 0.4, 2) * size_km
    main = rng.uniform(0.6, 3.5)
    kind = rng.choice(["one", "sequence", "swarm", "two", "outside"], p=[0.3, 0.3, 0.1, 0.15, 0.15])
    if kind == "one":
        drawn = [(0.0, source_km, main)]
    elif kind == "sequence":
        times_s = np.cumsum([0, *rng.uniform(30, 100, 2)])
        sizes = [rng.uniform(0.03, 0.5), main, rng.uniform(0.3, 3.5)]
        places_km = source_km + rng.normal(0, 1, (3, 2))
        drawn = list(zip(times_s, places_km, sizes, strict=True))[: rng.integers(2, 4)]
    elif kind == "swarm":
        drawn = [(0.0, source_km, main), (900.0, source_km, rng.uniform(0.6, 3.5))]
    elif kind == "two":
        west_km = np.array([-0.55 * size_km, 0])
        drawn = [(0.0, west_km, main), (rng.uniform(0, 1), -west_km, rng.uniform(0.6, 3.5))]
    else:
        bearing = rng.uniform(0, 2 * np.pi)
        drawn = [(0.0, 1.2 * size_km * np.array([np.sin(bearing), np.cos(bearing)]), 3 * main)]
    site_factors = rng.lognormal(0, 0.2, len(day.km))
    shocks = []
    for time_s, km, size in drawn:
        falling = (DEPTH_KM / path_km(day.km, km)) ** 1.1
        felt = size * day.threshold * falling * site_factors * rng.lognormal(0, 0.1, len(day.km))
        shocks.append(Shock(float(time_s), km, size * day.threshold, felt))
    return shocks


def path_km(places_km, source_km):
    return np.hypot(np.linalg.norm(places_km - source_km, axis=-1), DEPTH_KM)


def _what_sensors_send(rng, day):
    reports = []
    for number, shock in enumerate(day.shocks):
        for station, away_km in enumerate(path_km(day.km, shock.km)):
            p_wave_s = shock.time_s + away_km / P_WAVE_KM_S
            s_wave_s = shock.time_s + away_km / S_WAVE_KM_S
            shares = [(s_wave_s + 2, 1.0, "peak")]
            if day.sensors[station] != "once":
                shares += [(p_wave_s, 0.1, "P"), (s_wave_s, 0.6, "rising")]
            if day.sensors[station] == "decaying":
                shares += [(s_wave_s + 4, 0.7, "decay"), (s_wave_s + 8, 0.2, "decay")]
            for time_s, share, phase in shares:
                reports.append(Sent(station, time_s, share * shock.felt[station], phase, number))
    if day.shocks[-1].time_s >= 900:  # a swarm: two stations tremble all the while
        for time_s in np.arange(40, 880, 45):
            reports += [Sent(station, time_s, 0.8, "peak", None) for station in (0, 1)]
    everyone = range(len(day.km))
    if day.known_by == "contact":
        reports += [Sent(each, -HOUR_S, HEARTBEAT_SI, "heartbeat", None) for each in everyone]
    if rng.random() < 0.25:
        time_s = -rng.uniform(5, 12)
        reports += [Sent(each, time_s, HEARTBEAT_SI, "heartbeat", None) for each in everyone]
    return reports


def _with_faults(rng, day, reports):
    strongest = max(day.shocks, key=lambda shock: shock.si_at_source)
    away_km = path_km(day.km, strongest.km)
    if rng.random() < 0.6:
        most = 40 if len(day.km) == CITY_STATIONS else 6
        nearest = np.argsort(away_km)[: rng.integers(1, most + 1)]
        dying = nearest if rng.random() < 0.6 else rng.choice(len(day.km), 3)
        s_wave_s = strongest.time_s + away_km / S_WAVE_KM_S
        after_s = rng.choice([-1000.0, -0.1, 3.0], p=[0.3, 0.55, 0.15])  # before, in or after it
        reports = [
            sent
            for sent in reports
            if sent.station not in dying or sent.true_s < s_wave_s[sent.station] + after_s
        ]
    faulty = int(rng.integers(2, len(day.km)))
    fault = rng.choice(["none", "stuck", "knock", "clock"], p=[0.64, 0.08, 0.08, 0.2])
    if fault == "stuck":
        reports = [sent for sent in reports if sent.station != faulty]
        late_s = away_km.max() / S_WAVE_KM_S + 12
        reports.append(Sent(faulty, late_s, min(30 * strongest.felt.max(), 900), "stuck", None))
    elif fault == "knock":
        reports.append(Sent(faulty, -rng.uniform(40, 55), 2 * day.threshold, "knock", None))
    elif fault == "clock":
        day.clock_errors_s[faulty] = rng.choice([-1.5, 1.5, -HOUR_S, 48 * HOUR_S])
    return reports


def _through_links(rng, day, reports):
    longest_s = rng.choice([0.2, 1.0, 3.0])
    arrivals = [(sent.true_s + rng.uniform(0, longest_s), sent) for sent in reports]
    if rng.random() < 0.3:
        repeats = rng.choice(len(arrivals), 10)
        arrivals += [(arrivals[n][0] + rng.uniform(0, 5), arrivals[n][1]) for n in repeats]
    if rng.random() < 0.25:
        cut_off = rng.random(len(day.km)) < rng.choice([0.3, 0.9, 1.0])
        begins_s = day.shocks[rng.integers(len(day.shocks))].time_s + rng.uniform(0, 5)
        ends_s = begins_s + rng.choice([5, 20, 200])
        arrivals = [
            (ends_s + rng.uniform(0, 2), sent)
            if cut_off[sent.station] and begins_s < time_s < ends_s
            else (time_s, sent)
            for time_s, sent in arrivals
        ]
    arrivals.sort(key=lambda pair: pair[0])
    return [Sent(**vars(sent) | {"arrives_s": float(time_s)}) for time_s, sent in arrivals]


def _draw_incidents(rng, day):
    chances = {
        "kill": 0.2,
        "failing step": 0.15,
        "full disk": 0.15,
        "exclusion": 0.1,
        "out of service": 0.1,
        "acknowledgement": 0.1,
        "reload": 0.1,
    }
    incidents = []
    for what, chance in chances.items():
        if rng.random() < chance:
            time_s = day.shocks[rng.integers(len(day.shocks))].time_s + rng.uniform(2, 25)
            incidents.append((float(time_s), what, int(rng.integers(len(day.km)))))
    return sorted(incidents)
