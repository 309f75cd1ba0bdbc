// People and damage. The service works them out apart from the map, so they may be some revisions
// behind it.
import { get } from "./connection.js";
import { byId, element, fill, row, showText, small, textButton } from "./dom.js";
import { warningText } from "./warnings.js";
import { classNamesOf, figure, isNumber, reading, say, whole } from "./words.js";

const MOST_CLASSES = 4;
const MOST_LISTED = 5;
const LEAST_PEOPLE = 0.5; // in a class, for it to be listed
const LEAST_WRITTEN = 0.001; // a smaller amount is written as under this
const WHOLE_FROM = 100; // a larger amount is written as a whole number
const ROUNDING_ERROR = 1e-6; // so little off the map is none
const BAD_REQUEST = 400;
const UNMAPPED = ["outside", "no_value"];

function amount(value) {
  if (value > 0 && value < LEAST_WRITTEN) {
    return `<${LEAST_WRITTEN}`;
  }
  return value >= WHOLE_FROM ? whole(value) : figure(value);
}

const unmapped = (counts) => (counts ? counts.outside + counts.no_value : 0);
const heading = (...parts) => element("tr", {}, element("th", {}, ...parts));

// They cannot be taken from `exposure`: the order of keys is lost where they are whole numbers.
const classesFromHighest = (scale) =>
  classNamesOf(scale === "mmi" ? "mmi" : "intensity").toReversed();

const classTitle = (scale, name) => (scale === "mmi" ? `MMI ${name}` : say("JMA {}", say(name)));

// What the panel's figures are of: `key` is what was asked for, and `revision` what was answered.
let shown = {};

// `view` is the map on the page, and is null at rest.
export async function updateImpact(view, isPast, act) {
  byId("impact-section").hidden = !view;
  if (!view) {
    return;
  }
  const wanted = { event: view.id, revision: isPast ? view.revision : null };
  const key = JSON.stringify(wanted);
  if (shown.key === key && shown.revision >= view.revision) {
    return;
  }
  if (shown.key !== key) {
    show("", [row("quiet", say("Working it out…"))]);
  }
  try {
    const impact = await get("impact", wanted);
    if (byId("impact-section").dataset.event !== wanted.event) {
      shown = {}; // another event has taken the screen meanwhile
      return;
    }
    shown = { key, revision: impact.revision };
    show(say("revision {}", impact.revision), [
      ...repairRows(impact),
      ...damageRows(impact),
      ...peopleRows(impact),
      ...unmappedRows(impact),
      ...priorities(impact, act),
      ...notes(impact),
    ]);
  } catch (error) {
    // While a long table is being written, the last figures stay, under their own revision.
    if (!error.status && shown.key === key) {
      return;
    }
    // A refusal stands until the map changes; anything else is tried again.
    shown = { key, revision: error.status === BAD_REQUEST ? view.revision : -1 };
    show("", [
      row("provisional", say("No impact could be worked out: {}", warningText(error.message))),
    ]);
  }
}

// Another event's figures must not stay beside this one's map while it is worked out.
export function followEvent(view) {
  const section = byId("impact-section");
  if (section.dataset.event === (view?.id ?? "")) {
    return;
  }
  section.dataset.event = view?.id ?? "";
  shown = {};
  show("", []);
}

function show(revision, rows) {
  showText("impact-revision", revision);
  fill("impact", rows);
}

function withRange(value, low, high) {
  return element(
    "span",
    {},
    element("b", {}, amount(value)),
    isNumber(low) && ` (${say("{} to {}", amount(low), amount(high))})`,
  );
}

function curveNames(impact, kind) {
  const names = impact.curves.filter((curve) => curve.kind === kind).map(({ name }) => name);
  return small([...new Set(names)].join(", "));
}

function repairRows(impact) {
  if (!("repairs" in impact)) {
    return [];
  }
  const repairs = withRange(impact.repairs, impact.repairs_low, impact.repairs_high);
  return [heading(say("Expected pipe repairs")), row("", curveNames(impact, "pipe"), repairs)];
}

// The worst state first.
function damageRows(impact) {
  if (!impact.damage) {
    return [];
  }
  const rows = Object.entries(impact.damage_or_worse ?? {}).map(([state, count]) => {
    const low = impact.damage_or_worse_low?.[state];
    const high = impact.damage_or_worse_high?.[state];
    return row("", say(state), withRange(count, low, high));
  });
  const title = heading(say("Facilities in each state or worse"), curveNames(impact, "facility"));
  return [title, ...rows.toReversed()];
}

function peopleRows({ exposure, exposure_scale: scale, exposure_estimated_from: estimatedFrom }) {
  if (!exposure) {
    return [];
  }
  const rows = classesFromHighest(scale)
    .filter((name) => exposure[name] >= LEAST_PEOPLE)
    .slice(0, MOST_CLASSES)
    .map((name) => row("", classTitle(scale, name), element("b", {}, whole(exposure[name]))));
  return [heading(say("People") + (estimatedFrom ? ` (${say("estimate")})` : "")), ...rows];
}

function unmappedRows(impact) {
  const gaps = [
    ["{} people", Math.round(unmapped(impact.exposure))],
    ["{} km of pipe", unmapped(impact.pipe_km)],
    ["{} facilities", impact.damage ? unmapped(impact.facilities) : 0],
  ];
  const missed = gaps
    .filter(([, count]) => count > ROUNDING_ERROR)
    .map(([words, count]) => say(words, amount(count)));
  if (!missed.length) {
    return [];
  }
  return [row("provisional", say("Not on the map, so not assessed: {}", missed.join(", ")))];
}

function priorities(impact, act) {
  const zones = (impact.impact_zones ?? []).filter((zone) => zone.rank).slice(0, MOST_LISTED);
  const rows = zones.length ? [heading(say("Zones to go to first"))] : [];
  for (const zone of zones) {
    const name = textButton(
      `zone ${zone.zone}`,
      () => act.showPlace({ kind: "zone", name: zone.zone }),
      element("b", {}, `${zone.rank}. ${zone.zone}`),
    );
    rows.push(row("", name, zoneFigure(zone, impact.exposure_scale)));
  }
  for (const [kind, title] of [
    ["pipe", "Pipes to go to first"],
    ["facility", "Facilities to go to first"],
  ]) {
    const own = (impact.worst_assets ?? [])
      .filter((asset) => asset.kind === kind)
      .slice(0, MOST_LISTED);
    if (own.length) {
      rows.push(heading(say(title)), ...own.map((asset) => assetRow(asset, impact, act)));
    }
  }
  return rows;
}

// What the zone is ranked by.
function zoneFigure(zone, scale) {
  if ("repairs" in zone) {
    return say("{} repairs", amount(zone.repairs));
  }
  if ("damage_index" in zone) {
    return say("damage index {}", amount(zone.damage_index));
  }
  const highest = classesFromHighest(scale).find((name) => zone[`people_${name}`] >= LEAST_PEOPLE);
  if (highest) {
    return `${classTitle(scale, highest)}: ${whole(zone[`people_${highest}`])}`;
  }
  return UNMAPPED.some((name) => zone[`people_${name}`] > 0) ? say("no data") : "0";
}

function assetRow(asset, impact, act) {
  const { kind, rank, lon, lat } = asset;
  const go = () => {
    act.showPlace({ lon, lat });
    act.choose({ cell: [lat, lon] });
  };
  const about = small(
    asset.material || asset.type,
    reading(asset.measure, asset.shaking),
    asset.number > 1 && `×${whole(asset.number)}`,
  );
  const name = textButton(
    `${kind} ${rank}`,
    go,
    element("b", {}, `${rank}. ${asset.name || asset.id}`),
    about,
  );
  if (kind === "pipe") {
    return row("", name, say("{} repairs", amount(asset.repairs)));
  }
  const chance = (state) => asset[`p_${state}`] ?? -1;
  const likeliest = Object.keys(impact.damage).reduce((best, state) =>
    chance(state) > chance(best) ? state : best,
  );
  return row("", name, `${say(likeliest)} ${Math.round(100 * chance(likeliest))} %`);
}

function notes(impact) {
  const curves = new Set((impact.curves ?? []).map(({ name, source }) => `${name}: ${source}`));
  const range =
    impact.range &&
    say("Ranges are from 5 to 95 %, as if the map were too high or too low everywhere.");
  return [
    ...impact.impact_warnings.map((text) => row("provisional", small(warningText(text)))),
    ...[...curves, range].filter(Boolean).map((text) => row("quiet", small(text))),
  ];
}
