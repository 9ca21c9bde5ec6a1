// The list of links or customers, in the worker's order, which is fullest first.

import { el, fill, linked } from "./dom.js";
import { percent, visible } from "./format.js";
import { concerns, DIRECTIONS, withQuery } from "./usage-api.js";
import { gauge, part, rateText } from "./usage-parts.js";

/** @import {Item, Present, UsageAlert} from "./usage-api.js" */
/** @typedef {{item: Item, alerts: string[], share: number | null, limit?: number}} Row */

const HEADINGS = {
  links: ["Link", "In", "Out", "", "Used", "Speed"],
  customers: ["Customer", "In", "Out", ""],
};
const NOTHING = {
  links: "No link is known yet. Links come from the flows' interfaces, and from [[routers]].",
  customers: "The config names no [[networks]].",
};

/** @param {Item} item */
const busier = (item) => Math.max(item.in.bps ?? 0, item.out.bps ?? 0);

export class UsageList {
  #page;
  #monitor;
  #isNarrowed;
  #search = /** @type {HTMLInputElement} */ (part("find"));
  #onlyFiring = false;
  /** @type {Row[]} */
  #rows = [];

  /**
   * @param {"links" | "customers"} page
   * @param {string} monitor As the URL has it.
   * @param {boolean} isNarrowed Whether the URL asks for only some.
   */
  constructor(page, monitor, isNarrowed) {
    this.#page = page;
    this.#monitor = monitor;
    this.#isNarrowed = isNarrowed;
    part("list").hidden = false;
    part("list").className = page;
    this.#search.oninput = () => this.#draw();
    part("only-firing").onclick = () => {
      this.#onlyFiring = !this.#onlyFiring;
      part("only-firing").setAttribute("aria-pressed", String(this.#onlyFiring));
      this.#draw();
    };
  }

  /**
   * @param {Present} present
   * @param {UsageAlert[]} alerts
   */
  show({ items, full_above }, alerts) {
    const busiest = Math.max(1, ...items.map(busier));
    this.#rows = items.map((item) => {
      const own = alerts.filter((alert) => concerns(alert, item.key));
      const row = { item, alerts: [...new Set(own.map(({ alert }) => alert))] };
      if (this.#page === "links") return { ...row, share: item.utilisation, limit: full_above };
      const isKnown = item.in.bps !== null || item.out.bps !== null;
      return { ...row, share: isKnown ? busier(item) / busiest : null };
    });
    this.#draw();
  }

  #draw() {
    const words = this.#search.value.toLowerCase().split(/\s+/);
    const shown = this.#rows.filter(({ item, alerts }) => {
      const name = Object.values(item.key).join(" ").toLowerCase();
      return words.every((word) => name.includes(word)) && (alerts.length || !this.#onlyFiring);
    });
    const firing = this.#rows.filter(({ alerts }) => alerts.length).length;
    part("only-firing").textContent = `With alerts (${firing})`;
    const count = `${shown.length} of ${this.#rows.length}`;
    if (part("count").textContent !== count) part("count").textContent = count;
    if (!shown.length) {
      const text = this.#rows.length || this.#isNarrowed ? "None matches." : NOTHING[this.#page];
      return fill(part("rows"), [text], () => el("p", "note", text));
    }
    fill(part("rows"), [null, ...shown], (/** @type {Row | null} */ row) =>
      row ? this.#drawRow(row) : this.#drawHeadings(),
    );
  }

  #drawHeadings() {
    const cells = HEADINGS[this.#page].map((text, at) => el("span", at ? "" : "name", text));
    return el("div", "row headings", ...cells);
  }

  /** @param {Row} row */
  #drawRow({ item, alerts, share, limit }) {
    const { key, speed_bps } = item;
    const cells = [
      el(
        "span",
        "name",
        key.router && el("span", "router", `${visible(key.router)} `),
        el("b", "", visible(key.network ?? key.interface)),
        item.external && el("span", "tag plain", "external"),
        ...alerts.map((name) => el("span", "tag bad", name)),
      ),
      ...DIRECTIONS.map((way) =>
        el("span", item[way].bps === null ? `${way} unknown` : way, rateText(item[way].bps)),
      ),
      share === null ? el("div", "") : gauge(share, limit),
    ];
    if (this.#page === "links") {
      cells.push(
        el("span", "used", share !== null && percent(share)),
        el("span", "speed", speed_bps && rateText(speed_bps)),
      );
    }
    const href = withQuery(this.#page, { ...key, monitor: this.#monitor });
    return linked(href, limit && share && share >= limit ? "row bad" : "row", ...cells);
  }
}
