import { dbPath, docPath, exact, nullIfMissing } from "../api.js";
import { valueAt } from "../data.js";
import { fill, h } from "../dom.js";
import { editing } from "../editing.js";
import { jsonEditor } from "../editor.js";
import { parse } from "../json.js";
import { link } from "../links.js";
import { EFFECTS, POLICY_ID } from "../settling/rules.js";
import { classicNotice } from "../settling/switching.js";
import { clashHeading, shown } from "../values.js";
import { action, badge, count, form, submit } from "../widgets.js";

const SIDES = [
  ["Base", "what both started from", '{"title": "Sofa", "likes": 5, "seats": 2}'],
  ["Older", "loses a clash", '{"title": "Sofa", "likes": 7, "seats": 3}'],
  ["Newer", "wins a clash", '{"title": "Green sofa", "likes": 6, "seats": 2}'],
];

export async function policy({ db, info, signal }) {
  const doc = await exact("GET", docPath(db, POLICY_ID), { signal }).catch(nullIfMissing);
  const actions = doc && h("a.button", { href: link("db", db, "history", POLICY_ID) }, "History");
  const editor = editing(db, POLICY_ID, doc ?? new Map(), { label: "Policy", rows: 10, actions });
  return [
    h("div", {}, h("h2", {}, "Merge policy"),
      h("p.muted", {}, "How concurrent edits merge here, in JSON. With {}, objects merge key by key and clashes are kept.")),
    info.kind === "classic" && classicNotice({ db, signal }, "This database is classic, so nothing merges until it is switched."),
    h("div.columns", {}, editor.element, reference()),
    playground(db, editor.read),
  ];
}

const reference = () =>
  h("aside.card.stack", { "aria-label": "Rules" },
    h("code", {}, '{"rules": {"/likes": "counter"}}'),
    h("dl", {}, [...EFFECTS].map(([rule, effect]) => [h("dt", {}, h("code", {}, rule)), h("dd.muted", {}, effect)])),
    h("small.muted", {}, "Other fields: mode, on_conflict, require_resolve, conflict_field, priority, time_field, tombstones, fallback, scripts, schema and sharing."));

function playground(db, readPolicy) {
  const outlet = h("div");
  const editors = SIDES.map(([label, , sample]) => jsonEditor(label, parse(sample), { rows: 6 }));
  const run = action(outlet, async () => {
    const [base, older, newer] = editors.map((editor) => editor.read());
    const body = { base, older, newer, policy: readPolicy() };
    const answer = await exact("POST", `${dbPath(db)}/_try_merge`, { body });
    fill(outlet, outcome(answer.get("result"), answer.get("clashes"))).scrollIntoView({ block: "nearest" });
  });
  return form("stack.playground", run,
    h("div.heading", {},
      h("div", {}, h("h2", {}, "Playground"),
        h("p.muted", {}, "Merge three documents under the policy above, saved or not. Nothing is written.")),
      submit("Try merge")),
    h("div.options", {}, SIDES.map(([label, hint], at) =>
      h("div.field", {}, h("span", {}, label, h("span.muted", {}, ` · ${hint}`)), editors[at].element))),
    outlet);
}

const outcome = (result, clashes) =>
  h("section.columns", { role: "status", "aria-label": "Result" },
    h("div.card.stack", {},
      h("div.row", {}, h("strong", {}, "Result"),
        clashes.length ? badge(count(clashes.length, "clash", "clashes"), "warn") : badge("Merged cleanly", "good")),
      shown(result)),
    h("div.stack", {}, clashes.map((clash) =>
      h("div.card.clash", {},
        h("div.row", {}, clashHeading(clash.get("path"), clash.get("reason"))),
        h("div.options", {},
          h("div.option", {}, h("span.title", {}, "In the result"), shown(valueAt(result, clash.get("path")))),
          h("div.option", {}, h("span.title", {}, "Kept as a conflict"), shown(clash.get("older"))))))));
