// What claims the operator: which event has the screen, the alarm, and the title.
// Each event has its `pending` alerts, with those of the events that were joined to it.
import { isLost } from "./connection.js";
import { byId, showText } from "./dom.js";
import { say, when, whole } from "./words.js";

const ALARM_EVERY_MS = 4000;
const NEW_ALERT_AFTER_MS = 1000; // the least time between two alarms
const TICK_MS = 250;
const ALARM_TONES_HZ = [988, 740, 988, 740];
const DRILL_TONES_HZ = [523, 523];
const TONE_EVERY_S = 0.25;
const TONE_S = 0.2;
const GAIN = 0.4;

// `pending` is the service's count and latest number, for each event by itself.
export function withPendingAlerts(events, pending) {
  const byEventId = new Map(
    events.map((event) => [event.id, { ...event, pending: 0, latestAlert: 0 }]),
  );
  for (const [id, { count, latest }] of Object.entries(pending)) {
    let home = byEventId.get(id);
    while (byEventId.has(home?.merged_into)) {
      home = byEventId.get(home.merged_into);
    }
    if (home) {
      home.pending += count;
      home.latestAlert = Math.max(home.latestAlert, latest);
    }
  }
  return [...byEventId.values()];
}

export const isEarthquake = (event) => !event.is_routine && !event.merged_into;

// A real earthquake comes before a drill, and then one with pending alerts before one without.
const rank = (event) => (event.drill ? 0 : 2) + (event.pending ? 1 : 0);

export class Attention {
  #seen = null; // the events that have had the screen, or were over when the page opened
  #latestAlert = 0;

  // The event that takes the screen, if any; and else an earthquake that waits for it.
  consider(shownId, events) {
    const earthquakes = events.filter(isEarthquake);
    this.#seen ??= new Set(
      earthquakes.filter((event) => !event.open && !event.pending).map(({ id }) => id),
    );
    // A new alert lets its event claim the screen again.
    for (const event of earthquakes.filter(({ latestAlert }) => latestAlert > this.#latestAlert)) {
      this.#seen.delete(event.id);
    }
    this.#latestAlert = Math.max(
      this.#latestAlert,
      ...earthquakes.map(({ latestAlert }) => latestAlert),
    );

    const homeId = events.find(({ id }) => id === shownId)?.merged_into || shownId;
    const shown = earthquakes.find(({ id }) => id === homeId);
    if (shown) {
      this.#seen.add(shown.id);
    }
    const [next] = earthquakes
      .filter(({ id }) => !this.#seen.has(id))
      .sort((a, b) => rank(b) - rank(a));
    if (!next) {
      return {};
    }
    if (shown && keepsTheScreen(shown, next)) {
      return { waiting: next };
    }
    // The others must not take the screen one after another. A claim is kept only by an event with
    // pending alerts, or by an open one that gives way to such an event.
    const isPassedOver = (event) => !event.pending && !(event.open && next.pending);
    for (const event of earthquakes.filter(isPassedOver)) {
      this.#seen.add(event.id);
    }
    this.#seen.add(next.id);
    return { taking: next };
  }
}

// docs/dashboard.md has these rules as a table.
function keepsTheScreen(shown, next) {
  if (rank(shown) > rank(next)) {
    return shown.open || shown.pending > 0;
  }
  return rank(shown) === rank(next) && shown.open && shown.pending > 0;
}

const audio = new AudioContext();
const alarm = {
  tonesHz: [],
  latestAlert: 0,
  soundedMs: -Infinity,
  isWanted: localStorage.getItem("sound") !== "off",
};

// Sets the title, and the tones that `sound` plays for as long as any alert is pending.
export function raiseAlarm(events, shown) {
  const alarmed = events.filter(({ pending }) => pending);
  const count = alarmed.reduce((sum, { pending }) => sum + pending, 0);
  const latestAlert = Math.max(0, ...alarmed.map((event) => event.latestAlert));
  const isDrill = count ? alarmed.every(({ drill }) => drill) : shown?.drill;
  if (latestAlert > alarm.latestAlert && performance.now() - alarm.soundedMs > NEW_ALERT_AFTER_MS) {
    alarm.soundedMs = -Infinity; // a new alert sounds at once
  }
  alarm.latestAlert = latestAlert;
  alarm.tonesHz = [];
  let news = shown?.open && !shown.is_routine && when(shown.began);
  if (count) {
    alarm.tonesHz = isDrill ? DRILL_TONES_HZ : ALARM_TONES_HZ;
    news = `⚠ ${say("ALERT")} (${whole(count)})`;
  }
  document.title = [isLost() && say("Offline"), isDrill && say("DRILL"), news, "shakemesh"]
    .filter(Boolean)
    .join(" · ");
  document.body.classList.toggle("alarm", count > 0);
}

function sound() {
  // A browser plays nothing until the page has been touched, so the button says so.
  const isBlocked = audio.state !== "running";
  const whileWanted = isBlocked ? "Turn sound on" : "Sound on";
  const isMute = !alarm.isWanted || isBlocked;
  showText("sound", say(alarm.isWanted ? whileWanted : "Sound off"));
  byId("sound").classList.toggle("mute", isMute);
  if (isMute || !alarm.tonesHz.length || performance.now() - alarm.soundedMs < ALARM_EVERY_MS) {
    return;
  }
  alarm.soundedMs = performance.now();
  for (const [index, frequency] of alarm.tonesHz.entries()) {
    const tone = new OscillatorNode(audio, { frequency, type: "triangle" });
    const startS = audio.currentTime + index * TONE_EVERY_S;
    tone.connect(new GainNode(audio, { gain: GAIN })).connect(audio.destination);
    tone.start(startS);
    tone.stop(startS + TONE_S);
  }
}

addEventListener("click", () => audio.resume());
byId("sound").onclick = () => {
  // While the browser blocks the sound, it is wanted but mute, and this click must leave it on.
  alarm.isWanted = byId("sound").classList.contains("mute");
  localStorage.setItem("sound", alarm.isWanted ? "on" : "off");
};
setInterval(sound, TICK_MS);
