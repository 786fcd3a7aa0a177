// The list of a database's views, and the form that defines one.

import { dbPath, exact } from "../../api.js";
import { h } from "../../dom.js";
import { drafts } from "../../drafts.js";
import { codeArea, hinted, intro, select } from "../../forms.js";
import { go, link } from "../../links.js";
import { action, badge, button, empty, field, form, submit, textInput, toast } from "../../widgets.js";
import { DESIGN, readView, viewsOf, writeView } from "./designs.js";

const SAMPLE = "function (doc) {\n  emit(doc._id, 1);\n}";
const SAMPLE_REDUCE = "function (keys, values, rereduce) {\n  return sum(values);\n}";
const REDUCERS = [["", "None"], ["_count", "Count the rows"], ["_sum", "Sum the values"], ["_stats", "Statistics of the values"], ["own", "Another function"]];

export async function views({ db, manages, signal }) {
  const answer = await exact("GET", `${dbPath(db)}/_design_docs`, { query: { include_docs: true }, signal });
  const rows = answer.get("rows").flatMap((each) =>
    viewsOf(each.get("doc")).map(([name, view]) =>
      h("a.item.wrap", { href: link("db", db, "view", each.get("id").slice(DESIGN.length), name) },
        h("strong.grow", {}, name), view.has("reduce") && badge("Reduces"), h("code.muted", {}, each.get("id")))));
  return [
    h("div.heading", {},
      intro("Views", "A view sorts the rows that a JavaScript function emits, and can total them."),
      manages && h("a.button.primary", { href: link("db", db, "define") }, "New view")),
    h("div.card.list", {}, rows.length ? rows : empty("No views yet", manages ? "Create one for totals or computed keys." : "The database's admins can create them.")),
  ];
}

/** With `id` and `name`, it edits that view. */
export async function defineView({ db, id, name, signal }) {
  const key = `${dbPath(db)}/_view/${link(id ?? "", name ?? "")}`;
  // A draft goes on from the view that it began at, so that it cannot undo a later change.
  const old = drafts.has(key) ? drafts.get(key).old : id && (await readView(db, id, name, signal));
  const stored = old?.get("reduce") ?? "";
  const isOffered = REDUCERS.some(([value]) => value === stored);
  const inputs = {
    design: textInput({ required: true, value: id ?? "app", readonly: Boolean(old) }),
    name: textInput({ required: true, value: name, readonly: Boolean(old), autofocus: !old }),
    map: codeArea(old?.get("map") ?? SAMPLE, 8),
    reducer: select(REDUCERS, isOffered ? stored : "own"),
    reduce: codeArea(isOffered ? SAMPLE_REDUCE : stored, 4),
  };
  const typed = () => Object.fromEntries(Object.entries(inputs).map(([part, input]) => [part, input.value]));
  const [outlet, own] = [h("div"), field("Reduce function", inputs.reduce)];
  const showOwn = () => (own.hidden = inputs.reducer.value !== "own");

  function leaveFor(...view) {
    drafts.delete(key);
    go(link("db", db, ...view));
  }

  const save = action(outlet, async () => {
    const { map, reducer, reduce } = typed();
    const [design, called] = old ? [id, name] : [typed().design.trim().replace(/^_design\//, ""), typed().name.trim()];
    if (!design || ["", ".", "..", "lib"].includes(called)) throw new Error('Name the view and its design document. A view cannot be called ".", ".." or "lib".');
    if (design === "merge") throw new Error("_design/merge is the policy. Choose another design document.");
    const next = new Map(old).set("map", map).set("reduce", reducer === "own" ? reduce : reducer);
    if (!next.get("reduce")) next.delete("reduce");
    await writeView(db, design, called, old, next);
    toast("View saved");
    leaveFor("view", design, called);
  });
  const element = form("card.stack", save,
    h("h2", {}, old ? "Edit the view" : "New view"),
    h("div.options", {}, field("Name", inputs.name), hinted(field("Design document", inputs.design), "It is created if it is missing.")),
    hinted(field("Map function", inputs.map), "It gets each document, and calls emit(key, value) for each row."),
    field("Reduce", inputs.reducer),
    own,
    outlet,
    h("div.row.end", {}, button("Cancel", () => (old ? leaveFor("view", id, name) : leaveFor("views"))), submit("Save view")));
  element.addEventListener("input", () => {
    drafts.set(key, { old, typed: typed() });
    showOwn();
  });
  for (const [part, text] of Object.entries(drafts.get(key)?.typed ?? {})) inputs[part].value = text;
  showOwn();
  return element;
}
