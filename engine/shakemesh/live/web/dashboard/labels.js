// Names and counts on the map. The map must stay visible, so they may cover only a little of it:
// each is drawn if it overlaps none before it, and while its kind has room left.
import { element } from "./dom.js";
import { townName } from "./heading.js";
import { shareOf, worstFirst } from "./places.js";
import { VERDICTS } from "./signs.js";
import { whole } from "./words.js";

// The share of the map's area that each kind may cover. `few` is for places, when few are in view.
const ROOM = { epicentre: 1, place: 0.02, few: 0.05, cluster: 0.05, town: 0.02 };
const MOST_FACILITIES_APART = 150; // in view; more are counted in clusters
const CLUSTER_PX = 130;
const CLUSTER_STEPS = [0, 1, -1, 2, -2, 3, -3, 4, -4]; // up or down, in half its height
const FEW_PLACES = 12; // in view; so few are all named, whatever their verdicts
const WORST_NAMED = 4; // of each severe verdict, even if the name is wider than the zone
const SEVERE = ["exceeded", "silent"];
const FONT_SHARE = 0.8; // of the page's, as in the style sheet
const LINE_EM = 1.5;
const LATIN_EM = 0.62; // a letter's width; a Japanese one is a whole em
const PADDING_EM = 1; // of a label, on its two sides together
const FIRST_WIDE_LETTER = "\u2e80";
const GAP_PX = 3;
const TOWN_GAP_PX = 14;
const FACILITY_RISE_EM = 1.4; // its name stands above its mark

export class Labels {
  #drawn = "";

  constructor(map, points) {
    this.map = map;
    this.points = points;
    this.layer = L.layerGroup().addTo(map);
  }

  // Gives the facilities that are to be drawn one by one. `widthOf` gives a zone's, in pixels.
  show(places, epicentre, towns, widthOf) {
    const inView = this.points.inView(places).sort((a, b) => worstFirst(a.point, b.point));
    const facilities = inView.filter(({ point }) => point.kind === "facility");
    const areGathered = facilities.length > MOST_FACILITIES_APART;
    const apart = areGathered ? inView.filter(({ point }) => point.kind === "zone") : inView;
    const emPx = FONT_SHARE * Number.parseFloat(getComputedStyle(document.body).fontSize);
    const labels = [
      ...this.points
        .inView(epicentre ? [epicentre] : [])
        .map(({ at }) => ({ kind: "epicentre", at, text: epicentre.is_fitted ? "☆" : "★" })),
      ...placeLabels(apart, widthOf, emPx),
      ...(areGathered ? clusterLabels(facilities, this.map) : []),
      ...this.points
        .inView(towns)
        .map(({ point, at }) => ({ kind: "town", at, text: townName(point) })),
    ];
    this.#draw(thoseThatFit(labels, this.map.getSize(), emPx));
    return areGathered ? [] : facilities;
  }

  #draw(labels) {
    const description = JSON.stringify([labels, this.map.getBounds()]);
    if (description === this.#drawn) {
      return;
    }
    this.#drawn = description;
    this.layer.clearLayers();
    for (const { kind, look = "", at, text } of labels) {
      const html = element("span", { className: `${kind} ${look}` }, text);
      const icon = L.divIcon({ className: "label", iconSize: [0, 0], html });
      L.marker(this.map.containerPointToLatLng(at), {
        icon,
        interactive: false,
        keyboard: false,
      }).addTo(this.layer);
    }
  }
}

function widthPx(text, emPx) {
  let ems = PADDING_EM;
  for (const letter of text) {
    ems += letter >= FIRST_WIDE_LETTER ? 1 : LATIN_EM;
  }
  return ems * emPx;
}

// The severe verdicts take turns, so that the exceeded do not crowd out the silent.
function placeLabels(inView, widthOf, emPx) {
  const areFew = inView.length <= FEW_PLACES;
  const ranks = new Map(); // how many places of each verdict have come so far
  const labels = [];
  for (const { point: place, at } of inView) {
    const isSevere = SEVERE.includes(place.verdict);
    const rank = ranks.get(place.verdict) ?? 0;
    const { sign, look } = VERDICTS[place.verdict];
    const text = `${sign} ${place.name}`.trim();
    const isZone = place.kind === "zone";
    const fits = () => !isZone || rank < WORST_NAMED || widthPx(text, emPx) < widthOf(place);
    if (areFew || (isSevere && fits())) {
      const turn = isSevere ? rank : inView.length;
      labels.push({
        kind: areFew ? "few" : "place",
        look: `tag ${look}`,
        at: isZone ? at : at.subtract([0, FACILITY_RISE_EM * emPx]),
        text,
        turn,
      });
    }
    ranks.set(place.verdict, rank + 1);
  }
  return labels.sort((a, b) => a.turn - b.turn);
}

// The facilities of one severe verdict in each square. The squares stay put as the map is moved.
function clusterLabels(facilities, map) {
  const origin = map.getPixelBounds().min;
  const isAtRest = facilities.every(({ point }) => VERDICTS[point.verdict].look === "plain");
  const clusters = new Map();
  const counted = facilities.filter(({ point }) => isAtRest || SEVERE.includes(point.verdict));
  for (const { point, at } of counted) {
    const key = `${point.verdict} ${at.add(origin).divideBy(CLUSTER_PX).floor()}`;
    const cluster = clusters.get(key) ?? {
      verdict: point.verdict,
      count: 0,
      weight: 0,
      sum: L.point(0, 0),
    };
    cluster.count += 1;
    cluster.weight += Math.max(shareOf(point), 1);
    cluster.sum = cluster.sum.add(at);
    clusters.set(key, cluster);
  }
  return [...clusters.values()]
    .sort((a, b) => b.weight - a.weight)
    .map(({ verdict, count, sum }) => ({
      kind: "cluster",
      look: VERDICTS[verdict].look,
      at: sum.divideBy(count).round(),
      text: `■${whole(count)}`,
    }));
}

function thoseThatFit(labels, size, emPx) {
  const covered = { epicentre: 0, place: 0, few: 0, cluster: 0, town: 0 };
  const taken = [];
  const fitting = [];
  for (const label of labels) {
    const { kind, at, text } = label;
    if (covered[kind] > ROOM[kind] * size.x * size.y) {
      continue;
    }
    const half = L.point(widthPx(text, emPx), LINE_EM * emPx).divideBy(2);
    const gapPx = kind === "town" ? TOWN_GAP_PX : GAP_PX;
    const reach = half.add([gapPx, gapPx]);
    const boxAt = (middle) => L.bounds(middle.subtract(reach), middle.add(reach));
    // A count that was left out would pass for none, so it moves aside instead.
    const steps = kind === "cluster" ? CLUSTER_STEPS : [0];
    const spots = steps.map((step) => at.add([0, Math.round(step * reach.y)]));
    const spot = spots.find((each) => !taken.some((other) => other.overlaps(boxAt(each))));
    if (spot) {
      taken.push(boxAt(spot));
      covered[kind] += 4 * half.x * half.y;
      fitting.push({ ...label, at: spot });
    }
  }
  return fitting;
}
