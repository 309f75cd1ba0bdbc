"""The commands that try a service with traffic: shakemesh replay and bench."""

import re
from datetime import UTC, datetime

from shakemesh.cli.command import Summary, say
from shakemesh.cli.commands.serve import secret
from shakemesh.cli.loading import (
    load_earthquake,
    load_observations,
    load_stations,
    outputs_of,
    table_options,
)
from shakemesh.cli.settings import IMPACT, METHOD, READING, RECORDS, Settings
from shakemesh.core.errors import InputError, some_of, warn

_LOOPBACK = re.compile(r"(?:(?:127\.0\.0\.1|localhost)?:)?(\d{1,5})")  # its group is the port

REPLAY_FLAGS = (
    {"": "to speed event rename drill stations events token_file"}
    | {"Waveforms": "seedlink output"}
    | {"A scenario": "earthquake rupture magnitude kind nonlinear measure"}
    | RECORDS
    | READING
)


def run_replay(settings: Settings) -> Summary:
    """Send a recorded event to a running service, as its reports arrived.

    A scenario is sent as a drill, from --stations: give its saved map, or --earthquake alone.

    With --seedlink 127.0.0.1:18000 in place of --to, it plays accelerograms as a SeedLink
    server, and -o writes their inventory.

    Example: shakemesh replay stations.csv --to http://127.0.0.1:8080 --speed 10
    """
    from dataclasses import replace

    import numpy as np

    from shakemesh.cli.scenarios import scenario_reports
    from shakemesh.core.screening import require_one_event
    from shakemesh.live.clients.client import ServiceClient, as_message, delays_s, timed_batches

    if settings.seedlink:
        return _play_waveforms(settings)
    if settings.to is None:
        raise InputError("no service: add --to http://127.0.0.1:8080")
    client = ServiceClient(settings.to, secret(settings.token_file, "SHAKEMESH_TOKEN"))
    observations = scenario_reports(settings)
    quake = load_earthquake(settings)
    is_drill = settings.drill or observations is not None
    if is_drill and not client.knows_drills():
        raise InputError("that service is too old to know a drill, and would raise real alerts")
    observations = observations or load_observations(settings, require_positions=False)
    require_one_event(observations)
    if quake not in (None, "auto"):
        observations = replace(observations, hypocentres={observations.events[0]: quake})
    seconds, basis = delays_s(observations)
    event = settings.rename or observations.events[0] or settings.input[0].absolute().stem
    observations = replace(
        observations, event=np.full(len(observations), event, dtype=object), hypocentres={}
    )
    say(
        f"Sending {len(observations)} reports over "
        f"{seconds.max() / settings.speed:.3g} s, by {basis}."
    )
    accepted = 0
    rejected = []
    for rows in timed_batches(seconds / settings.speed):
        answer = client.send(as_message(observations.take(rows), is_drill))
        accepted += answer["accepted"]
        rejected += [entry["reason"] for entry in answer["rejected"]]
    if rejected and not accepted:
        raise InputError(f"the service rejected every report: {some_of(rejected, 3, '; ')}")
    if rejected:
        warn(f"the service rejected: {some_of(rejected, 10, '; ')}")
    kind = "Drill" if is_drill else "Event"
    facts = {"event": event, "accepted": accepted, "rejected": rejected, "drill": is_drill}
    return Summary(
        [f"{kind} {event}: {accepted} reports accepted, {len(rejected)} rejected"],
        facts,
    )


def _play_waveforms(settings: Settings) -> Summary:
    from shakemesh.live.clients.seedlink_server import DRILL_NAME, Player, read_playlist
    from shakemesh.readers.tables.options import TableOptions
    from shakemesh.writers.seed import write_inventory

    address = _LOOPBACK.fullmatch(",".join(settings.seedlink))
    if settings.to or not address or int(address[1]) > 65535:
        raise InputError("a replay serves on loopback: give --seedlink 127.0.0.1:PORT, and no --to")
    if not settings.input:
        raise InputError("no input: name a folder of accelerograms")
    name = settings.rename or f"drill-{datetime.now(UTC):%Y%m%dT%H%M%SZ}"
    if settings.rename and not (settings.drill and re.fullmatch(DRILL_NAME, name, re.ASCII)):
        raise InputError("over SeedLink only a --drill has a name, of letters, digits and dashes")
    outputs = outputs_of(settings, ".xml")
    summary = Summary()
    options = TableOptions(**table_options(settings))
    playlist = read_playlist(settings.input, options, load_stations(settings))
    if outputs and not playlist.channels:
        raise InputError("miniSEED has no gains or positions: give its StationXML as an input too")
    stations = {packet.channel.station for packet in playlist.packets}
    drill = name if settings.drill else ""
    with Player(playlist.packets, int(address[1]), settings.speed, drill) as player:
        for path in outputs:
            write_inventory(playlist.channels, path)
        say(
            f"Serving {len(stations)} stations at 127.0.0.1:{player.server_address[1]}. Their "
            f"{playlist.duration_s:.0f} s of records begin when a client connects."
        )
        player.play()
    summary.add(
        f"Played {len(playlist.packets):,} records of {len(stations)} stations",
        records=len(playlist.packets),
        stations=sorted(stations),
        drill=settings.drill,
    )
    summary.wrote(outputs)
    return summary


BENCH_FLAGS = (
    {
        "": "output stations zones threshold via require compare",
        "The earthquake": "scenario repeats inventory",
        "Loads": "rate batch duration max_rate connections",
        "MQTT": "broker mqtt_password_file mqtt_ca",
        "Where": "bbox cell crs mask",
        "Alerts": "hold zones zone_name at threshold",
        "Events": "trigger trigger_stations",
    }
    | {"Trend" if name == "The earthquake" else name: flags for name, flags in METHOD.items()}
    | IMPACT
)
_NOT_MET = 3


def run_bench(settings: Settings) -> Summary:
    """Measure the time from a report to its alert, and judge it against a requirement.

    It plays an earthquake to a service of its own, with your stations, zones and settings, or
    else with 4,000 stations, 300 zones and 1.4 million cells. Then it times the map under a
    burst and at steady rates. Your store and your receivers are never touched.
    -o takes a report (.html), its facts (.json) and a plot (.png).

    Example: shakemesh bench -c serve.toml --require p99=500ms -o latency.html -o latency.json
    """
    from shakemesh.cli.bench_run import measure
    from shakemesh.readers.latency import read_latency_facts
    from shakemesh.writers import latency_report, latency_words

    outputs = outputs_of(settings, ".html", ".json", ".png")
    latency_report.require_folders(outputs)
    earlier = read_latency_facts(settings.compare) if settings.compare else None
    has_json = settings.as_json or any(path.suffix.lower() == ".json" for path in outputs)
    facts = measure(settings, with_baseline=has_json)
    if earlier and settings.compare:
        facts["comparison"] = latency_words.comparison(facts, earlier, settings.compare.name)
    for path in outputs:
        latency_report.write(facts, path)
    summary = Summary(latency_words.summary_lines(facts), dict(facts))
    del summary.facts["samples"]
    summary.exit_code = _NOT_MET if facts["passed"] is False else 0
    summary.wrote(outputs)
    return summary
