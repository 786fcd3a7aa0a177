// The pieces of forms that are more than a text field.

import { fill, h } from "./dom.js";
import { button, textInput } from "./widgets.js";

const TYPED_NAME = /\s*(?:"([^"]+)"|([^,]+))/g;

let groups = 0;

export const intro = (title, hint) => h("div.intro", {}, h("h2", {}, title), h("p.muted", {}, hint));

/** One subject of a page: what it is about, beside its card. */
export const section = (title, hint, ...content) =>
  h("section.subject", { "aria-label": title }, intro(title, hint), h("div.stack", {}, content));

export const hinted = (control, hint) => h("div.hinted", {}, control, h("small.muted", {}, hint));

/** `options` are `[value, text]`. */
export const select = (options, chosen, attributes = {}) =>
  h("select", attributes, options.map(([value, text]) => h("option", { value, selected: value === chosen }, text)));

export const codeArea = (text, rows) =>
  h("textarea", { rows, spellcheck: "false", autocapitalize: "off" }, text);

/** `options` are `[value, title, hint]`. `dependents` are shown only while the first is chosen. */
export function choices(label, options, chosen, ...dependents) {
  const name = `choices-${++groups}`;
  const radios = options.map(([value]) => h("input", { type: "radio", name, checked: value === chosen }));
  const details = h("div.stack", { hidden: !radios[0].checked }, dependents);
  const onchange = () => (details.hidden = !radios[0].checked);
  const group = h("div.options", { role: "radiogroup", "aria-label": label, onchange },
    options.map(([, title, hint], at) =>
      h("label.option", {}, h("span.title", {}, radios[at], title), h("span.muted", {}, hint))));
  return { element: [group, details], value: () => options[radios.findIndex((radio) => radio.checked)][0] };
}

/** A list of names. Enter adds those typed, which commas part unless they are in double quotes. */
export function namesField(label, initial, placeholder) {
  let names = initial;
  const chips = h("span.chips");
  const input = textInput({ "aria-label": label, placeholder, onkeydown });

  function show(next) {
    names = [...new Set(next)];
    fill(chips, names.map((name) =>
      h("span.chip", {}, name, button("×", () => remove(name), "quiet", { "aria-label": `Remove ${name}` }))));
  }

  function remove(name) {
    show(names.filter((each) => each !== name));
    input.focus();
  }

  /** What is typed counts, also without Enter. */
  function read() {
    const typed = [...input.value.matchAll(TYPED_NAME)].map(([, quoted, bare]) => quoted ?? bare.trim());
    input.value = "";
    show([...names, ...typed.filter(Boolean)]);
    return names;
  }

  function onkeydown(event) {
    if (event.key !== "Enter" || event.isComposing || !input.value) return;
    event.preventDefault();
    read();
  }

  show(initial);
  const element = h("div.field", { role: "group" }, h("span", {}, label), h("div.names", {}, chips, input));
  return { element, read };
}
