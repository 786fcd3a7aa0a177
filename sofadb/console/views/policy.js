import { docPath, exact, nullIfMissing } from "../api.js";
import { h } from "../dom.js";
import { editing } from "../editing.js";
import { link } from "../links.js";
import { playground } from "./playground.js";

const POLICY_ID = "_design/merge";
const RULES = [
  ["counter", "Adds both sides' differences"],
  ["set", "Applies both sides' additions and removals"],
  ["list, list:KEY", "Keeps both insertions, or matches items by KEY"],
  ["text", "Merges by line, then by word"],
  ["max, min, newest", "Settles a clash by itself"],
  ["atomic", "Never looks inside the value"],
];

export async function policy({ db, signal }) {
  const doc = await exact("GET", docPath(db, POLICY_ID), { signal }).catch(nullIfMissing);
  const actions = doc && h("a.button", { href: link("db", db, "history", POLICY_ID) }, "History");
  const editor = editing(db, POLICY_ID, doc ?? new Map(), { label: "Policy", rows: 10, actions });
  return [
    h("div", {}, h("h2", {}, "Merge policy"),
      h("p.muted", {}, "How concurrent edits merge here. With {}, objects merge key by key and clashes are kept.")),
    h("div.columns", {}, editor.element, reference()),
    playground(db, editor.read),
  ];
}

const reference = () =>
  h("aside.card.stack", { "aria-label": "Rules" },
    h("code", {}, '{"rules": {"/likes": "counter"}}'),
    h("dl", {}, RULES.map(([rule, effect]) => [h("dt", {}, h("code", {}, rule)), h("dd.muted", {}, effect)])),
    h("small.muted", {}, "Other fields: mode, on_conflict, require_resolve, priority, scripts and schema."));
