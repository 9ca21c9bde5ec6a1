// The filter box: completion as you type, and errors marked where they are.

import { byId, el, withAttributes } from "./dom.js";
import { visible } from "./format.js";

const TOKEN = /"(?:[^"\\]|\\.)*"?|'(?:[^'\\]|\\.)*'?|[<>!=]+|[(),]|[^\s"'<>!=(),]+/g;
const OPERATORS = {
  number: ["=", "!=", "in", "<", "<=", ">", ">="],
  flags: ["has", "=", "!="],
  other: ["=", "!=", "in"],
};
const MOST = 50;
const CHECK_AFTER_MS = 800;

// What may come after these tokens: a field, an operator, a value, or a word that joins terms.
function expected(tokens) {
  let [want, field, inSet] = ["field", null, false];
  for (const token of tokens) {
    const word = token.toLowerCase();
    if (want === "field") {
      if (word !== "not" && word !== "(") [want, field] = ["operator", word];
    } else if (want === "operator") {
      if (word !== "not") want = word === "exists" ? "joint" : "value";
    } else if (word === "(" || word === ")") {
      inSet = word === "(";
      want = inSet ? "value" : "joint";
    } else if (inSet) {
      want = word === "," ? "value" : "comma";
    } else {
      want = want === "joint" && ["and", "or"].includes(word) ? "field" : "joint";
    }
  }
  return { want, field };
}

export class FilterBox {
  #input = byId("where");
  #list = byId("completions");
  #choices = [];
  #active = -1;
  #word = [0, 0];
  #turn = 0;
  #timer = null;

  // `source` has fields(), valuesOf(field) and check(text), which throws the filter's error.
  constructor(source) {
    this.source = source;
    this.#input.oninput = () => this.#changed();
    this.#input.onclick = () => this.#complete();
    this.#input.onblur = () => this.#offer([]);
    this.#input.onkeydown = (event) => this.#press(event);
    this.#list.onpointerdown = (event) => event.preventDefault(); // The box keeps the focus.
  }

  get text() {
    return this.#input.value;
  }

  set text(value) {
    if (value !== this.text) this.#input.value = value;
    this.showError(null);
  }

  showError(error) {
    const letters = [...this.text]; // The worker counts code points.
    const at = error ? (error.position ?? 0) : letters.length;
    const rest = letters.slice(at).join("");
    const wrong = error ? (rest.match(TOKEN)?.[0] ?? "") : "";
    const end = rest.indexOf(wrong) + wrong.length;
    const mark = error && el("mark", "", rest.slice(0, end) || " ");
    byId("mirror").replaceChildren(letters.slice(0, at).join(""), mark || "", `${rest.slice(end)} `);
    byId("filter-error").textContent = error?.message ?? "";
    this.#input.setAttribute("aria-invalid", Boolean(error));
  }

  #changed() {
    this.#offer([]); // Those on offer are for the text as it was.
    this.showError(null);
    this.#complete();
    clearTimeout(this.#timer);
    this.#timer = setTimeout(() => this.#check(this.text), CHECK_AFTER_MS);
  }

  // A filter that is only unfinished is not yet wrong.
  async #check(text) {
    try {
      if (text.trim()) await this.source.check(text);
    } catch (error) {
      const isAtTheEnd = !/\s/.test([...text].slice(error.position).join(""));
      if (text === this.text && error.parameter === "where" && !isAtTheEnd) this.showError(error);
    }
  }

  async #complete() {
    const mine = ++this.#turn;
    const caret = this.#input.selectionStart;
    const tokens = [...this.text.slice(0, caret).matchAll(TOKEN)];
    const last = tokens.at(-1);
    const isTyping = last && last.index + last[0].length === caret && !/^[(),]/.test(last[0]);
    const typed = isTyping ? tokens.pop()[0] : "";
    const next = expected(tokens.map(([token]) => token));
    const choices = await this.#choicesFor(next);
    if (mine !== this.#turn) return;
    const rest = typed ? this.text.slice(caret).match(/^[\w.:/]*/)[0] : "";
    this.#word = [caret - typed.length, caret + rest.length];
    const bare = (text) => text.toLowerCase().replace(/^["']|["']$/g, "");
    const part = bare(typed);
    const place = ([text, about]) => `${text} ${about}`.toLowerCase().indexOf(part);
    const found = choices.filter((choice) => place(choice) >= 0 && bare(choice[0]) !== part);
    found.sort((a, b) => Math.sign(place(a)) - Math.sign(place(b)));
    // Tab takes the first choice, and must not change what is whole already. Of a field with no
    // fixed list of values, any value may be.
    const isOpen = next.want === "value" && !this.#field(next.field)?.values;
    const whole = choices.find(([text]) => bare(text) === part) ?? (isOpen && [typed, ""]);
    this.#offer([...(typed && whole ? [whole] : []), ...found].slice(0, MOST));
  }

  #field(name) {
    return this.source.fields().find((each) => each.name.toLowerCase() === name);
  }

  // Pairs of the text to insert and a remark.
  async #choicesFor({ want, field: name }) {
    const fields = this.source.fields();
    const field = this.#field(name);
    const plain = (words) => words.map((word) => [word, ""]);
    if (want === "field") return [...fields.map((each) => [each.name, each.type]), ["not", ""]];
    if (want === "joint") return plain(["and", "or"]);
    if (!field || want === "comma") return [];
    if (want === "operator") return plain([...(OPERATORS[field.type] ?? OPERATORS.other), "not in", "exists"]);
    return this.source.valuesOf(field).catch(() => []);
  }

  #offer(choices) {
    this.#turn += 1;
    this.#choices = choices;
    const options = choices.map(([text, about], index) => {
      const option = el("li", "", el("span", "", visible(text)), el("span", "details", visible(about)));
      option.onclick = () => this.#accept(index);
      return withAttributes(option, { id: `completion-${index}`, role: "option" });
    });
    this.#list.replaceChildren(...options);
    this.#list.hidden = !choices.length;
    this.#input.setAttribute("aria-expanded", choices.length > 0);
    this.#activate(-1);
  }

  #activate(index) {
    this.#active = index;
    [...this.#list.children].forEach((option, at) => option.setAttribute("aria-selected", at === index));
    this.#list.children[index]?.scrollIntoView({ block: "nearest" });
    this.#input.setAttribute("aria-activedescendant", this.#list.children[index]?.id ?? "");
  }

  #accept(index) {
    this.#input.setRangeText(`${this.#choices[index][0]} `, ...this.#word, "end");
    this.#offer([]);
    this.#changed();
  }

  #press(event) {
    const [count, key] = [this.#choices.length, event.key];
    const hasBegunAWord = count > 0 && this.#word[0] < this.#word[1];
    if (event.isComposing) return;
    if (count && key === "ArrowDown") this.#activate((this.#active + 1) % count);
    else if (count && key === "ArrowUp") this.#activate((Math.max(this.#active, 0) + count - 1) % count);
    else if (key === "ArrowDown" || (key === " " && event.ctrlKey)) this.#complete();
    else if (this.#active >= 0 && ["Enter", "Tab"].includes(key)) this.#accept(this.#active);
    else if (key === "Tab" && hasBegunAWord && !event.shiftKey) this.#accept(0);
    else if (key === "Escape") this.#offer([]);
    else if (key === "Enter") {
      this.#offer([]);
      this.#input.form.requestSubmit();
    } else return;
    event.preventDefault();
  }
}
