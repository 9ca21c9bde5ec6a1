// A button that copies the element before it.

import { el, withAttributes } from "./dom.js";

const SAID_MS = 3000;

// What a button says after a click, by the text that it copied. It outlasts a redrawing.
/** @type {Map<string, string>} */
const said = new Map();

/**
 * @param {string} text
 * @param {string} label
 */
export const copyButton = (text, label) =>
  withAttributes(el("button", "copy", said.get(text) ?? "Copy"), { "aria-label": label });

/**
 * Browsers keep the clipboard API from pages that are served over plain HTTP.
 * @param {Element} code
 */
async function copy(code) {
  getSelection()?.selectAllChildren(code);
  try {
    await navigator.clipboard.writeText(code.textContent ?? "");
    return true;
  } catch {
    return document.execCommand("copy");
  }
}

function relabel() {
  for (const button of document.querySelectorAll("button.copy")) {
    button.textContent = said.get(button.previousElementSibling?.textContent ?? "") ?? "Copy";
  }
}

document.addEventListener("click", async ({ target }) => {
  const isButton = target instanceof Element && target.matches("button.copy");
  const code = isButton ? target.previousElementSibling : null;
  if (!code) return;
  const text = code.textContent ?? "";
  said.set(text, (await copy(code)) ? "Copied" : "Press Ctrl-C");
  relabel();
  setTimeout(() => said.delete(text) && relabel(), SAID_MS);
});
