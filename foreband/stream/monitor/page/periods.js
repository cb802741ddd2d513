// Shows the periods that operators have declared for a series: shaded on the chart, and in a list.

import { fill, html, stamp, svg } from "./dom.js";

const LETTER = 6.5;
const LINE = 14;

const kindOf = ({ kind }) => (kind === "exclude" ? "period excluded" : "period");
const startOf = ({ from }) => (from ? Date.parse(from) : -Infinity);
const endOf = ({ to }) => (to ? Date.parse(to) : Infinity);

/** Returns the periods that hold a time. */
export const periodsAt = (periods, time) =>
  periods.filter(({ event }) => startOf(event) <= time && time < endOf(event));

/** Returns the place of a time among `times`, as an index with a fraction, or the nearer end. */
function placeOf(time, times) {
  const next = times.findIndex((each) => each >= time);
  if (next <= 0) return next ? times.length - 1 : 0;
  return next - (times[next] - time) / (times[next] - times[next - 1]);
}

/** Returns the shapes of `periods`, which are in order of time. `x` turns an index into pixels. */
export function shadePeriods(periods, times, x, top, bottom) {
  const letters = Math.floor((bottom - top - 12) / LETTER);
  let free = 0;
  return periods.flatMap(({ name, event }) => {
    const [left, right] = [startOf(event), endOf(event)].map((time) => x(placeOf(time, times)));
    const width = Math.max(right - left, 2);
    const shade = svg("rect", { class: kindOf(event), x: left, y: top, width, height: bottom - top });
    // Labels run downwards, so that a short period has room for one. They never overlap.
    const at = Math.max(left, free);
    if (at > right) return [shade];
    free = at + LINE;
    const whole = [...(event.note ? `${name}: ${event.note}` : name)];
    const text = whole.length > letters ? `${whole.slice(0, letters - 1).join("")}…` : whole.join("");
    const transform = `translate(${at + 4} ${top + 6}) rotate(90)`;
    return [shade, svg("text", { class: "period-label", transform }, text)];
  });
}

export function listPeriods({ periods }) {
  const entry = ({ name, event }) => {
    const from = event.from ? `from ${stamp(event.from)}` : "from the start";
    const to = event.to ? `to ${stamp(event.to)}` : "until further notice";
    const swatch = svg("rect", { class: kindOf(event), width: 20, height: 12, rx: 2 });
    const note = event.note ? [": ", html("bdi", {}, event.note)] : [];
    const text = html("span", {}, html("bdi", {}, name), ` ${from} ${to}`, ...note);
    return html("li", {}, svg("svg", { width: 20, height: 12 }, swatch), text);
  };
  fill("periods", periods.map(entry));
}
