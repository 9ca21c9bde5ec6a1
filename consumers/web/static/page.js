// Polls live.json and keeps the page in step. The URL's fragment says which time is shown.

import { drawCard } from "./cards.js";
import { byId, el, fill, linked } from "./dom.js";
import { showIncidents } from "./incidents.js";
import { showRouters } from "./routers.js";
import { askForToken, get } from "./session.js";

const POLL_MS = 1000;
const HIDDEN_POLL_MS = 10_000;
const PATIENCE_MS = 10_000;
const RANGE_PATIENCE_MS = 120_000;
const DESTINATIONS = { explore: "Explore", links: "Show in Links", customers: "Show in Customers" };

let paused = false;
let lastTime = null;
let timer = null;
let turn = 0; // An answer to an earlier poll or range is dropped.
let rangeTurn = 0;

const chosen = () => new URLSearchParams(location.hash.slice(1));
const showsRange = () => chosen().has("start");

const ask = async (query, patienceMs) =>
  (await get(`live.json?${query}`, AbortSignal.timeout(patienceMs))).json();

function showState({ text, tone }) {
  byId("state").className = `pill ${tone}`;
  if (byId("state").textContent !== text) byId("state").textContent = text;
}

function drawAlert({ name, summary, notes, link, text, tone }) {
  if (text) return el("p", `calm ${tone}`, text);
  return el(
    "p",
    "alert",
    el("b", "", name),
    el("span", "summary", summary),
    el("span", "notes", notes),
    link && linked(link, "explore", DESTINATIONS[link.split("?")[0]]),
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
  byId("clock").textContent = `${screen.time.slice(11, 19)} UTC`;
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
  const age = lastTime ? ` What you see is from ${lastTime.slice(11, 19)} UTC.` : "";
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
  showRangeNote("Merging stored sketches…");
  showCards([]);
  try {
    const screen = await ask(chosen(), RANGE_PATIENCE_MS);
    if (mine !== rangeTurn) return;
    showCards(screen.cards.filter((card) => card.form !== "events" || card.span));
    showRangeNote(`As of ${screen.time.slice(11, 19)}`);
  } catch (error) {
    if (mine === rangeTurn) showRangeNote(error.status ? error.message : "No answer.", "bad");
  }
}

function setPaused(value) {
  paused = value;
  byId("pause").setAttribute("aria-pressed", paused);
  byId("pause").textContent = paused ? "Paused" : "Pause";
}

function showChosen() {
  for (const button of byId("views").children) {
    button.setAttribute("aria-pressed", button.dataset.query === location.hash.slice(1));
  }
  for (const edge of ["start", "end"]) byId(edge).value = chosen().get(edge) ?? "";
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

// A bare time of day is the last such time by the worker's clock, or the first after `after`.
function withDate(text, after) {
  if (!/^\d\d?:\d\d(:\d\d)?$/.test(text)) return text;
  const base = new Date(after ?? lastTime);
  const [hours, minutes, seconds = 0] = text.split(":").map(Number);
  if (Number.isNaN(+base) || hours > 24 || minutes > 59 || seconds > 59) return text;
  let ms = new Date(base).setUTCHours(hours, minutes, seconds, 0);
  if (after && ms <= base) ms += 86_400_000;
  if (!after && ms > base) ms -= 86_400_000;
  return `${new Date(ms).toISOString().slice(0, 19)}Z`;
}

byId("views").onclick = ({ target }) => "query" in target.dataset && choose(target.dataset.query);
byId("pause").onclick = () => setPaused(!paused);
byId("range").onsubmit = (event) => {
  event.preventDefault();
  const start = withDate(byId("start").value.trim());
  // A browser reads a time without an offset as local, and the worker reads it as UTC.
  const utc = /^(\d{4}-\d\d-\d\d)[T ](\d\d:\d\d(?::\d\d)?)Z?$/.exec(start);
  const end = withDate(byId("end").value.trim() || "now", utc && `${utc[1]}T${utc[2]}Z`);
  choose(new URLSearchParams({ start, end }).toString());
};
addEventListener("hashchange", showChosen);
document.addEventListener("visibilitychange", () => document.hidden || poll());
showChosen();
