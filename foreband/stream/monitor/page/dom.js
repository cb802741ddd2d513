// Helpers for building the page, fetching data and formatting values. Every node is built here, and
// content is inserted only as text, so a series' name cannot inject markup.

export const byId = (id) => document.getElementById(id);

function filled(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

export const html = (tag, attributes = {}, ...children) =>
  filled(document.createElement(tag), attributes, children);

export const svg = (tag, attributes = {}, ...children) =>
  filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

/** Sets an element's text only if it differs, so that a selection survives a refresh. */
export function say(id, text) {
  if (byId(id).textContent !== text) byId(id).textContent = text;
}

/** Replaces a list's entries only if they differ, so that focus and selection survive a refresh. */
export function fill(id, entries) {
  const list = byId(id);
  const isEqual = (entry, i) => entry.isEqualNode(list.children[i]);
  if (entries.length !== list.children.length || !entries.every(isEqual)) {
    list.replaceChildren(...entries);
  }
}

/** Fetches JSON from a route under `live/`. Throws on an HTTP error, or after five seconds. */
export async function ask(route, query) {
  const address = `live/${route}?${new URLSearchParams(query)}`;
  const response = await fetch(address, { signal: AbortSignal.timeout(5000) });
  if (!response.ok) throw new Error(`HTTP ${response.status}`);
  return response.json();
}

export const count = (number) => number.toLocaleString("en");
export const percent = (share) => `${+(100 * share).toFixed(4)}%`;
export const words = (name) => name.replaceAll("_", " ");
export const stamp = (time) =>
  `${new Date(time).toISOString().slice(0, 19).replace("T", " ").replace(/:00$/, "")} UTC`;
