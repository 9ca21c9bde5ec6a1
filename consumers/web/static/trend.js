// What a card plots: the estimate as a line, inside the band of its bounds.

import { el, placed, withAttributes } from "./dom.js";
import { amount, clock } from "./format.js";
import { colour, msAt, TimePlot, toScale } from "./plot.js";

/** @typedef {[ms: number, estimate: number, lower: number, upper: number]} Point */

const ROUND_STEPS = [1, 1.5, 2, 3, 4, 5, 6, 8, 10];
const FEWEST_STEPS = 5; // So that the first few windows do not stretch across the card.
const LINE_PX = 1.5;
const OVERHANG_PX = 2; // Room for a line along an edge. page.css widens the plot by as much.

/** @param {number} value */
function roundUp(value) {
  if (value <= 0) return 0;
  const power = 10 ** Math.floor(Math.log10(value));
  return power * (ROUND_STEPS.find((step) => step * power >= value) ?? 10);
}

/**
 * A window without records has no result. The line breaks there, and does not invent one.
 * @param {Point[]} trend
 * @param {number} stepMs
 */
function withGaps(trend, stepMs) {
  const rows = trend.flatMap((point, at) => {
    const dueMs = at > 0 ? trend[at - 1][0] + stepMs : point[0];
    return point[0] > dueMs ? [[dueMs], point] : [point];
  });
  /** @param {number} index */
  const column = (index) => rows.map((row) => row.at(index) ?? null);
  return {
    times: rows.map(([ms]) => ms),
    estimates: column(1),
    lowers: column(2),
    uppers: column(3),
  };
}

/**
 * @param {Point[]} trend
 * @param {number} stepMs
 * @param {{ first: number, last: number, bottom: number, top: number }} edges
 * @param {(plot: uPlot) => void} onPoint
 */
function plotOf(trend, stepMs, { first, last, bottom, top }, onPoint) {
  const { times, estimates, lowers, uppers } = withGaps(trend, stepMs);
  const ink = colour("ink");
  /** @param {number} at */
  const isGap = (at) => (estimates[at] ?? null) === null;
  // uPlot cuts the line off at a gap. A dot at each end keeps the shortest runs in sight.
  const ends = [...times.keys()].filter((at) => !isGap(at) && (isGap(at - 1) || isGap(at + 1)));
  const dots = { show: false, filter: () => ends, size: LINE_PX, width: 0, fill: ink };
  return new TimePlot({
    times,
    series: [
      { data: estimates, width: 0, fill: ink, alpha: 0.08 },
      { data: uppers, width: 0, alpha: 0.3 },
      { data: lowers, width: 0 },
      { data: estimates, width: LINE_PX, stroke: ink, cap: "round", points: dots },
    ],
    onPoint,
    options: {
      padding: [OVERHANG_PX, OVERHANG_PX, OVERHANG_PX, OVERHANG_PX],
      pxAlign: false, // Rounding to whole pixels would close a narrow band.
      scales: { x: { range: [toScale(first), toScale(last)] }, y: { range: [bottom, top] } },
      bands: [{ series: [2, 3], fill: ink }], // uPlot counts the times as series 0.
      axes: [
        { show: false },
        {
          size: 0,
          incrs: [top - bottom], // uPlot's own steps end too soon for the largest variances.
          space: 1,
          splits: () => [bottom, (bottom + top) / 2, top],
          values: () => [],
          ticks: { show: false },
          grid: { stroke: colour("edge"), width: 1 },
        },
      ],
    },
  });
}

/** @param {{ trend: Point[], unit: string, step_ms: number, name: string }} card */
export function drawTrend({ trend, unit, step_ms: stepMs, name }) {
  const latest = trend.at(-1);
  if (!latest) return el("div", "chart");
  const last = latest[0];
  const first = Math.min(trend[0][0], last - FEWEST_STEPS * stepMs);
  const bottom = -roundUp(-Math.min(...trend.map((point) => point[2])));
  const top = roundUp(Math.max(...trend.map((point) => point[3]))) || 1;

  const dot = el("i", "dot");
  const tip = el("span", "tip");
  /** @param {Point} point */
  const mark = ([ms, estimate, lower, upper]) => {
    placed(dot, { left: (ms - first) / (last - first), top: (top - estimate) / (top - bottom) });
    const bounds = lower === upper ? "" : ` (${amount(lower, unit)} to ${amount(upper, unit)})`;
    tip.textContent = `${clock(ms)}  ${amount(estimate, unit)}${bounds}`;
  };
  const picture = plotOf(trend, stepMs, { first, last, bottom, top }, (plot) => {
    const { left = -1 } = plot.cursor;
    if (left < 0) return;
    const pointedMs = msAt(plot, left);
    /** @param {Point} point */
    const distance = ([ms]) => Math.abs(ms - pointedMs);
    mark(trend.reduce((best, point) => (distance(point) < distance(best) ? point : best)));
  });
  const label = `${name} from ${clock(trend[0][0])} to ${clock(last)}`;
  withAttributes(picture, { role: "img", "aria-label": label });
  const frame = el("div", "plot", picture, dot, tip);
  frame.onpointerleave = () => mark(latest);
  mark(latest);

  /** @type {(classes: string, ...texts: string[]) => HTMLElement} */
  const ends = (classes, ...texts) => el("div", classes, ...texts.map((t) => el("span", "", t)));
  return el(
    "div",
    "chart",
    ends("values", amount(top, unit), amount(bottom, "")),
    frame,
    ends("times", clock(first), clock(last)),
  );
}
