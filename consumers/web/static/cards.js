// One monitor. consumers/core/screen.py defines the fields.

import { el, linked, placed, titled } from "./dom.js";
import { drawTrend } from "./trend.js";

function bar([estimate, lower, upper]) {
  return el(
    "div",
    "bar",
    placed(el("i", "size"), { width: estimate }),
    upper > lower && placed(el("i", "whisker"), { left: lower, width: upper - lower }),
  );
}

function row(fields, has) {
  const { key, names, value, error, bounds, share, bar: sizes, negative, firing, link } = fields;
  const line = el(
    "tr",
    `${firing ? "firing" : ""} ${negative ? "negative" : ""}`,
    titled(el("th", "key", linked(link, "", key), names && el("span", "names", names)), `${key} ${names}`),
    el("td", "picture", bar(sizes)),
    el("td", "value", value),
    el("td", "error", error),
    has("other_rate") && el("td", "share", fields.other_rate),
    has("utilisation") && el("td", "details", fields.utilisation),
    has("share") && el("td", "share", share),
  );
  return titled(line, share ? `${bounds}; ${share} of the total` : bounds);
}

function table(rows) {
  const has = (column) => rows.some((each) => each[column]);
  const node = el("table", "", el("tbody", "", ...rows.map((each) => row(each, has))));
  const longest = Math.max(...rows.map(({ key, names }) => key.length + names.length));
  node.classList.toggle("long-keys", longest > 21);
  return node;
}

const BODIES = {
  estimate: (card) => [
    card.value &&
      el("p", "reading", el("b", "", card.value), el("span", "error", card.error)),
    el("p", "details", card.details.join(" · ")),
    drawTrend(card),
  ],
  ranking: (card) => [
    card.value &&
      el("p", "reading", el("b", "", card.value), el("span", "details", `${card.error} ${card.details.join(" · ")}`)),
    card.trend.length > 0 && drawTrend(card),
    table(card.rows),
    card.more_rows > 0 && el("p", "details", `and ${card.more_rows} more, in the API`),
  ],
  events: (card) => [
    el(
      "ul",
      "",
      ...card.events.map(({ title, detail, tone }) =>
        el("li", tone, el("span", "title", title), el("span", "details", detail)),
      ),
    ),
  ],
};

export function drawCard(card) {
  const labels = card.labels.map(({ text, tone }) => el("span", `tag ${tone}`, text));
  const node = el(
    "article",
    `card ${card.form} ${card.firing ? "firing" : ""}`,
    el(
      "header",
      "",
      el("h2", "", linked(card.link, "", card.name)),
      card.firing && el("span", "tag bad", "alert"),
      ...labels,
      el("span", "span", card.span),
    ),
    el("p", "about", card.about),
    ...BODIES[card.form](card),
    card.note && el("p", "note", card.note),
  );
  node.dataset.monitor = card.name;
  return node;
}
