"""Bringing a map to one revision of an event, from the journal.

Revisions of journal formats 1 and 2 stored no findings, so these are worked out again, by the rules
of their releases. Nothing here judges a new revision.
"""

from collections.abc import Collection, Mapping

import numpy as np

from shakemesh.core.arrays import Flags
from shakemesh.earthquake.earthquake import S_WAVE_KM_S
from shakemesh.impact import verdicts
from shakemesh.impact.evidence import Evidence, Layout, Status
from shakemesh.impact.places import Place
from shakemesh.impact.verdicts import FEWEST_STATIONS
from shakemesh.live.alerts.messages import Told
from shakemesh.live.config import LiveConfig
from shakemesh.live.events.event_map import EventMap
from shakemesh.live.events.findings import Findings
from shakemesh.live.events.standing import Standing
from shakemesh.live.events.state import EventState
from shakemesh.live.reports import shares_of
from shakemesh.live.stations import KnownStations
from shakemesh.live.store.findings import StoredFindings
from shakemesh.live.store.journal import Journal


def restore(
    held: EventMap,
    state: EventState,
    standing: Standing,
    stored: StoredFindings | None,
    journal: Journal,
    stations: KnownStations,
    since_s: float = 0.0,
    expected: Mapping[str, tuple[float, float]] | None = None,
    has_other_places: bool = False,
) -> None:
    """`stored` are that revision's findings, if it has any.

    If they are of other places than the map's, it is left with none, and must be revised.
    """
    if stored:
        held.restore(state, standing, stored.left_out, since_s, expected)
        held.arrivals.expect({name: stored.positions[name] for name in stored.unused})
        if not has_other_places:
            held.findings = stored.of(held.places, held.arrivals.stations)
        return
    made = journal.revision(state.id, state.revision)
    stale = []
    if made and made.skips_stale:
        stale = stale_stations(standing, state.excluded, held.config)
    held.restore(state, standing, stale, since_s, expected)
    if made:
        held.arrivals.expect(stations.expected(state.updated_us))
        latest = journal.event(state.id) or state
        is_undecided = latest.open or state.revision < latest.revision
        is_undecided = is_undecided or state.stations < FEWEST_STATIONS
        held.findings = findings_of(held, stale, alerts_at(journal, state), is_undecided)


def alerts_at(journal: Journal, state: EventState) -> Mapping[Place, int]:
    """The number of each place's alert that stood at that revision."""
    history = journal.alerts_of(state.id, with_kin=True)
    told = Told().after(
        body for body in history if body["event"] != state.id or body["revision"] <= state.revision
    )
    return {place: bodies[-1]["number"] for place, bodies in told.alerts.items()}


# These are as those releases had them, and must not be tuned.
_SLACK_S = 2.0  # by which a reading must come before a trigger to be stale
_SAME_EARTHQUAKE_S = 600.0  # a trigger longer than this before the median one is not the first
_STRONG_TRIGGERS = 8  # times the trigger level: a neighbour that was strongly shaken


def stale_stations(standing: Standing, excluded: Collection[str], config: LiveConfig) -> list[str]:
    """Those whose only readings are routine ones, from before the shaking reached them."""
    kept = [held for name, held in standing.of.items() if name not in excluded]
    onsets_s = np.array([held.onset_us for held in kept], float) / 1e6
    is_shaken = ~np.isnan(onsets_s)
    if not is_shaken.any():
        return []
    names = np.array([held.latest.station for held in kept], dtype=object)
    stations = Layout(names, *np.array([held.latest.position for held in kept]).T)
    times_s = np.array([held.latest.time_us for held in kept]) / 1e6
    shares = shares_of([held.peak for held in kept], config.trigger_levels)
    triggers = np.fmax.reduce(shares, axis=1, initial=np.nan)

    median_s = np.quantile(onsets_s[is_shaken], 0.5, method="higher")
    first = np.argmin(np.where(onsets_s >= median_s - _SAME_EARTHQUAKE_S, onsets_s, np.inf))
    lead_s = onsets_s[first] - times_s  # of each reading, before the first trigger
    is_stale = (lead_s > _SLACK_S) & np.array([held.latest.timed for held in kept], bool)
    # Also stale: from before the S wave could have come, and before a neighbour's strong shaking.
    travel_s = np.linalg.norm(stations.km - stations.km[first], axis=1) / S_WAVE_KM_S
    nearest = stations.nearest(stations.km, 1, is_shaken).rows[:, 0]
    is_before_neighbour = onsets_s[nearest] - times_s > _SLACK_S
    is_neighbour_strong = triggers[nearest] >= _STRONG_TRIGGERS
    is_stale |= (lead_s + travel_s > 0) & is_before_neighbour & is_neighbour_strong
    return list(names[is_stale & ~is_shaken & (triggers < 1)].tolist())


def findings_of(
    held: EventMap, stale: Collection[str], alerts: Mapping[Place, int], is_undecided: bool
) -> Findings:
    """`is_undecided` says whether a place with no alert could still have been provisional."""
    arrivals = held.arrivals
    places = held.places
    is_stale = arrivals.named(stale)
    status = np.where(arrivals.has_reported & ~is_stale, Status.USED, Status.SILENT).astype(np.int8)
    status[arrivals.is_lower_bound & ~is_stale] = Status.LOWER_BOUND
    is_in_map = arrivals.named(held.peaks.view().stations.station)
    if excluded := held.peaks.view().excluded:
        status[arrivals.named(excluded.dead.station)] = Status.DEAD
    status[arrivals.named(held.state.excluded)] = Status.EXCLUDED
    evidence = Evidence(
        stations=arrivals.stations,
        status=status,
        is_in_map=is_in_map,
        strength=arrivals.strength,
        readings=arrivals.readings,
        has_shaking=False,  # so that the values are only compared
    )
    found = verdicts.judge(places, held.place_values(), evidence).verdicts

    # A place was silent if a station of its own was missing where the ground shook.
    around = places.around(arrivals.stations, keep=False)
    owners, own = around.own_missing(evidence.is_missing, status == Status.USED)
    doubted = owners[_is_shaken(held, status)[own]]
    was_cleared = np.isin(found[doubted], (verdicts.BELOW, verdicts.PARTLY_BELOW))
    found[doubted[was_cleared]] = verdicts.SILENT
    numbers = np.array([alerts.get(place, 0) for place in places.keys], np.int64)
    if is_undecided:
        found[(found == verdicts.EXCEEDED) & (numbers == 0)] = verdicts.PROVISIONAL
    return Findings(places, found, numbers, arrivals.stations, status, is_stale)


def _is_shaken(held: EventMap, status: np.ndarray) -> Flags:
    """One of the three nearest stations has triggered; or, with a gap in its record, itself."""
    stations = held.arrivals.stations
    has_triggered = ~np.isnan(held.arrivals.onset_s)
    is_heard = status == Status.USED
    if not is_heard.any():
        return np.ones(len(stations), bool)
    near = stations.nearest(stations.km, 3, is_heard)
    is_near_one = (has_triggered[near.rows] & np.isfinite(near.km)).any(axis=1)
    return np.asarray(is_near_one | (has_triggered & (status == Status.LOWER_BOUND)))
