// Deciding the clashes of one document.

import { call, dbPath, docPath, exact, nullIfMissing } from "../api.js";
import { clashesOf, dataOf, entriesOf, keysOf, withValue } from "../data.js";
import { fill, h } from "../dom.js";
import { go, link } from "../links.js";
import { shown } from "../values.js";
import { action, button, count, form, notice, submit, toast } from "../widgets.js";
import { choice } from "./choice.js";

/** Null if the document has no clashes. */
export async function resolver(db, id, signal, onResolved) {
  const path = docPath(db, id);
  const read = () => exact("GET", path, { signal }).catch(nullIfMissing);
  // The document itself shows no entries in a classic database.
  const query = { key: JSON.stringify(id), include_docs: true };
  const [row] = (await exact("GET", `${dbPath(db)}/_conflicts`, { query, signal })).get("rows");
  if (!row) return null;
  const doc = row.get("doc").set("_conflict_diffs", row.get("conflicts"));
  const rev = doc.get("_rev");
  const { revisions } = await call("GET", `${path}/_history`, { signal });
  const choices = clashesOf(doc).map((clash) => choice(clash, revisions));
  const [outlet, stale, preview] = [h("div"), h("div"), h("div")];
  let touched = false;

  function result() {
    // Outer paths first, so that a choice inside another's value is not overwritten.
    const changed = choices.filter((each) => !each.keepsCurrent());
    changed.sort((a, b) => keysOf(a.path).length - keysOf(b.path).length);
    return changed.reduce((data, each) => withValue(data, each.path, each.value()), dataOf(doc));
  }

  function showResult() {
    const unfinished = choices.some((each) => each.unfinished());
    try {
      fill(preview, unfinished ? h("p.muted", {}, "A typed value is not JSON yet.") : shown(result()));
    } catch (error) {
      fill(preview, h("p.fault", {}, error.message));
    }
  }

  const resolve = action(outlet, async () => {
    const entries = doc.get("_conflict_diffs").map(([loser]) => loser);
    const answer = await exact("POST", `${path}/_resolve`, { body: { rev, resolve: entries, data: result() } });
    toast(entriesOf(answer.get("doc") ?? new Map()).length ? `Saved, but ${id} has new clashes` : `Resolved ${id}`);
    onResolved();
  });

  async function checkFresh() {
    if (stale.firstChild || (await read())?.get("_rev") === rev) return;
    fill(stale, notice("warn", "This document has changed since you began. Your choices will be merged with that. ",
      button("Start over", () => go(link("db", db, "conflicts", id)))));
  }

  const element = form("stack", resolve,
    h("div.heading", {},
      h("div", {}, h("h2", {}, id), h("p.muted", {}, `${count(choices.length, "clash", "clashes")}. Pick the values to keep.`)),
      h("div.row", {},
        h("a.button.quiet", { href: link("db", db, "doc", id) }, "Edit"),
        h("a.button.quiet", { href: link("db", db, "history", id) }, "History"))),
    stale,
    choices.map((each) => each.element),
    h("details", {}, h("summary", {}, "Preview the document"), preview),
    outlet,
    h("div.row.end", {}, h("span.muted", {}, "The other values stay in the history."), submit("Resolve")));
  element.addEventListener("input", () => {
    touched = true;
    showResult();
  });
  showResult();
  return { id, rev, element, checkFresh, touched: () => touched };
}
