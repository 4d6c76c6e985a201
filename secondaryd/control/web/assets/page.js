// Keeps a page up to date without disturbing its reader, and says so when the daemon stops answering.
"use strict";

const INTERVAL_MS = 5000;
const PATIENCE_MS = 20000;
const REST = 20; // A page that was slow to make is asked for less often.
const PARTS = "#about, #as-of, #listing, main section[id]";
const FOCUSABLE = "a[href], summary";
const pause = document.getElementById("pause");
let isPaused = false;

function identity(control) {
  return control.id || control.getAttribute("href") || control.parentElement.id;
}

function replace(part, fresh) {
  for (const details of part.querySelectorAll("details[id]")) {
    fresh.querySelector(`#${details.id}`)?.toggleAttribute("open", details.open);
  }
  if (part.isEqualNode(fresh)) return;
  let focus = null;
  if (part.contains(document.activeElement)) {
    const alike = (root) => [...root.querySelectorAll(FOCUSABLE)].filter((one) => identity(one) === identity(document.activeElement));
    focus = alike(fresh)[alike(part).indexOf(document.activeElement)];
    if (!focus && document.activeElement.matches(":focus-visible")) return; // The keyboard would lose its place.
  }
  part.replaceWith(fresh);
  focus?.focus({ preventScroll: true });
}

async function update() {
  const response = await fetch(location.href, { signal: AbortSignal.timeout(PATIENCE_MS) });
  if (response.status === 404) return location.reload(); // The zone has been removed.
  if (!response.ok) throw new Error(response.statusText);
  const fresh = new DOMParser().parseFromString(await response.text(), "text/html");
  if (isPaused || !getSelection().isCollapsed) return; // Someone is copying.
  document.title = fresh.title;
  for (const part of document.querySelectorAll(PARTS)) replace(part, fresh.getElementById(part.id));
}

async function tick() {
  const started = performance.now();
  if (!document.hidden && !isPaused) {
    document.getElementById("stale").hidden = await update().then(() => true, () => false);
  }
  setTimeout(tick, Math.min(Math.max(INTERVAL_MS, REST * (performance.now() - started)), 30000));
}

if (document.querySelector("main section[id]")) {
  pause.hidden = false;
  pause.addEventListener("click", () => {
    isPaused = !isPaused;
    pause.textContent = isPaused ? "Resume updates" : "Pause updates";
  });
  setTimeout(tick, INTERVAL_MS);
}

document.addEventListener("keydown", (event) => {
  const search = document.querySelector("input[type=search]");
  if (event.key === "/" && search && event.target !== search && !event.ctrlKey && !event.metaKey) {
    event.preventDefault();
    search.select();
    search.focus();
  }
});
