// In a classic database: what the merge of the leaves changes in the winner, each part optional.

import { differences, keysOf, pointerTo, valueAt } from "../data.js";
import { h } from "../dom.js";
import { changed } from "../values.js";
import { count } from "../widgets.js";
import { FILES, fileOf } from "./clashes.js";
import { describeFile } from "./files.js";

/** `edits` undo the parts that were unticked. */
export function proposalOf({ data, proposal, resolve, clashes }) {
  const isDecidedBelow = (path) => clashes.some((clash) => `${path}/`.startsWith(`${clash.path}/`));
  const rows = changedPaths(data, proposal).filter((path) => !isDecidedBelow(path)).map((path) =>
    ({ path, before: valueAt(data, path), after: valueAt(proposal, path), box: h("input", { type: "checkbox", checked: true }) }));
  const element = h("section.card.stack", { "aria-label": "Proposal" },
    h("div", {},
      h("strong", {}, `Proposal: the merge of ${count(resolve.length + 1, "leaf", "leaves")}`),
      h("p.muted", {}, rows.length
        ? "These changes to the winning leaf merge cleanly. Untick any that you do not want."
        : `It adds nothing to the winning leaf${clashes.length ? ", apart from what you choose below" : ""}.`)),
    rows.length > 0 && h("div.picker.diff", {}, rows.map(({ path, before, after, box }) => {
      const values = fileOf({ path }) ? [before, after].map((stub) => stub && describeFile(stub)) : [before, after];
      return h("label.plan", {}, box, h("code", {}, path), changed(...values));
    })));
  return { element, edits: () => rows.filter((row) => !row.box.checked).map(({ path, before }) => ({ path, value: before })) };
}

/** An attachment is one value, whatever differs in its stub. */
function changedPaths(...sides) {
  const withFiles = sides.map((data) => new Map([[FILES, new Map()], ...data]));
  const whole = ({ path }) => (fileOf({ path }) ? pointerTo(keysOf(path).slice(0, 2)) : path);
  return [...new Set(differences(...withFiles).map(whole))];
}
