// Attacks: who is hit, by what, how hard, and what to drop. consumers/core/screen.py has the fields.

import { byId, el, fill, linked, withAttributes } from "./dom.js";

const OPEN_AT_FIRST = 3;
const ENDED_SHOWN = 3;

function filterLine(text, link, name) {
  const copy = withAttributes(el("button", "copy", "Copy"), { "aria-label": `Copy the filter for ${name}` });
  return el("div", "filter", el("code", "", text), copy, link && linked(link, "explore", "Explore"));
}

function shares(name, list) {
  const each = list.map((share) => el("span", "", share.name, " ", el("b", "", share.value)));
  return list.length > 0 && el("div", "", el("dt", "", name), el("dd", "", ...each));
}

function drawVector(vector) {
  return el(
    "li",
    "vector",
    el(
      "div",
      "size-of",
      el("h3", "", vector.name),
      el("p", "", vector.rates),
      el("p", "details", vector.sources),
    ),
    el("dl", "origins", shares("From", vector.source_as), shares("Enters", vector.interfaces)),
    el(
      "div",
      "remedy",
      filterLine(vector.filter, vector.link, vector.name),
      el("p", `collateral ${vector.collateral.tone}`, vector.collateral.text),
    ),
  );
}

function drawIncident({ firing, victim, network, what, figures, vectors, filter, link, open }) {
  const node = el(
    "details",
    `incident ${firing ? "bad" : "plain ended"}`,
    el(
      "summary",
      "",
      el("span", "badge", firing ? "Attack" : "Ended"),
      el(
        "div",
        "who",
        el("h2", "", el("span", "victim", victim), network && el("span", "network", network)),
        el("p", "what", what),
      ),
      el(
        "dl",
        "figures",
        ...figures.map(({ name, value, tone }) => el("div", tone, el("dt", "", name), el("dd", "", value))),
      ),
      link && linked(link, "explore", "Explore"),
    ),
    el("ul", "", ...vectors.map(drawVector)),
    vectors.length > 1 && el("div", "all", el("h3", "", "All vectors"), filterLine(filter, "", "all vectors")),
  );
  node.open = open;
  return node;
}

// Each incident keeps its own node, so that one that was opened or closed stays so.
function showEach(parent, incidents) {
  const holders = new Map([...parent.children].map((node) => [node.dataset.id, node]));
  incidents.forEach((incident, index) => {
    const holder = holders.get(incident.id) ?? withAttributes(el("div"), { "data-id": incident.id });
    if (parent.children[index] !== holder) parent.insertBefore(holder, parent.children[index] ?? null);
    // A filter must not change places with another just as it is being copied.
    holder.order = [...new Set([...(holder.order ?? []), ...incident.vectors.map(({ name }) => name)])];
    const vectors = incident.vectors.toSorted((a, b) => holder.order.indexOf(a.name) - holder.order.indexOf(b.name));
    fill(holder, [{ ...incident, vectors, open: incident.firing && index < OPEN_AT_FIRST }], drawIncident);
  });
  while (parent.children.length > incidents.length) parent.lastElementChild.remove();
}

export function showIncidents(incidents) {
  const ended = incidents.filter(({ firing }) => !firing);
  const earlier = ended.slice(ENDED_SHOWN);
  showEach(byId("attacks"), incidents.filter(({ firing }) => firing));
  showEach(byId("ended"), ended.slice(0, ENDED_SHOWN));
  showEach(byId("earlier-list"), earlier);
  byId("earlier").hidden = !earlier.length;
  byId("earlier").firstElementChild.textContent = `Earlier attacks (${earlier.length})`;
}

// Browsers keep the clipboard API from pages that are served over plain HTTP.
async function copy(code) {
  getSelection().selectAllChildren(code);
  try {
    await navigator.clipboard.writeText(code.textContent);
    return true;
  } catch {
    return document.execCommand("copy");
  }
}

document.addEventListener("click", async ({ target }) => {
  if (!target.matches("button.copy")) return;
  target.textContent = (await copy(target.previousElementSibling)) ? "Copied" : "Press Ctrl-C";
  setTimeout(() => (target.textContent = "Copy"), 2000);
});
