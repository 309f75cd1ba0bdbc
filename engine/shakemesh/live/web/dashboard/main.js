// The page's state, the loops that keep it up to date, and what its buttons do.
//
// Four loops ask the service, each about once a second, so that no slow answer holds up another:
// - `updateOverview` gets the status, the events, the latest verdicts, and any changed alerts.
//   News on the stream wakes it early.
// - `updateMap` gets the view of an event when there is a later revision, or at rest the network.
// - `updateDetails` gets the close-up and the chosen cell or station, when the view has changed.
// - `updateImpact` gets the people and the damage, if the service has any to assess.
// benchmarks/dashboard.py imitates these loops, and must be changed with them.
import { Attention, raiseAlarm, withPendingAlerts } from "./attention.js";
import { call, get, isLost, listen } from "./connection.js";
import { showCell, showStation } from "./details.js";
import { ask, button, byId, element, fill, pause, showText } from "./dom.js";
import { showEventHeading, showRestHeading, showTimeline } from "./heading.js";
import { followEvent, updateImpact } from "./impact.js";
import { showEvents, showStations } from "./lists.js";
import { ShakingMap } from "./map.js";
import { showOutbox } from "./outbox.js";
import { forgetOpenRows, showAlertBar, showCounts, showPlaces } from "./place_lists.js";
import { EventAlerts, placesAtRest, placesInEvent } from "./places.js";
import { notePicture, showNoStatus, showStatus } from "./status.js";
import { eventPath, hideTools, showTools } from "./toolbar.js";
import { warningText } from "./warnings.js";
import { joined, learnMeasures, say, translatePage, when, whole } from "./words.js";

const EVERY_MS = 1000;
const LEAST_PAUSE_MS = 250; // leaves the browser time for the operator, however fast the news comes
const DRAW_AFTER_MS = 100; // new verdicts and their alerts come in two answers, and are drawn once
const NETWORK_EVERY_MS = 5000;
const FAILURE_SHOWN_MS = 10000;
const BAD_REQUEST = 400;

// What the operator has chosen. No event is the network at rest, and no revision the latest.
const choice = {
  event: new URLSearchParams(location.search).get("event"), // a bulletin's link names its event
  revision: null,
  measure: "",
  station: null,
  cell: null,
};
// What the service has said. Null is what it has not said yet.
const known = {
  events: null,
  verdicts: null, // the chosen event's latest
  alerts: new EventAlerts(choice.event),
  view: null, // the one that is drawn, with the request that it answered as `wanted`
  undrawn: [], // the later revisions, each with when the page first heard of it
  network: null,
  networkMs: -Infinity, // when that was fetched
  stations: [], // those on the map
  failure: null, // of the operator's last action, while it is shown
};
const attention = new Attention();
let map = null;

const chosenEvent = () => known.events?.find(({ id }) => id === choice.event);
const isPast = () => choice.revision !== null;
const asked = () => ({ event: choice.event, revision: choice.revision, measure: choice.measure });

// Runs `work` every second, and sooner when the function that it returns is called.
function repeat(work) {
  let wake = () => {};
  async function loop() {
    for (;;) {
      const woken = new Promise((resume) => {
        wake = resume;
      });
      await Promise.resolve().then(work).catch(reportError);
      await Promise.all([pause(LEAST_PAUSE_MS), Promise.race([woken, pause(EVERY_MS)])]);
    }
  }
  loop();
  return () => wake();
}

async function updateOverview() {
  let overview;
  try {
    overview = await get("overview");
  } catch {
    showNoStatus();
    raiseAlarm(known.events ?? [], chosenEvent());
    return;
  }
  if (map && map.backdrop.place_list !== overview.place_list) {
    location.reload(); // the places were reloaded, and every verdict goes by their order
    return;
  }
  known.events = withPendingAlerts(overview.events, overview.pending);
  offerEvents();
  raiseAlarm(known.events, chosenEvent());
  showStatus(overview.status, known.events);
  showOutbox(overview.status.outbox, post);
  showEvents(known.events, choice.event, act);
  map?.showUnconfirmed(overview.status.unconfirmed);
  known.alerts.announce(overview.alerts_version);
  const earlier = known.verdicts;
  known.verdicts = overview.verdicts[choice.event] ?? earlier;
  if (known.verdicts?.codes !== earlier?.codes) {
    showCounts(currentPlaces());
    drawSoon();
  }
  noteRevision(chosenEvent());
  drawHeading(); // at once, since thousands of alerts may take a while to come

  const hasNewAlerts = await known.alerts.update().catch(showNoStatus);
  if (hasNewAlerts) {
    drawSoon();
  }
  drawHeading();
}

let isDrawPending = false;

function drawSoon() {
  if (!isDrawPending) {
    setTimeout(drawPlaces, DRAW_AFTER_MS);
  }
  isDrawPending = true;
}

function noteRevision(event) {
  if (event && event.revision !== known.undrawn.at(-1)?.revision) {
    known.undrawn.push({ revision: event.revision, heardMs: performance.now() });
  }
}

// When the page heard of the first revision that is later than its picture; null if there is none.
function outdatedSinceMs() {
  const { view } = known;
  if (isPast()) {
    known.undrawn = [];
  }
  if (!view) {
    return null;
  }
  known.undrawn = known.undrawn.filter(({ revision }) => revision > view.revision);
  return known.undrawn[0]?.heardMs ?? null;
}

function offerEvents() {
  const { taking, waiting } = attention.consider(choice.event, known.events);
  const next = taking?.id ?? chosenEvent()?.merged_into;
  if (next) {
    act.showEvent(next);
  }
  // One that has alerts is offered beside the counts.
  const isOffered = Boolean(waiting) && !waiting.pending;
  byId("another").hidden = !isOffered;
  if (isOffered) {
    const text = say(
      "Another earthquake: {}",
      joined(waiting.drill && say("DRILL"), when(waiting.began), waiting.id),
    );
    fill("another", [text, button("show", () => act.showEvent(waiting.id), say("Show"))]);
  }
}

async function updateMap() {
  let problem = "";
  try {
    if (!map) {
      const backdrop = await get("backdrop");
      learnMeasures(backdrop.measures);
      map = new ShakingMap(
        backdrop,
        (chosen) => act.choose(chosen),
        () => wakeDetails(),
      );
      drawPlaces();
    }
    if (choice.event === null || choice.station) {
      await updateNetwork();
    }
    if (choice.event !== null) {
      await updateView();
    }
    problem = warningText(chosenEvent()?.error ?? "");
  } catch (error) {
    if (!isLost() && !error.needsToken) {
      problem = say("The map could not be updated: {}", warningText(error.message));
    }
  }
  const failure = known.failure?.untilMs > performance.now() ? known.failure.text : "";
  showText("problem", [problem, failure].filter(Boolean).join("\n"));
}

async function updateNetwork() {
  if (performance.now() - known.networkMs < NETWORK_EVERY_MS) {
    return;
  }
  const rows = await get("network");
  known.network = rows.map(([name, lon, lat, state, contact]) => ({
    name,
    lon,
    lat,
    state,
    contact,
  }));
  known.networkMs = performance.now();
  if (choice.event === null) {
    drawView(null, known.network);
  }
}

const isViewAsAsked = () => known.view?.wanted === JSON.stringify(asked());

function isViewOutdated() {
  const event = chosenEvent();
  return Boolean(known.view && event && !isPast() && known.view.revision < event.revision);
}

async function updateView() {
  const wanted = JSON.stringify(asked());
  const isOpen = chosenEvent()?.open ?? known.view?.open;
  if (isViewAsAsked() && !isViewOutdated() && known.view.open === isOpen) {
    return;
  }
  const view = { ...(await get("view", asked())), wanted };
  if (view.places.place_list !== map.backdrop.place_list) {
    return; // its verdicts are in another order, and `updateOverview` will load the page again
  }
  // The service may give the same shared answer again, and the operator may have chosen another.
  const isTheSame =
    isViewAsAsked() && known.view.revision === view.revision && known.view.open === view.open;
  const isStillWanted = wanted === JSON.stringify(asked());
  if (isStillWanted && !isTheSame) {
    drawView(view, stationsOf(view));
  }
}

function stationsOf({ stations_table: table, legend }) {
  return table.station.map((name, row) => {
    const state = table.status[row] === "awaited" ? "not yet due" : table.status[row];
    return {
      name,
      lon: table.lon[row],
      lat: table.lat[row],
      state,
      reason: table.reason[row],
      value: table.value[row],
      colour: legend?.colours[table.band[row]],
    };
  });
}

function drawView(view, stations) {
  known.view = view;
  known.stations = stations;
  if (!view) {
    hideTools();
  }
  map?.showView(view, stations);
  followEvent(view);
  showStations(stations, view?.measure, act);
  drawPlaces();
  drawHeading();
  wakeDetails();
}

// Null while they are loading.
function currentPlaces() {
  const { view, verdicts, alerts } = known;
  if (!map) {
    return null;
  }
  if (choice.event === null) {
    return placesAtRest(map.backdrop.places);
  }
  if (!isPast()) {
    return placesInEvent(map.backdrop.places, view, verdicts, alerts.all(), alerts.isBehind);
  }
  // The alerts of an event that was joined to this one have that event's revisions, and all count.
  const hadFired = (alert) => alert.event !== choice.event || alert.revision <= view?.revision;
  return placesInEvent(map.backdrop.places, view, null, alerts.all().filter(hadFired));
}

function drawPlaces() {
  isDrawPending = false;
  const places = currentPlaces();
  showPlaces(places, choice.event !== null, act);
  map?.showPlaces(places ?? []);
}

// All that is quick to draw, and depends on both the overview and the view.
function drawHeading() {
  const { events, view, network, alerts } = known;
  const event = chosenEvent();
  const isAtRest = choice.event === null;
  const isLoading = !events || !alerts.isLoaded || (isAtRest ? !network : !isViewAsAsked());
  notePicture(isLoading, outdatedSinceMs());
  if (!events) {
    return;
  }
  const isDrill = Boolean((event ?? view)?.drill);
  byId("drill").hidden = !isDrill;
  document.body.classList.toggle("drill", isDrill);
  showAlertBar(events, event, alerts.isLoaded ? alerts.all() : null, act);
  showTimeline(events, event, act);
  if (isAtRest) {
    showRestHeading(
      events,
      network && { stations: network.length, places: map.backdrop.places.length },
    );
    return;
  }
  showEventHeading(event, view, map?.backdrop, isPast());
  if (view) {
    showTools(view, latestRevision(), isPast(), map.backdrop.impact, showFailure);
    // One about wrong clocks may also be among the service's problems, which are shown above.
    const unsaid = view.warnings
      .map(warningText)
      .filter((text) => !byId("health").textContent.includes(text));
    showText("warnings", unsaid.join("\n"));
  }
}

let detailsKey = ""; // all that the drawn close-up and cell or station depend on; "" to ask again

async function updateDetails() {
  const { view } = known;
  const box = view && map.closeUp();
  const wanted = JSON.stringify([
    box,
    choice,
    view?.wanted,
    view?.revision,
    view?.open,
    known.networkMs,
  ]);
  if (!map || wanted === detailsKey) {
    return;
  }
  byId("chosen-section").hidden = !(choice.station || (choice.cell && view));
  try {
    const detail = box && (await get("detail", { ...asked(), ...box }));
    const hasMoved = JSON.stringify(box) !== JSON.stringify(known.view && map.closeUp());
    if (!hasMoved) {
      map.showDetail(detail);
    }
    const answers = [detail, await drawChosen(view)];
    // A shared answer may be a revision behind, and is then asked for again.
    const isBehind = answers.some((answer) => answer?.revision < view?.revision);
    detailsKey = isBehind ? "" : wanted;
  } catch (error) {
    const text = error.status === BAD_REQUEST ? say("Outside the map") : warningText(error.message);
    map.showDetail(null);
    showText("chosen-title", choice.station ?? say("Cell"));
    fill("chosen", [element("p", { className: "quiet" }, text)]);
    detailsKey = error.status ? wanted : ""; // a refusal would only be repeated
  }
}

// Gives the service's answer for the chosen station or cell; null if neither is chosen.
async function drawChosen(view) {
  const { station: name, cell: position } = choice;
  if (name) {
    const health = known.network?.find((each) => each.name === name);
    const station = known.stations.find((each) => each.name === name) ?? health;
    map.showChosen(station);
    const about = await get("station", { ...asked(), measure: view?.measure ?? "", name });
    showStation(station ?? { name, state: "never heard" }, about, health, Boolean(view), act);
    return about;
  }
  if (!(position && view)) {
    map.showChosen(null);
    return null;
  }
  const [lat, lon] = position;
  const cell = await get("cell", { ...asked(), lon, lat });
  map.showChosen({ lon, lat }, cell.outline);
  showCell(cell, position, view.measures);
  return cell;
}

function showFailure(error) {
  const text = say("That was not done: {}", warningText(error.message));
  known.failure = { text, untilMs: performance.now() + FAILURE_SHOWN_MS };
  wakeMap();
}

// Amends the operator's choice, and has every loop bring the page up to date now.
function change(chosen) {
  Object.assign(choice, chosen);
  drawHeading();
  wakeOverview();
  wakeMap();
  wakeDetails();
}

async function post(path, parameters, body) {
  await call(path, parameters, { method: "POST", body: JSON.stringify(body) }).catch(showFailure);
  known.networkMs = -Infinity; // a station's health may have changed
  change({});
}

// What the buttons of the lists and panels do.
const act = {
  redraw: drawPlaces,
  showEvent(event) {
    const isAnother = event !== choice.event;
    Object.assign(choice, { event, revision: null, station: null, cell: null });
    if (isAnother) {
      // Nothing of one event may stand under the heading of another.
      known.verdicts = null;
      known.undrawn = [];
      known.alerts = new EventAlerts(event);
      forgetOpenRows();
      drawView(null, event === null ? (known.network ?? []) : []);
      map?.goHome();
    }
    change({});
  },
  showPlace: (place) => map?.goTo(place),
  choose(chosen, isFromList = false) {
    change({ station: null, cell: null, ...chosen });
    byId("chosen-section").hidden = !(chosen.station || (chosen.cell && known.view));
    byId("chosen-section").scrollIntoView({ block: "nearest" });
    if (isFromList) {
      map.goTo(known.stations.find(({ name }) => name === chosen.station) ?? {});
      showText("chosen-title", `${say("Station")} ${chosen.station}`);
      byId("chosen-title").focus();
    }
  },
  // Only these numbers: an alert that comes while the question is open has not been seen.
  async acknowledge(numbers, placeName) {
    let question = say("Acknowledge {} alerts?", whole(numbers.length));
    if (placeName && numbers.length === 1) {
      question = say("Acknowledge the alert for {}?", placeName);
    } else if (placeName) {
      question = say("Acknowledge {} alerts in {}?", whole(numbers.length), placeName);
    }
    const by = await ask(question, true);
    if (by) {
      await post("v1/alerts/acknowledge", { by }, numbers);
    }
  },
  async amendEvent(station, action, words) {
    const { event } = choice;
    if (await ask(`${say(words)}: ${station} (${event})`)) {
      await post(`${eventPath(event)}/${action}`, { station });
    }
  },
  async setService(station, isOut) {
    const words = isOut ? "Put back in service" : "Take out of service";
    if (await ask(`${say(words)}: ${station}`)) {
      await post(`v1/stations/${isOut ? "restore" : "exclude"}`, { station });
    }
  },
};

// The overview or the view may be ahead of the other.
const latestRevision = () => Math.max(chosenEvent()?.revision ?? 0, known.view?.revision ?? 0);

function goToRevision(number) {
  change({ revision: number < latestRevision() ? Math.max(number, 1) : null });
}

function acknowledgeAll() {
  const unseen = known.alerts.all().filter((alert) => !alert.acknowledged);
  act.acknowledge(unseen.map(({ number }) => number));
}

translatePage();
byId("measure").onchange = ({ target }) => change({ measure: target.value });
byId("revision").onchange = ({ target }) => goToRevision(Number(target.value));
byId("earlier").onclick = () => goToRevision((choice.revision ?? known.view.revision) - 1);
byId("later").onclick = () => goToRevision((choice.revision ?? Infinity) + 1);
byId("latest").onclick = () => change({ revision: null });
byId("rest").onclick = () => act.showEvent(null);
byId("close").onclick = () => act.choose({});
byId("acknowledge-all").onclick = acknowledgeAll;
byId("search").oninput = () => showStations(known.stations, known.view?.measure, act);
byId("place-search").oninput = drawPlaces;
byId("all-places").ontoggle = drawPlaces;
const wakeOverview = repeat(updateOverview);
const wakeMap = repeat(updateMap);
const wakeDetails = repeat(updateDetails);
repeat(() => map?.backdrop.impact && updateImpact(known.view, isPast(), act));
listen(wakeOverview);
