// "What changed?": an answer of /api/v1/explain.

import { button, el } from "./dom.js";
import { moment, visible } from "./format.js";

/**
 * @typedef {{ estimate: number, lower: number, upper: number }} Rate
 *
 * @typedef {object} Cause
 * @property {string} filter
 * @property {"rise" | "fall" | "move"} change
 * @property {Rate} before
 * @property {Rate} after
 * @property {string} text
 * @property {string} mostly
 * @property {string} summary
 *
 * @typedef {object} Explanation
 * @property {string} window_start
 * @property {string} window_end
 * @property {string} against_start
 * @property {string} against_end
 * @property {Cause[]} causes
 * @property {string} summary
 * @property {string[]} warnings
 */

const TONES = { rise: "bad", fall: "warning", move: "plain" };

/**
 * The earlier range and then the chosen one, in milliseconds.
 * @param {Explanation} found
 */
export const spansOf = (found) => [
  [found.against_start, found.against_end].map(Date.parse),
  [found.window_start, found.window_end].map(Date.parse),
];

/**
 * @param {Explanation} found
 * @param {(perSecond: number) => string} show
 * @param {(filter: string) => void} narrow
 */
export function drawChanges(found, show, narrow) {
  /** @type {(rate: Rate, classes: string) => HTMLElement} */
  const cell = ({ estimate, lower, upper }, classes) => {
    const [from, to] = [show(lower), show(upper)];
    const bounds = from !== to && el("small", "details", `${from} to ${to}`);
    return el("td", classes, el("span", "", show(estimate)), bounds);
  };
  /** @type {(cause: Cause, at: number) => HTMLElement} */
  const row = (cause, at) => {
    const { change, summary, mostly } = cause;
    const isLastOfMove = change === "move" && found.causes[at + 1]?.summary !== summary;
    const name = button("narrow", visible(cause.text), `Show only ${visible(cause.filter)}`, () =>
      narrow(cause.filter),
    );
    const note = isLastOfMove ? summary : mostly && `mostly ${mostly}`;
    return el(
      "tr",
      "cause",
      el("td", "left", el("span", `tag ${TONES[change]}`, change)),
      el("th", "left name", name, note && el("small", "details", visible(note))),
      cell(cause.before, "before"),
      cell(cause.after, "after value"),
    );
  };
  const [earlier, chosen] = spansOf(found).map((span) => span.map(moment).join(" to "));
  const headings = ["", "filter", "before", "after"].map((text, at) =>
    el("th", at < 2 ? "left" : "", text),
  );
  const rows = found.causes.map(row);
  return [
    el("p", "", el("b", "", `${visible(found.summary)}.`)),
    el(
      "p",
      "details",
      `${chosen}, against ${earlier}. Drag across the chart to choose another time.`,
    ),
    ...found.warnings.map((text) => el("p", "problem warning", visible(text))),
    rows.length > 0 &&
      el("table", "listing", el("thead", "", el("tr", "", ...headings)), el("tbody", "", ...rows)),
  ].filter(Boolean);
}
