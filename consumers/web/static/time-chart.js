// Rates over time, stacked or as lines. Dragging zooms, and a click narrows to the key under it.

import { el, withAttributes } from "./dom.js";
import { clock, iso, moment } from "./format.js";
import { colour, msAt, TimePlot, toScale } from "./plot.js";

const TIP_LINES = 12;
const ROOM_FOR_BOUNDS = 1.3; // Wide bounds must not flatten the estimates.
const DAY_S = 86_400;

export function timeLabels(_plot, ticks, _axis, _space, gapS) {
  return ticks.map((seconds, at) => {
    const [day, time] = [iso(seconds * 1000).slice(0, 10), clock(seconds * 1000)];
    if (gapS >= DAY_S) return day;
    const isNewDay = at === 0 || Math.floor(seconds / DAY_S) > Math.floor(ticks[at - 1] / DAY_S);
    return (gapS < 60 ? time : time.slice(0, 5)) + (isNewDay ? `\n${day}` : "");
  });
}

function tipLines(answer, step, pointed) {
  const entry = (line) => {
    const [estimate, lower, upper] = line.rates[step].map(answer.show);
    return el(
      "tr",
      line === pointed ? "pointed" : "",
      el("th", "", line !== answer.total && el("i", `swatch ${line.colour}`), line.name),
      el("td", "", estimate),
      el("td", "details", lower !== upper && `${lower} to ${upper}`),
    );
  };
  const shown = answer.lines.filter(
    (line, at) => line !== answer.total && line.rates[step][0] > 0 && (at < TIP_LINES || line === pointed),
  );
  return [el("b", "", moment(answer.times[step])), el("table", "", ...[...shown, answer.total].map(entry))];
}

export function drawChart(parent, answer, { stacked, zoom, narrow }) {
  const { lines, times } = answer;
  const style = getComputedStyle(parent);
  const levels = [];
  for (const { rates } of lines) {
    const below = stacked ? levels.at(-1) : null;
    levels.push(rates.map(([estimate], at) => estimate + (below?.[at] ?? 0)));
  }
  const bounds = answer.total.rates.map((rate) => (stacked ? rate[2] : null));
  const highest = Math.max(...levels.map((level) => Math.max(...level)));
  const ceiling = Math.max(highest, Math.min(Math.max(...bounds), highest * ROOM_FOR_BOUNDS || Infinity));
  const paths = uPlot.paths.stepped({ align: 1 });
  // The last value is repeated, so that its step has a width.
  const shape = (level, more) => ({ data: [...level, level.at(-1)], paths, ...more });
  const area = (line, at) =>
    shape(levels[at], stacked ? { fill: colour(line.colour), width: 0 } : { stroke: colour(line.colour), width: 1.5 });
  const axis = { stroke: colour("soft"), font: `11px ${style.fontFamily}`, ticks: { show: false } };
  const grid = { stroke: colour("edge"), width: 1 };
  const tip = withAttributes(el("div", "hover"), { role: "status", hidden: "" });
  let pointed = null;

  const stepAt = (plot) => times.findLastIndex((ms) => ms <= msAt(plot, plot.cursor.left));

  function point(plot) {
    const { left, top } = plot.cursor;
    const step = left >= 0 ? stepAt(plot) : -1;
    tip.hidden = step < 0;
    if (tip.hidden) return;
    const value = plot.posToVal(top, "y");
    const isNear = (level) => Math.abs(plot.valToPos(level[step], "y") - top) < 6;
    pointed = lines[levels.findIndex(stacked ? (level) => level[step] >= value : isNear)];
    plot.over.classList.toggle("narrows", Boolean(pointed?.filter));
    tip.replaceChildren(...tipLines(answer, step, pointed));
    const fits = left + 16 + tip.offsetWidth < plot.over.clientWidth;
    tip.style.left = `${fits ? left + 16 : Math.max(left - 16 - tip.offsetWidth, -plot.over.offsetLeft)}px`;
  }

  const chart = new TimePlot({
    times: [...times, answer.stopMs],
    // Each area reaches down to zero, so the highest is painted first.
    series: [shape(bounds, { fill: colour("bound"), width: 0 }), ...lines.map(area).reverse()],
    onPoint: point,
    onDrag: zoom,
    heightAt: (width) => (width < 600 ? 230 : 320),
    options: {
      padding: [10, 24, 0, 0],
      scales: { y: { range: [0, ceiling * 1.04 || 1] } },
      axes: [
        { ...axis, grid: { show: false }, space: 66, size: 40, values: timeLabels },
        { ...axis, grid, size: 28 + 5.5 * answer.show(555e3).length, space: 45, values: (_, ticks) => ticks.map(answer.show) },
      ],
    },
  });
  const { plot } = parent.appendChild(chart);
  plot.over.append(tip);
  withAttributes(plot.over, {
    tabindex: 0,
    role: "group",
    "aria-label": "Rates over time. Left and right arrows read each step, and Enter zooms in on it.",
  });
  plot.over.onclick = () => pointed?.filter && narrow(pointed);
  plot.over.onblur = () => plot.setCursor({ left: -10, top: -10 });
  plot.over.onkeydown = (event) => {
    const step = plot.cursor.left >= 0 ? stepAt(plot) : times.length - 1;
    const move = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
    const reach = answer.stepMs * times.length * 0.1;
    if (event.key === "Enter") zoom(times[step] - reach, Math.min(times[step] + reach, answer.endMs));
    if (!move) return;
    event.preventDefault();
    const ms = times[step + move] ?? times[step];
    const middle = (ms + Math.min(ms + answer.stepMs, answer.stopMs)) / 2;
    plot.setCursor({ left: plot.valToPos(toScale(middle), "x"), top: 0 });
  };
}
