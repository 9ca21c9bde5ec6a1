// Strings only ever become text nodes, so nothing in the data can be read as markup.

export const byId = (id) => document.getElementById(id);

export function el(tag, classes, ...children) {
  const node = document.createElement(tag);
  if (classes) node.className = classes;
  node.append(...children.filter(Boolean));
  return node;
}

export function svg(tag, attributes, ...children) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  node.append(...children);
  return withAttributes(node, attributes);
}

// The policy forbids style attributes, but not the style object.
export function placed(node, fractions) {
  for (const [side, part] of Object.entries(fractions)) node.style[side] = `${part * 100}%`;
  return node;
}

export function titled(node, title) {
  node.title = title;
  return node;
}

export function withAttributes(node, attributes) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  return node;
}

export function button(classes, text, title, onclick) {
  return Object.assign(el("button", classes, text), { type: "button", title, onclick });
}

// The children as a link, or as they are if there is nowhere to go.
export function linked(href, classes, ...children) {
  const node = el(href ? "a" : "span", classes, ...children);
  if (href) node.href = href;
  return node;
}

// Changes `old` in place, so that focus, a selection or half a click outlives new figures.
function patch(old, node) {
  const hasHandlers = node.classList?.contains("plot");
  if (old.nodeName !== node.nodeName || hasHandlers) {
    old.replaceWith(node);
    return node;
  }
  if (node.nodeType === Node.TEXT_NODE) {
    if (old.data !== node.data) old.data = node.data;
    return old;
  }
  for (const name of new Set([...old.getAttributeNames(), ...node.getAttributeNames()])) {
    const value = node.getAttribute(name);
    if (name === "open" || value === old.getAttribute(name)) continue;
    if (value === null) old.removeAttribute(name);
    else if (name === "style") old.style.cssText = value;
    else old.setAttribute(name, value);
  }
  const [before, after] = [[...old.childNodes], [...node.childNodes]];
  after.forEach((child, index) => (before[index] ? patch(before[index], child) : old.append(child)));
  before.slice(after.length).forEach((child) => child.remove());
  return old;
}

const shown = new WeakMap();

export function fill(parent, items, draw) {
  items.forEach((item, index) => {
    const old = parent.children[index];
    const text = JSON.stringify(item);
    if (old && shown.get(old) === text) return;
    shown.set(old ? patch(old, draw(item)) : parent.appendChild(draw(item)), text);
  });
  while (parent.children.length > items.length) parent.lastElementChild.remove();
}
