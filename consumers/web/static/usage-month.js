// This month's totals and 95th percentiles of one link or customer, and how far to trust them.

import { el } from "./dom.js";
import { amount, percent } from "./format.js";
import { DIRECTIONS, nowMs } from "./usage-api.js";
import { rateText, remark } from "./usage-parts.js";

/**
 * @typedef {object} Volume
 * @property {number} bytes
 * @property {number} average_bps
 * @property {number} p95_bps
 * @property {number} peak_bps
 * @property {number} bytes_error
 * @property {number} p95_error
 * @property {boolean} maybe_counted_twice
 * @property {number | null} growth_per_month
 * @property {string | null} full_on
 *
 * @typedef {object} UsageReport
 * @property {string} window_start
 * @property {string} window_end
 * @property {number} steps
 * @property {{coverage: number, in: Volume, out: Volume}[]} items
 * @property {string[]} warnings
 */

/** @param {number} error */
const margin = (error) => (error ? ` ±${percent(error)}` : "");

/** @type {Record<string, (volume: Volume) => string>} */
const FIGURES = {
  Total: ({ bytes, bytes_error }) => amount(bytes, "B") + margin(bytes_error),
  "95th percentile": ({ p95_bps, p95_error }) => rateText(p95_bps) + margin(p95_error),
  Average: ({ average_bps }) => rateText(average_bps),
  Peak: ({ peak_bps }) => rateText(peak_bps),
};

/** @param {number} share Rounded down, so that only all of it reads 100%. */
const atLeast = (share) => `${(Math.floor(share * 1000) / 10).toFixed(1)}%`;

/**
 * @param {string} direction
 * @param {Volume} volume
 */
function notes(direction, { maybe_counted_twice, growth_per_month: growth, full_on }) {
  const change = growth && `${growth > 0 ? "grow" : "shrink"} by ${percent(Math.abs(growth))}`;
  const outlook = full_on ? `, which makes it full on ${full_on}` : "";
  return [
    change && el("p", "", `Its busy hours ${direction}bound ${change} a month${outlook}.`),
    maybe_counted_twice &&
      remark(`Some ${direction}bound flows were exported at two places, and may count twice.`),
  ];
}

/** @param {UsageReport} report */
export function drawMonth({ window_start, window_end, steps, items: [item], warnings }) {
  const heading = el("h2", "", `This month, ${window_start.slice(0, 7)}`);
  if (!item || !steps) return el("div", "", heading, ...warnings.map(remark));
  const [startMs, endMs] = [Date.parse(window_start), Date.parse(window_end)];
  const passed = atLeast(Math.min((nowMs() - startMs) / (endMs - startMs), 1));
  const coverage = `${atLeast(item.coverage)} of the month is known to be whole, and ${passed} of it has passed.`;
  // With no whole step, a 0 says only that nothing was seen.
  const isKnown = item.coverage > 0 || item.in.bytes > 0 || item.out.bytes > 0;
  const rows = Object.entries(FIGURES).map(([name, show]) => {
    const cells = DIRECTIONS.map((way) => el("td", way, isKnown ? show(item[way]) : "unknown"));
    return el("tr", "", el("th", "left", name), ...cells);
  });
  const headings = ["", "In", "Out"].map((text) => el("th", "", text));
  return el(
    "div",
    "",
    heading,
    el("table", "listing", el("thead", "", el("tr", "", ...headings)), el("tbody", "", ...rows)),
    el("p", "coverage", coverage),
    el(
      "p",
      "details",
      "Between the first flows and the last, a step that was not seen counts as 0.",
    ),
    ...DIRECTIONS.flatMap((way) => notes(way, item[way])),
    ...warnings.map(remark),
  );
}
