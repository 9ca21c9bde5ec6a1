// The table of routers. A router's warnings stand under its row.

import { byId, el, fill, linked, withAttributes } from "./dom.js";

function rowsOf({ name, address, figures, warnings, link }) {
  const title = el("th", "left", linked(link, "", el("b", "", name)), " ", el("span", "details", address));
  const advice = (text) => withAttributes(el("td", "left warning", el("p", "", text)), { colspan: figures.length + 1 });
  return [
    el("tr", "", title, ...figures.map(({ value, tone }) => el("td", tone, value))),
    ...warnings.map((text) => el("tr", "advice", advice(text))),
  ];
}

function drawRouters({ routers, notes }) {
  const headings = (routers[0]?.figures ?? []).map(({ name }) => el("th", "", name));
  const table = el(
    "table",
    "listing",
    el("thead", "", el("tr", "", el("th", "left", "router"), ...headings)),
    el("tbody", "", ...routers.flatMap(rowsOf)),
  );
  const remarks = notes.map(({ text, tone }) => el("p", `remark ${tone}`, text));
  return el("article", "card", el("h2", "", "Routers"), routers.length > 0 && el("div", "scrolls", table), ...remarks);
}

export function showRouters(routers, notes) {
  fill(byId("routers"), routers.length + notes.length ? [{ routers, notes }] : [], drawRouters);
}
