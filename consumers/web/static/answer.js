// An answer of /api/v1/query, in the terms in which it is drawn: rates, names and colours.

import { amount, visible } from "./format.js";

const UNITS = { bytes: [8, "bps", "B"], packets: [1, "pps", ""] };
const COLOURS = 12; // explore.css has them.

export const rateUnit = (measure) => UNITS[measure]?.[1] ?? `${measure}/s`;

export function keyText(item, field) {
  const [value, label] = [item.key[field], item.labels?.[field]];
  if (value === null || value === undefined) return "(none)";
  return visible(label ? `${value} ${label}` : value === "" ? '""' : value);
}

export function readAnswer(result) {
  const [factor, , sumUnit] = UNITS[result.measure] ?? [1, "", ""];
  const unit = rateUnit(result.measure);
  const [startMs, endMs] = [Date.parse(result.window_start), Date.parse(result.window_end)];
  const by = result.by ?? [];
  const stepMs = result.step_seconds * 1000;
  const times = (result.total.series ?? []).map(([ms]) => ms);
  const perSecond = (sum, ms) => (sum * factor * 1000) / ms;
  // The last step may be cut short, but a few seconds make no rate.
  const lengthOf = (ms) => Math.min(stepMs, Math.max(endMs - ms, result.peak_step_seconds * 1000));
  const ratesOf = ({ series }) => times.map((ms, at) => series[at].slice(1).map((sum) => perSecond(sum, lengthOf(ms))));
  const complete = [result.complete_from ?? result.window_start, result.complete_until ?? result.window_end].map(Date.parse);
  const isShort = result.incomplete || result.complete_from;
  const line = (sum, name, colour) => ({ ...sum, name, colour, rates: ratesOf(sum) });
  const keyed = by.length ? result.items : [];
  const lines = keyed.map((item, at) => line(item, by.map((f) => keyText(item, f)).join(" · "), `c${at % COLOURS}`));
  if (result.other?.estimate > 0) lines.push(line(result.other, "Other", "rest"));
  const total = line(result.total, "Total", "c0");
  const show = (rate) => (UNITS[result.measure] ? amount(rate, unit) : `${amount(rate, "")} ${unit}`);
  return {
    ...result,
    by,
    startMs,
    endMs,
    complete,
    shortfall: isShort ? "at least" : result.final ? "" : "so far",
    peaks: (result.total.peaks ?? []).map(([ms, ...sums]) => [ms, ...sums.map((sum) => perSecond(sum, result.peak_step_seconds * 1000))]),
    stepMs,
    times,
    total,
    lines: by.length ? lines : [total],
    show,
    level: (perSecond) => show(perSecond * factor),
    mean: (sum) => show(perSecond(sum, endMs - startMs)),
    sum: (sum) => amount(sum, sumUnit),
  };
}
