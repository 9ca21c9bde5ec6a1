// What the Links and Customers views ask the worker. consumers/core/messages/usage.py has the fields.

import { get } from "./session.js";

/**
 * @typedef {"in" | "out"} Direction
 * @typedef {Record<string, string>} Key A network, or a router and an interface.
 * @typedef {{filter: string, bps: number, new_bps: number, text: string}} Cause
 * @typedef {{bps: number | null, error: number, filter: string, talkers: Cause[]}} Rate
 * @typedef {Error & {status?: number}} Failure With a status, it is the worker's refusal.
 *
 * @typedef {object} Item
 * @property {Key} key
 * @property {number | null} speed_bps
 * @property {boolean} external
 * @property {number | null} utilisation
 * @property {Rate} in
 * @property {Rate} out
 *
 * @typedef {{time: string | null, full_above: number, items: Item[]}} Present
 *
 * @typedef {object} UsageAlert
 * @property {string} alert
 * @property {string} monitor
 * @property {string} severity
 * @property {Key} key
 * @property {string} since
 * @property {string} summary
 * @property {string} filter
 * @property {Cause[]} causes
 *
 * @typedef {object} Monitors
 * @property {string} usage The name of the usage monitor that is shown.
 * @property {string | undefined} explorer That of an explorer of the same stream, if there is one.
 */

/** @type {Direction[]} */
export const DIRECTIONS = ["in", "out"];
const PATIENCE_MS = 60_000;

let clockAheadMs = 0;

/** The worker's time, since a browser's clock can be wrong. */
export const nowMs = () => Date.now() + clockAheadMs;

/**
 * @param {string} path
 * @param {Record<string, string | undefined>} parameters Those that are empty are left out.
 */
export function withQuery(path, parameters) {
  const given = Object.entries(parameters).flatMap(([name, text]) => (text ? [[name, text]] : []));
  return given.length ? `${path}?${new URLSearchParams(given)}` : path;
}

/**
 * @param {string} route
 * @param {Record<string, string | undefined>} parameters
 * @param {number} patienceMs
 */
export async function ask(route, parameters = {}, patienceMs = PATIENCE_MS) {
  const path = withQuery(`api/v1/${route}`, parameters);
  const response = await get(path, AbortSignal.timeout(patienceMs));
  clockAheadMs = Date.parse(response.headers.get("Date") ?? "") - Date.now() || 0;
  return response.json();
}

/**
 * A name that is not a usage monitor's is passed on, for the worker to refuse in its own words.
 * @param {string} wanted
 * @returns {Promise<Monitors>}
 */
export async function findMonitors(wanted) {
  /** @type {{monitors: {name: string, kind: string, stream: string}[]}} */
  const { monitors } = await ask("monitors");
  const usage = monitors.find(({ name, kind }) => kind === "usage" && (!wanted || name === wanted));
  const explorer = monitors.find(
    (each) => each.kind === "explorer" && each.stream === usage?.stream,
  );
  return { usage: usage?.name ?? wanted, explorer: explorer?.name };
}

/** @param {unknown} thrown */
export function reasonOf(thrown) {
  const failure = /** @type {Failure} */ (thrown);
  return failure.status ? failure.message : "the worker does not answer";
}

/**
 * Whether an alert is about this link or network, or about the link's router.
 * @param {UsageAlert} alert
 * @param {Key} key
 */
export const concerns = (alert, key) =>
  Object.entries(alert.key).every(([name, value]) => name === "direction" || key[name] === value);
