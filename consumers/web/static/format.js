// Numbers and times.

export { clock, moment } from "./zone.js";

const PREFIXES = ["", "k", "M", "G", "T", "P", "E"];

export function amount(value, unit) {
  const power = Math.max(0, Math.floor(Math.log10(Math.abs(value) / 999.5) / 3) + 1);
  if (power >= (unit ? PREFIXES.length : 4)) {
    return `${value.toExponential(2).replace(/\.?0*e\+/, "e")} ${unit}`.trim();
  }
  return `${Number((value / 1000 ** power).toPrecision(3))} ${PREFIXES[power]}${unit}`.trim();
}

export function percent(share) {
  if (share > 0 && share < 0.001) return "<0.1%";
  return `${(share * 100).toFixed(share < 0.0995 ? 1 : 0)}%`;
}

export const iso = (ms) => `${new Date(ms).toISOString().slice(0, 19)}Z`;

export function duration(seconds) {
  const units = [[86400, "d"], [3600, "h"], [60, "min"]];
  const [size, unit] = units.find(([each]) => seconds % each === 0) ?? [1, "s"];
  return `${seconds / size} ${unit}`;
}

// Control characters and those that reverse the text's direction could disguise a key.
export const visible = (value) =>
  String(value).replace(/[\p{Cc}\p{Cf}]/gu, (c) => `\\u{${c.codePointAt(0).toString(16)}}`);
