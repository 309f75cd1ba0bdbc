// Everything from the service enters the page as text nodes, never as markup.
import { joined } from "./words.js";

// Falsy children are left out, so a child may be written as `isWanted && node`.
export function element(tag, properties = {}, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children.filter(Boolean));
  return node;
}

export const row = (className, ...cells) =>
  element("tr", { className }, ...cells.map((cell) => element("td", {}, cell)));

export const small = (...parts) => element("small", {}, joined(...parts));

export const byId = (id) => document.getElementById(id);

// An element with no text is hidden.
export function showText(id, text = "") {
  const node = byId(id);
  // Only if it differs, or a screen reader would repeat it.
  if (node.textContent !== text) {
    node.textContent = text;
  }
  node.hidden = !text;
}

// `name` tells the button from the others in its list, so that it keeps the focus in a redraw.
export const button = (name, onclick, ...children) =>
  element("button", { name, onclick }, ...children);

// A button that looks like the text in it.
export const textButton = (name, onclick, ...children) =>
  element("button", { name, onclick, className: "bare" }, ...children);

// A list is not redrawn under a finger, which would lose the click.
let pressed = null;
addEventListener("pointerdown", (press) => {
  pressed = press.target;
});
for (const end of ["pointerup", "pointercancel"]) {
  addEventListener(end, () => {
    pressed = null;
  });
}

const REFILL_AFTER_MS = 100;
const postponed = new Map(); // the latest nodes for each list that is being pressed

// Replaces an element's children, and keeps the focus. If they would look the same, the old ones
// stay with their old handlers, so whatever a handler depends on must show in the markup.
export function fill(id, nodes) {
  const list = byId(id);
  const fresh = element(list.tagName, {}, ...nodes);
  if (list.contains(pressed)) {
    refillLater(id, nodes);
    return;
  }
  postponed.delete(id);
  if (fresh.innerHTML === list.innerHTML) {
    return;
  }
  const focusedName = list.contains(document.activeElement) && document.activeElement.name;
  list.replaceChildren(...fresh.childNodes);
  if (focusedName) {
    const buttons = [...list.querySelectorAll("button")];
    const same = buttons.find((each) => each.name === focusedName) ?? buttons[0];
    same?.focus({ preventScroll: true });
  }
}

function refillLater(id, nodes) {
  postponed.set(id, nodes);
  setTimeout(() => postponed.get(id) === nodes && fill(id, nodes), REFILL_AFTER_MS);
}

export const pause = (ms) => new Promise((resume) => setTimeout(resume, ms));

// Not confirm() or prompt(), which would freeze the map and the alarm. It gives "" if the operator
// cancels. Otherwise it gives true, or with `withName` the name that was typed.
export function ask(question, withName = false) {
  const dialog = byId("ask");
  const name = byId("person").querySelector("input");
  byId("question").textContent = question;
  byId("person").hidden = !withName;
  name.required = withName;
  name.value = sessionStorage.getItem("person") ?? "";
  dialog.returnValue = "";
  dialog.showModal();
  return new Promise((answer) => {
    dialog.onclose = () => {
      if (dialog.returnValue && withName) {
        sessionStorage.setItem("person", name.value);
      }
      answer(dialog.returnValue && (withName ? name.value : true));
    };
  });
}
