// The tools of an event: its measure, its revisions and its products.
import { call } from "./connection.js";
import { button, byId, element, fill, showText } from "./dom.js";
import { language, say, titleOf, when } from "./words.js";

const FILE_KEPT_MS = 60000; // for the browser to save it
const PRODUCTS = {
  "map.html": "Report",
  "map.png": "Picture",
  "places.csv": "Zones and facilities",
  "map.csv": "Cells",
  "map.tif": "GeoTIFF",
  "map.nc": "NetCDF",
  "map.geojson": "Contours",
  "map.xml": "ShakeMap grid",
  "map.shakemap": "ShakeMap folder",
};

let shown = null; // what the tools were last shown for, which is what a download is of

const savedName = (file) => (file.endsWith(".shakemap") ? `${file}.zip` : file);

export const eventPath = (id) => `v1/events/${encodeURIComponent(id)}`;

// `impact` says what the service has to assess, and is null if nothing.
function productsOf(view, impact) {
  const hasPlaces = view.places.codes.length > 0;
  return [
    ...Object.entries(PRODUCTS).filter(([file]) => file !== "places.csv" || hasPlaces),
    impact && ["impact.csv", "Impact"],
    impact?.zones && ["impact.geojson", "Impact"],
    impact?.assets && ["assets.csv", "Ranked assets"],
    impact?.assets && ["assets.geojson", "Ranked assets"],
  ].filter(Boolean);
}

export function hideTools() {
  for (const id of ["tools", "past", "warnings"]) {
    byId(id).hidden = true;
  }
}

export function showTools(view, latestRevision, isPast, impact, onFailure) {
  shown = { view, isPast, onFailure };
  const past = say(
    "Earlier revision {} of {}, from {}. This is not the present map.",
    view.revision,
    latestRevision,
    when(view.updated),
  );
  showText("past", isPast ? past : "");
  byId("tools").hidden = false;

  const slider = byId("revision");
  slider.max = latestRevision;
  if (!slider.matches(":active")) {
    slider.value = isPast ? view.revision : latestRevision;
  }

  const menu = byId("measure");
  fill(
    "measure",
    view.measures.map((measure) => element("option", { value: measure.name }, titleOf(measure))),
  );
  if (document.activeElement !== menu || !menu.value) {
    menu.value = view.measure;
  }

  const label = (file, name) => `${say(name)} (.${savedName(file).split(".").pop()})`;
  fill(
    "products",
    productsOf(view, impact).map(([file, name]) =>
      button(file, () => download(file), label(file, name)),
    ),
  );
}

// A link could not carry the token.
async function download(file) {
  const { view, isPast, onFailure } = shown;
  const summary = byId("downloads").querySelector("summary");
  byId("downloads").open = false;
  summary.textContent = say("Preparing…");
  summary.focus();
  try {
    const wanted = { language, measure: view.measure, revision: isPast ? view.revision : null };
    const response = await call(`${eventPath(view.id)}/${file}`, wanted);
    const href = URL.createObjectURL(await response.blob());
    const revision = response.headers.get("shakemesh-revision") ?? view.revision;
    const name = `${view.drill ? "DRILL-" : ""}${view.id}-r${revision}-${savedName(file)}`;
    element("a", { href, download: name }).click();
    setTimeout(() => URL.revokeObjectURL(href), FILE_KEPT_MS);
  } catch (error) {
    onFailure(error);
  }
  summary.textContent = say("Download");
}
