// Showing JSON values, and the differences between them.

import { h } from "./dom.js";
import { pretty, stringify } from "./json.js";
import { formOf, marked } from "./marks.js";

const MOST_SHOWN_WHOLE = 60;
const MOST_COLOURED = 50_000;
const TOKEN = /("(?:[^"\\]|\\.)*":?|-?\d[\d.eE+-]*|true|false|null)/;

const REASONS = new Map([
  ["both_changed", "Both sides changed it"],
  ["both_added", "Both sides added it"],
  ["changed_removed", "One side changed it, the other removed it"],
  ["both_moved", "Both sides reordered it"],
  ["no_base", "Their shared ancestor is gone"],
  ["merge_off", "Merging is turned off"],
  ["invalid", "The merge would break the schema"],
  ["script_failed", "A merge script failed"],
]);

export const clashHeading = (path, reason) =>
  [h("code.path", {}, path), h("span.muted", { title: reason }, REASONS.get(reason) ?? reason)];

const kindOf = (token) => (token.endsWith(":") ? "key" : token[0] === '"' ? "string" : "literal");

function coloured(text) {
  if (text.length > MOST_COLOURED) return text;
  return text.split(TOKEN).map((part, place) => (place % 2 ? h(`span.${kindOf(part)}`, {}, part) : part));
}

export const shown = (value) =>
  value === undefined ? h("p.value.absent", {}, "No such field") : h("pre.value", {}, coloured(pretty(value)));

/** Short values are shown whole, and in long ones only the changes are marked. */
export function changed(before, after) {
  const [was, now] = [stringify(before), stringify(after)];
  const form = was && now && was.length + now.length > MOST_SHOWN_WHOLE && formOf([before, after]);
  return form ? marked(form, before, after) : h("div", {}, was && h("del", {}, was), now && h("ins", {}, now));
}

/** `rows` are `{path, before, after}`. */
export const diff = (rows) =>
  h("ul.diff", {}, rows.map(({ path, before, after }) => h("li", {}, h("code", {}, path), changed(before, after))));
