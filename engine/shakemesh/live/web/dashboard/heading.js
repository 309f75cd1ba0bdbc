// The headline, and the timeline of shocks.
import { isEarthquake } from "./attention.js";
import { button, byId, element, fill, showText } from "./dom.js";
import {
  figure,
  isJapanese,
  isNumber,
  joined,
  reading,
  say,
  when,
  whole,
  withUnit,
} from "./words.js";

const KM_PER_DEGREE = 111.2;
const NEAR_KM = 15; // of a town; from further away, the distance is given
const WITHIN_TOWN_KM = 5; // the largest town this near is named, rather than the nearest
const RELATED_MS = 24 * 3600 * 1000; // events this close share a timeline
const MOST_SHOCKS = 8;
const SAME_SHOCK_MS = 1; // times are rounded on their way here

export const townName = (town) => (isJapanese ? town.japanese_name : town.name);

export function eventState(event) {
  if (event.merged_into) {
    return say("joined to {}", event.merged_into);
  }
  if (event.is_routine) {
    return say("routine");
  }
  return say(event.open ? "open" : "closed");
}

// A narrow screen breaks the line only between these parts.
function showHeadline(...parts) {
  const given = parts.filter(Boolean);
  fill(
    "headline",
    given.flatMap((part, index) => [index > 0 && " · ", element("span", {}, part)]),
  );
}

// `counts` says what is watched, once that is known.
export function showRestHeading(events, counts) {
  const pending = events.reduce((sum, event) => sum + event.pending, 0);
  const open = events.find((event) => event.open && isEarthquake(event));
  let headline = say("Watching the network");
  if (pending) {
    headline = say("Alerts await acknowledgement: {}", whole(pending));
  } else if (open) {
    headline = joined(
      open.drill && say("DRILL"),
      say("An earthquake is under way, since {}", when(open.began)),
    );
  }
  showHeadline(headline);
  showText(
    "subline",
    counts
      ? joined(
          say("{} stations", whole(counts.stations)),
          say("{} zones and facilities", whole(counts.places)),
        )
      : say("Loading…"),
  );
}

// `view` is null until the map has come.
export function showEventHeading(event, view, backdrop, isPast) {
  if (!view) {
    showHeadline(event && when(event.began), say("Loading…"));
    showText("subline", event?.id ?? "");
    return;
  }
  // `source` has all that was stated, with the rest fitted to the readings.
  const { strongest, source, earthquake: stated } = view;
  const fittedMagnitude = isNumber(stated?.magnitude) ? null : source?.magnitude;
  const readings = strongest?.readings ?? [];
  const suspect = strongest?.suspect;
  const centre = isNumber(stated?.lon) ? stated : readings[0];
  showHeadline(
    when(stated?.time ?? timeOfStrongest(event, view)),
    centre && placeName(centre, backdrop),
    stated?.magnitude && `M${stated.magnitude.toFixed(1)}`,
    ...readings.map(({ measure, value, is_estimate }) => reading(measure, value, is_estimate)),
  );
  showText(
    "subline",
    joined(
      suspect &&
        `◆ ${say("suspect")} ${suspect.station}: ${withUnit(suspect.measure, suspect.value)}`,
      strongest && say("strongest at {}", readings[0].station),
      say("{} stations", whole(view.stations)),
      fittedMagnitude && `M${fittedMagnitude.toFixed(1)} (${say("fitted to the readings")})`,
      isNumber(stated?.depth_km) && say("depth {} km", figure(stated.depth_km)),
      eventState(event ?? view),
      say("revision {}", view.revision),
      say("updated {}", when(view.updated)),
      !isPast && say("latency {} ms", whole(view.latency_ms)),
      view.id,
    ),
  );
}

// The beginning of the shock that gave the strongest reading.
function timeOfStrongest(event, view) {
  const time = view.strongest?.shock_time;
  if (!time) {
    return event?.began ?? view.updated;
  }
  const shock = event?.shocks.findLast(
    (each) => new Date(each.time) - new Date(time) < SAME_SHOCK_MS,
  );
  return shock?.time ?? time;
}

function distanceKm(a, b) {
  const eastDegrees = ((a.lon - b.lon + 540) % 360) - 180; // the short way round
  return KM_PER_DEGREE * Math.hypot(eastDegrees * Math.cos((a.lat * Math.PI) / 180), a.lat - b.lat);
}

// By the nearest town; without any, by the nearest zone or facility.
function placeName(at, { towns, places }) {
  const zones = places.filter(({ kind }) => kind === "zone");
  const candidates = [towns, zones, places].find((list) => list.length);
  if (!candidates) {
    return `${at.lat.toFixed(2)}°, ${at.lon.toFixed(2)}°`;
  }
  // The service lists the largest towns first.
  const largest = towns.find((town) => distanceKm(at, town) < WITHIN_TOWN_KM);
  const nearest =
    largest ??
    candidates.reduce((best, each) => (distanceKm(at, each) < distanceKm(at, best) ? each : best));
  const name = candidates === towns ? townName(nearest) : nearest.name;
  const awayKm = distanceKm(at, nearest);
  return awayKm < NEAR_KM ? say("near {}", name) : say("{} km from {}", Math.round(awayKm), name);
}

// The shocks of the event that is shown, and of the events around it. A weak aftershock that takes
// the screen must not hide the mainshock.
export function showTimeline(events, shown, act) {
  const isRelated = (event) =>
    isEarthquake(event) &&
    event.drill === shown.drill &&
    Math.abs(new Date(event.began) - new Date(shown.began)) < RELATED_MS;
  const shocksOf = (event) =>
    (event.shocks.length ? event.shocks : [{ time: event.began }]).map((shock) => ({
      ...shock,
      event,
    }));
  const shocks = shown ? events.filter(isRelated).flatMap(shocksOf) : [];
  shocks.sort((a, b) => new Date(a.time) - new Date(b.time));
  const comparable = shocks.filter(
    ({ value, measure }) => isNumber(value) && measure === shown.shocks[0]?.measure,
  );
  const [strongest] = comparable.toSorted((a, b) => b.value - a.value);
  const listed = shocks.filter(
    (shock, index) => shock === strongest || index >= shocks.length - MOST_SHOCKS,
  );
  const more =
    listed.length < shocks.length &&
    element("span", { className: "quiet" }, say("and {} more", shocks.length - listed.length));
  byId("timeline").hidden = shocks.length < 2;
  fill("timeline", [
    ...listed.map((shock) => shockButton(shock, shock === strongest, shown, act)),
    more,
  ]);
}

function shockButton({ event, time, measure, value, is_estimate }, isStrongest, shown, act) {
  const size = isNumber(value) && element("b", {}, reading(measure, value, is_estimate));
  const node = button(
    `${event.id} ${time}`,
    () => act.showEvent(event.id),
    element("time", {}, when(time)),
    size,
  );
  node.className = isStrongest ? "strongest" : "";
  node.ariaCurrent = String(event === shown);
  return node;
}
