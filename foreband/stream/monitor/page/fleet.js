// Draws the lists of the worker's worst series and of its recent alerts.

import { fill, html, percent, say, stamp, words } from "./dom.js";
import { link } from "./picker.js";

const series = (name) => html("a", { href: link(name), title: name }, name);
const share = (value) => `${Math.round(100 * value)}%`;

function ranked({ series: name, loss, coverage, covered }) {
  const title = `Its ${percent(coverage)} interval held ${share(covered)} of the recent readings`;
  const held = html("span", { class: "note" }, ` · ${share(covered)} held`);
  return html("li", {}, series(name), html("span", { title }, loss.toFixed(3), held));
}

function alerted({ series: name, kind, time, text }) {
  return html(
    "li",
    {},
    series(name),
    html("span", { class: "badge warn" }, words(kind)),
    html("span", { class: "note" }, stamp(time)),
    html("span", { class: "note" }, text),
  );
}

export function drawFleet({ worst, alerts }) {
  say(
    "worst-text",
    worst.length
      ? "Recent loss, scaled to each series, and the readings that its interval held."
      : "No series has been scored since its warm-up.",
  );
  fill("worst", worst.map(ranked));
  say("alerts-text", alerts.length ? "" : "None since this worker started.");
  fill("alerts", alerts.map(alerted));
}

// A click anywhere on an entry opens its series. On a phone, the chart is far above these lists.
document.querySelector("aside").addEventListener("click", (event) => {
  const own = event.target.closest("li")?.querySelector("a");
  const isSelecting = event.target !== own && !getSelection().isCollapsed;
  if (!own || isSelecting || event.ctrlKey || event.metaKey || event.shiftKey) return;
  location.hash = own.hash;
  const main = document.querySelector("main");
  if (main.getBoundingClientRect().top < 0) main.scrollIntoView();
});
