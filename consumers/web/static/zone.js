// The time zone in which every page shows and reads times: the browser's own, or UTC by choice.

const CHOICE = "sketchwatch-zone";
const DAY_MS = 86_400_000;
const OWN = Intl.DateTimeFormat().resolvedOptions().timeZone ?? "UTC";
const IS_KNOWN = !OWN.startsWith("Etc/Unknown") && /^[A-Za-z]/.test(OWN);

/** Its IANA name. */
export const zone = IS_KNOWN && localStorage.getItem(CHOICE) !== "UTC" ? OWN : "UTC";

const DIGITS = new Intl.DateTimeFormat("sv-SE", {
  timeZone: zone,
  dateStyle: "short",
  timeStyle: "medium",
});

/**
 * Such as "2026-01-02 03:30:00".
 * @param {number} ms
 */
export const moment = (ms) => DIGITS.format(ms);

/** @param {number} ms */
export const clock = (ms) => moment(ms).slice(11);

/**
 * A time of day that ends a range with a dated start is the first such time after that start.
 * @param {string} start
 * @param {string} end
 */
export function datedEnd(start, end) {
  const [, day, time, utc = ""] = /^(\d{4}-\d\d-\d\d)(?:[T ]([\d:]+)(Z)?)?$/.exec(start) ?? [];
  if (!Date.parse(day) || !/^\d\d?:\d\d(:\d\d)?$/.test(end)) return end;
  const padded = end.replace(/^\d:/, "0$&");
  const dayMs = Date.parse(day) + (padded <= (time ?? "00:00") ? DAY_MS : 0);
  return `${new Date(dayMs).toISOString().slice(0, 10)} ${padded}${utc}`;
}

// The worker words many of the times, so a new choice starts the page afresh.
function offerChoice() {
  const choice = document.createElement("select");
  choice.id = "zone";
  choice.setAttribute("aria-label", "Time zone");
  const names = new Set([IS_KNOWN ? OWN : "UTC", "UTC"]);
  choice.append(...[...names].map((name) => new Option(name, name, false, name === zone)));
  choice.disabled = names.size < 2;
  choice.onchange = () => {
    localStorage.setItem(CHOICE, choice.value === "UTC" ? "UTC" : "local");
    history.replaceState(null, ""); // Times that were typed in the other zone keep their meaning.
    location.reload();
  };
  document.getElementById("top")?.append(choice);
  for (const place of document.querySelectorAll(".zone")) place.textContent = zone;
}

offerChoice();
