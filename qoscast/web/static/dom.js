// Builds elements. Text only ever goes in as text nodes, so a name cannot become markup.

export const byId = (id) => document.getElementById(id);

export function set(element, attributes) {
  for (const [name, value] of Object.entries(attributes)) {
    if (element.getAttribute(name) !== String(value)) element.setAttribute(name, value);
  }
  return element;
}

function fill(element, attributes, children) {
  set(element, attributes).append(...children);
  return element;
}

export const html = (tag, attributes = {}, ...children) => fill(document.createElement(tag), attributes, children);

export const svg = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

export function write(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

export const classes = (always, sometimes) =>
  [always, ...Object.keys(sometimes).filter((name) => sometimes[name])].join(" ");

export const rem = () => parseFloat(getComputedStyle(document.documentElement).fontSize);

export const shorten = (text, most) => ([...text].length > most ? `${[...text].slice(0, most - 1).join("")}…` : text);

export const plain = (number) => String(Number(number.toFixed(number < 1 ? 3 : 2)));

export const counted = (count, noun) => `${count} ${noun}${count === 1 ? "" : "s"}`;

// Children that keep their elements from one update to the next, so that a click or the focus is not lost.
// `create` gives {element, update}.
export class KeyedList {
  #rows = new Map();

  constructor(parent, keyOf, create) {
    Object.assign(this, { parent, keyOf, create });
  }

  show(items) {
    const rows = new Map(items.map((item) => [this.keyOf(item), this.#rows.get(this.keyOf(item)) ?? this.create(item)]));
    for (const [key, row] of this.#rows) if (!rows.has(key)) row.element.remove();
    this.#rows = rows;
    let next = this.parent.firstChild;
    for (const item of items) {
      const row = rows.get(this.keyOf(item));
      row.update?.(item);
      if (row.element === next) next = next.nextSibling;
      else this.parent.insertBefore(row.element, next);
    }
  }
}
