// The explorer. Every change goes through the URL, so back, forward and a pasted link all work.

import { rateUnit, readAnswer } from "./answer.js";
import { button, byId, el, withAttributes } from "./dom.js";
import { FilterBox } from "./filter-box.js";
import { duration, iso, percent } from "./format.js";
import { between, both, moved, narrowed, queryPath, readQuestion, urlOf, worthAsking } from "./question.js";
import { drawSankey } from "./sankey.js";
import { askForToken, get } from "./session.js";
import { interval, keyTable, rowTable } from "./tables.js";
import { drawChart } from "./time-chart.js";

const FOLLOW_MS = 10_000;
const [ROWS_SHOWN, ROWS_SAVED] = [200, 10_000];
const TOPS = ["5", "10", "20", "50", "100"];

let schema = null; // The answer of /api/v1/query/fields.
let question = null;
let answer = null;
let asking = new AbortController();
let following = null;
let timesAreEdited = false;
const values = new Map();

const ask = async (path, signal) => (await get(path, signal)).json();
const literal = (value) => (/^[a-z][a-z0-9]*$/i.test(value) ? value : JSON.stringify(value));

const filterBox = new FilterBox({
  fields: () => schema.fields,
  check: (where) => ask(queryPath({ where, monitor: question.monitor, start: "-1s" })),
  async valuesOf({ name, values: known }) {
    if (known) return known.map((value) => [literal(value), ""]);
    if (!values.has(name)) values.set(name, ask(queryPath(question, { where: "", by: name, top: 30 })));
    const seen = (await values.get(name)).items.filter(({ filter }) => filter?.startsWith(`${name} = `));
    return seen.map(({ filter, labels }) => [filter.slice(name.length + 3), labels?.[name] ?? ""]);
  },
});

// What was typed but not applied is part of any other change.
function change(changes) {
  const typed = { where: filterBox.text.trim() };
  const [start, end] = ["start", "end"].map((edge) => byId(edge).value);
  if (timesAreEdited && start) Object.assign(typed, { start: `${start}Z`, end: end ? `${end}Z` : "now" });
  const url = new URL(urlOf({ ...question, ...typed, ...changes }), location);
  if (url.href !== location.href) history.pushState(null, "", url);
  load();
}

const termOf = (line, field) => (field ? line.filters?.[field] : line.filter);
const actions = {
  canNarrow: (line, field) => Boolean(termOf(line, field)),
  narrow: (line, field) => change(narrowed(question, field ? [field] : answer.by, termOf(line, field), schema.fields)),
  exclude: ({ filter }) => change({ where: both(question.where, `not (${filter})`) }),
  zoom: (startMs, endMs) => change(between(startMs, endMs)),
};

function press(group, value) {
  for (const choice of byId(group).children) choice.setAttribute("aria-pressed", choice.value === value);
}

function showDimensions() {
  const { by } = question;
  const labelled = (text, title, next) =>
    withAttributes(button("", text, title, () => change({ by: next })), { "aria-label": title });
  const chosen = by.map((name, at) => {
    const others = by.filter((other) => other !== name);
    const earlier = at > 0 && labelled("‹", `Move ${name} left`, others.toSpliced(at - 1, 0, name));
    return el("span", "chip", earlier, name, labelled("×", `Remove ${name}`, others));
  });
  const offered = worthAsking(question.where, schema.fields).filter((name) => !by.includes(name)).slice(0, 4);
  const offer = (name) =>
    withAttributes(button("offer", `+ ${name}`, `Also group by ${name}`, () => change({ by: [...by, name] })), { value: name });
  byId("dimensions").replaceChildren(...chosen, ...offered.map(offer));
  const names = schema.fields.flatMap(({ name, type }) => (type === "address" ? [name, `${name}/24`, `${name}/16`] : [name]));
  const left = names.filter((name) => !by.includes(name));
  byId("add").replaceChildren(new Option("+ other…", ""), ...left.map((name) => new Option(name, name)));
}

function showQuestion() {
  const tops = [...new Set([...TOPS, question.top])].sort((a, b) => a - b);
  byId("top-count").replaceChildren(...tops.map((top) => new Option(`Top ${top}`, top, false, top === question.top)));
  showDimensions();
  press("presets", question.end === "now" ? question.start : null);
  press("measures", question.measure || schema.measures[0]);
  press("views", question.view);
  document.title = `${question.where || "Explore"} · sketchwatch`;
}

function showSchema() {
  const choice = (measure) => Object.assign(el("button", "", rateUnit(measure)), { type: "button", value: measure });
  byId("measures").replaceChildren(...schema.measures.map(choice));
  byId("monitor").replaceChildren(...schema.monitors.map((name) => new Option(name, name, false, name === schema.monitor)));
  byId("monitor").hidden = schema.monitors.length < 2;
  const isFlows = schema.fields.some(({ name }) => name === "src_port");
  byId("where").placeholder = isFlows ? "proto = udp and src_port in (53, 123) and dst_addr in 192.0.2.0/24" : "field = value";
}

function showWarnings(texts, tone = "warning") {
  const sentence = (text) => text[0].toUpperCase() + text.slice(1);
  const lines = texts.map((text) => el("p", "", sentence(text)));
  byId("warnings").replaceChildren(lines.length ? el("div", `problem ${tone}`, ...lines) : "");
}

function showPicture() {
  const picture = byId("picture");
  picture.replaceChildren();
  if (!answer?.rows || question.view === "rows") return;
  if (question.view !== "sankey") {
    if (answer.times.length) drawChart(picture, answer, { ...actions, stacked: question.view !== "lines" });
  } else if (answer.by.length < 2) {
    picture.append(el("p", "note", "A Sankey diagram needs two dimensions or more. Add one under “Group by”."));
  } else if (answer.total.estimate > 0) {
    drawSankey(picture, answer, actions);
  }
}

function showAnswer() {
  const { total, rows, records = [] } = answer;
  if (!timesAreEdited) {
    byId("start").value = iso(answer.startMs).slice(0, 19);
    byId("end").value = iso(answer.stopMs).slice(0, 19);
  }
  showWarnings(answer.warnings ?? []);
  const sampled = `${rows.toLocaleString("en")} sampled ${rows === 1 ? "row" : "rows"}`;
  const [figure, details] = rows
    ? [answer.mean(total.estimate), `on average (${interval(answer, total)}) · ${answer.sum(total.estimate)} · ${sampled}`]
    : ["No sampled row matches", total.upper > 0 && `The true average may be up to ${answer.mean(total.upper)}`];
  byId("total").replaceChildren(el("b", "", figure), el("span", "details", details));
  showPicture();
  const isRows = question.view === "rows";
  byId("table").replaceChildren(rows ? (isRows ? rowTable(answer) : keyTable(answer, actions)) : "");
  const chart = `Each step is ${duration(answer.step_seconds)}, and the pale area reaches the total's upper bound. Drag to zoom.`;
  const sankey = "A node adds up the listed keys only; the rest is in “Other”.";
  byId("method").textContent = isRows
    ? `These are the ${records.length} heaviest rows. “stands_for” is how much of the traffic a row represents.`
    : `Intervals hold ${percent(answer.confidence)} of the time. ${answer.times.length ? chart : sankey} Click a key to narrow.`;
}

function showFailure(error) {
  if (error.status === 401) {
    byId("screen").hidden = true;
    return askForToken(load);
  }
  const text = error.status ? error.message : "The worker does not answer.";
  if (!schema) return Object.assign(byId("offline"), { textContent: text, hidden: false });
  // The answer to another question must not pass for this one's.
  answer = null;
  showPicture();
  byId("table").replaceChildren();
  byId("total").replaceChildren(el("span", "details", "No answer"));
  byId("method").textContent = "";
  if (error.parameter === "where" && filterBox.text === question.where) filterBox.showError(error);
  showWarnings(error.parameter === "where" ? [] : [text], "bad");
}

async function load({ keepsEdits } = {}) {
  asking.abort();
  const { signal } = (asking = new AbortController());
  const hadFocus = document.activeElement.closest("#answer, #dimensions");
  question = readQuestion();
  byId("answer").setAttribute("aria-busy", !keepsEdits);
  try {
    if (schema?.asked !== question.monitor) {
      const chosen = question.monitor && new URLSearchParams({ monitor: question.monitor });
      schema = { ...(await ask(`api/v1/query/fields?${chosen}`, signal)), asked: question.monitor };
      showSchema();
    }
    question.by ??= worthAsking(question.where, schema.fields).slice(0, 1);
    byId("offline").hidden = true;
    byId("screen").hidden = false;
    if (!keepsEdits) {
      [filterBox.text, timesAreEdited] = [question.where, false];
      values.clear();
      showQuestion();
    }
    const more = { rows: { rows: ROWS_SHOWN }, sankey: {} }[question.view] ?? { step: "auto" };
    answer = readAnswer(await ask(queryPath(question, more), signal));
    showAnswer();
  } catch (error) {
    if (signal.aborted) return;
    showFailure(error);
  }
  byId("answer").setAttribute("aria-busy", false);
  // The control that was used may be gone, and the keyboard would start again from the top.
  if (document.activeElement === document.body) hadFocus?.querySelector(".narrow, .offer")?.focus({ preventScroll: true });
}

async function download() {
  const rows = question.view === "rows" ? ROWS_SAVED : null;
  try {
    const file = await (await get(queryPath(question, { format: "csv", rows }))).blob();
    const link = Object.assign(el("a"), { href: URL.createObjectURL(file), download: "sketchwatch.csv" });
    link.click();
    setTimeout(() => URL.revokeObjectURL(link.href), 60_000);
  } catch (error) {
    showFailure(error);
  }
}

function toggleFollowing() {
  const refresh = () => document.hidden || byId("answer").ariaBusy === "true" || load({ keepsEdits: true });
  following = following ? clearInterval(following) : setInterval(refresh, FOLLOW_MS);
  byId("follow").setAttribute("aria-pressed", Boolean(following));
}

function showView(view) {
  const { by, where } = question;
  const more = worthAsking(where, schema.fields).filter((name) => !by.includes(name));
  change({ view, by: view === "sankey" && by.length < 2 ? [...by, ...more].slice(0, 2) : by });
}

function onChoice(group, act) {
  byId(group).onclick = ({ target }) => target.value && act(target.value);
}

onChoice("presets", (start) => change({ start, end: "now" }));
onChoice("moves", (how) => answer && change(moved(how, answer.startMs, answer.stopMs)));
onChoice("measures", (measure) => change({ measure }));
onChoice("views", showView);
byId("question").onsubmit = (event) => {
  event.preventDefault();
  change({});
};
byId("start").oninput = byId("end").oninput = () => (timesAreEdited = true);
byId("clear").onclick = () => change({ where: "" });
byId("add").onchange = ({ target }) => target.value && change({ by: [...question.by, target.value] });
byId("top-count").onchange = ({ target }) => change({ top: target.value });
byId("monitor").onchange = ({ target }) => change({ monitor: target.value, where: "", by: null, measure: "" });
byId("follow").onclick = toggleFollowing;
byId("csv").onclick = download;
addEventListener("popstate", () => load());
addEventListener("resize", () => question?.view === "sankey" && showPicture());
matchMedia("(prefers-color-scheme: dark)").onchange = showPicture;
load();
