// Polls live.json and keeps the page in step. The URL's fragment says which time is shown.

import { drawCard } from "./cards.js";
import { byId, el, fill, linked } from "./dom.js";
import { clock, moment } from "./format.js";
import { showIncidents } from "./incidents.js";
import { pin, unpinned } from "./pinning.js";
import { showRouters } from "./routers.js";
import { askForToken, get, isPassing } from "./session.js";
import { datedEnd } from "./zone.js";

const POLL_MS = 1000;
const HIDDEN_POLL_MS = 10_000;
const RETRY_MS = 3000;
const PATIENCE_MS = 10_000;
const RANGE_PATIENCE_MS = 120_000;
const DESTINATIONS = { explore: "Explore", links: "Show in Links", customers: "Show in Customers" };

let paused = false;
let lastTime = null;
let timer = null;
let turn = 0; // An answer to an earlier poll or range is dropped.
let rangeTurn = 0;
let rangeFailedAt = null;

const chosen = () => unpinned(new URLSearchParams(location.hash.slice(1)));
const showsRange = () => chosen().has("start");

const ask = async (query, patienceMs) =>
  (await get(`live.json?${query}`, AbortSignal.timeout(patienceMs))).json();

function showState({ text, tone }) {
  byId("state").className = `pill ${tone}`;
  if (byId("state").textContent !== text) byId("state").textContent = text;
}

function drawAlert({ name, summary, notes, link, explain, text, tone }) {
  if (text) return el("p", `calm ${tone}`, text);
  return el(
    "p",
    "alert",
    el("b", "", name),
    el("span", "summary", summary),
    el("span", "notes", notes),
    link && linked(link, "explore", DESTINATIONS[link.split("?")[0]]),
    explain && linked(explain, "explore", "What changed?"),
  );
}

function showStatus(screen) {
  const count = screen.alerts.length;
  const first = screen.incidents.find(({ firing }) => firing);
  const others = screen.alerts.filter((alert) => !alert.is_attack);
  let news = "firing";
  if (first && !first.is_surge) news = `attack on ${first.victim}`;
  else if (first && !others.length) news = `surge to ${first.victim}`;
  document.title = count ? `(${count}) ${news} · sketchwatch` : "sketchwatch";
  byId("pages").hidden = !(screen.has_explorer || screen.has_incidents || screen.has_usage);
  byId("to-links").hidden = byId("to-customers").hidden = !screen.has_usage;
  byId("to-explorer").hidden = !screen.has_explorer;
  byId("to-incidents").hidden = !screen.has_incidents;
  showState(screen.state);
  byId("clock").textContent = clock(Date.parse(screen.time));
  byId("worker").textContent = screen.worker;
  fill(byId("figures"), screen.figures, ({ name, value, tone }) =>
    el("div", tone, el("dt", "", name), el("dd", "", value)),
  );
  fill(byId("problems"), screen.problems, ({ text, tone }) => el("p", `problem ${tone}`, text));
  fill(byId("alerts"), count ? others : [screen.no_alerts], drawAlert);
  showIncidents(screen.incidents);
  showRouters(screen.routers, screen.router_notes);
}

function showCards(cards) {
  for (const form of ["estimate", "ranking", "events"]) {
    fill(byId(form), cards.filter((card) => card.form === form), drawCard);
  }
}

// Old numbers must never pass for live ones.
function showOffline(error) {
  const cause = error.status ? `The worker refuses: ${error.message}.` : "The worker does not answer.";
  const age = lastTime ? ` What you see is from ${clock(Date.parse(lastTime))}.` : "";
  byId("offline").textContent = `${cause}${age} Trying again.`;
  byId("offline").hidden = false;
  byId("screen").classList.add("stale");
  document.title = "offline · sketchwatch";
  showState({ text: "offline", tone: "bad" });
}

// Alerts and health stay live while the cards are paused or show the past.
async function poll() {
  clearTimeout(timer);
  const mine = ++turn;
  try {
    const screen = await ask(chosen().has("open") ? "open=1" : "", PATIENCE_MS);
    if (mine !== turn) return;
    lastTime = screen.time;
    byId("offline").hidden = true;
    byId("screen").hidden = false;
    byId("screen").classList.remove("stale");
    showStatus(screen);
    if (!paused && !showsRange()) showCards(screen.cards);
    if (rangeFailedAt !== null && performance.now() - rangeFailedAt > RETRY_MS) loadRange(rangeTurn);
  } catch (error) {
    if (mine !== turn) return;
    if (error.status === 401) {
      byId("screen").hidden = byId("offline").hidden = true;
      showState({ text: "locked", tone: "plain" });
      return askForToken(showChosen);
    }
    showOffline(error);
  }
  timer = setTimeout(poll, document.hidden ? HIDDEN_POLL_MS : POLL_MS);
}

function showRangeNote(text, tone = "") {
  byId("range-note").textContent = text;
  byId("range-note").className = tone;
}

async function loadRange(mine) {
  const asked = chosen();
  if (rangeFailedAt === null) showCards([]);
  showRangeNote("Merging stored sketches…");
  rangeFailedAt = null;
  try {
    const screen = await ask(asked, RANGE_PATIENCE_MS);
    if (mine !== rangeTurn) return;
    showCards(screen.cards.filter((card) => card.form !== "events" || card.span));
    showRangeNote(`As of ${clock(Date.parse(screen.time))}`);
    const [start, end] = screen.range;
    pin(`#${new URLSearchParams({ start, end })}`, { start: asked.get("start"), end: asked.get("end") ?? "now" });
    if (screen.cards.some((card) => card.is_passing)) rangeFailedAt = performance.now();
  } catch (error) {
    if (mine !== rangeTurn) return;
    showRangeNote(error.status ? error.message : "No answer. Trying again.", "bad");
    if (isPassing(error)) rangeFailedAt = performance.now();
  }
}

function setPaused(value) {
  paused = value;
  byId("pause").setAttribute("aria-pressed", paused);
  byId("pause").textContent = paused ? "Paused" : "Pause";
}

function showChosen() {
  for (const button of byId("views").children) {
    button.setAttribute("aria-pressed", button.dataset.query === chosen().toString().replace("&end=now", ""));
  }
  for (const edge of ["start", "end"]) {
    const text = chosen().get(edge) ?? "";
    byId(edge).value = /Z$/.test(text) && Date.parse(text) ? moment(Date.parse(text)) : text;
  }
  rangeFailedAt = null;
  setPaused(false);
  byId("pause").hidden = showsRange();
  showRangeNote("");
  rangeTurn += 1;
  if (showsRange()) loadRange(rangeTurn);
  poll();
}

function choose(query) {
  if (query === location.hash.slice(1)) showChosen();
  else location.hash = query;
}

byId("views").onclick = ({ target }) => "query" in target.dataset && choose(target.dataset.query);
byId("pause").onclick = () => setPaused(!paused);
byId("range").onsubmit = (event) => {
  event.preventDefault();
  const [start, end] = [byId("start").value.trim(), byId("end").value.trim() || "now"];
  choose(new URLSearchParams({ start, end: datedEnd(start, end) }).toString());
};
addEventListener("hashchange", showChosen);
document.addEventListener("visibilitychange", () => document.hidden || poll());
showChosen();
