// The view of one link or customer: its rates, charts, talkers and month.

import { el, fill } from "./dom.js";
import { iso, percent } from "./format.js";
import { ask, DIRECTIONS, nowMs, reasonOf } from "./usage-api.js";
import { drawComparison, WEEK_MS } from "./usage-chart.js";
import { drawMonth } from "./usage-month.js";
import { exploreButton, gauge, part, rateText, remark, warning } from "./usage-parts.js";
import { Talkers } from "./usage-talkers.js";

/** @import {Direction, Item, Key, Monitors, Present} from "./usage-api.js" */

const DAY_MS = 86_400_000;
const STEP_MS = 300_000;
const CHARTS_REFRESH_MS = 60_000;
const TITLES = { in: "In", out: "Out" };

export class UsageDetail {
  #monitors;
  #question;
  #talkers;
  #days = 1;
  #chartsDueMs = 0;
  #monthDueMs = 0;
  #turn = 0; // The series of an earlier range are dropped.
  /** @type {Present | undefined} */
  #present;

  /**
   * @param {Monitors} monitors
   * @param {Key} key
   */
  constructor(monitors, key) {
    this.#monitors = monitors;
    this.#question = { ...key, monitor: monitors.usage };
    this.#talkers = DIRECTIONS.map((direction) => new Talkers(monitors, direction));
    part("detail").hidden = false;
    const buttons = [...part("ranges").querySelectorAll("button")];
    for (const chosen of buttons) {
      chosen.onclick = () => {
        for (const each of buttons) each.setAttribute("aria-pressed", String(each === chosen));
        this.#days = Number(chosen.dataset.days);
        this.#loadCharts();
      };
    }
  }

  /** @param {Present} present With no item if the link has only a past, or never existed. */
  show(present) {
    this.#present = present;
    this.#showRates();
    const [item] = present.items;
    part("external").hidden = !item?.external;
    if (item) for (const talkers of this.#talkers) talkers.show(item);
    if (nowMs() >= this.#chartsDueMs) this.#loadCharts();
    if (nowMs() >= this.#monthDueMs) this.#loadMonth();
  }

  #showRates() {
    const item = this.#present?.items[0];
    for (const direction of DIRECTIONS) {
      fill(part(`${direction}-rate`), [[item, this.#days]], () => this.#drawRate(item, direction));
    }
  }

  /**
   * @param {Item | undefined} item
   * @param {Direction} direction
   */
  #drawRate(item, direction) {
    const { bps = null, error = 0, filter = "" } = item?.[direction] ?? {};
    const speed = item?.speed_bps;
    const share = speed && bps !== null ? bps / speed : null;
    const by = direction === "in" ? "dst_addr" : "src_addr";
    return el(
      "div",
      "rate",
      el(
        "div",
        "reading",
        el("h2", "", TITLES[direction]),
        el("b", "", rateText(bps)),
        error > 0 && el("span", "error", `±${percent(error)}`),
        speed &&
          el("span", "speed", `${share === null ? "" : percent(share)} of ${rateText(speed)}`),
        exploreButton(this.#monitors, { where: filter, by, start: `-${this.#days}d` }),
      ),
      share !== null && gauge(share, this.#present?.full_above),
    );
  }

  async #loadCharts() {
    const mine = ++this.#turn;
    this.#chartsDueMs = nowMs() + CHARTS_REFRESH_MS;
    this.#showRates();
    const endMs = Math.ceil(nowMs() / STEP_MS) * STEP_MS;
    const startMs = endMs - this.#days * DAY_MS;
    /** @param {number} agoMs */
    const series = (agoMs) =>
      ask("usage/series", {
        ...this.#question,
        start: iso(startMs - agoMs),
        end: iso(endMs - agoMs),
      });
    try {
      const [latest, before] = await Promise.all([series(0), series(WEEK_MS)]);
      if (mine !== this.#turn) return;
      this.#drawCharts({ startMs, endMs, latest, before });
    } catch (thrown) {
      if (mine !== this.#turn) return;
      for (const direction of DIRECTIONS) part(`${direction}-chart`).replaceChildren();
      part("series-problems").replaceChildren(warning(`No charts: ${reasonOf(thrown)}`));
    }
  }

  /** @param {import("./usage-chart.js").Comparison} comparison */
  #drawCharts(comparison) {
    const item = this.#present?.items[0];
    const limitBps = item?.speed_bps ? item.speed_bps * (this.#present?.full_above ?? 1) : null;
    part("legend-limit").hidden = !limitBps;
    part("series-problems").replaceChildren(...comparison.latest.warnings.map(remark));
    for (const direction of DIRECTIONS) {
      const levels = { presentBps: item?.[direction].bps ?? null, limitBps };
      drawComparison(part(`${direction}-chart`), comparison, direction, levels);
    }
  }

  async #loadMonth() {
    this.#monthDueMs = nowMs() + STEP_MS;
    try {
      part("month").replaceChildren(drawMonth(await ask("usage", this.#question)));
    } catch (thrown) {
      this.#monthDueMs = nowMs() + CHARTS_REFRESH_MS;
      part("month").replaceChildren(remark(`This month is unknown: ${reasonOf(thrown)}`));
    }
  }
}
