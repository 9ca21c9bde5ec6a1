// The Links and Customers views. The URL says which, and whether it is the list or one of them.

import { fill, linked } from "./dom.js";
import { clock, moment, visible } from "./format.js";
import { askForToken } from "./session.js";
import { ask, concerns, findMonitors, nowMs, reasonOf, withQuery } from "./usage-api.js";
import { UsageDetail } from "./usage-detail.js";
import { UsageList } from "./usage-list.js";
import { drawAlert, part, warning } from "./usage-parts.js";

/** @import {Failure, Key, Monitors, Present, UsageAlert} from "./usage-api.js" */

const POLL_MS = 3000;
const HIDDEN_POLL_MS = 30_000;
const PATIENCE_MS = 10_000;
const OLD_S = 120; // Rates are always behind by the stream's grace and a pane, but not by this much.
const PAGES = {
  links: {
    title: "Links",
    by: "link",
    names: ["router", "interface"],
    meaning: "In is into the router. A bar shows the fuller direction, and its mark is full_above.",
  },
  customers: {
    title: "Customers",
    by: "network",
    names: ["network"],
    meaning: "In is toward the customer. A bar compares a customer with the busiest.",
  },
};

const page = location.pathname.endsWith("/customers") ? "customers" : "links";
const { title, by, names, meaning } = PAGES[page];
const given = new URLSearchParams(location.search);
const monitor = given.get("monitor") ?? "";
/** @type {Key} */
const key = Object.fromEntries([...given].filter(([name, text]) => names.includes(name) && text));
const isOne = names.every((name) => name in key);
const isNarrowed = names.some((name) => name in key);

/** @type {Monitors | undefined} */
let monitors;
/** @type {UsageList | UsageDetail | undefined} */
let view;
let timer = 0;
let turn = 0; // An answer to an earlier poll is dropped.
let answeredMs = 0;

function showHeading() {
  const subject = visible(names.flatMap((name) => key[name] ?? []).join(" ")) || title;
  document.title = `${subject} · sketchwatch`;
  part(`to-${page}`).setAttribute("aria-current", "page");
  part("subject").textContent = subject;
  part("meaning").textContent = isOne ? `${meaning.split(".")[0]}.` : meaning;
  if (isOne && key.router) {
    const href = withQuery(page, { router: key.router, monitor });
    part("wider").append(linked(href, "explore", `Links of ${visible(key.router)}`));
  }
  if (isNarrowed)
    part("wider").append(linked(withQuery(page, { monitor }), "explore", `All ${page}`));
}

/** @param {string | null} time */
function showAge(time) {
  if (!time) {
    part("age").className = "warning";
    part("age").textContent = "No flows have been counted yet";
    return;
  }
  const ms = Date.parse(time);
  const seconds = Math.max(Math.round((nowMs() - ms) / 1000), 0);
  const isOld = seconds >= OLD_S;
  const age = isOld ? `${Math.round(seconds / 60).toLocaleString("en")} min` : `${seconds} s`;
  part("age").className = isOld ? "warning" : "plain";
  part("age").textContent = `Rates of the minute up to ${(isOld ? moment : clock)(ms)}, ${age} ago`;
}

/**
 * The rates are worth showing even if the alerts cannot be had.
 * @param {Monitors} chosen
 * @returns {Promise<{alerts: UsageAlert[], problems: string[]}>}
 */
async function askForAlerts({ usage }) {
  try {
    /** @type {{alerts: UsageAlert[]}} */
    const { alerts } = await ask("alerts", {}, PATIENCE_MS);
    return {
      alerts: alerts.filter((alert) => alert.monitor === usage && alert.causes),
      problems: [],
    };
  } catch (thrown) {
    return { alerts: [], problems: [`Alerts are not known: ${reasonOf(thrown)}`] };
  }
}

/**
 * @param {Monitors} chosen
 * @param {Present} present
 * @param {{alerts: UsageAlert[], problems: string[]}} firing
 */
function show(chosen, present, { alerts, problems }) {
  answeredMs = nowMs();
  part("offline").hidden = true;
  part("screen").hidden = false;
  part("screen").classList.remove("stale");
  showAge(present.time);
  fill(part("problems"), problems, warning);
  // A list marks its rows instead, so it has banners only for the router that it is narrowed to.
  const banners = alerts.filter((alert) => concerns(alert, key));
  fill(part("firing"), banners, (/** @type {UsageAlert} */ alert) => drawAlert(chosen, alert));
  view ??= isOne ? new UsageDetail(chosen, key) : new UsageList(page, monitor, isNarrowed);
  view.show(present, alerts);
}

/**
 * Old numbers must never pass for live ones.
 * @param {unknown} thrown
 */
function showOffline(thrown) {
  const age = answeredMs ? ` What you see is from ${clock(answeredMs)}.` : "";
  part("offline").textContent = `No rates: ${reasonOf(thrown)}.${age} Trying again.`;
  part("offline").hidden = false;
  part("screen").classList.add("stale");
}

async function poll() {
  clearTimeout(timer);
  const mine = ++turn;
  try {
    const chosen = monitors ?? (await findMonitors(monitor));
    const [present, firing] = await Promise.all([
      ask("usage/now", { by, ...key, monitor: chosen.usage }, PATIENCE_MS),
      askForAlerts(chosen),
    ]);
    if (mine !== turn) return;
    monitors = chosen;
    show(chosen, present, firing);
  } catch (thrown) {
    if (mine !== turn) return;
    if (/** @type {Failure} */ (thrown).status === 401) {
      part("screen").hidden = part("offline").hidden = true;
      return askForToken(poll);
    }
    showOffline(thrown);
  }
  timer = setTimeout(poll, document.hidden ? HIDDEN_POLL_MS : POLL_MS);
}

showHeading();
document.addEventListener("visibilitychange", () => document.hidden || poll());
poll();
