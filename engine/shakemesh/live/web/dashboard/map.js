// The map: its backdrop, the picture of the shaking, and the zones' outlines.
import { element } from "./dom.js";
import { Labels } from "./labels.js";
import { CASED, LAND, showLegend } from "./legend.js";
import { PointLayer } from "./points.js";
import { stateText, VERDICTS, verdictText } from "./signs.js";
import { isNumber, joined, say, withUnit } from "./words.js";

const INK = "#1f2933";
const SEA = "#bfd5e5";

// Red would vanish on the strongest shaking. A dark line in a white casing shows on any colour.
const CASING = { color: "#ffffff", fill: false, interactive: false, pane: "casings" };
const CASING_PX = 2.4; // wider than its line
const PLAIN_ZONE = { color: "#52606d", opacity: 0.5, weight: 0.6, dashArray: null, fillOpacity: 0 };
const ZONE_STYLES = {
  exceeded: { color: "#000000", opacity: 1, weight: 1.3 },
  provisional: { color: "#7a3e00", opacity: 1, weight: 0.9, dashArray: "5 4" },
  silent: { color: "#0369a1", opacity: 1, weight: 1.6, fillColor: "url(#net)", fillOpacity: 0.75 },
  doubt: { color: INK, opacity: 0.7, weight: 0.7, dashArray: "2 3" },
};
const ZONE_PX_AT_FULL_WEIGHT = 50; // lines are thicker around zones that are drawn wider
const LEAST_LINE_SCALE = 0.4;
const MOST_LINE_SCALE = 2;
const FEW_ZONES = 30; // so few that stand out keep their full lines, however small they are
// Leaflet's layers, each with its z-index. Its own, which has the zones, is at 400.
const PANES = { land: 150, cells: 300, shore: 350, casings: 390, points: 450 };
const METRES_PER_PIXEL_AT_ZOOM_0 = 156543; // the equator, in a tile of 256 pixels
const CELL_PX = 60; // at the closest zoom
const LEAST_MAX_ZOOM = 14; // however large the cells are
const ZOOMS_BEYOND_THE_MESH = 3; // how far out the map may be zoomed
const POINT_ZOOMS_IN = 3; // from the whole mesh, to show one facility or station
const CLOSE_UP_SHARE = 0.6; // of the mesh's width; the picture of the whole is too coarse for less
const MERCATOR_LIMIT_DEGREES = 85;

const boundsOf = ([west, south, east, north]) => L.latLngBounds([south, west], [north, east]);

export class ShakingMap {
  #zones = new Map(); // each one's layers, by its name
  #marks = new Map(); // the fault, the unconfirmed readings, and what is chosen
  #drawn = { stations: null, scene: "" }; // what the canvas of points was last drawn from
  #shown = { places: [], stations: [], source: null, measure: null };
  #isAtHome = true; // until it is moved, it follows the size of its frame

  constructor(backdrop, onChoose, onMove) {
    this.backdrop = backdrop;
    this.bounds = boundsOf(backdrop.bbox);
    const cellZoom = Math.ceil(Math.log2((METRES_PER_PIXEL_AT_ZOOM_0 * CELL_PX) / backdrop.cell_m));
    const map = L.map("map", {
      zoomSnap: 0.05,
      maxZoom: Math.max(LEAST_MAX_ZOOM, cellZoom),
      attributionControl: false,
    });
    this.map = map.fitBounds(this.bounds);
    map.setMinZoom(map.getZoom() - ZOOMS_BEYOND_THE_MESH);
    for (const [name, zIndex] of Object.entries(PANES)) {
      map.createPane(name).style.zIndex = zIndex;
    }
    this.#drawBackdrop();
    this.#addControls();
    this.points = new PointLayer(map, (point) => this.latLngOf(point));
    this.labels = new Labels(map, this.points);
    // The picture of the whole mesh gives way to a close-up only once that has loaded.
    this.whole = L.imageOverlay("data:,", this.bounds, { pane: "cells", className: "cells whole" });
    this.detail = L.imageOverlay("data:,", this.bounds, {
      pane: "cells",
      className: "cells detail",
    });
    this.detail.on("load", () => this.whole.setOpacity(map.hasLayer(this.detail) ? 0 : 1));
    this.#listen(onChoose, onMove);
  }

  // With its longitude counted from the same side of 180° as the mesh's.
  latLngOf({ lat, lon }) {
    const middle = this.bounds.getCenter().lng;
    return L.latLng(lat, lon - 360 * Math.round((lon - middle) / 360));
  }

  #listen(onChoose, onMove) {
    const { map } = this;
    const choose = (at) => {
      const point = this.points.under(map.latLngToContainerPoint(at));
      const isStation = Boolean(point?.state); // a facility has a verdict instead
      onChoose(isStation ? { station: point.name } : { cell: [at.lat, at.lng] });
    };
    map.on("click", ({ latlng }) => choose(latlng));
    map.on("keydown", ({ originalEvent: { key, target } }) => {
      if (key === "Enter" && target.id === "map") {
        choose(map.getCenter());
      }
    });
    map.on("mousemove", ({ containerPoint }) => {
      map.getContainer().title = this.#describe(this.points.under(containerPoint));
    });
    map.on("movestart", () => {
      this.#isAtHome = false;
      this.showDetail(null);
    });
    map.on("moveend", () => {
      this.#drawPlaces();
      onMove();
    });
    new ResizeObserver(() => (this.#isAtHome ? this.goHome() : map.invalidateSize())).observe(
      map.getContainer(),
    );
  }

  #describe(point) {
    if (!point) {
      return "";
    }
    if (point.state) {
      return joined(
        point.name,
        stateText(point.state),
        isNumber(point.value) && withUnit(this.#shown.measure, point.value),
      );
    }
    return joined(point.name, verdictText(point.verdict));
  }

  #drawBackdrop() {
    const { map, backdrop } = this;
    const land = { renderer: L.canvas({ pane: "land" }), interactive: false };
    const shore = { renderer: L.canvas({ pane: "shore" }), interactive: false };
    for (const { land: isLand, geometry } of backdrop.shores) {
      L.geoJSON(geometry, {
        ...land,
        style: { stroke: false, fillOpacity: 1, fillColor: isLand ? LAND : SEA },
      }).addTo(map);
      if (!backdrop.tiles) {
        L.geoJSON(geometry, {
          ...shore,
          style: { color: "#52606d", weight: 0.8, fill: false },
        }).addTo(map);
      }
    }
    if (backdrop.tiles) {
      L.tileLayer(backdrop.tiles.url, { maxNativeZoom: 18, maxZoom: 24 }).addTo(map);
      map.getPane("cells").style.opacity = 0.7;
    }
    const coordsToLatLng = ([lon, lat]) => this.latLngOf({ lon, lat });
    for (const { name, geometry } of backdrop.places.filter(({ kind }) => kind === "zone")) {
      const line = L.geoJSON(geometry, { interactive: false, coordsToLatLng, style: PLAIN_ZONE });
      const casing = L.geoJSON(geometry, { ...CASING, coordsToLatLng });
      this.#zones.set(name, { line: line.addTo(map), casing, bounds: line.getBounds(), style: "" });
    }
  }

  #addControls() {
    const { map, backdrop } = this;
    const credit = L.control({ position: "bottomright" });
    credit.onAdd = () =>
      element("div", { className: "credit" }, joined(backdrop.tiles?.credit, backdrop.credit));
    credit.addTo(map);
    const home = L.control({ position: "topleft" });
    home.onAdd = () => {
      const title = say("Show the whole map");
      const node = element(
        "button",
        { id: "whole-map", title, ariaLabel: title, onclick: () => this.goHome() },
        "⌂",
      );
      L.DomEvent.disableClickPropagation(node);
      return node;
    };
    home.addTo(map);
    L.control.scale({ imperial: false }).addTo(map);
  }

  // `view` is null at rest, and while an event's is loading.
  showView(view, stations) {
    if (view?.image) {
      this.whole.setUrl(view.image).setBounds(boundsOf(view.bbox)).addTo(this.map);
    } else {
      this.whole.remove();
    }
    if (!view) {
      this.showDetail(null);
    }
    const source = view?.source;
    const ruptures = (source?.outlines ?? []).map((ring) =>
      ring.map(([lon, lat]) => this.latLngOf({ lon, lat })),
    );
    const style = {
      color: INK,
      weight: 2.5,
      fill: false,
      interactive: false,
      dashArray: source?.has_fault ? null : "3 6",
      className: "fault",
    };
    this.#mark(
      "fault",
      ruptures.flatMap((ring) => [
        L.polygon(ring, { ...CASING, weight: style.weight + CASING_PX }),
        L.polygon(ring, style),
      ]),
    );
    this.#shown = { ...this.#shown, stations, source, measure: view?.measure };
    showLegend(view, new Set(stations.map(({ state }) => state)), this.backdrop.places);
  }

  showPlaces(places) {
    this.#shown.places = places;
    this.#drawPlaces();
  }

  #widthPx(zoneName) {
    const bounds = this.#zones.get(zoneName)?.bounds;
    return bounds
      ? this.map.project(bounds.getNorthEast()).x - this.map.project(bounds.getSouthWest()).x
      : 0;
  }

  #drawPlaces() {
    const { places, stations, source } = this.#shown;
    const verdicts = new Map(
      places.filter(({ kind }) => kind === "zone").map(({ name, verdict }) => [name, verdict]),
    );
    const standingOut = [...verdicts.values()].filter((verdict) => CASED.includes(verdict));
    const leastScale = standingOut.length > FEW_ZONES ? LEAST_LINE_SCALE : 1;
    for (const name of this.#zones.keys()) {
      this.#outline(name, verdicts.get(name) ?? "watched", leastScale);
    }
    const facilities = this.labels.show(places, source, this.backdrop.towns, ({ name }) =>
      this.#widthPx(name),
    );
    // Thousands of stations take a while to draw, and verdicts change more often than they do.
    const scene = JSON.stringify([
      this.map.getBounds(),
      facilities.map(({ point }) => point.verdict),
    ]);
    if (stations !== this.#drawn.stations || scene !== this.#drawn.scene) {
      this.#drawn = { stations, scene };
      this.points.show(this.points.inView(stations), facilities);
    }
  }

  #outline(name, verdict, leastScale) {
    const zone = this.#zones.get(name);
    const scale = Math.min(
      Math.max(this.#widthPx(name) / ZONE_PX_AT_FULL_WEIGHT, leastScale),
      MOST_LINE_SCALE,
    );
    const description = `${verdict} ${scale}`;
    if (zone.style === description) {
      return;
    }
    zone.style = description;
    const style = { ...PLAIN_ZONE, ...ZONE_STYLES[VERDICTS[verdict].look] };
    const weight = style.weight * scale;
    zone.line.setStyle({ ...style, weight });
    if (CASED.includes(verdict)) {
      zone.casing.setStyle({ weight: weight + CASING_PX * Math.sqrt(scale) }).addTo(this.map);
      zone.line.bringToFront();
    } else {
      zone.casing.remove();
    }
  }

  // The box to fetch cell by cell, if any.
  closeUp() {
    const seen = this.map.getBounds();
    const widthOf = (bounds) => bounds.getEast() - bounds.getWest();
    if (widthOf(seen) > CLOSE_UP_SHARE * widthOf(this.bounds)) {
      return null;
    }
    const box = seen.pad(0.05);
    return {
      west: box.getWest(),
      south: Math.max(box.getSouth(), -MERCATOR_LIMIT_DEGREES),
      east: box.getEast(),
      north: Math.min(box.getNorth(), MERCATOR_LIMIT_DEGREES),
    };
  }

  showDetail(detail) {
    if (detail?.image) {
      this.detail.setUrl(detail.image).setBounds(boundsOf(detail.bbox)).addTo(this.map);
    } else {
      this.detail.remove();
      this.whole.setOpacity(1);
    }
  }

  showUnconfirmed(readings) {
    const style = {
      radius: 12,
      color: "#b91c1c",
      weight: 3,
      fillColor: "#f5a524",
      fillOpacity: 0.8,
      interactive: false,
    };
    this.#mark(
      "unconfirmed",
      readings.map((each) => L.circleMarker(this.latLngOf(each), style)),
    );
  }

  showChosen(at, outline) {
    const style = {
      color: "#0b84ff",
      weight: 3,
      fill: false,
      interactive: false,
      className: "chosen",
    };
    const ring =
      isNumber(at?.lat) &&
      L.circleMarker(this.latLngOf(at), { ...style, radius: 10, weight: outline ? 1.5 : 3 });
    const cell =
      outline &&
      L.polygon(
        outline.map(([lon, lat]) => this.latLngOf({ lon, lat })),
        style,
      );
    this.#mark("chosen", [ring, cell].filter(Boolean));
  }

  goTo({ kind, name, lon, lat }) {
    const { map } = this;
    if (kind === "zone" && this.#zones.has(name)) {
      map.fitBounds(this.#zones.get(name).bounds.pad(0.25));
    } else if (isNumber(lat)) {
      map.setView(
        this.latLngOf({ lon, lat }),
        Math.max(map.getZoom(), map.getBoundsZoom(this.bounds) + POINT_ZOOMS_IN),
      );
    }
  }

  goHome() {
    this.map.invalidateSize({ pan: false }).fitBounds(this.bounds, { animate: false });
    this.#isAtHome = true;
  }

  #mark(name, layers) {
    this.#marks.get(name)?.remove();
    this.#marks.set(name, L.layerGroup(layers).addTo(this.map));
  }
}
