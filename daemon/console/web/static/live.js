"use strict";

// Keeps a page live: fetches it again, and swaps in the parts marked data-live that changed.
const POLL_MS = 2000;
const PATIENCE_MS = 8000;
const PLOTLY = document.currentScript.src.replace("live.js", "plotly.min.js");

const shownHtml = new Map(liveParts(document).map((part) => [part.id, part.outerHTML]));
const shownOutline = outline(document);
let heardAt = Date.now();
let newestRequest = 0;
let isPressing = false;
let plotly = null;

function liveParts(page) {
  return [...page.querySelectorAll("[data-live]")];
}

function outline(page) {
  return [...page.querySelectorAll("[data-live], #locked")].map((part) => part.id).join();
}

async function refresh() {
  const request = ++newestRequest;
  try {
    const response = await fetch(location.href, { signal: AbortSignal.timeout(PATIENCE_MS) });
    if (response.redirected) return location.assign(response.url);
    const page = new DOMParser().parseFromString(await response.text(), "text/html");
    if (!page.body.hasAttribute("data-is-live")) throw new Error("the console cannot answer");
    heardAt = Date.now();
    showContact(true);
    if (request === newestRequest && !isPressing) swapIn(page);
  } catch {
    showContact(false);
  }
}

function swapIn(page) {
  if (outline(page) !== shownOutline) return location.reload();
  document.body.className = page.body.className;
  for (const part of liveParts(page)) {
    if (shownHtml.get(part.id) === part.outerHTML) continue;
    shownHtml.set(part.id, part.outerHTML);
    const old = document.getElementById(part.id);
    if (part.dataset.src) old.dataset.src = part.dataset.src;
    else replaceKeepingPlace(old, part);
  }
  drawCharts();
}

// The reader keeps their focus, and their place in long lists.
function replaceKeepingPlace(old, part) {
  const controls = (within) => [...within.querySelectorAll("a, button")];
  const focused = old.contains(document.activeElement) && document.activeElement.outerHTML;
  const scrolled = [...old.querySelectorAll(".tall")].map((list) => list.scrollTop);
  const wasOpen = old.querySelector("details")?.open;
  old.querySelectorAll(".plot").forEach((plot) => Plotly.purge(plot));
  old.replaceWith(part);
  if (wasOpen) part.querySelector("details")?.toggleAttribute("open", true);
  part.querySelectorAll(".tall").forEach((list, k) => (list.scrollTop = scrolled[k] ?? 0));
  controls(part).find((control) => control.outerHTML === focused)?.focus({ preventScroll: true });
}

// Plotly is large, so a page asks for it only when it has something to draw.
function loadPlotly() {
  return (plotly ??= new Promise((resolve, reject) => {
    const script = Object.assign(document.createElement("script"), { src: PLOTLY, onload: resolve });
    script.onerror = () => reject((plotly = null));
    document.head.append(script);
  }));
}

async function figureJson(holder) {
  if (!holder.dataset.src) return holder.querySelector("script").textContent;
  const response = await fetch(holder.dataset.src);
  if (!response.ok) throw new Error(response.statusText);
  return response.text();
}

function drawCharts() {
  document.querySelectorAll("figure.chart").forEach(async (holder) => {
    const source = holder.dataset.src ?? "inline";
    if (holder.dataset.asked === source) return;
    holder.dataset.asked = source;
    try {
      const [json] = await Promise.all([figureJson(holder), loadPlotly()]);
      if (holder.dataset.asked === source) await drawChart(holder, json);
      holder.classList.remove("stale");
    } catch {
      holder.classList.add("stale");
      delete holder.dataset.asked; // the next refresh asks again
    }
  });
}

function showContact(isInContact) {
  const banner = document.getElementById("lost");
  const seconds = Math.round((Date.now() - heardAt) / 1000);
  banner.hidden = isInContact;
  banner.querySelector("span").textContent =
    seconds < 120 ? `${seconds} s` : `${Math.round(seconds / 60)} min`;
  document.documentElement.classList.toggle("stale", !isInContact);
}

async function poll() {
  await refresh();
  setTimeout(poll, POLL_MS);
}

if (document.body.hasAttribute("data-is-live")) {
  setTimeout(poll, POLL_MS);
  // A button that is swapped between press and release would lose the click.
  addEventListener("pointerdown", (event) => (isPressing = !!event.target.closest("a, button")));
  for (const name of ["pointerup", "pointercancel", "dragend", "contextmenu", "blur"]) {
    addEventListener(name, () => setTimeout(() => (isPressing = false)));
  }
  drawCharts();
  addEventListener("visibilitychange", () => document.hidden || refresh());
}
