// The explorer's tables: the keys with their intervals, and the sampled rows.

import { keyText } from "./answer.js";
import { button, el, placed, titled, withAttributes } from "./dom.js";
import { duration, moment, percent, visible } from "./format.js";

const FEW_ROWS = 30;
const FIRST_FIELDS = ["src_addr", "dst_addr", "proto", "src_port", "dst_port", "time", "stands_for", "bytes", "packets"];

function table(headings, rows) {
  return el("table", "listing", el("thead", "", el("tr", "", ...headings)), el("tbody", "", ...rows));
}

export function interval(answer, { lower, upper }) {
  const [from, to] = [lower, upper].map(answer.mean);
  if (lower === upper) return answer.shortfall || "exact";
  return [from === to ? "within 1%" : `${from} to ${to}`, answer.shortfall].filter(Boolean).join(", ");
}

function levelCell(answer, name, level) {
  if (!level) return titled(el("td", `wide details ${name}`, "–"), "Too few sampled rows, or too short a range, to tell");
  const [estimate, from, to] = [level.estimate, level.lower, level.upper].map(answer.level);
  return el("td", `wide ${name}`, el("span", "", estimate), from !== to && el("small", "details", `${from} to ${to}`));
}

export function keyTable(answer, { narrow, canNarrow, exclude }) {
  const { by, total } = answer;
  const lines = by.length ? [...answer.lines, total] : answer.lines;
  const levels = ["p95", "peak"].filter((name) => lines.some((line) => line[name]));
  const widest = Math.max(...answer.lines.map(({ upper }) => upper)) || 1;
  const isTotal = (line) => by.length > 0 && line === total;
  const keyCell = (line, field, at) => {
    const text = line.key ? keyText(line, field) : at === 0 && line.name;
    const title = `Show only ${field} ${text}`;
    const key = canNarrow(line, field) ? button("narrow", text, title, () => narrow(line, field)) : text;
    return el("th", `left name ${line.key ? "" : "rest-name"}`, at === 0 && el("i", `swatch ${isTotal(line) ? "" : line.colour}`), key);
  };
  const row = (line) => {
    const isFew = line.rows < FEW_ROWS && line.lower < line.upper / 2;
    const whisker = { left: line.lower / widest, width: (line.upper - line.lower) / widest };
    const bar = el(
      "div",
      `bar ${line.colour}`,
      placed(el("i", "size"), { width: line.estimate / widest }),
      line.lower < line.upper && placed(el("i", "whisker"), whisker),
    );
    const without = `Leave out ${line.name}`;
    return el(
      "tr",
      isTotal(line) ? "total" : "",
      ...(by.length ? by : [""]).map((field, at) => keyCell(line, field, at)),
      el("td", "value", answer.mean(line.estimate)),
      el("td", "details interval", interval(answer, line)),
      el("td", "picture wide", !isTotal(line) && bar),
      el("td", "", percent(Math.min(line.estimate / total.estimate, 1) || 0)),
      ...levels.map((name) => levelCell(answer, name, line[name])),
      el("td", "wide sum", answer.sum(line.estimate)),
      el("td", "wide", isFew && el("span", "tag warning", "too few"), " ", line.rows?.toLocaleString("en")),
      el("td", "", line.filter && withAttributes(button("exclude", "×", without, () => exclude(line)), { "aria-label": without })),
    );
  };
  const titles = { p95: "95th pct, 5 min", peak: `peak, ${duration(answer.peak_step_seconds)}` };
  return table(
    [
      ...(by.length ? by : [""]).map((field) => el("th", "left", field)),
      el("th", "", "average"),
      el("th", "", `${percent(answer.confidence)} interval`),
      el("th", "wide"),
      el("th", "", "share"),
      ...levels.map((name) => el("th", "wide", titles[name])),
      el("th", "wide", answer.measure),
      el("th", "wide", "sampled rows"),
      el("th"),
    ],
    lines.map(row),
  );
}

export function rowTable({ records = [] }) {
  const has = (field) => records.some((record) => (record[field] ?? null) !== null);
  const fields = [...new Set([...FIRST_FIELDS, ...records.flatMap(Object.keys)])].filter(has);
  const side = (field) => (records.some((record) => typeof record[field] === "string") ? "left" : "");
  const sides = fields.map(side);
  const written = { stands_for: (value) => Math.round(value).toLocaleString("en"), time: (value) => moment(Date.parse(value)) };
  const text = (value, field) => (written[field] ?? visible)(value ?? "");
  const row = (record) => el("tr", "record", ...fields.map((field, at) => el("td", `${sides[at]} ${field.endsWith("_addr") ? "address" : ""}`, text(record[field], field))));
  return table(fields.map((field, at) => el("th", sides[at], visible(field))), records.map(row));
}
