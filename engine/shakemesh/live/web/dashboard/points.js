// Stations and facilities on one canvas: thousands of markers would make the page crawl.
import { STATES, VERDICTS } from "./signs.js";

const INK = "#1f2933";
const WHITE = "#ffffff";
const REACH_PX = 7; // of a click
const LEAST_RADIUS_PX = 1;
const MOST_RADIUS_PX = 5;
const RADIUS_PER_SPACING = 0.075; // small enough that a dense network leaves the map to be seen
const FACILITY_HALF_PX = 5;
const FACILITY_COLOURS = {
  exceeded: "#dc2626",
  provisional: "#fcd968",
  silent: "#0369a1",
  below: "#1a7f4b",
};

export class PointLayer {
  #drawn = [];

  constructor(map, latLngOf) {
    this.map = map;
    this.latLngOf = latLngOf;
    this.canvas = L.DomUtil.create("canvas", "leaflet-zoom-hide", map.getPane("points"));
  }

  // Those of these that are in view, each with its pixel.
  inView(points) {
    const size = this.map.getSize();
    return points
      .filter(({ lat, lon }) => typeof lat === "number" && typeof lon === "number")
      .map((point) => ({ point, at: this.map.latLngToContainerPoint(this.latLngOf(point)) }))
      .filter(({ at }) => at.x > 0 && at.y > 0 && at.x < size.x && at.y < size.y);
  }

  // Both are lists from `inView`.
  show(stations, facilities) {
    const { map, canvas } = this;
    const size = map.getSize();
    canvas.width = size.x * devicePixelRatio;
    canvas.height = size.y * devicePixelRatio;
    canvas.style.width = `${size.x}px`;
    canvas.style.height = `${size.y}px`;
    L.DomUtil.setPosition(canvas, map.containerPointToLayerPoint([0, 0]));
    const pen = canvas.getContext("2d");
    pen.scale(devicePixelRatio, devicePixelRatio);

    const spacingPx = Math.sqrt((size.x * size.y) / (stations.length || 1));
    const radiusPx = Math.max(
      LEAST_RADIUS_PX,
      Math.min(MOST_RADIUS_PX, RADIUS_PER_SPACING * spacingPx),
    );
    const isOrdinary = ({ point }) => STATES[point.state].shape === "dot";
    // What matters most is drawn last, on top: unusual stations, and then the worst facilities.
    for (const { point, at } of stations.toSorted((a, b) => isOrdinary(b) - isOrdinary(a))) {
      drawStation(pen, point, at, radiusPx);
    }
    for (const { point, at } of facilities.toReversed()) {
      drawFacility(pen, point, at);
    }
    this.#drawn = [...stations, ...facilities];
  }

  // The station or facility at that pixel.
  under(pixel) {
    const near = this.#drawn.filter(({ at }) => at.distanceTo(pixel) < REACH_PX);
    near.sort((a, b) => a.at.distanceTo(pixel) - b.at.distanceTo(pixel));
    return near[0]?.point;
  }
}

function stroke(pen, colour, widthPx) {
  pen.strokeStyle = colour;
  pen.lineWidth = widthPx;
  pen.stroke();
}

function trace(pen, { x, y }, scalePx, corners) {
  for (const [east, south] of corners) {
    pen.lineTo(x + scalePx * east, y + scalePx * south);
  }
  pen.closePath();
}

const CORNERS = {
  square: [
    [-1, -1],
    [1, -1],
    [1, 1],
    [-1, 1],
  ],
  diamond: [
    [1.6, 0],
    [0, 1.6],
    [-1.6, 0],
    [0, -1.6],
  ],
  triangle: [
    [-1.3, -1],
    [1.3, -1],
    [0, 1.4],
  ],
};

function drawStation(pen, station, at, radiusPx) {
  const { shape, colour = station.colour ?? WHITE } = STATES[station.state];
  const halfPx = radiusPx + 1;
  pen.fillStyle = colour;
  pen.beginPath();
  if (shape === "speck") {
    pen.fillRect(at.x - radiusPx / 2, at.y - radiusPx / 2, radiusPx, radiusPx);
  } else if (shape === "cross") {
    for (const sidePx of [-halfPx, halfPx]) {
      pen.moveTo(at.x - sidePx, at.y - halfPx);
      pen.lineTo(at.x + sidePx, at.y + halfPx);
    }
    stroke(pen, WHITE, 0.4 * halfPx + 2);
    stroke(pen, colour, 0.3 * halfPx + 0.5);
  } else if (shape === "dot") {
    pen.arc(at.x, at.y, radiusPx, 0, 2 * Math.PI);
    pen.fill();
    // Thousands of full outlines would darken the shaking under them.
    stroke(pen, INK, station.colour ? radiusPx / 5 : 0.8);
  } else {
    trace(pen, at, halfPx, CORNERS[shape]);
    stroke(pen, WHITE, 3);
    pen.fill();
    stroke(pen, INK, 0.9);
  }
}

function drawFacility(pen, facility, at) {
  pen.fillStyle = FACILITY_COLOURS[VERDICTS[facility.verdict].look] ?? "#9aa5b1";
  pen.beginPath();
  trace(pen, at, FACILITY_HALF_PX, CORNERS.square);
  stroke(pen, INK, 4.5);
  pen.fill();
  stroke(pen, WHITE, 2);
}
