// The question, which lives in the URL, and the ways in which a click changes it.

import { iso } from "./format.js";
import { unpinned } from "./pinning.js";

const USUAL = { where: "", measure: "", start: "-1h", end: "now", top: "10", rank: "sum", view: "stacked", monitor: "", against: "", changed: "" };
// What an operator asks next, once the earlier ones are settled.
const NEXT = ["dst_addr", "proto", "src_port", "src_as", "src_addr", "dst_port", "in_if"];
const SHORTEST_MS = 10_000;

// `by` is null where the URL leaves the choice to the page.
export function readQuestion() {
  const given = unpinned(new URLSearchParams(location.search));
  const question = Object.fromEntries(Object.entries(USUAL).map(([name, usual]) => [name, given.get(name) || usual]));
  const by = given.get("by")?.split(",").map((name) => name.trim()).filter(Boolean);
  return { ...question, by: by ?? null };
}

export function urlOf(question) {
  const pairs = Object.entries(question).filter(([name, value]) => value !== null && value !== USUAL[name]);
  return pairs.length ? `explore?${new URLSearchParams(pairs)}` : "explore";
}

export function queryPath({ view, against, changed, ...question }, more) {
  const pairs = Object.entries({ ...question, ...more }).filter(([, value]) => String(value ?? ""));
  return `api/v1/query?${new URLSearchParams(pairs)}`;
}

const unquoted = (filter) => filter.replace(/"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'/g, '""');

// Dimensions that the filter has not yet pinned to one value, the most useful first.
export function worthAsking(where, fields) {
  const pinned = [...unquoted(where).toLowerCase().matchAll(/(?<!not \(?)\b([\w.]+)\s*==?/g)].map((m) => m[1]);
  const names = fields.map(({ name }) => name);
  const usual = NEXT.filter((name) => names.includes(name));
  const others = fields.filter(({ type }) => type !== "number").map(({ name }) => name);
  return (usual.length ? usual : others).filter((name) => !pinned.includes(name));
}

// A dimension with one value left says nothing, so the next one takes its place.
export function narrowed(question, dimensions, where, fields) {
  const left = question.by.filter((name) => !dimensions.includes(name));
  const whole = dimensions.filter((name) => /\/\d+$/.test(name)).map((name) => name.split("/")[0]);
  const next = new Set([...left, ...whole, ...worthAsking(where, fields), ...(question.view === "sankey" ? dimensions : [])]);
  return { where, by: [...next].slice(0, Math.max(left.length, question.view === "sankey" ? 2 : 1)) };
}

export function between(startMs, endMs) {
  const lacking = Math.max(SHORTEST_MS - (endMs - startMs), 0) / 2;
  return { start: iso(Math.max(startMs - lacking, 0)), end: iso(endMs + lacking) };
}

export function moved(how, startMs, endMs, nowMs) {
  const half = (endMs - startMs) / 2;
  const [early, late] = { earlier: [-1, -1], later: [1, 1], out: [-1, 1], in: [0.5, -0.5] }[how];
  const [start, end] = [startMs + early * half, endMs + late * half];
  const future = late > 0 ? Math.max(end - Math.max(nowMs, endMs), 0) : 0;
  return between(start - future, end - future);
}
