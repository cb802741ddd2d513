// The page's entry point. It polls the worker once a second, and draws what it returns.

import { drawChart } from "./chart.js";
import { ask, byId, count, fill, html, percent, say, stamp, svg, words } from "./dom.js";
import { drawFleet } from "./fleet.js";
import { listPeriods } from "./periods.js";
import { chosen, refreshNames, startPicker } from "./picker.js";

const STATUS_TONES = { ok: "good", warming_up: "", fallback: "warn" };
const WARNINGS = {
  unusual_reading: "The newest readings are unusual. The intervals allow for several explanations.",
  stuck: "The meter has stopped moving.",
  sparse: "Many steps have no reading. If silence means zero or no change, see the setting absent.",
  covariate: "A covariate is missing, frozen or implausible, and is left out.",
  model_outperformed: "Every model that answered has kept losing to the fallback, which serves alone.",
  outage: "The forecast allows for a declared outage or limit, which is shaded on the chart.",
  transfer: "The forecast allows for a declared transfer of load, which is shaded on the chart.",
  excluded: "The newest readings are excluded. Nothing learns from them, and the intervals are wider.",
};
const ACTIVITY_TONES = { promoted: "good", "awaiting approval": "warn", "rolled back": "warn", failed: "bad" };
const UNITS = [[86400, "d"], [3600, "h"], [60, "min"]];

let shown = null;
let listed = null;

function badge(id, text, tone) {
  say(id, text);
  byId(id).className = `badge ${tone}`;
}

function warn(text) {
  say("warning", text);
  byId("warning").hidden = !text;
}

function ago(seconds) {
  const [length, unit] = UNITS.find(([each]) => seconds >= 2 * each) ?? [1, "s"];
  return `${Math.floor(seconds / length)} ${unit} ago`;
}

/** Returns the header's badge, its tone and any warning. Only a series that moves is "Live". */
function connection({ forecast, paused, not_ready: notReady }) {
  if (notReady !== null) return ["Not ready", "warn", `The worker is not ready: ${notReady}`];
  if (!forecast) return ["Waiting", "", ""];
  if (!paused) return ["Live", "good", ""];
  const newest = stamp(forecast.issued_at);
  return ["Paused", "warn", `The readings of this series have paused or ended. The newest is for ${newest}.`];
}

function drawActivities({ activities }) {
  const entry = ({ state, text }) =>
    html("li", {}, html("span", { class: `badge ${ACTIVITY_TONES[state] ?? "busy"}` }, state), text);
  fill("activities", activities.map(entry));
}

function drawFacts({ forecast, group, horizon }) {
  const facts = {
    Model: forecast.model,
    Version: forecast.model_version ? String(forecast.model_version) : "none",
    Group: group,
    Horizon: horizon,
    "Issued at": stamp(forecast.issued_at),
    Published: ago(forecast.age_seconds),
  };
  if (forecast.exceedance) {
    const highest = Math.max(...forecast.exceedance.probability);
    facts["Highest chance of overload"] = `${Math.round(100 * highest)}%`;
  }
  if (forecast.reverse_exceedance) {
    const highest = Math.max(...forecast.reverse_exceedance.probability);
    facts["Highest chance of reverse overload"] = `${Math.round(100 * highest)}%`;
  }
  const fact = ([name, value]) => html("div", {}, html("dt", {}, name), html("dd", {}, value));
  byId("facts").replaceChildren(...Object.entries(facts).map(fact));
}

/** Draws the chart, with the earlier forecasts for the lead time that is selected. */
function drawPlot(view) {
  const select = byId("ahead");
  const offered = view.earlier.map((each) => String(each.steps_ahead)).reverse();
  if (offered.join() !== [...select.options].map(({ value }) => value).join()) {
    const option = (value) =>
      html("option", { value }, `${value} ${value === "1" ? "step" : "steps"} earlier`);
    select.replaceChildren(...offered.map(option));
  }
  select.parentElement.hidden = !offered.length;
  const earlier = view.earlier.find((each) => each.steps_ahead === Number(select.value));
  const isKept = earlier?.median.some((value) => value !== null);
  const waiting = "This series' forecasts are now kept, and appear as their readings come.";
  say("earlier-text", isKept ? "" : waiting);
  drawChart({ ...view, earlier: isKept ? earlier : null });
}

/** Returns a bar that is filled to `width`, such as "40%", with any further `marks` on top. */
function bar(width, ...marks) {
  const rect = (kind, width) => svg("rect", { class: kind, y: 4, width, height: 8, rx: 4 });
  return svg("svg", { "aria-hidden": true }, rect("track", "100%"), rect("band", width), ...marks);
}

function explain(warning, { absent = [] }) {
  if (warning !== "member_absent") return WARNINGS[warning] ?? warning;
  return `Absent, because its answer was missing or too far off to trust: ${absent.join(", ")}.`;
}

/** Draws each member's weight, unless the fallback serves alone and no member is absent. */
function drawWeights({ forecast: { weights, absent = [] } }) {
  byId("ensemble").hidden = !weights && !absent.length;
  const shares = new Map(Object.entries(weights ?? { fallback: 1 }));
  const tile = (name) => {
    const share = `${(100 * (shares.get(name) ?? 0)).toFixed(1)}%`;
    const mark = absent.includes(name) ? [html("span", { class: "badge warn" }, "absent")] : [];
    const member = html("span", { class: "note member" }, name);
    return html("div", {}, member, html("strong", {}, share, ...mark), bar(share));
  };
  byId("weights").replaceChildren(...[...new Set([...shares.keys(), ...absent])].map(tile));
}

function drawCoverage({ forecast, tally, group_tally: groupTally }) {
  const share = ([scored, ...covered], k) =>
    scored ? `${((100 * covered[k]) / scored).toFixed(1)}%` : "–";
  const tile = ({ coverage }, k) =>
    html(
      "div",
      {},
      html("span", { class: "note" }, `Target ${percent(coverage)}`),
      html("strong", {}, share(tally, k)),
      bar(
        tally[0] ? share(tally, k) : 0,
        svg("rect", { class: "target", x: percent(coverage), width: 2, height: 16 }),
      ),
      html("span", { class: "note" }, `Whole group ${share(groupTally, k)}`),
    );
  byId("coverage").replaceChildren(...forecast.intervals.map(tile));
  say(
    "scored",
    tally[0]
      ? `The share of readings inside each interval, over ${count(tally[0])} scores at all ` +
          "horizons since this worker took the series on. The mark is the target."
      : "No forecast of this series has met its reading yet.",
  );
}

function draw(view) {
  const { forecast } = view;
  shown = forecast ? view : null;
  const [state, tone, warning] = connection(view);
  badge("connection", state, tone);
  warn(warning);
  document.body.classList.remove("disconnected");
  document.title = forecast ? `${forecast.series} · Foreband` : "Foreband";
  byId("view").hidden = !forecast;
  byId("empty").hidden = Boolean(forecast);
  if (!forecast) {
    const [title, text] =
      chosen() === null
        ? ["Waiting for readings", "A series appears here with its first forecast."]
        : [chosen(), "This worker has no forecast for the series. Another worker may own it."];
    say("empty-title", title);
    say("empty-text", text);
    return;
  }
  say("series", forecast.series);
  badge("status", words(forecast.status), STATUS_TONES[forecast.status]);
  byId("stale").hidden = !forecast.stale;
  const warnings = (forecast.warnings ?? []).map((each) => html("li", {}, explain(each, forecast)));
  byId("warnings").replaceChildren(...warnings);
  drawActivities(view);
  drawFacts(view);
  drawPlot(view);
  listPeriods(view);
  drawWeights(view);
  drawCoverage(view);
}

function disconnect(error) {
  console.warn(error);
  listed = null;
  badge("connection", "Disconnected", "bad");
  warn("The worker does not answer, so this page is out of date. Trying again every second.");
  document.body.classList.add("disconnected");
}

async function refresh() {
  const series = chosen();
  const [view, fleet] = await Promise.all([ask("view", { series: series ?? "" }), ask("fleet")]);
  drawFleet(fleet);
  // A search scans every name, so it is repeated only when the list may have changed.
  if (view.series_count !== listed?.count || Date.now() - listed.at > 30_000) {
    await refreshNames();
    listed = { count: view.series_count, at: Date.now() };
  }
  if (series === chosen()) draw({ ...view, alerts: fleet.alerts.filter((each) => each.series === series) });
}

async function poll() {
  if (!document.hidden) await refresh().catch(disconnect);
  setTimeout(poll, 1000);
}

startPicker(disconnect);
addEventListener("hashchange", () => refresh().catch(disconnect));
byId("ahead").addEventListener("change", () => shown && drawPlot(shown));
new ResizeObserver(() => shown && drawPlot(shown)).observe(byId("plot"));
poll();
