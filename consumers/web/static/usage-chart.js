// One direction of a link or customer over a day or a week, beside the same time a week before.

import { el, withAttributes } from "./dom.js";
import { moment } from "./format.js";
import { colour, msAt, TimePlot } from "./plot.js";
import { timeLabels } from "./time-chart.js";
import { rateText } from "./usage-parts.js";

/** @import {Direction} from "./usage-api.js" */
/**
 * @typedef {[number, number | null, number | null, boolean]} Point Start, in, out, and if whole.
 * @typedef {{step_seconds: number, points: Point[], warnings: string[]}} Series
 * @typedef {{bps: number | null, isWhole: boolean, isFinished: boolean}} Step
 *
 * @typedef {object} Comparison
 * @property {number} startMs
 * @property {number} endMs
 * @property {Series} latest
 * @property {Series} before Of the same range a week earlier.
 */

export const WEEK_MS = 7 * 86_400_000;
// The step that is filling, and the one before it, to which long flows are still adding.
const UNFINISHED_STEPS = 2;
const HEADROOM = 1.08;
const LIMIT_SHOWN_FROM = 0.4; // Of the limit. On an idler link, its line would flatten the traffic.

/**
 * @param {Series} series
 * @param {Direction} direction
 * @param {number} unfinished How many of the last steps may still be filling.
 * @returns {Map<number, Step>}
 */
function stepsOf({ points }, direction, unfinished) {
  return new Map(
    points.map(([ms, inward, outward, isWhole], at) => {
      const isFinished = isWhole || at < points.length - unfinished;
      return [ms, { bps: direction === "in" ? inward : outward, isWhole, isFinished }];
    }),
  );
}

/** @param {Step | undefined} step */
function stepText(step) {
  if (!step || step.bps === null) return "unknown";
  if (step.isWhole) return rateText(step.bps);
  return `at least ${rateText(step.bps)} (${step.isFinished ? "not whole" : "not finished"})`;
}

/**
 * @param {HTMLElement} parent
 * @param {Comparison} comparison
 * @param {Direction} direction
 * @param {{presentBps: number | null, limitBps: number | null}} levels
 */
export function drawComparison(parent, comparison, direction, { presentBps, limitBps }) {
  const { startMs, endMs } = comparison;
  const stepMs = comparison.latest.step_seconds * 1000;
  // The last time is the end of the range, so that the last step has a width.
  const times = Array.from(
    { length: (endMs - startMs) / stepMs + 1 },
    (_, at) => startMs + at * stepMs,
  );
  const latest = stepsOf(comparison.latest, direction, UNFINISHED_STEPS);
  const before = stepsOf(comparison.before, direction, 0);
  // An unfinished step would pass for a fall in traffic, so the present rate stands in its place.
  const rates = times.map((ms) =>
    latest.get(ms)?.isFinished ? (latest.get(ms)?.bps ?? null) : null,
  );
  const earlier = times.map((ms) => before.get(ms - WEEK_MS)?.bps ?? null);
  const highest = Math.max(presentBps ?? 0, ...[...rates, ...earlier].map((bps) => bps ?? 0));
  const limit = limitBps && highest >= LIMIT_SHOWN_FROM * limitBps ? limitBps : null;
  const ceiling = Math.max(highest, limit ?? 0) * HEADROOM || 1000;
  const lacking = times.map((ms, at) =>
    rates[at] !== null && !latest.get(ms)?.isWhole ? ceiling : null,
  );
  const present = times.map((ms) => (ms === endMs ? presentBps : null));

  const paths = uPlot.paths.stepped?.({ align: 1, alignGaps: 0 });
  /** @param {(number | null)[]} levels The last of each run is repeated, to give it a width. */
  const stepped = (levels) => ({
    paths,
    data: levels.map((level, at) => level ?? levels[at - 1] ?? null),
  });
  const font = `11px ${getComputedStyle(parent).fontFamily}`;
  const axis = { stroke: colour("soft"), font, ticks: { show: false } };
  const readout = el("p", "readout");

  /** @param {uPlot} plot */
  function point(plot) {
    const left = plot.cursor.left ?? -1;
    const ms = Math.min(Math.floor(msAt(plot, left) / stepMs) * stepMs, endMs - stepMs);
    readout.textContent =
      left < 0
        ? ""
        : `${moment(ms).slice(0, -3)}: ${stepText(latest.get(ms))}. A week before: ${stepText(before.get(ms - WEEK_MS))}`;
  }

  const chart = new TimePlot({
    times,
    series: [
      { ...stepped(lacking), fill: colour("lacking"), width: 0 },
      { ...stepped(earlier), stroke: colour("soft"), width: 1 },
      { ...stepped(rates), stroke: colour("accent"), fill: colour("under"), width: 1.5 },
      { data: times.map(() => limit), stroke: colour("bad"), dash: [4, 4], width: 1 },
      {
        data: present,
        stroke: colour("accent"),
        points: { show: true, size: 7, fill: colour("accent") },
      },
    ],
    onPoint: point,
    options: {
      padding: [8, 36, 0, 0],
      scales: { y: { range: [0, ceiling] } },
      axes: [
        { ...axis, grid: { show: false }, space: 70, size: 40, values: timeLabels },
        {
          ...axis,
          grid: { stroke: colour("edge"), width: 1 },
          size: 68,
          space: 36,
          values: (_plot, ticks) => ticks.map(rateText),
        },
      ],
    },
  });
  const label = `Five-minute averages ${direction}bound, beside those of a week before`;
  parent.replaceChildren(readout, withAttributes(chart, { role: "img", "aria-label": label }));
}
