// Attacks and surges: who is hit, by what, how hard, why, and what to drop.
// consumers/core/screen.py has the fields.

import { copyButton } from "./copying.js";
import { byId, el, fill, linked, withAttributes } from "./dom.js";

const OPEN_AT_FIRST = 3;
const ENDED_SHOWN = 3;

function filterLine(text, link, name) {
  const copy = copyButton(text, `Copy the filter for ${name}`);
  return el("div", "filter", el("code", "", text), copy, link && linked(link, "explore", "Explore"));
}

function shares(name, list) {
  const each = list.map((share) => el("span", "", share.name, " ", el("b", "", share.value)));
  return list.length > 0 && el("div", "", el("dt", "", name), el("dd", "", ...each));
}

export const sentences = (classes, texts) =>
  texts.length > 0 && el("ul", classes, ...texts.map((text) => el("li", "", text)));

function remedy({ name, filter, link, collateral, harms }) {
  if (!filter) return el("div", "remedy", link && linked(link, "explore", "Explore"));
  return el(
    "div",
    "remedy",
    filterLine(filter, link, name),
    el("p", `collateral ${collateral.tone}`, collateral.text),
    sentences(`harms ${collateral.tone}`, harms),
  );
}

export function drawVector(vector) {
  return el(
    "li",
    "vector",
    el(
      "div",
      "size-of",
      el("h3", "", vector.name),
      el("p", "", vector.rates),
      el("p", "details", vector.sources),
      vector.times && el("p", "details when", vector.times),
    ),
    el("dl", "origins", shares("From", vector.source_as), shares("Enters", vector.interfaces)),
    remedy(vector),
  );
}

export function drawIncident(incident) {
  const { firing, victim, network, what, figures, vectors, filter, link, report, explain, reasons, open } = incident;
  const [classes, badge] = incident.is_surge ? ["warning surge", "Surge"] : ["bad", "Attack"];
  const node = el(
    "details",
    `incident ${firing ? classes : "plain ended"}`,
    el(
      "summary",
      "",
      el("span", "badge", firing ? badge : "Ended"),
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
      el(
        "div",
        "links",
        link && linked(link, "explore", "Explore"),
        explain && linked(explain, "explore", "What changed?"),
        report && linked(report, "explore report", "Report"),
      ),
    ),
    sentences("caveats", incident.caveats),
    el("ul", "", ...vectors.map(drawVector)),
    incident.filter_name &&
      el("div", "all", el("h3", "", incident.filter_name), filterLine(filter, "", incident.filter_name.toLowerCase())),
    reasons.length > 0 && el("div", "why", el("h3", "", "Why"), sentences("reasons", reasons)),
  );
  node.open = open;
  return node;
}

// Each incident keeps its own node, so that one that was opened or closed stays so.
function showEach(parent, incidents, openAtFirst = 0) {
  const holders = new Map([...parent.children].map((node) => [node.dataset.id, node]));
  incidents.forEach((incident, index) => {
    const holder = holders.get(incident.id) ?? withAttributes(el("div"), { "data-id": incident.id });
    if (parent.children[index] !== holder) parent.insertBefore(holder, parent.children[index] ?? null);
    // A filter must not change places with another just as it is being copied.
    holder.order = [...new Set([...(holder.order ?? []), ...incident.vectors.map(({ name }) => name)])];
    const vectors = incident.vectors.toSorted((a, b) => holder.order.indexOf(a.name) - holder.order.indexOf(b.name));
    fill(holder, [{ ...incident, vectors, open: index < openAtFirst }], drawIncident);
  });
  while (parent.children.length > incidents.length) parent.lastElementChild.remove();
}

export function showIncidents(incidents) {
  const ended = incidents.filter(({ firing }) => !firing);
  const earlier = ended.slice(ENDED_SHOWN);
  showEach(byId("attacks"), incidents.filter(({ firing, is_surge }) => firing && !is_surge), OPEN_AT_FIRST);
  showEach(byId("surges"), incidents.filter(({ is_surge }) => is_surge), 1);
  showEach(byId("ended"), ended.slice(0, ENDED_SHOWN));
  showEach(byId("earlier-list"), earlier);
  byId("earlier").hidden = !earlier.length;
  byId("earlier").firstElementChild.textContent = `Earlier attacks (${earlier.length})`;
}
