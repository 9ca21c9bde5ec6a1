// The search for attacks. The URL's query is the question. consumers/core/screen.py has the fields.

import { byId, el, fill, withAttributes } from "./dom.js";
import { drawIncident } from "./incidents.js";
import { askForToken, get } from "./session.js";
import { moment } from "./zone.js";

/**
 * @typedef {object} IncidentPage
 * @property {object[]} incidents
 * @property {string | null} next
 * @property {string | null} kept_since
 * @property {string[]} warnings
 * @property {string[]} networks
 */

const PATIENCE_MS = 120_000;

/** @param {string} id */
const part = (id) => /** @type {HTMLElement} */ (byId(id));
const inputs = [...part("search").querySelectorAll("input")];

let turn = 0; // An answer to an earlier question is dropped.
/** @type {Set<string>} */
const warnings = new Set();

/** @param {string} [failure] */
function showProblems(failure) {
  const problems = [...warnings].map((text) => el("p", "problem warning", text));
  if (failure) problems.unshift(el("p", "problem bad", failure));
  part("problems").replaceChildren(...problems);
}

/** @param {IncidentPage} page */
function show(page) {
  part("found").append(...page.incidents.map(drawIncident));
  const count = part("found").childElementCount;
  const found = count === 1 ? "1 attack" : `${count || "No"} attacks`;
  const since = page.kept_since && moment(Date.parse(page.kept_since)).slice(0, 16);
  const record = since ? ` The record begins at ${since}.` : "";
  part("found-note").textContent = `${found} ${page.next ? "so far" : "found"}.${record}`;
  for (const text of page.warnings) warnings.add(text);
  showProblems();
  fill(part("networks"), page.networks, (/** @type {string} */ value) =>
    withAttributes(el("option", ""), { value }),
  );
  part("more").hidden = !page.next;
  part("more").onclick = () => load(page.next ?? "");
}

/** @param {string} after */
async function load(after) {
  const mine = ++turn;
  const query = new URLSearchParams(location.search);
  query.set("after", after);
  try {
    const answer = await get(`incidents.json?${query}`, AbortSignal.timeout(PATIENCE_MS));
    const page = await answer.json();
    if (mine !== turn) return;
    show(page);
  } catch (thrown) {
    if (mine !== turn) return;
    const error = /** @type {Error & {status?: number}} */ (thrown);
    if (error.status === 401) {
      part("screen").hidden = true;
      return askForToken(search);
    }
    if (!after) part("found-note").textContent = "";
    showProblems(error.status ? error.message : "The worker does not answer.");
  }
  part("screen").hidden = false;
}

function search() {
  const query = new URLSearchParams(location.search);
  for (const input of inputs) input.value = query.get(input.name) ?? "";
  warnings.clear();
  showProblems();
  part("found").replaceChildren();
  part("found-note").textContent = "Searching…";
  part("more").hidden = true;
  load("");
}

part("search").onsubmit = (event) => {
  event.preventDefault();
  const given = inputs.map(({ name, value }) => [name, value.trim()]).filter(([, value]) => value);
  history.pushState(null, "", `?${new URLSearchParams(given)}`);
  search();
};
addEventListener("popstate", search);
search();
