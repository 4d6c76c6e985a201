// Keeps the status page up to date, and says so when the daemon stops answering.
"use strict";

const INTERVAL_MS = 3000;
const PATIENCE_MS = 10000;

async function update() {
  const response = await fetch(location.href, { signal: AbortSignal.timeout(PATIENCE_MS) });
  if (!response.ok) throw new Error(response.statusText);
  const fresh = new DOMParser().parseFromString(await response.text(), "text/html");
  if (!getSelection().isCollapsed) return; // Someone is copying.
  document.title = fresh.title;
  document.querySelector("main").replaceWith(fresh.querySelector("main"));
}

async function tick() {
  if (!document.hidden) {
    document.getElementById("stale").hidden = await update().then(() => true, () => false);
  }
  setTimeout(tick, INTERVAL_MS);
}

setTimeout(tick, INTERVAL_MS);
