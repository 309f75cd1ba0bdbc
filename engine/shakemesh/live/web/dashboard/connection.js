// Requests to the service, and the stream that says when to make them.
import { byId, pause } from "./dom.js";
import { say, when } from "./words.js";

const LONGEST_SILENCE_MS = 6000; // the service speaks at least every 2 s
const TIMEOUT_MS = 30000;
const RECONNECT_AFTER_MS = 1000;
const HEARTBEAT = ": alive\n\n";
const UNAUTHORIZED = 401;
// By status. These are shown in place of the service's own text, and are translated.
const CAUSES = {
  409: "that revision was made under other settings",
  410: "the readings of that revision have been deleted",
};

// Null parameters are left out. The error of a refusal has its `status`; any other error has none.
export async function call(path, parameters = {}, options = {}) {
  const token = sessionStorage.getItem("token");
  const headers = token ? { authorization: `Bearer ${token}` } : {};
  const query = new URLSearchParams(
    Object.entries(parameters).filter(([, value]) => value !== null),
  );
  const response = await fetch(`${path}?${query}`, { ...options, headers });
  if (response.ok) {
    return response;
  }
  const needsToken = response.status === UNAUTHORIZED;
  if (needsToken && !byId("sign-in").open) {
    byId("sign-in").showModal();
  }
  const { error } = await response.json().catch(() => ({}));
  const cause = CAUSES[response.status] ? say(CAUSES[response.status]) : error;
  throw Object.assign(new Error(cause ?? `HTTP ${response.status}`), {
    status: response.status,
    needsToken,
  });
}

// One of the page's own routes.
export async function get(name, parameters) {
  const response = await call(`v1/page/${name}`, parameters, {
    signal: AbortSignal.timeout(TIMEOUT_MS),
  });
  return response.json();
}

// The stream's messages are not read. Any of them only prompts the page to ask for the overview.
// EventSource can neither send a token nor notice a line that has merely gone silent.
export async function listen(onNews) {
  for (;;) {
    const abort = new AbortController();
    let watchdog = setTimeout(() => abort.abort(), LONGEST_SILENCE_MS);
    try {
      const stream = await call("v1/stream", { revisions: false }, { signal: abort.signal });
      const reader = stream.body.getReader();
      for (let part = await reader.read(); !part.done; part = await reader.read()) {
        clearTimeout(watchdog);
        watchdog = setTimeout(() => abort.abort(), LONGEST_SILENCE_MS);
        showConnection(true);
        const isHeartbeat = part.value.length === HEARTBEAT.length; // every message is longer
        if (!isHeartbeat) {
          onNews();
        }
      }
    } catch {
      // Shown just below, like a stream that ended.
    }
    clearTimeout(watchdog);
    showConnection(false);
    await pause(RECONNECT_AFTER_MS);
  }
}

export const isLost = () => !byId("lost").hidden;

function showConnection(isConnected) {
  if (!isConnected && !isLost()) {
    byId("lost-since").textContent = say(
      "This page has not been updated since {}. Reconnecting.",
      when(Date.now()),
    );
  }
  byId("lost").hidden = isConnected;
  document.body.classList.toggle("lost", !isConnected);
}

byId("sign-in").addEventListener("submit", (submitted) => {
  submitted.preventDefault();
  sessionStorage.setItem("token", new FormData(submitted.target).get("token"));
  byId("sign-in").close();
});
