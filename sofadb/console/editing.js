// Editing one stored document. The text and the revision it was read at always move together:
// a newer revision on older text would undo what others wrote.

import { docPath, exact } from "./api.js";
import { clashesOf, dataOf, differences } from "./data.js";
import { fill, h } from "./dom.js";
import { drafts } from "./drafts.js";
import { jsonEditor } from "./editor.js";
import { pretty } from "./json.js";
import { go, link } from "./links.js";
import { diff } from "./values.js";
import { action, badge, button, count, form, notice, revision, submit, toast } from "./widgets.js";

/** `doc` is empty if there is none yet. */
export function editing(db, id, doc, { label, rows, actions }) {
  const path = docPath(db, id);
  const [outlet, conflicts, state] = [h("div"), h("div"), h("div.row.grow")];
  const editor = jsonEditor(label, undefined, { rows, oninput: track });
  let rev, saved;

  function track() {
    const text = editor.area.value;
    if (text === saved) drafts.delete(path);
    else drafts.set(path, { rev, text, saved });
    const unsaved = drafts.has(path) && [badge("Unsaved", "warn"), button("Discard", discard, "quiet")];
    fill(state, rev && h("span.muted", {}, "Revision ", revision(rev)), unsaved);
  }

  function discard() {
    drafts.delete(path);
    go();
  }

  function start(from) {
    ({ rev, saved } = from);
    editor.setText(from.text);
    track();
  }

  function startFrom(data, at) {
    const text = pretty(data);
    start({ rev: at, text, saved: text });
  }

  function showConflicts(top) {
    const open = clashesOf(top).length;
    fill(conflicts, open > 0 && notice("warn", `This document has ${count(open, "clash", "clashes")}. `,
      h("a", { href: link("db", db, "conflicts", id) }, "Resolve")));
  }

  async function save() {
    const mine = editor.read();
    editor.area.readOnly = true;
    try {
      // Without keep_conflicts, a save would clear clashes that nobody has looked at.
      const answer = await exact("PUT", path, { query: { rev, keep_conflicts: true }, body: mine });
      const top = answer.get("doc");
      if (top) {
        startFrom(dataOf(top), top.get("_rev"));
        showConflicts(top);
        fill(outlet, mergedIn(differences(dataOf(mine), dataOf(top)))).scrollIntoView({ block: "nearest" });
      } else {
        startFrom(dataOf(mine), answer.get("rev"));
        toast("Saved");
      }
    } finally {
      editor.area.readOnly = false;
    }
  }

  if (drafts.has(path)) start(drafts.get(path));
  else startFrom(dataOf(doc), doc.get("_rev"));
  showConflicts(doc);
  const element = form("stack", action(outlet, save),
    conflicts, outlet, editor.element, h("div.row", {}, state, actions, submit("Save")));
  return { element, read: editor.read, rev: () => rev };
}

const mergedIn = (rows) =>
  notice("good", h("strong", {}, "Saved and merged. "), "The document changed while you were editing",
    rows.length ? [", and this was merged in:", diff(rows)] : ", but that added nothing to your version.");
