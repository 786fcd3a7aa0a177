// A text area for JSON that says where it is broken. Tab leaves it, as everywhere else.

import { fill, h } from "./dom.js";
import { parse, pretty } from "./json.js";

export function jsonEditor(label, value, { rows = 8, anyValue = false, oninput } = {}) {
  const fault = h("p.fault");
  const area = h("textarea", { "aria-label": label, rows, spellcheck: "false", autocapitalize: "off" });

  function parsed() {
    const found = parse(area.value);
    if (!anyValue && !(found instanceof Map)) throw new SyntaxError("Expected an object, in { }");
    return found;
  }

  function check() {
    let message = "";
    try {
      if (area.value) parsed();
    } catch (error) {
      message = error.message;
    }
    area.setAttribute("aria-invalid", String(Boolean(message)));
    fill(fault, message);
  }

  function setText(text) {
    area.value = text;
    check();
  }

  /** The value. If there is none, this puts the caret on the fault and throws. */
  function read() {
    try {
      return parsed();
    } catch (error) {
      area.focus();
      area.setSelectionRange(error.offset ?? 0, error.offset ?? 0);
      throw new Error(`${label}: ${error.message}.`);
    }
  }

  area.addEventListener("input", () => {
    check();
    oninput?.();
  });
  setText(pretty(value) ?? "");
  return { element: h("div.editor", {}, area, fault), area, read, setText };
}
