// Who uses one direction of a link or customer. The usage monitor samples only links that have a
// speed, so for the rest the explorer is asked.

import { keyText, readAnswer } from "./answer.js";
import { button, el, fill, withAttributes } from "./dom.js";
import { ask, nowMs, reasonOf } from "./usage-api.js";
import { causeList, part, remark, talkerLine } from "./usage-parts.js";

/** @import {Direction, Item, Monitors} from "./usage-api.js" */
/** @typedef {{estimate: number, lower: number, upper: number, filter?: string}} KeyedSum */

const MINUTES = 15;
const START = `-${MINUTES}m`;
const MOST = "5";
const REFRESH_MS = 30_000;
const FIELDS = { dst_addr: "Destination", src_addr: "Source", src_as: "Source AS" };

/** @param {string} span */
const heading = (span) => el("h3", "", "Top talkers ", el("span", "details", span));

/** @param {string} text */
const note = (text) => el("p", "details", text);

export class Talkers {
  #monitors;
  #direction;
  #field;
  #dueMs = 0;
  #drawings = 0;
  #turn = 0; // An answer to an earlier question is dropped.

  /**
   * @param {Monitors} monitors
   * @param {Direction} direction
   */
  constructor(monitors, direction) {
    this.#monitors = monitors;
    this.#direction = direction;
    this.#field = direction === "in" ? "dst_addr" : "src_addr";
  }

  /** @param {Item} item */
  show(item) {
    const { bps, talkers, filter } = item[this.#direction];
    if (item.speed_bps) {
      const none = bps === null ? "Unknown." : bps ? "None stands out." : "No traffic.";
      const list = causeList(this.#monitors, talkers, filter);
      this.#draw(heading("of the last minute"), list || note(none));
    } else if (!this.#monitors.explorer) {
      this.#draw(heading(""), note('These need a monitor with kind = "explorer".'));
    } else if (nowMs() >= this.#dueMs) {
      this.#load(filter);
    }
  }

  /** @param {string} where */
  async #load(where) {
    const mine = ++this.#turn;
    this.#dueMs = nowMs() + REFRESH_MS;
    const found = await this.#ask(where, this.#field).catch((thrown) => [
      remark(`Unknown: ${reasonOf(thrown)}`),
    ]);
    if (mine !== this.#turn) return;
    this.#draw(heading(`over the last ${MINUTES} minutes`), this.#choices(where), ...found);
  }

  /**
   * @param {string} where
   * @param {string} by
   */
  async #ask(where, by) {
    const monitor = this.#monitors.explorer;
    const result = await ask("query", { where, by, start: START, top: MOST, monitor });
    const { mean } = readAnswer(result);
    const lines = result.items.map((/** @type {KeyedSum} */ sum) => {
      const bounds = sum.lower === sum.upper ? "exact" : `${mean(sum.lower)} to ${mean(sum.upper)}`;
      const talker = { name: keyText(sum, by), rate: mean(sum.estimate), note: bounds };
      return talkerLine(this.#monitors, { ...talker, filter: sum.filter ?? "" }, where, START);
    });
    return [
      lines.length ? el("ul", "causes", ...lines) : note("The explorer's sample has none."),
      ...(result.warnings ?? []).map(remark),
    ];
  }

  /** @param {string} where */
  #choices(where) {
    const buttons = Object.entries(FIELDS).map(([field, name]) => {
      const made = button("", name, `By ${field}`, () => {
        this.#field = field;
        this.#load(where);
      });
      return withAttributes(made, { "aria-pressed": field === this.#field });
    });
    return el("div", "choices", ...buttons);
  }

  /** @param {...HTMLElement} children */
  #draw(...children) {
    const node = el("div", "", ...children);
    fill(part(`${this.#direction}-talkers`), [++this.#drawings], () => node);
  }
}
