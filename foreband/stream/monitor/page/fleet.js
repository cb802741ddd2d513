// Draws the lists of the worker's worst series and of its recent alerts.

import { byId, html, percent, say, stamp, words } from "./dom.js";
import { link } from "./picker.js";

const series = (name) => html("a", { href: link(name), title: name }, name);
const share = (value) => `${Math.round(100 * value)}%`;
const written = (value) =>
  typeof value === "number" ? value.toLocaleString("en", { maximumSignificantDigits: 5 }) : value;

/** Replaces a list's entries only if they differ, so that focus and selection survive a refresh. */
function fill(id, entries) {
  const list = byId(id);
  const isEqual = (entry, i) => entry.isEqualNode(list.children[i]);
  if (entries.length !== list.children.length || !entries.every(isEqual)) {
    list.replaceChildren(...entries);
  }
}

function ranked({ series: name, loss, coverage, covered }) {
  const title = `Its ${percent(coverage)} interval held ${share(covered)} of the recent readings`;
  const held = html("span", { class: "note" }, ` · ${share(covered)} held`);
  return html("li", {}, series(name), html("span", { title }, loss.toFixed(3), held));
}

function alerted({ series: name, kind, time, evidence }) {
  const facts = Object.entries(evidence).map(([key, value]) => `${words(key)} ${written(value)}`);
  return html(
    "li",
    {},
    series(name),
    html("span", { class: "badge warn" }, words(kind)),
    html("span", { class: "note" }, stamp(time)),
    html("span", { class: "note" }, facts.join(", ")),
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
