// Showing the base and the sides of one clash.

import { h } from "../dom.js";
import { formOf, marked, markedBase } from "../marks.js";
import { shown } from "../values.js";
import { revision, time } from "../widgets.js";
import { fileOf, valuesOf } from "./clashes.js";
import { previews } from "./files.js";

/** What the base, the current side and each other side hold, with the changes marked. */
export function contents(context, clash) {
  const name = fileOf(clash);
  const found = name ? previews(context, name, [clash.base, clash.current, ...clash.others]) : values(clash);
  return clash.base ? found : found.with(0, h("p.absent", {}, "Not kept here"));
}

function values(clash) {
  const [base, sides] = [clash.base?.value, valuesOf(clash)];
  const form = formOf(sides);
  const hasBase = form && base !== undefined && formOf([base]) === form;
  return [
    hasBase ? markedBase(form, base, sides) : shown(base),
    ...sides.map((value, at) => {
      if (!form || value === undefined) return shown(value);
      // With no base to go by, each side shows what the other lacks.
      return hasBase ? marked(form, base, value) : marked(form, sides[at ? 0 : 1], value, true);
    }),
  ];
}

/** Who wrote a side's value, and when. */
export function writer(side) {
  if (!side?.rev) return null;
  const { rev, user, node, timestamp } = side;
  return h("small.muted.writer", { title: `Revision ${rev}` },
    h("span", {}, user && [h("strong", {}, user), " "], node ? `on ${node}` : !user && revision(rev)),
    h("span", {}, time(Number(timestamp?.text))));
}
