// The zones and facilities, each with the service's verdict, its peak and its alerts.
// Nothing is judged here: they are only put together, counted and sorted.
import { get } from "./connection.js";
import { VERDICTS } from "./signs.js";
import { isNumber } from "./words.js";

const VERDICT_OF_CODE = Object.keys(VERDICTS);
const UNCLEARED = ["silent", "provisional", "waiting", "no data"]; // in the order that they are listed

export const keyOf = ({ kind, name }) => `${kind} ${name}`;
export const isPending = (alert) => !alert.acknowledged && !alert.withdrawn;

// A verdict comes just before its alert, and must not look acknowledged in between.
export const needsAcknowledging = (place) => place.alerts.some(isPending) || place.isAlertComing;

// One event's alerts. The service sends only those that have changed.
export class EventAlerts {
  #byNumber = new Map();
  #cursor = "";
  #version = null; // of the service's alerts, when these were fetched
  #announced = null; // the latest version that the overview has given

  constructor(event) {
    this.event = event;
  }

  get isLoaded() {
    return this.event === null || this.#version !== null;
  }

  // The service's version of all its alerts, from the overview.
  announce(version) {
    this.#announced = version;
  }

  get isBehind() {
    return this.#version !== this.#announced;
  }

  // Gives whether there was anything to ask for.
  async update() {
    const version = this.#announced;
    if (this.event === null || version === this.#version) {
      return false;
    }
    const answer = await get("alerts", { event: this.event, cursor: this.#cursor });
    if (answer.is_whole) {
      this.#byNumber.clear();
    }
    for (const alert of answer.alerts) {
      this.#byNumber.set(alert.number, alert);
    }
    this.#cursor = answer.cursor;
    this.#version = version;
    return true;
  }

  // The earliest first.
  all() {
    return [...this.#byNumber.values()].sort((a, b) => a.number - b.number);
  }
}

export function placesAtRest(listed) {
  return listed.map((place) => ({
    ...place,
    verdict: place.threshold === null ? "no threshold" : "watched",
    peak: null,
    alerts: [],
  }));
}

// The places with their verdicts, peaks and alerts; null until some verdicts have come.
//
// `listed` is the backdrop's. The `view` has verdicts and peaks, but may be some seconds behind.
// `latest` is the overview's verdicts, with no peaks, and is used if it is of a later revision.
export function placesInEvent(listed, view, latest, alerts, areAlertsBehind = false) {
  const drawn = view?.places;
  const hasAllPlaces = latest?.codes.length === listed.length;
  const isNewer = hasAllPlaces && (!view || latest.revision > view.revision);
  const codes = isNewer ? latest.codes : drawn?.codes;
  if (codes === undefined) {
    return null;
  }
  const hasOtherPlaces = Boolean(drawn?.listed); // the view's revision is from before a reload
  const places = (hasOtherPlaces && !isNewer ? drawn.listed : listed).map((place, index) => {
    // A value must not stand beside a verdict that it did not lead to.
    const isAsDrawn = !isNewer || (!hasOtherPlaces && drawn?.codes[index] === codes[index]);
    return {
      ...place,
      verdict: VERDICT_OF_CODE[codes[index]],
      peak: isAsDrawn ? drawn.peaks[index] : null,
      // Null if none of its stations is missing, and undefined if that is not yet known.
      missing: isAsDrawn ? (drawn.missing[index] ?? null) : undefined,
      alerts: [],
    };
  });
  const byKey = new Map(places.map((place) => [keyOf(place), place]));
  for (const alert of alerts) {
    let place = byKey.get(keyOf(alert));
    if (!place) {
      // It has been taken off the list since, and has no verdict to count.
      const { kind, name, measure, threshold } = alert;
      place = { kind, name, measure, threshold, verdict: "watched", peak: null, alerts: [] };
      byKey.set(keyOf(place), place);
      places.push(place);
    }
    place.alerts.push(alert);
    // An alert's value stands in for a peak that the view does not have yet.
    const isNews = place.peak === null || alert.revision > view?.revision;
    if (isNews && !alert.withdrawn && alert.measure === place.measure) {
      place.peak = Math.max(place.peak ?? -Infinity, alert.value);
    }
  }
  for (const place of places) {
    place.isAlertComing = areAlertsBehind && place.verdict === "exceeded" && !place.alerts.length;
  }
  return places;
}

// How far a place is towards its threshold, or beyond it.
export function shareOf({ peak, threshold }) {
  return isNumber(peak) && threshold > 0 ? peak / threshold : 0;
}

const highestFirst = (a, b) => shareOf(b) - shareOf(a);

export const worstFirst = (a, b) =>
  VERDICT_OF_CODE.indexOf(a.verdict) - VERDICT_OF_CODE.indexOf(b.verdict) || highestFirst(a, b);

// Each group has a zone as its `head`, or a facility that is in none. Its `members` are the wanted
// places, among which the head itself need not be.
function groupedByZone(places, isWanted) {
  const groups = new Map();
  for (const place of places.filter(isWanted)) {
    const head = places[place.zone] ?? place;
    if (!groups.has(head)) {
      groups.set(head, { head, members: [] });
    }
    groups.get(head).members.push(place);
  }
  return [...groups.values()];
}

// Those with alerts that no one has seen come first, and then the furthest over their thresholds.
export function exceededGroups(places) {
  const groups = groupedByZone(
    places,
    (place) => place.verdict === "exceeded" || place.alerts.length > 0,
  );
  for (const group of groups) {
    group.members.sort(worstFirst);
    group.worst = group.members[0];
    group.alerts = group.members.flatMap((place) => place.alerts);
    group.isPending = group.members.some(needsAcknowledging);
  }
  return groups.sort((a, b) => b.isPending - a.isPending || worstFirst(a.worst, b.worst));
}

// Silence is a sign of damage, so it comes before what is merely not yet known.
export function unclearedGroups(places) {
  const rank = (place) => UNCLEARED.indexOf(place.verdict);
  const inOrder = (a, b) =>
    rank(a) - rank(b) || (b.kind === "zone") - (a.kind === "zone") || highestFirst(a, b);
  const groups = groupedByZone(places, (place) => rank(place) >= 0);
  for (const group of groups) {
    group.members.sort(inOrder);
    group.worst = group.members[0];
  }
  return groups.sort((a, b) => inOrder(a.worst, b.worst));
}

export function countsOf(items, nameOf) {
  const counts = new Map();
  for (const item of items) {
    const name = nameOf(item);
    counts.set(name, (counts.get(name) ?? 0) + 1);
  }
  return counts;
}
