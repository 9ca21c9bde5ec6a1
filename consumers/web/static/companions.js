// The further questions that go with an answer. All are about exactly the range that it covers.

import { readAnswer } from "./answer.js";
import { iso } from "./format.js";
import { queryPath } from "./question.js";

/**
 * @typedef {(path: string) => Promise<any>} Ask
 * @typedef {"where" | "measure" | "monitor" | "view" | "against" | "changed"} Part
 * @typedef {Record<Part, string>} Question
 * @typedef {ReturnType<typeof readAnswer>} Answer
 */

const DAY_MS = 86_400_000;
/** @type {Record<string, [ms: number, name: string]>} */
const SHIFTS = { "1d": [DAY_MS, "A day before"], "7d": [7 * DAY_MS, "A week before"] };

/**
 * The same range and step, whatever the time is by now.
 * @param {Answer} answer
 */
export const sameRange = ({ window_start, window_end, step_seconds }) => ({
  start: window_start,
  end: window_end,
  step: step_seconds,
});

/**
 * For each dimension, the whole traffic of each of its values.
 * @param {Ask} ask
 * @param {Question} question
 * @param {Answer} answer
 */
export function nodeTotals(ask, question, answer) {
  const more = { ...sameRange(answer), step: "", rank: "sum", top: 1000 };
  return Promise.all(
    answer.by.map((/** @type {string} */ by) => ask(queryPath(question, { ...more, by }))),
  );
}

/**
 * The total of a day or a week before, step by step. Steps that are not known have no rates.
 * @param {Ask} ask
 * @param {Question} question
 * @param {Answer} answer
 */
export async function earlierTotal(ask, question, answer) {
  const [shiftMs, name] = SHIFTS[question.against] ?? [];
  if (!shiftMs) return null;
  if (shiftMs % answer.stepMs) return { name, rates: [], problem: "its steps are too long" };
  const span = { start: iso(answer.startMs - shiftMs), end: iso(answer.endMs - shiftMs) };
  try {
    const more = { ...sameRange(answer), ...span, by: "", rank: "sum" };
    const then = readAnswer(await ask(queryPath(question, more)));
    const rates = answer.times.map((/** @type {number} */ ms) =>
      ms - shiftMs < then.complete[0] ? null : then.total.rates[then.times.indexOf(ms - shiftMs)],
    );
    return { name, rates, problem: rates.some(Boolean) ? "" : "there were no records yet" };
  } catch (thrown) {
    const error = /** @type {Error & {status?: number}} */ (thrown);
    if (error.status !== 410) throw error;
    return { name, rates: [], problem: error.message };
  }
}

/**
 * @param {Ask} ask
 * @param {Question} question Its `changed` is a start and an end, with a slash between them.
 */
export function explanation(ask, { changed, against, where, measure, monitor }) {
  const [start, end = ""] = changed.split("/");
  const asked = new URLSearchParams({ start, end, against, where, measure, monitor });
  return ask(`api/v1/explain?${asked}`);
}
