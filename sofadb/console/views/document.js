import { call, docPath, exact } from "../api.js";
import { dataOf } from "../data.js";
import { h } from "../dom.js";
import { drafts } from "../drafts.js";
import { editing } from "../editing.js";
import { go, link } from "../links.js";
import { whyReadOnly } from "../rights.js";
import { shown } from "../values.js";
import { action, button, confirmed, empty, revision, tabs, toast } from "../widgets.js";

/** Someone who may only read a document can restore nothing, and with sharing sees no history. */
export const documentHeading = (db, id, tab, readOnly) =>
  h("div.heading.switch", {}, h("h2", {}, id), tabs("Document views", [
    { href: link("db", db, "doc", id), content: readOnly ? "Read" : "Edit", current: tab === "doc" },
    { href: link("db", db, "files", id), content: "Attachments", current: tab === "files" },
    !readOnly && { href: link("db", db, "history", id), content: "History", current: tab === "history" },
  ].filter(Boolean)));

export async function documentView(context) {
  const { db, id, tab, signal } = context;
  const path = docPath(db, id);
  let doc;
  try {
    doc = await exact("GET", path, { signal });
  } catch (error) {
    if (error.status !== 404) throw error;
    if (!drafts.has(path)) return gone(db, id, error.answer.reason === "deleted");
    doc = new Map();
  }
  const readOnly = doc.size > 0 && whyReadOnly(context, doc);
  if (readOnly) {
    return [
      documentHeading(db, id, tab, readOnly),
      h("div.card.whole", {}, shown(dataOf(doc))),
      h("div.heading.muted", {}, h("span", {}, "Revision ", revision(doc.get("_rev"))), readOnly),
    ];
  }
  const outlet = h("div");
  const remove = action(outlet, async () => {
    if (!(await confirmed(`Delete ${id}?`, "You can restore it from its history.", "Delete"))) return;
    // Strict, because a stale delete would win over changes that the user has not seen.
    await call("DELETE", path, { query: { rev: editor.rev(), merge: false } }).catch((error) => {
      throw error.status === 409 ? new Error("Not deleted: it has changed since you opened it. Reload to see how.") : error;
    });
    drafts.delete(path);
    toast("Deleted");
    go(link("db", db, "history", id));
  });
  const editor = editing(db, id, doc, { label: "Document", rows: 18, actions: button("Delete", remove, "danger") });
  return [documentHeading(db, id, tab), outlet, editor.element];
}

const gone = (db, id, wasDeleted) =>
  h("div.card", {}, wasDeleted
    ? empty(`${id} was deleted`, "You can restore it from its history.",
      h("a.button.primary", { href: link("db", db, "history", id) }, "Show history"))
    : empty("No such document", `${db} has no document "${id}".`));
