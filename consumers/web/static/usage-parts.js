// The pieces that the list and the view of one link or customer are both made of.

import { byId, el, linked, placed } from "./dom.js";
import { amount, iso, moment, visible } from "./format.js";
import { withQuery } from "./usage-api.js";

/** @import {Cause, Monitors, UsageAlert} from "./usage-api.js" */

const BEFORE_ALERT_MS = 10 * 60_000; // Of what came before, to compare with.
const AFTER_ALERT_MS = 5 * 60_000;

/** @param {string} id */
export const part = (id) => /** @type {HTMLElement} */ (byId(id));

/** @param {number | null} bps */
export const rateText = (bps) => (bps === null ? "unknown" : amount(bps, "bps"));

/** @param {string} text */
export const warning = (text) => el("p", "problem warning", visible(text));

/** @param {string} text */
export const remark = (text) => el("p", "remark warning", visible(text));

/**
 * @param {number} share
 * @param {number} [limit] The share above which a link is full.
 */
export function gauge(share, limit) {
  return el(
    "div",
    limit && share >= limit ? "gauge bad" : "gauge",
    placed(el("i", "level"), { width: Math.min(share, 1) }),
    limit && placed(el("i", "limit"), { left: limit }),
  );
}

/**
 * A button that opens the explorer, if there is one.
 * @param {Monitors} monitors
 * @param {{where: string, by?: string, start?: string}} question
 */
export function exploreButton({ explorer }, question) {
  const href = withQuery("explore", { ...question, monitor: explorer });
  return explorer && question.where && linked(href, "explore", "Explore");
}

/**
 * @param {Monitors} monitors
 * @param {{name: string, rate: string, note: string, filter: string}} talker
 * @param {string} within The filter of the link or the network.
 * @param {string} [start]
 */
export function talkerLine(monitors, { name, rate, note, filter }, within, start) {
  return el(
    "li",
    "",
    el("span", "who", name),
    el("span", "amount", el("b", "", rate), note && el("span", "details", note)),
    filter && exploreButton(monitors, { where: `${within} and ${filter}`, start }),
  );
}

/**
 * @param {Monitors} monitors
 * @param {Cause[]} causes
 * @param {string} within
 * @param {string} [start]
 */
export function causeList(monitors, causes, within, start) {
  const lines = causes.map(({ text, bps, new_bps, filter }) => {
    const note = new_bps ? `${rateText(new_bps)} is new` : "";
    const talker = { name: visible(text || filter), rate: `about ${rateText(bps)}`, note, filter };
    return talkerLine(monitors, talker, within, start);
  });
  return lines.length > 0 && el("ul", "causes", ...lines);
}

/**
 * @param {Monitors} monitors
 * @param {UsageAlert} alert
 */
export function drawAlert(monitors, { alert, summary, severity, since, causes, filter }) {
  const sinceMs = Date.parse(since);
  // The causes are of when it fired, so the explorer must show that time, however long ago.
  const start = iso(sinceMs - BEFORE_ALERT_MS);
  const changes = {
    where: alert === "link-full" || alert === "unusual-traffic" ? filter : "",
    start,
    changed: `${since}/${iso(sinceMs + AFTER_ALERT_MS)}`,
    monitor: monitors.explorer,
  };
  return el(
    "div",
    "alert",
    el(
      "p",
      "",
      el("b", "", alert),
      el("span", "summary", visible(summary)),
      el("span", "notes", `${severity} · since ${moment(sinceMs)}`),
      monitors.explorer && linked(withQuery("explore", changes), "explore", "What changed?"),
    ),
    causeList(monitors, causes, filter, start),
  );
}
