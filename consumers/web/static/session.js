// Requests to the worker, with the token if it needs one. The token never enters a URL.

import { el, withAttributes } from "./dom.js";
import { zone } from "./zone.js";

const TOKEN = "sketchwatch-token";

// A refusal is thrown, with its status and the fields of its body.
export async function get(path, signal) {
  const token = sessionStorage.getItem(TOKEN);
  const headers = { "Sketchwatch-Timezone": zone, ...(token && { Authorization: `Bearer ${token}` }) };
  const response = await fetch(path, { headers, signal });
  if (response.ok) return response;
  const { error, parameter, position } = await response.json();
  throw Object.assign(new Error(error), { status: response.status, parameter, position });
}

// Whether the same request may well succeed later.
export const isPassing = ({ status }) => !status || [429, 502, 503].includes(status);

export function askForToken(then) {
  if (document.getElementById("login")) return;
  const refused = sessionStorage.getItem(TOKEN) !== null;
  sessionStorage.removeItem(TOKEN);
  const input = withAttributes(el("input"), {
    id: "token",
    type: "password",
    "aria-label": "Token",
    autocomplete: "off",
    pattern: "\\s*[!-~]+\\s*",
    required: "",
  });
  const form = el(
    "form",
    "card",
    el("h2", "", "This worker needs its token"),
    withAttributes(el("p", "", refused && "That token is wrong."), { id: "login-error", role: "alert" }),
    input,
    el("button", "", "Show results"),
  );
  form.id = "login";
  form.onsubmit = (event) => {
    event.preventDefault();
    sessionStorage.setItem(TOKEN, input.value.trim());
    form.remove();
    then();
  };
  document.body.append(form);
  input.focus();
}
