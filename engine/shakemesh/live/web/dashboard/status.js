// The service's own state, its clock, and whether the page is up to date.
import { isLost } from "./connection.js";
import { byId, element, fill, row, showText, small } from "./dom.js";
import { warningText } from "./warnings.js";
import { figure, fullTime, reading, say, when } from "./words.js";

const TICK_MS = 250;
const LEAST_CLOCK_OFFSET_MS = 5000; // a status may be a few seconds old
const LATE_S = 2; // as the service counts a map late
const LATE_REVISION_SHOWN_MS = 5000; // its latency counts for this long, or it would pass unseen
const UNANSWERED_S = 3; // the page asks every second
const PICTURE_LATE_S = 5; // pages share a picture for up to 4 s
const MOST_UNCONFIRMED = 10;
const MIB_PER_GIB = 1024;

const service = { state: "Connecting", lateS: 0, answeredMs: null, clockAheadMs: 0 };
const picture = { isLoading: true, outdatedMs: null };

export function stateTag({ ok, late }) {
  if (late) {
    return element("span", { className: "tag provisional" }, `… ${say("late")}`);
  }
  if (ok) {
    return element("span", { className: "tag below" }, `✓ ${say("working")}`);
  }
  return element("span", { className: "tag exceeded" }, `✕ ${say("failing")}`);
}

export function showStatus(status, events) {
  const offsetMs = new Date(status.time) - Date.now();
  const ways = [...Object.values(status.inputs), ...Object.values(status.outbox)];
  const isWorking =
    ways.every((way) => way.ok && !way.late) && !events.some((event) => event.open && event.error);
  const justRevised = events.filter(
    (event) => new Date(status.time) - new Date(event.updated) < LATE_REVISION_SHOWN_MS,
  );
  service.clockAheadMs = Math.abs(offsetMs) > LEAST_CLOCK_OFFSET_MS ? offsetMs : 0;
  service.lateS = Math.max(
    status.store.map_lag_s,
    ...justRevised.map((event) => event.latency_ms / 1000),
  );
  service.answeredMs = performance.now();
  service.state = isWorking ? "Live" : "Degraded";
  if (!status.ready) {
    service.state = "No input";
  }

  showText("health", status.problems.map(warningText).join("\n"));
  byId("health").className = service.state === "Live" ? "" : "grave";
  showUnconfirmed(status.unconfirmed);
  showInputs(status);
}

export function showNoStatus() {
  service.state = "No status";
}

// `outdatedMs` is when the page heard of a later revision than it has drawn, or null.
export function notePicture(isLoading, outdatedMs) {
  picture.isLoading = isLoading;
  picture.outdatedMs = outdatedMs;
  showFreshness();
}

function showUnconfirmed(readings) {
  const texts = readings
    .slice(0, MOST_UNCONFIRMED)
    .map((each) => `${each.station} ${reading(each.measure, each.value)} (${when(each.received)})`);
  if (readings.length > MOST_UNCONFIRMED) {
    texts.push(say("and {} more", readings.length - MOST_UNCONFIRMED));
  }
  showText(
    "unconfirmed",
    texts.length ? say("Above an alert threshold, but in no event: {}", texts.join(" · ")) : "",
  );
}

function showInputs({ inputs, store }) {
  const line = (name, state, note) =>
    row("", element("div", {}, say(name), small(note)), stateTag(state));
  const lastReport = (input) =>
    input.last_report ? say("last report {}", when(input.last_report)) : say("no report yet");
  fill("inputs", [
    ...Object.entries(inputs).map(([name, input]) => line(name, input, lastReport(input))),
    line("store", store, say("{} GiB free", figure(store.free_mib / MIB_PER_GIB))),
  ]);
}

const secondsSince = (ms) => (ms === null ? 0 : (performance.now() - ms) / 1000);

// The gravest reason not to trust the page: as a badge, and as a note on the map.
function freshness() {
  const behind = (words, seconds) => ({
    badge: say("{} s behind", Math.round(seconds)),
    look: "behind",
    note: say(words, Math.round(seconds)),
  });
  const unansweredS = secondsSince(service.answeredMs);
  const outdatedS = secondsSince(picture.outdatedMs);
  let found = { badge: say("Live"), look: "live", note: "" };
  if (unansweredS >= UNANSWERED_S) {
    found = behind("Behind: this page was last updated {} s ago.", unansweredS);
  } else if (service.lateS >= LATE_S) {
    found = behind("Behind: reports have waited {} s to be judged.", service.lateS);
  } else if (picture.isLoading) {
    found = { badge: say("Loading"), look: "loading", note: say("Loading the map…") };
  } else if (outdatedS >= LATE_S) {
    const late = behind("The picture and its values are {} s behind the counts.", outdatedS);
    found = outdatedS >= PICTURE_LATE_S ? late : { ...found, note: late.note };
  }
  const state = isLost() ? "Offline" : service.state;
  if (state === "Live" || (state === "Degraded" && found.look === "behind")) {
    return found;
  }
  return { badge: say(state), look: state === "Degraded" ? "degraded" : "", note: found.note };
}

function showFreshness() {
  const { badge, look, note } = freshness();
  showText("link", badge);
  byId("link").className = look;
  showText("behind", note);
  byId("behind").className = look;
}

setInterval(() => {
  showText("clock", fullTime(Date.now() + service.clockAheadMs));
  showFreshness();
}, TICK_MS);
