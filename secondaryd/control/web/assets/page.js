// Keeps all of a page up to date, or else says plainly, on the page and in the tab's title, that it is not.
"use strict";

const INTERVAL_MS = 5000;
const LONGEST_INTERVAL_MS = 30000;
const PATIENCE_MS = 20000;
const REST = 20; // A page that was slow to make is asked for less often.
const PARTS = "#about, #as-of, #listing, main section[id]";
const FOCUSABLE = "a[href], summary";
const WHY_NOT_CURRENT = {
  gone: ["No answer", "The daemon does not answer."],
  slow: ["Not current", "The daemon is slow to answer."],
  paused: ["Paused", "Updates are paused."],
  selected: ["Not current", "Updates wait while text is selected."],
};
const pause = document.getElementById("pause");
const notice = document.getElementById("stale");
let title = document.title;
let isPaused = false;
let isAsking = false;
let nextTick;

// `state` is "current", or a key of WHY_NOT_CURRENT.
function show(state) {
  const [mark, why] = WHY_NOT_CURRENT[state] ?? [];
  const asOf = document.getElementById("as-of").textContent.replace("As", "as");
  const text = why ? `${why} This page is not current: it is ${asOf}.` : "";
  if (notice.textContent !== text) notice.textContent = text; // A screen reader would say it again.
  notice.className = state;
  notice.hidden = !why;
  document.title = mark ? `${mark} · ${title}` : title;
}

function identity(control) {
  return control.id || control.getAttribute("href") || control.parentElement.id;
}

// If the control that has the focus is gone, the keyboard goes on from the part that it was in, or the nearest one.
function replace(part, fresh) {
  const active = document.activeElement;
  const alike = (root) => [...root.querySelectorAll(FOCUSABLE)].filter((one) => identity(one) === identity(active));
  const hadFocus = part.contains(active);
  const twin = hadFocus && alike(fresh)[alike(part).indexOf(active)];
  part.replaceWith(fresh);
  if (!hadFocus) return;
  const focus = twin || (fresh.hidden ? fresh.parentElement.closest("main") : fresh);
  if (!twin) focus.tabIndex = -1;
  focus.focus({ preventScroll: true });
}

function hasChanged(part, fresh) {
  for (const details of part.querySelectorAll("details[id]")) {
    fresh.querySelector(`#${details.id}`)?.toggleAttribute("open", details.open);
  }
  if (part.hasAttribute("tabindex")) fresh.tabIndex = part.tabIndex;
  return !part.isEqualNode(fresh);
}

// Changes all parts or none, and returns the page's state.
function apply(page) {
  const parts = [...document.querySelectorAll(PARTS)];
  if (parts.some((part) => !page.getElementById(part.id))) {
    location.reload(); // The zone has come or gone.
    return "slow";
  }
  const pairs = parts.map((part) => [part, page.getElementById(part.id)]).filter((pair) => hasChanged(...pair));
  const selection = getSelection();
  if (!selection.isCollapsed && pairs.some(([part]) => selection.containsNode(part, true))) return "selected";
  for (const pair of pairs) replace(...pair);
  title = page.title;
  return "current";
}

// Null unless the reply is one of the daemon's pages. It may be a proxy's.
async function ask() {
  try {
    const response = await fetch(location.href, { cache: "no-store", signal: AbortSignal.timeout(PATIENCE_MS) });
    const page = new DOMParser().parseFromString(await response.text(), "text/html");
    return page.getElementById("as-of") ? page : null;
  } catch {
    return null;
  }
}

// A tab in the background is updated too, since its title is still seen.
async function tick() {
  if (isAsking || isPaused) return;
  clearTimeout(nextTick);
  isAsking = true;
  const started = performance.now();
  const slow = setTimeout(() => notice.hidden && show("slow"), INTERVAL_MS);
  const page = await ask();
  clearTimeout(slow);
  isAsking = false;
  const rest = document.hidden ? Infinity : page ? REST * (performance.now() - started) : 0;
  nextTick = setTimeout(tick, Math.min(Math.max(INTERVAL_MS, rest), LONGEST_INTERVAL_MS));
  if (!isPaused) show(page ? apply(page) : "gone");
}

pause.hidden = false;
pause.addEventListener("click", () => {
  isPaused = !isPaused;
  pause.textContent = isPaused ? "Resume updates" : "Pause updates";
  if (isPaused) show("paused");
  else tick();
});
nextTick = setTimeout(tick, INTERVAL_MS);
document.addEventListener("visibilitychange", () => document.hidden || tick());
document.addEventListener("selectionchange", () => notice.className === "selected" && getSelection().isCollapsed && tick());

// After Back, a browser shows the page that it kept, with whatever was typed into the form.
addEventListener("pageshow", (event) => {
  if (!event.persisted && performance.getEntriesByType("navigation")[0]?.type !== "back_forward") return;
  document.querySelector("form")?.reset();
  tick();
});

document.addEventListener("keydown", (event) => {
  const search = document.querySelector("input[type=search]");
  if (event.key === "/" && search && event.target !== search && !event.ctrlKey && !event.metaKey) {
    event.preventDefault();
    search.select();
    search.focus();
  }
});
