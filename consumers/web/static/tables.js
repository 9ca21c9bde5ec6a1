// The explorer's tables: the keys with their intervals, and the sampled rows.

import { keyText } from "./answer.js";
import { button, el, placed, titled, withAttributes } from "./dom.js";
import { percent, visible } from "./format.js";

const FEW_ROWS = 30;
const FIRST_FIELDS = ["time", "stands_for", "bytes", "packets", "proto", "src_addr", "src_port", "dst_addr", "dst_port"];

function table(headings, rows) {
  return el("table", "listing", el("thead", "", el("tr", "", ...headings)), el("tbody", "", ...rows));
}

function quantile(rates, share) {
  const sorted = rates.map(([estimate]) => estimate).sort((a, b) => a - b);
  return sorted[Math.ceil(share * sorted.length) - 1];
}

export function interval(answer, { lower, upper }) {
  const [from, to] = [lower, upper].map(answer.mean);
  if (from !== to) return `${from} to ${to}`;
  return lower === upper ? "exact" : "within 1%";
}

export function keyTable(answer, { narrow, canNarrow, exclude }) {
  const { by, lines, total, times } = answer;
  const widest = Math.max(...lines.map(({ upper }) => upper)) || 1;
  const keyCell = (line, field, at) => {
    const text = line.key ? keyText(line, field) : at === 0 && line.name;
    const title = `Show only ${field} ${text}`;
    const key = canNarrow(line, field) ? button("narrow", text, title, () => narrow(line, field)) : text;
    return el("th", `left name ${line.key ? "" : "rest-name"}`, at === 0 && el("i", `swatch ${line.colour}`), key);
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
      "",
      ...(by.length ? by : [""]).map((field, at) => keyCell(line, field, at)),
      el("td", "value", answer.mean(line.estimate)),
      el("td", "details interval", interval(answer, line)),
      el("td", "picture wide", bar),
      el("td", "", percent(line.estimate / total.estimate || 0)),
      ...(times.length ? [0.95, 1] : []).map((q) => el("td", "wide", answer.show(quantile(line.rates, q)))),
      el("td", "wide", answer.sum(line.estimate)),
      el("td", "", isFew && el("span", "tag warning", "too few"), " ", line.rows?.toLocaleString("en")),
      el("td", "", line.filter && withAttributes(button("exclude", "×", without, () => exclude(line)), { "aria-label": without })),
    );
  };
  const ofSteps = (name) => titled(el("th", "wide", name), "Of the chart's steps");
  return table(
    [
      ...(by.length ? by : [""]).map((field) => el("th", "left", field)),
      el("th", "", "average"),
      el("th", "", `${percent(answer.confidence)} interval`),
      el("th", "wide"),
      el("th", "", "share"),
      ...(times.length ? ["95th pct", "peak"] : []).map(ofSteps),
      el("th", "wide", answer.measure),
      el("th", "", "sampled rows"),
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
  const text = (value, field) => (field === "stands_for" ? Math.round(value).toLocaleString("en") : visible(value ?? ""));
  const row = (record) => el("tr", "record", ...fields.map((field, at) => el("td", sides[at], text(record[field], field))));
  return table(fields.map((field, at) => el("th", sides[at], visible(field))), records.map(row));
}
