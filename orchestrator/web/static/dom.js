// Building the page. Strings only ever become text nodes, so a name can never be markup.

/** An element from "tag.class.class", then optional attributes and `on…` listeners, then children. */
export function h(selector, ...rest) {
  const [tag, ...classes] = selector.split(".");
  const element = document.createElement(tag);
  element.classList.add(...classes);
  const attributes = rest[0]?.constructor === Object ? rest.shift() : {};
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) element.addEventListener(name.slice(2), value);
    else if (name === "style") Object.assign(element.style, value);
    else if (isPresent(value)) element.setAttribute(name, value === true ? "" : value);
  }
  element.append(...flattened(rest));
  return element;
}

/** Replace the children, unless nothing would change: that keeps focus and selected text. */
export function fill(element, ...children) {
  const fresh = h("div", ...children);
  const [now, next] = [[...element.childNodes], [...fresh.childNodes]];
  if (now.length === next.length && now.every((node, i) => node.isEqualNode(next[i]))) return;
  const focused = element.contains(document.activeElement) && document.activeElement;
  element.replaceChildren(...next);
  if (focused?.href) {
    [...element.querySelectorAll("a")].find((link) => link.href === focused.href)?.focus();
  }
}

export function panel(title, ...children) {
  const [text, ...tools] = [title].flat();
  return h("section.panel", { "aria-label": text }, h("header", h("h2", text), tools), children);
}

export const empty = (...words) => h("p.empty", words);
export const note = (...words) => h("p.note", words);
export const button = (label, onclick) => h("button", { type: "button", onclick }, label);

/** Radio buttons that look like one control. `options` maps values to labels. */
export function choice(label, options, onchange, chosen = Object.keys(options)[0]) {
  const radios = Object.entries(options).map(([value, text]) =>
    h("label", h("input", { type: "radio", name: label, value, checked: value === chosen }), text),
  );
  const report = (event) => onchange(event.target.value);
  return h("div.choice", { role: "radiogroup", "aria-label": label, onchange: report }, radios);
}

export function select(label, options, onchange) {
  const items = options.map(([value, text]) => h("option", { value }, text));
  const report = (event) => onchange(event.target.value);
  return h("select", { "aria-label": label, onchange: report }, items);
}

export function search(label, oninput) {
  const report = (event) => oninput(event.target.value.trim().toLowerCase());
  return h("input", { type: "search", "aria-label": label, placeholder: label, oninput: report });
}

const isPresent = (value) => value !== null && value !== undefined && value !== false;
const flattened = (children) => children.flat(Infinity).filter(isPresent);
