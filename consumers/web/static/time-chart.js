// Rates over time, stacked or as lines. Dragging zooms, and a click narrows to the key under it.

import { el, withAttributes } from "./dom.js";
import { moment } from "./format.js";
import { colour, msAt, TimePlot, toScale } from "./plot.js";

const TIP_LINES = 12;
const ROOM_FOR_BOUNDS = 1.3; // Wide bounds must not flatten the estimates.
const DAY_S = 86_400;

export function timeLabels(_plot, ticks, _axis, _space, gapS) {
  return ticks.map((seconds, at) => {
    const [day, time] = moment(seconds * 1000).split(" ");
    if (gapS >= DAY_S) return day;
    const isNewDay = at === 0 || !moment(ticks[at - 1] * 1000).startsWith(day);
    return (gapS < 60 ? time : time.slice(0, 5)) + (isNewDay ? `\n${day}` : "");
  });
}

function tipLines(answer, step, pointed, earlier) {
  const entry = (line) => {
    const [estimate, lower, upper] = line.rates[step].map(answer.show);
    return el(
      "tr",
      line === pointed ? "pointed" : "",
      el("th", "", line !== answer.total && line.colour && el("i", `swatch ${line.colour}`), line.name),
      el("td", "", estimate),
      el("td", "details", lower !== upper && `${lower} to ${upper}`),
    );
  };
  const shown = answer.lines.filter(
    (line, at) => line !== answer.total && line.rates[step][0] > 0 && (at < TIP_LINES || line === pointed),
  );
  const [startMs, endMs] = [answer.times[step], answer.times[step] + answer.stepMs];
  const more = (name, rates) => rates && entry({ name, rates: { [step]: rates } });
  const peak = answer.peaks.find(([ms]) => startMs <= ms && ms < endMs);
  const isPartial = startMs < answer.complete[0] || Math.min(endMs, answer.endMs) > answer.complete[1];
  const rows = [
    ...[...shown, answer.total].map(entry),
    more(peak && `Highest 5 min, at ${moment(peak[0]).slice(11, 16)}`, peak?.slice(1)),
    more(earlier?.name, earlier?.rates[step]),
  ];
  return [el("b", "", moment(startMs), isPartial && " (not complete)"), el("table", "", ...rows)];
}

function shade(plot, span, name) {
  const { ctx, bbox } = plot;
  const [from, to] = span.map((ms) => Math.min(Math.max(plot.valToPos(toScale(ms), "x", true), bbox.left), bbox.left + bbox.width));
  ctx.fillStyle = colour(name)(plot);
  if (to > from) ctx.fillRect(from, bbox.top, to - from, bbox.height);
}

export function drawChart(parent, answer, { stacked, zoom, narrow, drag, earlier, marked }) {
  const { lines, times } = answer;
  const style = getComputedStyle(parent);
  const levels = [];
  for (const { rates } of lines) {
    const below = stacked ? levels.at(-1) : null;
    levels.push(rates.map(([estimate], at) => estimate + (below?.[at] ?? 0)));
  }
  const bounds = answer.total.rates.map((rate) => (stacked ? rate[2] : null));
  const peaks = times.map((ms) => answer.peaks.find(([at]) => ms <= at && at < ms + answer.stepMs)?.[1] ?? null);
  const before = times.map((_, at) => earlier?.rates[at]?.[0] ?? null);
  const highest = Math.max(...[...levels, peaks, before].map((level) => Math.max(...level)));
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
    tip.replaceChildren(...tipLines(answer, step, pointed, earlier));
    const fits = left + 16 + tip.offsetWidth < plot.over.clientWidth;
    tip.style.left = `${fits ? left + 16 : Math.max(left - 16 - tip.offsetWidth, -plot.over.offsetLeft)}px`;
  }

  const chart = new TimePlot({
    times: [...times, answer.endMs],
    // Each area reaches down to zero, so the highest is painted first.
    series: [
      shape(bounds, { fill: colour("bound"), width: 0 }),
      ...lines.map(area).reverse(),
      shape(peaks, { stroke: colour("soft"), width: 1 }),
      shape(before, { stroke: colour("text"), width: 1.5, dash: [5, 4] }),
    ],
    onDraw(plot) {
      shade(plot, [answer.startMs, answer.complete[0]], "veil");
      shade(plot, [answer.complete[1], answer.endMs], "veil");
      marked?.forEach((span, at) => shade(plot, span, at ? "after" : "before"));
    },
    onPoint: point,
    onDrag: drag,
    heightAt: (width) => (width < 600 ? 230 : 320),
    options: {
      padding: [10, 34, 0, 0],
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
    const middle = (ms + Math.min(ms + answer.stepMs, answer.endMs)) / 2;
    plot.setCursor({ left: plot.valToPos(toScale(middle), "x"), top: 0 });
  };
}
