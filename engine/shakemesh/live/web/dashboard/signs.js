// Each state has a sign and a word as well as a colour.
import { say } from "./words.js";

// In the service's order, the most severe first: the overview gives each verdict by its position.
// `watched` is the page's own, for a place at rest. `look` is a class in the style sheet.
export const VERDICTS = {
  exceeded: { sign: "▲", look: "exceeded" },
  provisional: { sign: "?", look: "provisional" },
  silent: { sign: "✕", look: "silent" },
  waiting: { sign: "…", look: "doubt" },
  "no data": { sign: "–", look: "doubt" },
  "below where mapped": { sign: "◐", look: "doubt" },
  below: { sign: "✓", look: "below" },
  "no threshold": { sign: "–", look: "plain" },
  watched: { sign: "", look: "plain" },
};

// The most pressing first. A station with no colour takes that of its reading.
export const STATES = {
  silent: { sign: "✕", shape: "cross", colour: "#075985" },
  "never heard": { sign: "○", shape: "dot", colour: "#ffffff" },
  "wrong clock": { sign: "◆", shape: "diamond", colour: "#f5a524" },
  "lower bound": { sign: "▽", shape: "triangle" },
  suspect: { sign: "◆", shape: "diamond" },
  dropped: { sign: "■", shape: "square", colour: "#7b8794" },
  excluded: { sign: "■", shape: "square", colour: "#7b8794" },
  "set aside": { sign: "■", shape: "square", colour: "#7b8794" },
  "out of service": { sign: "■", shape: "square", colour: "#7b8794" },
  used: { sign: "●", shape: "dot" },
  working: { sign: "●", shape: "dot", colour: "#1a7f4b" },
  "not yet due": { sign: "·", shape: "speck", colour: "#3e4c59" },
};

export const verdictText = (verdict) => `${VERDICTS[verdict].sign} ${say(verdict)}`.trim();

export const stateText = (state) => `${STATES[state].sign} ${say(state)}`;
