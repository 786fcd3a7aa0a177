// Making a value of one's own for a clash. Each panel is `{element, value}`.

import { h } from "../dom.js";
import { jsonEditor } from "../editor.js";
import { pretty, stringify } from "../json.js";
import { inline } from "../marks.js";
import { badge } from "../widgets.js";
import { valuesOf } from "./clashes.js";
import { itemsOf } from "./combine.js";

const MOST_SHARED_SHOWN = 5;

export function itemPicker(clash) {
  const sides = valuesOf(clash);
  const rows = itemsOf(clash.base?.value, sides);
  const names = sides.map((_, at) => (at ? `other${sides.length > 2 ? ` ${at}` : ""}` : "current"));
  const isShared = (row) => row.holders.length === sides.length;
  const onSomeSide = sides.map((items) => new Set(items.map(stringify)));

  function origin(row) {
    const [holders, lackers] = [true, false].map((has) => names.filter((_, at) => row.holders.includes(at) === has).join(", "));
    if (!Array.isArray(clash.base?.value)) return badge(`Only in ${holders}`);
    if (!row.inBase) return badge(`Added by ${holders}`, "good");
    return onSomeSide.every((items) => items.has(row.text)) ? badge(`Here in ${holders}`) : badge(`Removed by ${lackers}`, "bad");
  }

  const hidesShared = rows.filter(isShared).length > MOST_SHARED_SHOWN;
  const listed = hidesShared ? rows.filter((row) => !isShared(row)) : rows;
  const element = h("div.picker", { role: "group", "aria-label": `Items of ${clash.path}` },
    listed.map((row) => h("label", {},
      h("input", { type: "checkbox", checked: row.kept, oninput: ({ target }) => (row.kept = target.checked) }),
      h("code.grow", {}, inline(row.item)),
      !isShared(row) && origin(row))),
    hidesShared && h("p.muted", {}, "The items that all sides have are kept."));
  return { element, value: () => rows.filter((row) => row.kept).map((row) => row.item) };
}

/** Text is typed as it is, and anything else as JSON. `suggest` fills it until it is typed in. */
export function valueEditor(clash) {
  const label = `Your value for ${clash.path}`;
  // A text area would turn a carriage return into a line feed.
  const isText = valuesOf(clash).every((value) => value === undefined || (typeof value === "string" && !value.includes("\r")));
  const json = !isText && jsonEditor(label, undefined, { anyValue: true });
  const area = json ? json.area : h("textarea.prose", { "aria-label": label });
  let typedIn = false;
  area.addEventListener("input", () => (typedIn = true));

  function suggest(value) {
    if (typedIn) return;
    if (json) json.setText(pretty(value) ?? "");
    else area.value = value ?? "";
    area.rows = Math.min(14, 1 + area.value.split("\n").length + Math.floor(area.value.length / 100));
  }

  return {
    element: h("div.stack", {}, json ? json.element : area, json && h("small.muted", {}, 'As JSON, such as "text", 42 or [1, 2].')),
    area,
    suggest,
    unfinished: () => json && (!area.value || area.ariaInvalid === "true"),
    value: () => (json ? json.read() : area.value),
  };
}
