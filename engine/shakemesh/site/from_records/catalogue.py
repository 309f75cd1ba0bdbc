"""A catalogue of events, arranged by station for calibration."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from shakemesh.core.arrays import Floats, Ints, Texts
from shakemesh.core.errors import some_of, warn
from shakemesh.core.geometry.geodesy import distance_km
from shakemesh.core.observations import Observations
from shakemesh.site.model.data import MOVED_KM, Sites


@dataclass(frozen=True)
class Catalogue:
    """Many events' records, with one site for each station: where it stood last."""

    sites: Sites
    records: Observations
    station_of: Ints  # each record's row in `sites`
    rows_of: dict[str, Ints]  # each event's rows in `records`, in order of station

    @classmethod
    def of(cls, records: Observations) -> "Catalogue":
        names, station_of = _numbered(records.station)
        events, event_of = _numbered(records.event)
        by_age = np.lexsort((event_of, records.time.astype(np.int64)))

        def latest(facts: Floats, among: Ints) -> Floats:
            """Each station's last known value among these rows, which run from old to new."""
            known = among[~np.isnan(facts[among])]
            found = np.full(len(names), np.nan)
            found[station_of[known]] = facts[known]  # the last assignment stands
            return found

        lon = latest(records.lon, by_age)
        lat = latest(records.lat, by_age)
        stayed = distance_km(records.lon, records.lat, lon[station_of], lat[station_of]) <= MOVED_KM
        if not stayed.all():
            warn(
                f"moved between events: {some_of(names[np.unique(station_of[~stayed])])}; "
                f"{np.count_nonzero(~stayed)} records from earlier positions are not used"
            )
        kept = by_age[stayed[by_age]]
        sites = Sites(names, lon, lat, latest(records.vs30, kept), latest(records.vs20, kept))
        kept = kept[np.lexsort((station_of[kept], event_of[kept]))]
        by_event = np.split(kept, np.flatnonzero(np.diff(event_of[kept])) + 1)
        rows_of = {events[event_of[rows[0]]]: rows for rows in by_event}
        return cls(sites, records, station_of, rows_of)

    def groups(self) -> Ints:
        """Each station's group, within which shared events link all. The largest is number 0."""
        by_event = [self.station_of[rows] for rows in self.rows_of.values()]
        # Each event links its first station to every other.
        firsts = np.concatenate([np.full_like(stations, stations[0]) for stations in by_event])
        others = np.concatenate(by_event)
        count = len(self.sites)
        links = coo_array((np.ones(len(firsts)), (firsts, others)), shape=(count, count))
        _, labels = connected_components(links, directed=False)
        largest_first = np.argsort(-np.bincount(labels), kind="stable")
        rank_of_label = np.argsort(largest_first)
        return rank_of_label[labels]


def _numbered(texts: Texts) -> tuple[Texts, Ints]:
    """The distinct texts in order, and each text's place among them."""
    names = sorted(set(texts.tolist()))
    number = {name: index for index, name in enumerate(names)}
    return np.array(names, dtype=object), np.array([number[text] for text in texts.tolist()])
