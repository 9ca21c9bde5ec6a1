// A card's trend: the estimate as a line, inside the band of its bounds.

import { el, placed, svg } from "./dom.js";
import { amount, clock } from "./format.js";

function roundUp(value) {
  if (value <= 0) return 0;
  const power = 10 ** Math.floor(Math.log10(value));
  return power * [1, 1.5, 2, 3, 4, 5, 6, 8, 10].find((step) => step * power >= value);
}

// A window without records has no result. The line breaks there, and does not invent one.
function runsOf(points, stepMs) {
  const runs = [];
  points.forEach((point, index) => {
    if (index === 0 || point[0] - points[index - 1][0] > stepMs) runs.push([]);
    runs.at(-1).push(point);
  });
  return runs;
}

export function chart({ trend, unit, step_ms: stepMs, name }) {
  if (!trend.length) return el("div", "chart");
  const last = trend.at(-1)[0];
  const first = Math.min(trend[0][0], last - 5 * stepMs);
  const bottom = -roundUp(-Math.min(...trend.map((point) => point[2])));
  const top = roundUp(Math.max(...trend.map((point) => point[3]))) || 1;
  const x = (ms) => (ms - first) / (last - first);
  const y = (value) => (top - value) / (top - bottom);
  const path = (pairs) => `M${pairs.map(([ms, v]) => `${x(ms) * 1000},${y(v) * 1000}`).join("L")}`;
  const column = (run, index) => run.map((point) => [point[0], point[index]]);

  const picture = svg("svg", {
    viewBox: "0 0 1000 1000",
    preserveAspectRatio: "none",
    role: "img",
    "aria-label": `${name} from ${clock(trend[0][0])} to ${clock(last)}`,
  });
  picture.append(svg("path", { class: "grid", d: "M0,0H1000M0,500H1000M0,1000H1000" }));
  for (const run of runsOf(trend, stepMs)) {
    const line = column(run, 1);
    const floor = [[run.at(-1)[0], 0], [run[0][0], 0]];
    const band = [...column(run, 3), ...column(run, 2).reverse()];
    picture.append(
      svg("path", { class: "area", d: `${path([...line, ...floor])}Z` }),
      svg("path", { class: "band", d: `${path(band)}Z` }),
      // The first point is repeated, so that a run of one still leaves a dot.
      svg("path", { class: "line", d: path([line[0], ...line]) }),
    );
  }

  const dot = el("i", "dot");
  const tip = el("span", "tip");
  const plot = el("div", "plot", picture, dot, tip);
  const mark = ([ms, estimate, lower, upper]) => {
    placed(dot, { left: x(ms), top: y(estimate) });
    const bounds = lower === upper ? "" : ` (${amount(lower, unit)} to ${amount(upper, unit)})`;
    tip.textContent = `${clock(ms)}  ${amount(estimate, unit)}${bounds}`;
  };
  mark(trend.at(-1));
  plot.onpointerleave = () => mark(trend.at(-1));
  plot.onpointermove = (event) => {
    const box = plot.getBoundingClientRect();
    const distance = ([ms]) => Math.abs(x(ms) - (event.clientX - box.left) / box.width);
    mark(trend.reduce((best, point) => (distance(point) < distance(best) ? point : best)));
  };
  const ends = (classes, ...texts) => el("div", classes, ...texts.map((t) => el("span", "", t)));
  return el(
    "div",
    "chart",
    ends("values", amount(top, unit), amount(bottom, "")),
    plot,
    ends("times", clock(first), clock(last)),
  );
}
