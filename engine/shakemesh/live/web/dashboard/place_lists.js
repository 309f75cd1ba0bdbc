// The counts, and the lists of zones and facilities. `act` has what their buttons do.
import { button, byId, element, fill, showText, small, textButton } from "./dom.js";
import {
  countsOf,
  exceededGroups,
  keyOf,
  needsAcknowledging,
  unclearedGroups,
  worstFirst,
} from "./places.js";
import { VERDICTS, verdictText } from "./signs.js";
import {
  figure,
  isNumber,
  joined,
  reading,
  say,
  shortName,
  when,
  whole,
  withUnit,
} from "./words.js";

const ROWS_AT_FIRST = 40; // more than fit a wall screen
const ROWS_AT_A_TIME = 200;
const ALWAYS_COUNTED = ["exceeded", "silent", "waiting", "below"];
const KINDS = { zone: "Zones", facility: "Facilities" };
const FEW_GROUPS = 3; // so few are shown with their particulars

const rowsShown = new Map(); // by list, where more have been asked for
const isOpenByName = new Map(); // the rows that have been opened or closed

export function forgetOpenRows() {
  rowsShown.clear();
  isOpenByName.clear();
}

// `places` is null while they are loading.
export function showPlaces(places, isInEvent, act) {
  const hasSevere = isInEvent && places?.length !== 0;
  const hadSevere = !byId("severe").hidden;
  // Only at a change, so that the operator may open or close the full list in between.
  if (hasSevere !== hadSevere) {
    byId("severe").hidden = !hasSevere;
    byId("all-places").open = !hasSevere;
  }
  showCounts(isInEvent ? places : []);
  if (places === null) {
    for (const id of ["exceeded", "uncleared", "places"]) {
      fill(id, [note("Loading…")]);
    }
    return;
  }
  const exceeded = exceededGroups(places);
  showGroups("exceeded", exceeded, act);
  const keys = doubtsOf(exceeded.flatMap((group) => group.alerts)).map(
    ([sign, words]) => `${sign} ${say(words)}`,
  );
  const hasFacilities = places.some((place) => isNumber(place.zone));
  showText("list-key", isInEvent ? joined(hasFacilities && `■ ${say("Facilities")}`, ...keys) : "");
  showGroups("uncleared", unclearedGroups(places), act);
  if (byId("all-places").open) {
    showAllPlaces(places, act);
  }
}

const note = (words) => element("li", { className: "quiet" }, say(words));

export function showCounts(places) {
  const counts = countsOf(places ?? [], ({ kind, verdict }) => `${kind} ${verdict}`);
  const count = (kind, verdict) => counts.get(`${kind} ${verdict}`) ?? 0;
  const kinds = Object.keys(KINDS).filter((kind) => places?.some((place) => place.kind === kind));
  const isCounted = (verdict) =>
    ALWAYS_COUNTED.includes(verdict) ||
    (verdict !== "watched" && kinds.some((kind) => count(kind, verdict)));
  const verdicts = Object.keys(VERDICTS).filter(isCounted);
  const look = (verdict) =>
    kinds.some((kind) => count(kind, verdict)) ? VERDICTS[verdict].look : "none";
  const heads = verdicts.map((verdict) =>
    element("th", { className: look(verdict), scope: "col" }, verdictText(verdict)),
  );
  const rows = kinds.map((kind) => {
    const cells = verdicts.map((verdict) => {
      const cell = element("td", { className: look(verdict) }, whole(count(kind, verdict)));
      cell.dataset.count = `${kind} ${verdict}`;
      return cell;
    });
    return element("tr", {}, element("th", { scope: "row" }, say(KINDS[kind])), ...cells);
  });
  fill("counts", rows.length ? [element("tr", {}, element("th"), ...heads), ...rows] : []);
}

// The counts are the service's. `shown` is the event on the page, and null at rest.
export function showAlertBar(events, shown, alerts, act) {
  const others = events.filter((event) => event.pending && event !== shown);
  let text = others.length ? "" : say("No alerts");
  if (shown?.pending) {
    text = say("{} unacknowledged", whole(shown.pending));
  } else if (!alerts) {
    text = say("Loading…");
  } else if (alerts.length) {
    const acknowledged = alerts.filter((alert) => alert.acknowledged).length;
    const withdrawn = alerts.filter((alert) => alert.withdrawn).length;
    text = joined(
      acknowledged && say("{} acknowledged", whole(acknowledged)),
      withdrawn && say("{} withdrawn", whole(withdrawn)),
    );
  } else if (shown?.alerts) {
    text = say("{} alerts", whole(shown.alerts));
  }
  showText("alert-count", text);
  byId("alert-bar").hidden = !text;
  byId("alert-bar").className = shown?.pending ? "pending" : "";
  byId("acknowledge-all").hidden = !alerts?.some((alert) => !alert.acknowledged);
  fill(
    "other-alerts",
    others.map((event) => otherEventRow(event, act)),
  );
}

function otherEventRow(event, act) {
  const began = joined(event.drill && say("DRILL"), when(event.began));
  const text = element(
    "span",
    {},
    say("{} unacknowledged in another event, {}", whole(event.pending), began),
  );
  return element(
    "div",
    {},
    text,
    button(event.id, () => act.showEvent(event.id), say("Show")),
  );
}

// The first rows of a list, and a button for more.
function limited(name, items, rowOf, act) {
  const most = rowsShown.get(name) ?? ROWS_AT_FIRST;
  const rows = items.slice(0, most).map(rowOf);
  const showMore = () => {
    rowsShown.set(name, most + ROWS_AT_A_TIME);
    act.redraw();
  };
  if (items.length > most) {
    rows.push(
      element(
        "li",
        {},
        textButton(`more ${name}`, showMore, say("and {} more", whole(items.length - most))),
      ),
    );
  }
  return rows;
}

function showGroups(list, groups, act) {
  const rows = limited(
    list,
    groups,
    (group) => groupRow(list, group, groups.length <= FEW_GROUPS, act),
    act,
  );
  fill(list, rows.length ? rows : [note("None")]);
}

function groupRow(list, group, isOpenAtFirst, act) {
  const { head, members, worst, alerts = [] } = group;
  const name = `${list} ${keyOf(head)}`;
  const isOpen = isOpenByName.get(name) ?? isOpenAtFirst;
  const facilities = members.filter((place) => place !== head);
  const toggle = () => {
    isOpenByName.set(name, !isOpen);
    act.redraw();
    act.showPlace(head);
  };
  const look = lookOf(worst, alerts, group.isPending);
  const isHeadAMember = facilities.length < members.length;
  const line = textButton(
    name,
    toggle,
    nameOf(head, isHeadAMember),
    ...doubtMarks(head.alerts.length ? head.alerts : alerts),
    facilityCount(facilities),
    valueText(worst),
  );
  line.ariaExpanded = String(isOpen);
  const top = element(
    "div",
    { className: `line ${look} ${head.verdict === worst.verdict ? "" : "in-part"}` },
    line,
    acknowledgeButton(head, alerts, act),
  );
  if (!isOpen) {
    return element("li", {}, top);
  }
  const within = limited(name, facilities, (place) => placeRow(place, act), act);
  return element("li", {}, top, particularsOf(head), element("ul", {}, ...within));
}

function placeRow(place, act) {
  const name = keyOf(place);
  const isOpen = isOpenByName.get(name) ?? false;
  const toggle = () => {
    isOpenByName.set(name, !isOpen);
    act.redraw();
    act.showPlace(place);
  };
  const line = textButton(
    name,
    toggle,
    nameOf(place, true),
    ...doubtMarks(place.alerts),
    valueText(place),
  );
  line.ariaExpanded = String(isOpen);
  const top = element(
    "div",
    { className: `line ${lookOf(place, place.alerts, needsAcknowledging(place))}` },
    line,
    acknowledgeButton(place, place.alerts, act),
  );
  return element("li", {}, top, isOpen && particularsOf(place));
}

function showAllPlaces(places, act) {
  const wanted = byId("place-search").value.trim().toLowerCase();
  const found = places.filter(({ name }) => name.toLowerCase().includes(wanted)).sort(worstFirst);
  const rows = limited("places", found, (place) => placeRow(place, act), act);
  fill("places", rows.length ? rows : [note(places.length ? "None" : "None is set up")]);
}

// The CSS classes of a row.
function lookOf(place, alerts, isPending) {
  if (isPending) {
    return "pending";
  }
  const isWithdrawn = alerts.length > 0 && alerts.every((alert) => alert.withdrawn);
  return `${VERDICTS[place.verdict].look} ${isWithdrawn ? "withdrawn" : ""}`;
}

// A zone that only holds such facilities has no sign, since the row's verdict is not its own.
function nameOf(place, hasSign) {
  const sign = element(
    "i",
    { title: hasSign ? say(place.verdict) : "" },
    hasSign && VERDICTS[place.verdict].sign,
  );
  return element("b", { title: place.name }, sign, place.name);
}

function facilityCount(facilities) {
  if (!facilities.length) {
    return null;
  }
  const title = say("{} facilities of this zone", facilities.length);
  return element("span", { className: "facilities", title }, `■${whole(facilities.length)}`);
}

// The map's value in a place that has no all-clear is only its neighbours', and would reassure.
function valueText({ verdict, measure, peak, threshold }) {
  let text = say(verdict);
  if (verdict === "watched" && isNumber(threshold)) {
    text = say("threshold {}", reading(measure, threshold));
  } else if (isNumber(peak) && !["silent", "waiting", "provisional"].includes(verdict)) {
    text = withUnit(measure, peak);
  }
  return element("span", { className: "value", title: shortName(measure) }, text);
}

// The sign and the words of each thing that sets these alerts apart.
function doubtsOf(alerts) {
  const standing = alerts.filter((alert) => !alert.withdrawn);
  return [
    standing.some((alert) => alert.follows) && ["↻", "exceeded again"],
    standing.some((alert) => alert.suspect) && ["◆", "rests on a suspect station"],
    standing.some((alert) => alert.estimated) && ["≈", "estimate"],
    alerts.length > 0 && standing.length === 0 && ["↩", "WITHDRAWN"],
  ].filter(Boolean);
}

function doubtMarks(alerts) {
  return doubtsOf(alerts).map(([sign, words]) =>
    element("span", { className: "mark", title: say(words), ariaLabel: say(words) }, sign),
  );
}

function acknowledgeButton(place, alerts, act) {
  const numbers = alerts.filter((alert) => !alert.acknowledged).map(({ number }) => number);
  if (!numbers.length) {
    return null;
  }
  const node = button(
    `acknowledge ${keyOf(place)}`,
    () => act.acknowledge(numbers, place.name),
    "✓",
  );
  // A row whose markup is the same is not redrawn, and would keep the old numbers in its handler.
  node.value = `${numbers.length} ${Math.max(...numbers)}`;
  node.title = `${say("Acknowledge")} ${place.name}`;
  node.ariaLabel = node.title;
  return node;
}

function particularsOf(place) {
  const { verdict, measure, peak, threshold, missing } = place;
  const isOnTheMap = isNumber(peak) && !["silent", "waiting"].includes(verdict);
  const lines = [
    small(
      verdictText(verdict),
      isOnTheMap && reading(measure, peak),
      isNumber(threshold) && say("threshold {}", withUnit(measure, threshold)),
    ),
  ];
  if (missing) {
    const more = missing.count - missing.names.length;
    lines.push(
      small(
        say(
          "No report: {}",
          missing.names.join(", ") + (more ? ` ${say("and {} more", more)}` : ""),
        ),
      ),
    );
  } else if (verdict === "silent" && missing === null) {
    lines.push(small(say("Stations that have not reported could have taken it over")));
  }
  return element(
    "div",
    { className: "particulars" },
    ...lines,
    ...place.alerts.toReversed().map(alertText),
  );
}

function alertText(alert) {
  const { acknowledged, withdrawn, station, measure } = alert;
  const basis =
    alert.basis === "station"
      ? say("measured at {}", station)
      : say("interpolated {} km from {}", figure(alert.distance_km), station);
  return small(
    `${say("Alert")} #${alert.number} ${alert.time ? when(alert.time) : ""}`,
    withUnit(measure, alert.value),
    station && basis,
    alert.follows && `↻ ${say("again, after #{}", alert.follows)}`,
    alert.suspect && `◆ ${say("rests on a suspect station")}`,
    alert.estimated && `≈ ${say("estimate")}`,
    isNumber(alert.probability) && say("{} % likely", Math.round(100 * alert.probability)),
    withdrawn &&
      `↩ ${say("Withdrawn {}, at {}", when(withdrawn.time), withUnit(measure, withdrawn.value))}`,
    acknowledged && say("Acknowledged by {}, {}", acknowledged.by, when(acknowledged.time)),
  );
}
