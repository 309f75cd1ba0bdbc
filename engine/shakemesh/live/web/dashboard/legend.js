// The legend, in a strip under the map so that it hides none of it.
import { element, fill } from "./dom.js";
import { STATES, stateText } from "./signs.js";
import { joined, say, titleOf, unitOf } from "./words.js";

export const LAND = "#dcdcd7"; // shows where the map has no value
export const CASED = ["exceeded", "silent", "provisional"]; // the verdicts whose zones stand out

function key(look, colour, words) {
  const swatch = element("i", { className: look });
  swatch.style.backgroundColor = colour;
  return element("span", {}, swatch, words);
}

// A class is named under its colour. Any other colour has its lowest value under its left edge.
function colourBar({ colours, labels, marks, has_classes: hasClasses }) {
  const bands = colours.map((colour, band) => {
    const look = marks.some((mark) => mark.band === band) ? "threshold" : "";
    return key(look, colour, say(labels[band]));
  });
  return element("div", { className: hasClasses ? "bar classes" : "bar" }, ...bands);
}

function scaleTitle(measure, marks) {
  const unit = unitOf(measure.name);
  const title = titleOf(measure) + (unit && ` (${unit})`);
  const thresholds = marks
    .map(({ value }) => value)
    .sort((a, b) => a - b)
    .join(", ");
  return element(
    "b",
    {},
    joined(
      title,
      measure.is_estimate && say("ESTIMATE"),
      thresholds && say("threshold {}", thresholds),
    ),
  );
}

// `view` is null at rest. `states` are those of the stations on the map.
export function showLegend(view, states, places) {
  const measure = view?.measures.find(({ name }) => name === view.measure);
  const source = view?.source;
  const has = (kind) => places.some((place) => place.kind === kind);
  const signs = [
    has("facility") && `■ ${say("Facilities")}`,
    ...Object.keys(STATES)
      .filter((state) => states.has(state))
      .map(stateText),
    source && `${source.is_fitted ? "☆" : "★"} ${say("Epicentre")}`,
    source?.outlines?.length &&
      (source.has_fault ? `▭ ${say("Fault")}` : `⬚ ${say("Likely rupture")}`),
  ];
  const keys = [
    view?.legend?.unknown && key("", view.legend.unknown, say("Not yet known")),
    measure && key("", LAND, say("No value")),
    ...(view && has("zone")
      ? CASED.map((verdict) => key(`zone ${verdict}`, "", say(verdict)))
      : []),
    ...signs.filter(Boolean).map((text) => element("span", {}, text)),
  ];
  const scale =
    measure &&
    element(
      "div",
      { className: "scale" },
      scaleTitle(measure, view.legend.marks),
      colourBar(view.legend),
    );
  fill("legend", [scale, element("div", { className: "keys" }, ...keys)]);
}
