// Deciding the clashes of one document.

import { docPath, exact } from "../api.js";
import { entriesOf } from "../data.js";
import { fill, h } from "../dom.js";
import { jsonEditor } from "../editor.js";
import { go, link } from "../links.js";
import { edited, readClashes } from "../settling/clashes.js";
import { proposalOf } from "../settling/proposal.js";
import { shown } from "../values.js";
import { action, button, count, form, notice, submit, toast } from "../widgets.js";
import { choice } from "./choice.js";

/** Null if the document has no conflict. */
export async function resolver(context, onResolved) {
  const { db, id, signal } = context;
  const found = await readClashes(db, id, signal);
  if (!found) return null;
  const { rev, resolve: entries, start } = found;
  const choices = found.clashes.map((clash) => choice({ ...context, start, isClassic: Boolean(found.proposal) }, clash));
  const proposal = found.proposal && proposalOf(found);
  const parts = [proposal, ...choices].filter(Boolean);
  const [outlet, stale, preview] = [h("div"), h("div"), h("div")];
  const choosing = h("div.stack", {}, parts.map((each) => each.element));
  const writing = h("div.stack");
  let editor = null;
  let touched = false;

  const chosen = () => edited(start, parts.flatMap((each) => each.edits()));

  function showResult() {
    if (!details.open) return;
    try {
      const unfinished = choices.some((each) => each.unfinished());
      fill(preview, unfinished ? h("p.muted", {}, "A typed value is not JSON yet.") : shown(chosen()));
    } catch (error) {
      fill(preview, h("p.fault", {}, error.message));
    }
  }

  /** While the whole document is edited, the choices stay in view but have no say. */
  function setEditor(next) {
    editor = next;
    touched = true;
    choosing.inert = details.hidden = Boolean(editor);
    edit.textContent = editor ? "Discard the edit" : "Edit the result";
    fill(writing, editor?.element);
    (editor?.area ?? edit).focus();
  }

  const toggleEditor = action(outlet, () => setEditor(editor ? null : jsonEditor("Result", chosen(), { rows: 14 })));
  const edit = button("Edit the result", toggleEditor);
  const details = h("details", { ontoggle: showResult }, h("summary", {}, "Preview the document"), preview);

  const resolve = action(outlet, async () => {
    const body = { rev, resolve: entries, data: editor ? editor.read() : chosen() };
    const answer = await exact("POST", `${docPath(db, id)}/_resolve`, { body });
    const isOpen = entriesOf(answer.get("doc") ?? new Map()).length > 0;
    toast(isOpen ? `Saved, but ${id} has new clashes` : `Resolved ${id}`);
    onResolved(id, isOpen);
  });

  function warnStale() {
    if (stale.firstChild) return;
    const effect = proposal ? "Start over to see its leaves as they are now. " : "Your choices will be merged with that. ";
    fill(stale, notice("warn", "This document has changed since you began. ", effect,
      button("Start over", () => go(link("db", db, "conflicts", id)))));
  }

  const save = submit("Resolve");
  const element = form("stack.resolver", resolve,
    h("div.heading", {},
      h("div", {}, h("h2", {}, id),
        h("p.muted", {}, choices.length ? `${count(choices.length, "clash", "clashes")}. Pick the values to keep.` : "Nothing clashes.")),
      h("div.row", {},
        h("a.button.quiet", { href: link("db", db, "doc", id) }, "Edit"),
        h("a.button.quiet", { href: link("db", db, "history", id) }, "History"))),
    stale, choosing, details, writing, outlet,
    h("div.row.end.verdict", {}, h("span.muted", {}, proposal ? "This deletes the other leaves." : "The other values stay in the history."), edit, save));
  element.addEventListener("input", () => {
    touched = true;
    showResult();
  });
  const first = choices[0]?.radio() ?? save;
  first.autofocus = true;
  return { id, rev, entries, element, first, choices, warnStale, edit: () => (editor ? editor.area.focus() : edit.click()), touched: () => touched };
}
