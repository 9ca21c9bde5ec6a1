// The explorer. Every change goes through the URL, so back, forward and a pasted link all work.

import { rateUnit, readAnswer } from "./answer.js";
import { drawChanges, spansOf } from "./changes.js";
import { earlierTotal, explanation, nodeTotals, sameRange } from "./companions.js";
import { copyButton } from "./copying.js";
import { button, byId, el, withAttributes } from "./dom.js";
import { FilterBox } from "./filter-box.js";
import { duration, moment, percent, visible } from "./format.js";
import { pin } from "./pinning.js";
import { between, moved, narrowed, queryPath, readQuestion, urlOf, worthAsking } from "./question.js";
import { drawSankey } from "./sankey.js";
import { askForToken, get, isPassing } from "./session.js";
import { interval, keyTable, rowTable } from "./tables.js";
import { drawChart } from "./time-chart.js";
import { datedEnd } from "./zone.js";

const FOLLOW_MS = 10_000;
const RETRY_MS = 3000;
const [ROWS_SHOWN, ROWS_SAVED] = [200, 10_000];
const TOPS = ["5", "10", "20", "50", "100"];

let schema = null; // The answer of /api/v1/query/fields.
let question = null;
let answer = null;
let asking = new AbortController();
let following = null;
let retrying = null;
let companions = {};
let clockAheadMs = 0; // Of the worker's.
const editedEdges = new Set();
const values = new Map();

async function ask(path, signal) {
  const response = await get(path, signal);
  clockAheadMs = Date.parse(response.headers.get("Date")) - Date.now() || 0;
  return response.json();
}

const compose = async (parts) => (await ask(`api/v1/query/filter?${new URLSearchParams({ monitor: question.monitor, ...parts })}`)).where;
const literal = (value) => (/^[a-z][a-z0-9]*$/i.test(value) ? value : JSON.stringify(value));

const filterBox = new FilterBox({
  fields: () => schema.fields,
  check: (where) => compose({ where }),
  async valuesOf({ name, values: known }) {
    if (known) return known.map((value) => [literal(value), ""]);
    if (!values.has(name)) values.set(name, ask(queryPath(question, { where: "", by: name, top: 30, rank: "sum" })));
    const seen = (await values.get(name)).items.filter(({ filter }) => filter?.startsWith(`${name} = `));
    return seen.map(({ filter, labels }) => [filter.slice(name.length + 3), labels?.[name] ?? ""]);
  },
});

// What was typed but not applied is part of any other change.
function change(changes) {
  const typed = { where: filterBox.text.trim() };
  if (editedEdges.size && answer) Object.assign(typed, { start: answer.window_start, end: question.end === "now" ? "now" : answer.window_end });
  for (const edge of editedEdges) typed[edge] = byId(edge).value.trim() || { start: "-1h", end: "now" }[edge];
  if (editedEdges.has("end")) typed.end = datedEnd(byId("start").value.trim(), typed.end);
  const url = urlOf({ ...question, ...typed, ...changes });
  if (url !== urlOf(question)) history.pushState(null, "", url);
  load();
}

// The worker's parser joins the filters, since only it knows where brackets are needed.
async function refine(parts, changesOf) {
  try {
    change(changesOf(await compose({ where: filterBox.text, ...parts })));
  } catch (error) {
    if (error.parameter === "where") filterBox.showError(error);
    else showFailure(error);
  }
}

const termOf = (line, field) => (field ? line.filters?.[field] : line.filter);
const actions = {
  canNarrow: (line, field) => Boolean(termOf(line, field)),
  narrow: (line, field) =>
    refine({ and: termOf(line, field) }, (where) => narrowed(question, field ? [field] : answer.by, where, schema.fields)),
  exclude: ({ filter }) => refine({ not: filter }, (where) => ({ where })),
  zoom: (startMs, endMs) => change(between(startMs, endMs)),
  drag: (startMs, endMs) => (question.changed ? explain(startMs, endMs) : actions.zoom(startMs, endMs)),
};

function explain(startMs, endMs) {
  const { start, end } = between(startMs, endMs);
  change({ changed: `${start}/${end}` });
}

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
  byId("rank").value = question.rank;
  byId("against").value = question.against;
  byId("explain").setAttribute("aria-pressed", Boolean(question.changed));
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
    if (answer.times.length) drawChart(picture, answer, { ...actions, ...companions, stacked: question.view !== "lines" });
  } else if (answer.by.length < 2) {
    picture.append(el("p", "note", "A Sankey diagram needs two dimensions or more. Add one under “Group by”."));
  } else if (answer.total.estimate > 0) {
    drawSankey(picture, answer, { ...actions, ...companions });
  }
}

function showAnswer() {
  const { total, rows, records = [] } = answer;
  if (!editedEdges.size) {
    byId("start").value = moment(answer.startMs);
    byId("end").value = moment(answer.endMs);
  }
  pin(urlOf({ ...question, start: answer.window_start, end: answer.window_end }), { start: question.start, end: question.end });
  const { earlier } = companions;
  showWarnings([...(answer.warnings ?? []), ...(earlier?.problem ? [`${earlier.name} cannot be shown: ${earlier.problem}`] : [])]);
  const command = answer.exact_command && visible(answer.exact_command);
  byId("exact").replaceChildren(
    ...(command ? ["Some figures are rough. For exact ones, from Kafka: ", el("code", "", command), copyButton(command, "Copy the command")] : []),
  );
  const sampled = `${rows.toLocaleString("en")} sampled ${rows === 1 ? "row" : "rows"}`;
  const [figure, details] = rows
    ? [answer.mean(total.estimate), `on average (${interval(answer, total)}) · ${answer.sum(total.estimate)} · ${sampled}`]
    : [answer.shortfall === "at least" && !total.upper ? "Not known" : "No sampled row matches", total.upper > 0 && `The true average may be up to ${answer.mean(total.upper)}`];
  byId("total").replaceChildren(el("b", "", figure), el("span", "details", details));
  showPicture();
  const isRows = question.view === "rows";
  byId("table").replaceChildren(rows ? (isRows ? rowTable(answer) : keyTable(answer, actions)) : "");
  const chart = `Each step is ${duration(answer.step_seconds)}, and the pale area reaches the total's upper bound.`;
  const marks = [
    answer.peaks.length > 0 && "The thin line is the highest 5 minutes of each step.",
    earlier && `The dashed line is the total of ${earlier.name.toLowerCase()}.`,
    (answer.complete_from || answer.complete_until) && "Where it is veiled, records are lacking or still to come.",
    question.changed ? "" : "Drag to zoom.",
  ];
  const sankey = "A node has all of its value's traffic, and the ribbons are the listed keys.";
  byId("method").textContent = isRows
    ? `These are the ${records.length} heaviest rows. “stands_for” is how much of the traffic a row represents.`
    : `Intervals hold ${percent(answer.confidence)} of the time. ${question.view === "sankey" ? sankey : [chart, ...marks].filter(Boolean).join(" ")} Click a key to narrow.`;
}

async function showChanges(signal) {
  const panel = byId("changes");
  panel.hidden = !question.changed;
  if (panel.hidden) return;
  try {
    const found = await explanation((path) => ask(path, signal), question);
    const narrow = (where) => change({ where, by: worthAsking(where, schema.fields).slice(0, 1), changed: "" });
    panel.replaceChildren(...drawChanges(found, answer.level, narrow));
    companions.marked = spansOf(found);
    showPicture();
  } catch (error) {
    if (error.status !== 400 && error.status !== 410) throw error;
    panel.replaceChildren(el("p", "", `${error.message[0].toUpperCase()}${error.message.slice(1)}. Drag across the chart to choose a time.`));
  }
}

function showFailure(error) {
  if (error.status === 401) {
    byId("screen").hidden = true;
    return askForToken(load);
  }
  const text = error.status ? error.message : "The worker does not answer. Trying again.";
  clearTimeout(retrying);
  if (isPassing(error)) retrying = setTimeout(() => load({ keepsEdits: Boolean(schema) }), RETRY_MS);
  if (!schema) return Object.assign(byId("offline"), { textContent: text, hidden: false });
  // The answer to another question must not pass for this one's.
  answer = null;
  showPicture();
  byId("table").replaceChildren();
  byId("exact").replaceChildren();
  byId("changes").hidden = true;
  byId("total").replaceChildren(el("span", "details", "No answer"));
  byId("method").textContent = "";
  if (error.parameter === "where" && filterBox.text === question.where) filterBox.showError(error);
  showWarnings(error.parameter === "where" ? [] : [text], "bad");
}

async function load({ keepsEdits } = {}) {
  asking.abort();
  clearTimeout(retrying);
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
      filterBox.text = question.where;
      editedEdges.clear();
      byId("changes").replaceChildren();
      values.clear();
      showQuestion();
    }
    // Every view has the step, so that all cover the same range.
    const more = { step: "auto", rows: question.view === "rows" ? ROWS_SHOWN : null };
    const found = readAnswer(await ask(queryPath(question, more), signal));
    const further = [(path) => ask(path, signal), question, found];
    const isChart = !["rows", "sankey"].includes(question.view);
    const totals = question.view === "sankey" && found.by.length > 1 ? await nodeTotals(...further) : [];
    companions = { totals, earlier: isChart && found.times.length ? await earlierTotal(...further) : null };
    answer = found;
    showAnswer();
    await showChanges(signal);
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
    const file = await (await get(queryPath(question, { ...(answer && sameRange(answer)), format: "spreadsheet", rows }))).blob();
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
onChoice("moves", (how) => answer && change(moved(how, answer.startMs, answer.endMs, Date.now() + clockAheadMs)));
onChoice("measures", (measure) => change({ measure }));
onChoice("views", showView);
byId("question").onsubmit = (event) => {
  event.preventDefault();
  change({});
};
byId("start").oninput = byId("end").oninput = ({ target }) => editedEdges.add(target.id);
byId("rank").onchange = ({ target }) => change({ rank: target.value });
byId("against").onchange = ({ target }) => change({ against: target.value });
// At first it takes the later half of what is shown, so that both ranges are in sight.
byId("explain").onclick = () =>
  question.changed ? change({ changed: "" }) : answer && explain((answer.startMs + answer.endMs) / 2, answer.endMs);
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
