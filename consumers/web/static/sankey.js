// A Sankey diagram: a column for each dimension, and a ribbon for each key of the table.

import { keyText } from "./answer.js";
import { el, svg } from "./dom.js";
import { interval } from "./tables.js";

const [BAR, GAP, HEAD, LINE, LETTER] = [10, 6, 24, 14, 7];
const LONGEST_NAME = 44; // A whole IPv6 prefix fits.

// The values of one dimension, largest first, each with the lines that pass through it. A node has
// all of its value's traffic, of which the listed keys may be only a part.
function nodesOf(answer, lines, field, totals) {
  const nodes = new Map();
  for (const line of lines) {
    const id = line.filters[field];
    const whole = totals.items.find(({ filter }) => filter === id);
    if (!nodes.has(id)) nodes.set(id, { name: keyText(line, field), lines: [], sum: whole?.estimate ?? 0, whole });
    nodes.get(id).lines.push(line);
    if (!whole) nodes.get(id).sum += line.estimate;
  }
  const listed = [...nodes.values()].sort((a, b) => b.sum - a.sum);
  const sumOf = (each) => each.reduce((sum, { estimate }) => sum + estimate, 0);
  const rest = sumOf(answer.lines) - listed.reduce((sum, node) => sum + node.sum, 0);
  return rest > sumOf(answer.lines) * 1e-9 ? [...listed, { name: "Other", lines: [], sum: rest }] : listed;
}

function clickable(node, act) {
  node.setAttribute("tabindex", 0);
  node.setAttribute("role", "button");
  node.onclick = act;
  node.onkeydown = ({ key }) => key === "Enter" && act();
}

export function drawSankey(parent, answer, { narrow, totals }) {
  const lines = answer.lines.filter((line) => line.key && line.estimate > 0);
  const columns = answer.by.map((field, at) => nodesOf(answer, lines, field, totals[at]));
  const longest = Math.min(Math.max(...columns.flat().map(({ name }) => name.length)), LONGEST_NAME);
  // The last two columns write their names towards each other.
  const width = Math.max(parent.clientWidth, 2 * (longest + 4) * LETTER * (columns.length - 1) + BAR);
  const scale = 300 / answer.lines.reduce((sum, line) => sum + line.estimate, 0);
  const stride = (width - BAR) / (columns.length - 1);
  const room = (node) => Math.max(node.sum * scale, LINE) + GAP;
  const heights = columns.map((nodes) => nodes.reduce((sum, node) => sum + room(node), 0));
  const height = Math.max(...heights);
  // Within a node, ribbons lie in the order of their nodes in all columns, so that few cross.
  const rank = (line, at) => columns[at].findIndex((node) => node.lines.includes(line));
  const order = (a, b) => columns.map((_, at) => rank(a, at) - rank(b, at)).find(Boolean) ?? 0;
  const tops = new Map(lines.map((line) => [line, []]));
  const marks = [];

  columns.forEach((nodes, at) => {
    const [x, field, isLast] = [at * stride, answer.by[at], at === columns.length - 1];
    const anchor = { "text-anchor": isLast ? "end" : "start" };
    const letters = Math.floor((at >= columns.length - 2 ? stride / 2 : stride) / LETTER) - 3;
    marks.push(svg("text", { class: "heading", x: isLast ? width : x, y: 12, ...anchor }, field));
    let y = HEAD + (height - heights[at]) / 2;
    for (const node of nodes) {
      const [size, middle] = [Math.max(node.sum * scale, 1), y + (room(node) - GAP) / 2];
      let top = middle - size / 2;
      const rate = (node.lines.length && !node.whole ? "over " : "") + answer.mean(node.sum);
      const bounds = node.whole ? ` (${interval(answer, node.whole)})` : "";
      const name = node.name.length > letters ? `${node.name.slice(0, letters - 1)}…` : node.name;
      const label = svg("text", { x: isLast ? x - 6 : x + BAR + 6, y: middle + 4, ...anchor }, name);
      if (name.length + rate.length + 3 < letters) label.append(svg("tspan", {}, ` · ${rate}`));
      const bar = svg("rect", { x, y: top, width: BAR, height: size, rx: 2 });
      const mark = svg("g", { class: "node" }, svg("title", {}, `${field} ${node.name}: ${rate}${bounds}`), bar, label);
      if (node.lines.length) clickable(mark, () => narrow(node.lines[0], field));
      marks.push(mark);
      for (const line of node.lines.sort(order)) {
        tops.get(line).push(top + (line.estimate * scale) / 2);
        top += line.estimate * scale;
      }
      y += room(node);
    }
  });

  const ribbons = lines.map((line) => {
    const half = Math.max(line.estimate * scale, 1) / 2;
    const pieces = tops.get(line).slice(1).map((to, at) => {
      const [from, left, right] = [tops.get(line)[at], at * stride + BAR, (at + 1) * stride];
      const bend = (left + right) / 2;
      const upper = `M${left},${from - half}C${bend},${from - half} ${bend},${to - half} ${right},${to - half}`;
      return `${upper}V${to + half}C${bend},${to + half} ${bend},${from + half} ${left},${from + half}Z`;
    });
    const title = svg("title", {}, `${line.name}: ${answer.mean(line.estimate)}`);
    const ribbon = svg("path", { class: `ribbon ${line.colour}`, d: pieces.join("") }, title);
    if (line.filter) ribbon.onclick = () => narrow(line);
    return ribbon;
  });
  const picture = svg("svg", { class: "sankey", width, height: height + HEAD }, ...ribbons, ...marks);
  parent.append(el("div", "scrolls", picture));
}
