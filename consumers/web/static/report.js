// One attack as a report to print. consumers/core/screen.py has the fields.

import { byId, el } from "./dom.js";
import { drawVector, sentences } from "./incidents.js";
import { askForToken, get } from "./session.js";

/**
 * @typedef {object} IncidentReport
 * @property {string} title
 * @property {string} summary
 * @property {{name: string, value: string}[]} facts
 * @property {{vectors: object[], reasons: string[], caveats: string[]}} incident
 * @property {string} vectors_heading
 * @property {string} basis
 */

const PATIENCE_MS = 120_000;

/** @param {string} id */
const part = (id) => /** @type {HTMLElement} */ (byId(id));

/** @param {IncidentReport} report */
function draw({ title, summary, facts, incident, vectors_heading, basis }) {
  const rows = facts.flatMap(({ name, value }) => [el("dt", "", name), el("dd", "", value)]);
  return el(
    "div",
    "",
    el("h2", "", title),
    el("p", "lead", summary),
    sentences("caveats", incident.caveats),
    el("dl", "facts", ...rows),
    incident.reasons.length > 0 && el("h3", "part", "Why it was judged an attack"),
    sentences("reasons", incident.reasons),
    el("h3", "part", vectors_heading),
    el("ul", "", ...incident.vectors.map(drawVector)),
    el("footer", "", basis),
  );
}

async function load() {
  try {
    const answer = await get(`report.json${location.search}`, AbortSignal.timeout(PATIENCE_MS));
    /** @type {IncidentReport} */
    const report = await answer.json();
    document.title = report.title;
    part("report").replaceChildren(draw(report));
    part("report").hidden = part("print").hidden = false;
  } catch (thrown) {
    const error = /** @type {Error & {status?: number}} */ (thrown);
    if (error.status === 401) return askForToken(load);
    part("offline").textContent = error.status ? error.message : "The worker does not answer.";
    part("offline").hidden = false;
  }
}

part("print").onclick = () => print();
load();
