// Draws the fan chart. Steps are evenly spaced on the time axis, so weekends leave no gap between
// trading days, and all months are equally wide.

import { byId, count, html, percent, stamp, svg, words } from "./dom.js";
import { periodsAt, shadePeriods } from "./periods.js";

const MARGIN = { top: 26, right: 14, bottom: 42 };
const [SECOND, MINUTE, HOUR, DAY] = [1e3, 6e4, 36e5, 864e5];
const TIME_TICKS = [
  ...[1, 5, 15, 30].flatMap((n) => [n * SECOND, n * MINUTE]),
  ...[1, 2, 3, 6, 12].map((n) => n * HOUR),
  ...[1, 2, 7].map((n) => n * DAY),
].sort((a, b) => a - b);

let pointer = null;
let showTooltip = () => {};

/** Returns about five round tick values whose range includes all of `values`. */
function valueTicks(values) {
  let low = values.reduce((a, b) => Math.min(a, b));
  let high = values.reduce((a, b) => Math.max(a, b));
  if (high - low <= 1e-12 * Math.abs(high) || high - low < 1e-100) {
    const room = Math.abs(high) / 100 > 1e-100 ? Math.abs(high) / 100 : 1;
    [low, high] = [low - room, high + room];
  }
  const rough = (high - low) / 6;
  const power = 10 ** Math.floor(Math.log10(rough));
  const gap = power * [1, 2, 5, 10].find((factor) => factor * power >= rough);
  const first = Math.floor(low / gap);
  return Array.from({ length: Math.ceil(high / gap) - first + 1 }, (_, i) => (first + i) * gap);
}

/** Formats a value with just enough digits to show a difference of `resolution`. */
function written(value, resolution) {
  const place = Math.floor(Math.log10(resolution) + 0.01);
  if (value === 0) return "0";
  if (place < -6 || Math.abs(value) >= 1e12) {
    const digits = Math.floor(Math.log10(Math.abs(value))) - place;
    return value.toExponential(Math.min(Math.max(digits, 0), 15));
  }
  const decimals = Math.max(-place, 0);
  return value.toLocaleString("en", {
    minimumFractionDigits: decimals,
    maximumFractionDigits: decimals,
  });
}

/** Returns up to about `room` ticks for the time axis, each as a step's index and two labels. */
function timeTicks(times, room) {
  const span = times.at(-1) - times[0];
  const daily = span / (times.length - 1) > 0.9 * DAY;
  const gap = daily ? undefined : TIME_TICKS.find((each) => span / each <= room);
  const stride = Math.ceil(times.length / room);
  const begins = (time, i) =>
    gap ? i > 0 && Math.floor(time / gap) > Math.floor(times[i - 1] / gap) : i % stride === 0;
  let lastDate;
  return times.flatMap((time, i) => {
    if (!begins(time, i)) return [];
    const [date, clock] = stamp(time).split(" ");
    const lines = daily ? [date, ""] : [clock, date === lastDate ? "" : date];
    lastDate = date;
    return [[i, ...lines]];
  });
}

function tooltipRows({ actuals, estimated, forecast, earlier, alerts }, i, write) {
  const ahead = i - actuals.times.length;
  const bounds = ({ coverage, lower, upper }, k) =>
    [percent(coverage), `${write(lower[k])} to ${write(upper[k])}`];
  if (ahead >= 0) {
    const intervals = forecast.intervals.map((interval) => bounds(interval, ahead));
    return [["Median", write(forecast.median[ahead])], ...intervals];
  }
  const then = earlier?.median[i] ?? null;
  return [
    [estimated[i] ? "Estimate" : "Reading", actuals.values[i] === null ? "none" : write(actuals.values[i])],
    ...(then === null ? [] : [["Earlier forecast", write(then)], bounds(earlier, i)]),
    ...alerts
      .filter(({ time }) => Date.parse(time) === actuals.times[i])
      .map(({ kind }) => ["Alert", words(kind)]),
  ];
}

/** Splits `values` at each null, and returns the indices of each unbroken run. */
function stretches(values) {
  const found = [];
  values.forEach((value, i) => {
    if (value === null) return;
    if ((values[i - 1] ?? null) === null) found.push([]);
    found.at(-1).push(i);
  });
  return found;
}

/** Returns whether a capacity is near enough to draw. A distant one would flatten the curves. */
function isNear(capacity, values) {
  const [low, high] = [Math.min(...values), Math.max(...values)];
  return capacity >= low - (high - low) && capacity <= high + (high - low);
}

const triangle = (x, y) => svg("path", { class: "alert", d: `M${x} ${y}l5 9h-10Z` });

/** Returns the opacity of one band. The bands overlap, so the narrowest looks darkest. */
const bandOpacity = (intervals) => 1 - 0.45 ** (1 / intervals.length);

/** Returns the name and the tightest value of the forecast's limit in each direction that has one. */
const limitsOf = ({ exceedance, reverse_exceedance: reverse }) =>
  [["Capacity", exceedance?.capacity], ["Reverse capacity", reverse?.capacity]]
    .filter(([, limit]) => limit !== undefined);

function drawLegend({ forecast, estimated, earlier }, drawnLimits, hasAlerts) {
  const { intervals } = forecast;
  const entry = (mark, text) => html("li", {}, svg("svg", { width: 20, height: 12 }, mark), text);
  const line = (kind) => svg("path", { class: kind, d: "M1 6H19" });
  const band = ({ coverage }, k) => {
    const opacity = 1 - (1 - bandOpacity(intervals)) ** (intervals.length - k);
    const swatch = svg("rect", { class: "band", width: 20, height: 12, rx: 2, opacity });
    return entry(swatch, percent(coverage));
  };
  const capacity = ([name, limit]) =>
    `${name} ${count(limit)}${drawnLimits.includes(limit) ? "" : " (off the chart)"}`;
  byId("legend").replaceChildren(
    entry(line("actual"), "Readings"),
    ...(estimated.includes(true) ? [entry(line("estimate"), "Estimate without the event")] : []),
    entry(line("median"), "Median"),
    ...intervals.map(band),
    ...(earlier ? [entry(line("earlier"), `Earlier forecast, with its ${percent(earlier.coverage)}`)] : []),
    ...limitsOf(forecast).map((each) => entry(line("capacity"), capacity(each))),
    ...(hasAlerts ? [entry(triangle(10, 1), "Alert")] : []),
    html("li", { class: "zone" }, "Times in UTC"),
  );
}

/** Draws one series' readings, forecasts, periods and alerts, with legend and tooltip. */
export function drawChart(view) {
  const { actuals, estimated, forecast, earlier, periods, alerts } = view;
  const { width, height } = byId("plot").getBoundingClientRect();
  const past = actuals.times.length;
  const times = [...actuals.times, ...forecast.target_times.map(Date.parse)];
  const widest = forecast.intervals.at(-1);
  const drawn = [actuals.values, widest.lower, widest.upper, earlier?.lower ?? [], earlier?.upper ?? []]
    .flat()
    .filter((value) => value !== null);
  const capacities = limitsOf(forecast).map(([, limit]) => limit).filter((each) => isNear(each, drawn));
  const ticks = valueTicks([...drawn, ...capacities]);
  const gap = ticks[1] - ticks[0];
  const labels = ticks.map((tick) => written(tick, gap));

  const left = 14 + 7 * Math.max(...labels.map((label) => label.length));
  const [right, top, bottom] = [width - MARGIN.right, MARGIN.top, height - MARGIN.bottom];
  const pitch = (right - left) / Math.max(times.length - 1, 1);
  const x = (i) => left + i * pitch;
  const y = (value) => bottom - ((value - ticks[0]) / (ticks.at(-1) - ticks[0])) * (bottom - top);
  const point = (value, i) => `${x(i).toFixed(1)} ${y(value).toFixed(1)}`;
  const origin = x(Math.max(past - 1, 0));

  // The bands start at the newest reading. A reading between two gaps is drawn as a line of zero
  // length.
  const readings = actuals.values.map((value, i) => (estimated[i] ? null : value));
  const estimates = actuals.values.map((value, i) => (estimated[i] ? value : null));
  const last = readings.at(-1) ?? null;
  const ahead = (values) => [
    ...(last === null ? [] : [point(last, past - 1)]),
    ...values.map((value, h) => point(value, past + h)),
  ];
  const along = (values, indices) => indices.map((i) => point(values[i], i)).join("L");
  const line = (kind, values) => {
    const d = stretches(values).map((indices) => `M${along(values, indices)}h0`);
    return svg("path", { class: kind, d: d.join("") });
  };
  const earlierBand = ({ lower, upper }) => {
    const around = (indices) => `M${along(upper, indices)}L${along(lower, [...indices].reverse())}Z`;
    return svg("path", { class: "earlier-band", d: stretches(lower).map(around).join("") });
  };
  const alerted = alerts.map(({ time }) => times.indexOf(Date.parse(time))).filter((i) => i >= 0);
  const band = ({ lower, upper }) => {
    const d = `M${[...ahead(upper), ...ahead(lower).reverse()].join("L")}Z`;
    return svg("path", { class: "band", d, opacity: bandOpacity(forecast.intervals) });
  };
  const cursor = svg("g", { class: "cursor" });

  byId("chart").replaceChildren(
    svg("rect", { class: "future", x: origin, y: top, width: right - origin, height: bottom - top }),
    ...ticks.flatMap((tick, k) => [
      svg("path", { class: "grid", d: `M${left} ${y(tick)}H${right}` }),
      svg("text", { x: left - 8, y: y(tick) + 4, "text-anchor": "end" }, labels[k]),
    ]),
    ...timeTicks(times, Math.max((right - left) / 90, 2)).flatMap(([i, ...lines]) => [
      svg("path", { class: "grid", d: `M${x(i)} ${bottom}v6` }),
      ...lines.map((line, k) => {
        const anchor = x(i) > width - 36 ? "end" : "middle";
        return svg("text", { x: x(i), y: bottom + 20 + 15 * k, "text-anchor": anchor }, line);
      }),
    ]),
    svg("text", { x: left - 8, y: 12, "text-anchor": "end" }, forecast.unit ?? ""),
    svg("text", { x: origin, y: top - 8, "text-anchor": "middle" }, "issued"),
    svg("path", { class: "origin", d: `M${origin} ${top}V${bottom}` }),
    ...shadePeriods(periods, times, x, top, bottom),
    ...[...forecast.intervals].reverse().map(band),
    svg("path", { class: "median", d: `M${ahead(forecast.median).join("L")}` }),
    ...(earlier ? [earlierBand(earlier), line("earlier", earlier.median)] : []),
    ...capacities.map((each) => svg("path", { class: "capacity", d: `M${left} ${y(each)}H${right}` })),
    line("estimate", estimates),
    line("actual", readings),
    ...alerted.map((i) => triangle(x(i), bottom - 9)),
    cursor,
  );
  drawLegend(view, capacities, alerted.length > 0);

  showTooltip = () => {
    const tooltip = byId("tooltip");
    tooltip.hidden = pointer === null;
    cursor.replaceChildren();
    if (pointer === null) return;
    const i = Math.min(Math.max(Math.round((pointer - left) / pitch), 0), times.length - 1);
    const value = i < past ? actuals.values[i] : forecast.median[i - past];
    cursor.append(svg("path", { d: `M${x(i)} ${top}V${bottom}` }));
    if (value !== null) cursor.append(svg("circle", { cx: x(i), cy: y(value), r: 4 }));
    const rows = tooltipRows(view, i, (each) => written(each, gap / 1000));
    rows.push(...periodsAt(periods, times[i]).map(({ event }) => ["Event", event.kind]));
    tooltip.replaceChildren(
      html("strong", {}, stamp(times[i])),
      ...rows.flat().map((text) => html("span", {}, text)),
    );
    const beside = x(i) > width / 2 ? x(i) - tooltip.offsetWidth - 12 : x(i) + 12;
    tooltip.style.left = `${Math.max(beside, 0)}px`;
  };
  showTooltip();
}

for (const kind of ["pointermove", "pointerdown", "pointerleave"]) {
  byId("plot").addEventListener(kind, (event) => {
    const { left } = byId("plot").getBoundingClientRect();
    pointer = kind === "pointerleave" ? null : event.clientX - left;
    showTooltip();
  });
}
