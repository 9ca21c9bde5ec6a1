// The question, which lives in the URL, and the ways in which a click changes it.

import { iso } from "./format.js";

const USUAL = { where: "", measure: "", start: "-1h", end: "now", top: "10", view: "stacked", monitor: "" };
// What an operator asks next, once the earlier ones are settled.
const NEXT = ["dst_addr", "proto", "src_port", "src_as", "src_addr", "dst_port", "in_if"];
const SHORTEST_MS = 10_000;

// `by` is null where the URL leaves the choice to the page.
export function readQuestion() {
  const given = new URLSearchParams(location.search);
  const question = Object.fromEntries(Object.entries(USUAL).map(([name, usual]) => [name, given.get(name) || usual]));
  const by = given.get("by")?.split(",").map((name) => name.trim()).filter(Boolean);
  return { ...question, by: by ?? null };
}

export function urlOf(question) {
  const pairs = Object.entries(question).filter(([name, value]) => value !== null && value !== USUAL[name]);
  return pairs.length ? `explore?${new URLSearchParams(pairs)}` : "explore";
}

export function queryPath({ view, ...question }, more) {
  const pairs = Object.entries({ ...question, ...more }).filter(([, value]) => String(value ?? ""));
  return `api/v1/query?${new URLSearchParams(pairs)}`;
}

const unquoted = (filter) => filter.replace(/"(?:[^"\\]|\\.)*"/g, '""');

function outsideBrackets(filter) {
  const shorter = filter.replace(/\([^()]*\)/g, " ");
  return shorter === filter ? filter : outsideBrackets(shorter);
}

export function both(where, term) {
  if (!where.trim()) return term;
  return `${/\bor\b|\|\|/i.test(outsideBrackets(unquoted(where))) ? `(${where})` : where} and ${term}`;
}

// Dimensions that the filter has not yet pinned to one value, the most useful first.
export function worthAsking(where, fields) {
  const pinned = [...unquoted(where).toLowerCase().matchAll(/(?<!not \(?)\b([\w.]+)\s*==?/g)].map((m) => m[1]);
  const names = fields.map(({ name }) => name);
  const usual = NEXT.filter((name) => names.includes(name));
  const others = fields.filter(({ type }) => type !== "number").map(({ name }) => name);
  return (usual.length ? usual : others).filter((name) => !pinned.includes(name));
}

// A dimension with one value left says nothing, so the next one takes its place.
export function narrowed(question, dimensions, term, fields) {
  const where = both(question.where, term);
  const left = question.by.filter((name) => !dimensions.includes(name));
  const whole = dimensions.filter((name) => /\/\d+$/.test(name)).map((name) => name.split("/")[0]);
  return { where, by: left.length ? left : [...whole, ...worthAsking(where, fields)].slice(0, 1) };
}

export function between(startMs, endMs) {
  const lacking = Math.max(SHORTEST_MS - (endMs - startMs), 0) / 2;
  return { start: iso(Math.max(startMs - lacking, 0)), end: iso(endMs + lacking) };
}

export function moved(how, startMs, endMs) {
  const half = (endMs - startMs) / 2;
  const [early, late] = { earlier: [-1, -1], later: [1, 1], out: [-1, 1], in: [0.5, -0.5] }[how];
  const [start, end] = [startMs + early * half, endMs + late * half];
  const future = late > 0 ? Math.max(end - Math.max(Date.now(), endMs), 0) : 0;
  return between(start - future, end - future);
}
