"""A run of `bench`: earthquakes by each way, then the loads, and all that came of them as facts."""

import platform
import re
import tempfile
import time
from collections import Counter
from collections.abc import Collection
from contextlib import suppress
from datetime import UTC, datetime
from itertools import count
from pathlib import Path

import numpy as np
import pandas as pd
import psutil

import shakemesh as sm
from shakemesh.cli.bench_setup import Setup
from shakemesh.cli.command import say
from shakemesh.cli.commands.serve import secret
from shakemesh.cli.settings import Settings
from shakemesh.core.errors import InputError, ShakemeshError, import_extra, warn
from shakemesh.core.version import __version__
from shakemesh.earthquake.earthquake import Earthquake
from shakemesh.impact.places import Places
from shakemesh.live.clients import bench, made_up_shaking
from shakemesh.live.clients import made_up_shaking as shaking
from shakemesh.live.clients.bench import LEAST_THROUGHPUT_SHARE
from shakemesh.live.clients.earthquake_trial import EarthquakeTrial, Result, play_earthquake
from shakemesh.live.clients.load import end_session
from shakemesh.live.clients.trial_log import STAGES
from shakemesh.live.limits import raise_file_limit
from shakemesh.validation import reference_job as job
from shakemesh.validation.latency import (
    CONFIDENCE,
    FORMAT,
    FORMAT_VERSION,
    PERCENTILES,
    Facts,
    Requirement,
    describe_loss,
    distribution,
    samples_needed,
)

_FEWEST_EARTHQUAKES = 3  # for a requirement: one earthquake's alerts share their delays
_MOST_EARTHQUAKES = 100
_MOST_BASELINE_CELLS = 5_000_000
_BUSY_PERCENT = 20
_IN_MEMORY = ("tmpfs", "ramfs")


def measure(settings: Settings, with_baseline: bool) -> Facts:
    requirements = [Requirement.parse(text) for text in settings.require]
    alerts_needed = max((each.alerts_needed for each in requirements), default=0)
    ways = _ways(settings, alerts_needed)
    scenario = _scenario(settings)
    raise_file_limit()
    facts: Facts = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "date": f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ}",
        "version": __version__,
        "machine": _machine(),
        "alerts": {},
        "samples": {"alerts": {}},
    }
    with tempfile.TemporaryDirectory() as folder:
        setup = Setup(settings, Path(folder))
        mesh = setup.config.mesh
        facts |= {"stations": len(setup.stations), "cells": mesh.size, "setup": setup.facts()}
        say(f"{len(setup.stations):,} stations, {mesh!r}.")
        for way in ways:
            played = _play(setup, way, scenario, settings, alerts_needed)
            _add_alerts(facts, way, played)
        table = job.with_shaking(setup.stations[["station", "lon", "lat", "vs30"]], job.SV)
        _add_loads(facts, setup, table.dropna(axis=1, how="all"), settings, requirements)
    if with_baseline and mesh.size <= _MOST_BASELINE_CELLS:  # a released field, shown nowhere
        facts["scipy_baseline_ms"] = _baseline_ms(table, mesh)
    samples = facts.pop("samples")  # last, since they are long
    has_fit = settings.method == "kriging" or bool(settings.earthquake)
    method = method_lines(ways, bool(scenario), has_fit)
    verdicts = _verdicts(facts, samples["alerts"], requirements)
    return facts | verdicts | {"method": method, "samples": samples}


def _ways(settings: Settings, alerts_needed: int) -> list[str]:
    if settings.repeats == 0:
        if alerts_needed:
            raise InputError("a requirement on alerts needs an earthquake: leave out --repeats 0")
        return []
    usual = {"http": True, "mqtt": settings.broker, "seedlink": settings.inventory}
    ways: list[str] = [*settings.via] or [way for way, is_used in usual.items() if is_used]
    if "mqtt" in ways and not settings.broker:
        raise InputError("--via mqtt needs a broker: add --broker mqtt://HOST:PORT")
    if "seedlink" in ways:
        import_extra("pymseed", "seedlink", "Measuring by SeedLink")
    return list(dict.fromkeys(ways))


def _scenario(settings: Settings) -> Earthquake | None:
    if settings.earthquake not in (None, "auto") or settings.rupture:
        raise InputError("a service takes only --earthquake auto: play yours with --scenario FILE")
    quake = sm.read_earthquake(settings.scenario) if settings.scenario else None
    if quake and not (quake.is_located and np.isfinite(quake.magnitude)):
        raise InputError(f"{settings.scenario} must state an epicentre and a magnitude")
    return quake


def _machine() -> Facts:
    busy_percent = psutil.cpu_percent(0.5)
    if busy_percent > _BUSY_PERCENT:
        warn(f"other work is using {busy_percent:.0f} % of the processors, which slows the service")
    folder = Path(tempfile.gettempdir()).resolve()
    mounts = [x for x in psutil.disk_partitions(all=True) if folder.is_relative_to(x.mountpoint)]
    kind = max(reversed(mounts), key=lambda x: len(x.mountpoint)).fstype if mounts else "unknown"
    if kind in _IN_MEMORY:
        warn("the trial's store is in memory, so no write waits: set TMPDIR to the store's disk")
    processor = platform.processor() or platform.machine()
    with suppress(OSError):
        model = re.search(r"model name\s*: (.+)", Path("/proc/cpuinfo").read_text("utf-8"))
        processor = model[1] if model else processor
    affinity = getattr(psutil.Process(), "cpu_affinity", None)  # macOS has none
    return {
        "processor": processor,
        "cores": len(affinity()) if affinity else psutil.cpu_count(),
        "memory_gib": round(psutil.virtual_memory().total / 2**30, 1),
        "system": platform.platform(),
        "python": platform.python_version(),
        "store_file_system": kind,
        "store_in_memory": kind in _IN_MEMORY,
        "busy_percent": busy_percent,
        "was_busy": busy_percent > _BUSY_PERCENT,
    }


def _play(
    setup: Setup, way: str, scenario: Earthquake | None, settings: Settings, alerts_needed: int
) -> list[tuple[Earthquake, Result]]:
    arguments, stations = setup.for_way(way)
    trial = EarthquakeTrial(
        way,
        arguments,
        setup.config.places,
        secret(None, "SHAKEMESH_TOKEN"),
        setup.broker if way == "mqtt" else None,
        settings.suspects == "drop",
    )
    fewest = settings.repeats or (_FEWEST_EARTHQUAKES if alerts_needed else 1)
    played = []
    alerts = 0
    for number in count(1):
        quake = scenario or made_up_shaking.earthquake_near(*_judged_points(trial.places), number)
        readings = made_up_shaking.readings_of(quake, stations, setup.measures, number)
        say(f"Earthquake {number} by {way}: {readings.delay_s.max():.0f} s across the network.")
        result = play_earthquake(trial, readings, number)
        played.append((quake, result))
        alerts += len(result.samples)
        is_in_vain = alerts * _MOST_EARTHQUAKES < alerts_needed * number  # too few at this pace
        if number >= fewest and (settings.repeats or alerts >= alerts_needed or is_in_vain):
            break
    if not alerts:
        warn(f"no alert came by {way}: play a stronger or nearer earthquake with --scenario FILE")
    return played


def _judged_points(places: Places) -> tuple[np.ndarray, np.ndarray]:
    points = [zone.area.representative_point().coords[0] for zone in places.zones]
    if places.facilities:
        points += zip(places.facilities.lon, places.facilities.lat, strict=True)
    lon, lat = np.array(points)[~np.isnan(places.least)].T
    return lon, lat


def _add_alerts(facts: Facts, way: str, played: list[tuple[Earthquake, Result]]) -> None:
    results = [result for _, result in played]
    parts = [x.samples.assign(earthquake=number) for number, x in enumerate(results, start=1)]
    samples = pd.concat([part for part in parts if len(part)] or parts[:1]).round(3)
    facts["samples"]["alerts"][way] = samples.to_dict("list")
    facts["alerts"][way] = {
        "earthquakes": [
            {"lon": round(quake.lon, 3), "lat": round(quake.lat, 3), "magnitude": quake.magnitude}
            | {"reports": result.reports, "alerts": len(result.samples)}
            for quake, result in played
        ],
        "reports_lost": sum(result.reports_lost for result in results),
        "alerts_lost": [name for result in results for name in result.alerts_lost],
        "held_back": sum(result.held_back for result in results),
        "by_basis": dict(Counter(samples["basis"])),
        "stages": {stage: distribution(samples[stage]) for stage in STAGES},
        "by_kind": {str(kind): distribution(x["total"]) for kind, x in samples.groupby("kind")},
    }


def _add_loads(
    facts: Facts,
    setup: Setup,
    table: pd.DataFrame,
    settings: Settings,
    requirements: list[Requirement],
) -> None:
    broker = setup.broker
    if broker:  # others may hear it, and must not take these for an earthquake
        table = table.assign(drill=True)
    batch = min(settings.batch, len(table))
    try:
        with bench.running_service(setup.arguments_for_loads()) as service:
            listener = bench.Listener(service, secret(None, "SHAKEMESH_TOKEN"))
            say("A burst: every station reports at one moment.")
            bursts = {"burst": bench.measure_burst(listener, table, settings.connections)}
            if broker:
                bursts["mqtt_burst"] = bench.measure_mqtt_burst(listener, table, broker)
            for name, (samples_ms, figures) in bursts.items():
                facts[name] = figures | {"latency": distribution(samples_ms)}
                facts["samples"][name] = samples_ms.round(1).tolist()

            say(f"{settings.rate:,g} reports a second for {settings.duration:g} s.")
            load = settings.rate, batch, settings.duration
            samples, steady = bench.measure_latency(listener, table, *load)
            facts |= steady | {
                "duration_s": settings.duration,
                "latency_ms": bench.percentiles(samples),
                "stages": {stage: distribution(samples[stage]) for stage in bench.STAGES},
                "peak_memory_mib": listener.peak_bytes / 2**20,
                "start_up_s": service.start_up_s,
            }
            facts["samples"]["steady"] = samples[["sent_s", "total"]].round(3).to_dict("list")
            first = _rate_row(samples, steady)
            facts |= _seek_rate(listener, table, settings, first, requirements)
    finally:
        if broker:
            with suppress(ShakemeshError):  # the error that came first says more
                end_session(broker, broker.client_id)


def _seek_rate(
    listener: bench.Listener,
    table: pd.DataFrame,
    settings: Settings,
    first: Facts,
    requirements: list[Requirement],
) -> Facts:
    rows = [first]

    def sustains(rate: float) -> bool:
        say(f"{rate:,g} reports a second for {settings.duration:g} s.")
        load = rate, first["reports_per_request"], settings.duration, f"rate-{len(rows)}"
        try:
            rows.append(_rate_row(*bench.measure_latency(listener, table, *load)))
        except ShakemeshError as error:
            warn(f"at {rate:,g} reports a second, {error}")
            nothing = {"sustained": False, "refusals": None, "latency": distribution([])}
            rows.append(first | nothing | {"per_s": rate})
        return bool(rows[-1]["sustained"])

    most = settings.max_rate or bench.most_rate(settings.duration)
    bench.seek_rate(sustains, settings.rate, first["sustained"], most)
    # The steps may straddle a required rate, and so leave it open.
    for rate in sorted(each.limit for each in requirements if each.name == "rate"):
        has_held = any(row["sustained"] and row["per_s"] >= rate for row in rows)
        has_failed = any(not row["sustained"] and row["per_s"] <= rate for row in rows)
        if not (has_held or has_failed):
            sustains(rate)
    rows.sort(key=lambda row: row["per_s"])
    highest = max((row["per_s"] for row in rows if row["sustained"]), default=None)
    return {"rates": rows, "highest_sustained_per_s": highest}


def _rate_row(samples: pd.DataFrame, figures: Facts) -> Facts:
    return {
        "per_s": figures["offered_per_s"],
        "reports_per_request": figures["reports_per_request"],
        "sustained": bench.is_sustained(figures),
        "refusals": figures["refusals"],
        "latency": distribution(samples["total"]),
    }


def _baseline_ms(table: pd.DataFrame, mesh: "sm.Mesh") -> float:
    work = job.scipy_baseline(table, job.SV, mesh)
    times_ms = []
    for _ in range(3):
        start_s = time.perf_counter()
        work()
        times_ms.append((time.perf_counter() - start_s) * 1e3)
    return sorted(times_ms)[1]


def _verdicts(facts: Facts, samples: Facts, requirements: list[Requirement]) -> Facts:
    """`passed` is None if nothing was required, and nothing lost."""
    rows = []
    for requirement in requirements:
        if requirement.name == "rate":
            rows.append(requirement.judge_rate(facts["highest_sustained_per_s"]) | {"way": "http"})
            continue
        for way, run in facts["alerts"].items():
            rows.append(requirement.judge_alerts(samples[way]["total"], run) | {"way": way})
    if not any(each.alerts_needed for each in requirements):
        for way, run in facts["alerts"].items():
            if loss := describe_loss(run):
                lost = {"requirement": "Nothing is lost", "passed": False, "reason": loss}
                rows.append(lost | {"way": way})
    return {"requirements": rows, "passed": all(row["passed"] for row in rows) if rows else None}


def method_lines(ways: Collection[str], has_scenario: bool, has_fit: bool) -> list[str]:
    lines = [
        "The service is the real one, in a process of its own, on a new store. Senders and "
        "receivers share its machine and its clock. No network is in the figures, but for the way "
        "to a broker and back.",
        "Sending follows a schedule that was fixed beforehand, and every time runs from when a "
        "report was due. So a slow service cannot hide a delay by holding up the sender, and a "
        "report that is refused and sent again keeps its first time.",
    ]
    if ways:
        lines += _earthquake_lines(ways, has_scenario)
    if ways and has_fit:
        lines.append(
            "The fit of a trend or of kriging may lag by a second. An alert that only a new fit "
            "causes, in a revision that also has new reports, is timed too short by up to that."
        )
    needs = ", ".join(f"{samples_needed(percent)} for p{percent}" for percent in PERCENTILES)
    return [
        *lines,
        "In the loads, each report has 25 periods, and a request is one sample. A rate is "
        "sustained if nothing is refused; if the throughput until the last map is at least "
        f"{LEAST_THROUGHPUT_SHARE:.0%} of it; and if the median delay of the last quarter is under "
        "5 s, and at most 250 ms above twice that of the first.",
        f"A percentile is by nearest rank, and is given only with enough samples to set an upper "
        f"limit on it with {CONFIDENCE:.0%} confidence: {needs}. A requirement passes only if that "
        "limit meets it. The limit takes the samples for independent. Those of one revision are "
        "not, so it is somewhat too low, the more so with few earthquakes.",
    ]


def _earthquake_lines(ways: Collection[str], has_scenario: bool) -> list[str]:
    source = (
        f"a crustal M{shaking.USUAL_MAGNITUDE}, {shaking.USUAL_DEPTH_KM:g} km under a zone or "
        "facility drawn at random"
    )
    lines = [
        f"Each earthquake is {'the stated scenario' if has_scenario else source}, and goes to a "
        "newly started service. Stations read what published attenuation gives, with a scatter of "
        f"{shaking.SCATTER_LN:g} in ln. The S wave reaches them in real time; those over "
        f"{shaking.LONGEST_TRAVEL_S:g} s behind the first are brought forward. None is silent."
    ]
    if "http" in ways:
        lines.append("By HTTP, each station posts one report as the wave reaches it.")
    if "mqtt" in ways:
        lines.append(
            "By MQTT, each station publishes one report at QoS 1. They are marked as a drill, so "
            "they do not wait for other stations to open an event."
        )
    if "seedlink" in ways:
        lines.append(
            "By SeedLink, each station sends three channels in records of one second. The time "
            "runs from the last sample of the second that holds the peak: a digitiser's wait to "
            "fill a record comes on top."
        )
    return [
        *lines,
        "An alert is timed from the earliest report that can have caused it: the first in its zone "
        "to reach the threshold, or the oldest that was new in its revision. One that waited for "
        "time to pass is timed from the last report of the stations that it names.",
        "The receiver answers at once. A webhook gets one alert at a time, so a slower receiver "
        "adds its own time for every alert ahead in the queue.",
        "An alert is lost if it fired and never arrived, or if a station in a zone sent more than "
        "the threshold and the zone never fired. A lost alert or report fails the run.",
    ]
