// Strings only ever become text nodes, so nothing in the data can be read as markup.

export const byId = (id) => document.getElementById(id);

export function el(tag, classes, ...children) {
  const node = document.createElement(tag);
  if (classes) node.className = classes;
  node.append(...children.filter(Boolean));
  return node;
}

export function svg(tag, attributes) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  return node;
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

const shown = new WeakMap();

// Redraws only the items that changed, which keeps selections, tooltips and scrolling elsewhere.
export function fill(parent, items, draw) {
  items.forEach((item, index) => {
    const old = parent.children[index];
    const text = JSON.stringify(item);
    if (old && shown.get(old) === text) return;
    const node = draw(item);
    shown.set(node, text);
    if (old) old.replaceWith(node);
    else parent.append(node);
  });
  while (parent.children.length > items.length) parent.lastElementChild.remove();
}
