// The chosen cell or station.
import { button, element, fill, row, showText, small } from "./dom.js";
import { stateText } from "./signs.js";
import { warningText } from "./warnings.js";
import {
  figure,
  isIntensity,
  isNumber,
  reading,
  say,
  shortName,
  titleOf,
  unitOf,
  when,
  withUnit,
} from "./words.js";

const Z_90 = 1.645; // the standard deviations on either side that hold 90 %
const LISTED_REPORTS = 5;
const PLOT_PX = { left: 40, right: 310, top: 22, bottom: 105 };
const CHART_PX = { width: 320, height: 124 };

export function showCell(cell, [lat, lon], measures) {
  const { values, sigma, amplification, measure } = cell;
  const isLogarithm = measure !== null && isIntensity(measure);
  const value = values[measure];
  const ends = [-Z_90, Z_90].map((z) =>
    isLogarithm ? value + z * sigma : value * Math.exp(z * sigma),
  );
  const line = (words, text) => measure && row("", `${say(words)} · ${shortName(measure)}`, text);
  const siteRows = [
    line(isLogarithm ? "Sigma" : "Sigma (ln)", figure(sigma)),
    isNumber(sigma) && line("90 % range", `${ends.map(figure).join(" – ")} ${unitOf(measure)}`),
    line(isLogarithm ? "Increment" : "Amplification", figure(amplification)),
    row("", say("Nearest station"), `${figure(values.nearest_km)} km`),
  ];
  showText("chosen-title", `${say("Cell")} ${lat.toFixed(4)}, ${lon.toFixed(4)}`);
  fill("chosen", [
    cell.is_unknown &&
      element(
        "p",
        { className: "caution" },
        say("The shaking here is not yet known. These values come from afar."),
      ),
    element("table", {}, ...readingRows(measures, values), ...siteRows),
    ...spectra(measures, values),
  ]);
}

// `about` is the service's answer for it, and `health` its row in the network, if it has one.
export function showStation(station, about, health, isInEvent, act) {
  const { name, state, reason } = station;
  const isOut = health?.state === "out of service";
  const [route, words] =
    state === "excluded"
      ? ["restore", "Restore to this event"]
      : ["exclude", "Exclude from this event"];
  const history = about.history
    .filter(([, value]) => value !== null)
    .map(([time, value]) => [Date.parse(time), value]);
  const latestRows = history
    .slice(-LISTED_REPORTS)
    .reverse()
    .map(([time, value]) => row("quiet", when(time), reading(about.measure, value)));
  const contact = health?.contact && `${say("Last contact")} ${when(1000 * health.contact)}`;
  const faults = about.faults.map((fault) => say(fault)).join(", ");
  showText("chosen-title", `${say("Station")} ${name}`);
  fill("chosen", [
    element(
      "p",
      {},
      element("b", {}, stateText(state)),
      small(reason && warningText(reason), contact),
    ),
    faults && element("p", {}, say("Waveform faults in the last hour: {}", faults)),
    element("table", {}, ...readingRows(about.measures, about.values)),
    ...spectra(about.measures, about.values),
    history.length > 1 &&
      chart(
        "history",
        `${say("History")} · ${shortName(about.measure)} ${unitOf(about.measure)}`,
        history,
        when,
      ),
    history.length > 0 && element("table", { id: "history" }, ...latestRows),
    element(
      "p",
      {},
      isInEvent &&
        about.history.length > 0 &&
        button(`event ${name}`, () => act.amendEvent(name, route, words), say(words)),
      button(
        `service ${name}`,
        () => act.setService(name, isOut),
        say(isOut ? "Put back in service" : "Take out of service"),
      ),
    ),
  ]);
}

function readingRows(measures, values) {
  return measures
    .filter(({ period }) => period === null)
    .map((measure) => {
      const title = titleOf(measure) + (measure.is_estimate ? ` (${say("estimate")})` : "");
      return row("", title, withUnit(measure.name, values[measure.name]));
    });
}

// A chart for each spectrum, which is one measure at one damping.
function spectra(measures, values) {
  const known = measures.filter(({ period, name }) => period !== null && isNumber(values[name]));
  return [...new Set(known.map(({ group }) => group))].map((group) => {
    const own = known.filter((measure) => measure.group === group);
    const pairs = own.map(({ period, name }) => [period, values[name]]);
    return chart("spectrum", `${group} (${own[0].unit}) · ${say("Period (s)")}`, pairs, figure);
  });
}

function svg(tag, attributes, ...children) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) {
    node.setAttribute(name, value);
  }
  node.append(...children);
  return node;
}

// `writeX` puts a value of the horizontal axis into words.
function chart(kind, title, pairs, writeX) {
  const { left, right, top, bottom } = PLOT_PX;
  const xs = pairs.map(([x]) => x);
  const ys = pairs.map(([, y]) => y);
  const first = Math.min(...xs);
  const last = Math.max(...xs);
  const lowest = Math.min(0, ...ys);
  const highest = Math.max(...ys);
  const across = (x) => left + ((right - left) * (x - first)) / (last - first || 1);
  const down = (y) => bottom - ((bottom - top) * (y - lowest)) / (highest - lowest || 1);
  const points = pairs.map(([x, y]) => [across(x), down(y)]);
  const label = (x, y, anchor, text) => svg("text", { x, y, "text-anchor": anchor }, text);
  const summary = `${title}: ${figure(highest)}, ${writeX(xs[ys.indexOf(highest)])}`;
  return svg(
    "svg",
    {
      class: `chart ${kind}`,
      viewBox: `0 0 ${CHART_PX.width} ${CHART_PX.height}`,
      role: "img",
      "aria-label": summary,
    },
    svg("path", { d: `M${left} ${top}V${bottom}H${right}` }),
    svg("polyline", { points: points.join(" ") }),
    ...points.map(([cx, cy]) => svg("circle", { cx, cy, r: 2.2 })),
    label(left, top - 11, "start", title),
    label(left - 4, top + 4, "end", figure(highest)),
    label(left - 4, bottom + 3, "end", figure(lowest)),
    label(left, bottom + 14, "start", writeX(first)),
    label(right, bottom + 14, "end", writeX(last)),
  );
}
