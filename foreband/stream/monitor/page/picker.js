// The searchable list of series. The worker filters and limits it, so it stays small however many
// series there are.

import { ask, byId, count, html, say } from "./dom.js";

let names = [];
let newestRequest = 0;

export const link = (series) => `#${new URLSearchParams({ series })}`;
export const chosen = () => new URLSearchParams(location.hash.slice(1)).get("series");

function draw() {
  const entry = (name) =>
    html("a", { href: link(name), title: name, "aria-current": name === chosen() }, name);
  byId("names").replaceChildren(...names.map((name) => html("li", {}, entry(name))));
}

/** Lists and returns the names that match the search box, and chooses the first if none is chosen. */
export async function refreshNames() {
  const request = ++newestRequest;
  const search = byId("search").value;
  const answer = await ask("names", { search });
  if (request !== newestRequest) return answer.names;
  if (JSON.stringify(answer.names) !== JSON.stringify(names)) {
    names = answer.names;
    draw();
  }
  const shown = names.length < answer.matches ? `First ${names.length} of ` : "";
  say("matches", `${shown}${count(answer.matches)} ${search ? "matching" : "series"}`);
  if (chosen() === null && names.length) location.replace(link(names[0]));
  return names;
}

/** Opens the first match. It asks anew, since the list lags behind the typing. */
async function openFirst() {
  const [first] = await refreshNames();
  if (first !== undefined) location.hash = link(first);
}

export function startPicker(onFailure) {
  let pause;
  byId("search").addEventListener("input", () => {
    clearTimeout(pause);
    pause = setTimeout(() => refreshNames().catch(onFailure), 150);
  });
  byId("search").addEventListener("keydown", (event) => {
    if (event.key === "Enter" && !event.isComposing) openFirst().catch(onFailure);
  });
  addEventListener("hashchange", () => {
    byId("names").querySelectorAll("a").forEach((entry, i) => {
      entry.setAttribute("aria-current", names[i] === chosen());
    });
  });
}
