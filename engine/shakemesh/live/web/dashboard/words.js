// The page's language, and its ways with numbers, readings and times.
import { JAPANESE } from "./japanese.js";

const SIGNIFICANT_DIGITS = 3;
const FLOAT32_NUDGE = 1e-6; // the service adds this too, before it finds an intensity's class
// Any other measure goes by its own name.
const SHORT_NAMES = { si: "SI", pga: "PGA", pgv: "PGV", intensity: "JMA", mmi: "MMI" };

const browsersLanguage = navigator.language.startsWith("ja") ? "ja" : "en";
export const language = localStorage.getItem("language") ?? browsersLanguage;
export const isJapanese = language === "ja";

// Each {} takes the next part, and {0} or {1} the part at that position.
export function filled(template, parts) {
  const queue = [...parts];
  return template.replace(/{(\d?)}/g, (_, position) =>
    position ? parts[position] : queue.shift(),
  );
}

// The English text, or its Japanese, filled with the parts.
export function say(text, ...parts) {
  const template = isJapanese && Object.hasOwn(JAPANESE, text) ? JAPANESE[text] : text;
  return parts.length ? filled(template, parts) : template;
}

export const joined = (...parts) => parts.filter(Boolean).join(" · ");

// Of a measure as the service describes it, with the titles of its row in the table of measures.
export function titleOf({ title, japanese_title, period, damping }) {
  if (!isJapanese) {
    return title;
  }
  return japanese_title + (period === null ? "" : ` ${period} 秒 (減衰 ${damping} %)`);
}

export const isNumber = (value) => typeof value === "number";

export const figure = (value) =>
  isNumber(value) ? String(Number(value.toPrecision(SIGNIFICANT_DIGITS))) : "–";

const wholeNumbers = new Intl.NumberFormat("en");
export const whole = (value) => wholeNumbers.format(Math.round(value));

let measures = {};

// From the service: each kind of measure's unit, and an intensity's classes.
export function learnMeasures(byKind) {
  measures = byKind;
}

// A spectrum's name has its period, as in "sv_1.0".
const measureNamed = (name) => measures[name] ?? measures[name.split("_")[0]] ?? { unit: "" };

// An intensity is a logarithm already, and comes in classes. These are their names, lowest first.
export const classNamesOf = (measure) => measureNamed(measure).classes?.names ?? [];

export const isIntensity = (measure) => classNamesOf(measure).length > 0;

export const unitOf = (measure) => measureNamed(measure).unit;

export const shortName = (measure) => say(SHORT_NAMES[measure] ?? measure);

// "63.1 cm/s", or "5.6 (6-)".
export function withUnit(measure, value) {
  if (!isNumber(value)) {
    return "–";
  }
  const { unit, classes } = measureNamed(measure);
  if (!classes) {
    return `${figure(value)} ${unit}`.trim();
  }
  const reported = value + classes.rounding + FLOAT32_NUDGE;
  const name = classes.names[classes.starts.filter((start) => reported >= start).length];
  // Cut, as the JMA does, so that the figure is never in a higher class than the one beside it.
  const tenths = (Math.floor(10 * reported) / 10).toFixed(1);
  return isJapanese && measure === "intensity"
    ? `${tenths} (震度${say(name)})`
    : `${tenths} (${name})`;
}

// "SI 63.1 cm/s".
export function reading(measure, value, isEstimate = false) {
  const text = `${shortName(measure)} ${withUnit(measure, value)}`;
  return isEstimate ? `${text} ${say("estimate")}` : text;
}

const format = (options) => new Intl.DateTimeFormat(isJapanese ? "ja" : "en-GB", options).format;
const CLOCK = { hour: "2-digit", minute: "2-digit", second: "2-digit" };
const timeOnly = format(CLOCK);
const withDate = format({ month: "short", day: "numeric", ...CLOCK });
export const fullTime = format({
  year: "numeric",
  month: "short",
  day: "numeric",
  ...CLOCK,
  timeZoneName: "short",
});

// In the browser's zone, with the date unless that is today's.
export function when(time) {
  const date = new Date(time);
  return date.toDateString() === new Date().toDateString() ? timeOnly(date) : withDate(date);
}

export function translatePage() {
  document.documentElement.lang = language;
  // Chromium leaves some text in empty boxes after a fallback font has come.
  document.fonts.onloadingdone = () => {
    document.documentElement.style.fontFamily = "japanese, system-ui, sans-serif";
  };
  for (const node of document.querySelectorAll("[data-text]")) {
    node.textContent = say(node.textContent);
  }
  for (const node of document.querySelectorAll("[data-label]")) {
    node.ariaLabel = say(node.dataset.label);
    if (node.type === "search") {
      node.placeholder = node.ariaLabel;
    }
  }
  const switcher = document.getElementById("language");
  switcher.textContent = isJapanese ? "English" : "日本語";
  switcher.onclick = () => {
    localStorage.setItem("language", isJapanese ? "en" : "ja");
    location.reload();
  };
}
