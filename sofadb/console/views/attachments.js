// A document's files.

import { attachmentPath, call, docPath, exact, url } from "../api.js";
import { fill, h } from "../dom.js";
import { drafts } from "../drafts.js";
import { whyReadOnly } from "../rights.js";
import { action, button, confirmed, count, empty, notice, size, toast } from "../widgets.js";
import { documentHeading } from "./document.js";

export async function attachments(context) {
  const { db, id, tab, signal } = context;
  const path = docPath(db, id);
  const [outlet, progress, list] = [h("div"), h("span.muted", { role: "status" }), h("div.card.list")];
  let doc = await exact("GET", path, { signal });
  const readOnly = whyReadOnly(context, doc);
  // A change here would leave the unsaved text behind the top, which a classic database refuses.
  const hasDraft = drafts.has(path);
  const mayChange = !readOnly && !hasDraft;
  const stubs = () => doc.get("_attachments") ?? new Map();

  function show() {
    fill(list, stubs().size
      ? [...stubs()].map(([name, stub]) => row(name, stub))
      : empty("No attachments", mayChange ? "Upload a file to keep it with this document." : "This document has no files."));
  }

  const row = (name, stub) =>
    h("div.item.wrap", {},
      h("div.grow", {}, h("strong", {}, name),
        h("p.muted", {}, `${size(Number(stub.get("length").text))} · ${stub.get("content_type")}`)),
      isAddressable(name) && h("div.row", {},
        h("a.button", { href: url(attachmentPath(db, id, name)), download: name, "aria-label": `Download ${name}` }, "Download"),
        mayChange && button("Remove", action(outlet, () => remove(name)), "danger", { "aria-label": `Remove ${name}` })));

  /** Strict, so that no file is replaced or removed unseen. */
  async function write(method, name, file) {
    const query = { rev: doc.get("_rev"), merge: false, keep_conflicts: true };
    const failure = await call(method, attachmentPath(db, id, name), { query, file }).then(() => null, (error) => error);
    if (failure && failure.status !== 409) throw failure;
    doc = await exact("GET", path);
    show();
    if (failure) throw new Error(`The document has changed since you opened it, so ${name} was left alone. Check the list, and try again.`);
  }

  async function remove(name) {
    if (!(await confirmed(`Remove ${name}?`, "It stays in the document's history for as long as that is kept.", "Remove"))) return;
    await write("DELETE", name);
    toast(`Removed ${name}`);
  }

  const upload = action(outlet, async () => {
    const files = [...picker.files];
    picker.value = "";
    const reserved = files.find(({ name }) => name.startsWith("_"));
    if (reserved) throw new Error(`Rename ${reserved.name} first: an attachment's name cannot start with _.`);
    const taken = files.map(({ name }) => name).filter((name) => stubs().has(name));
    if (taken.length && !(await confirmed(`Replace ${taken.join(", ")}?`, "The document has a file of that name already.", "Replace"))) return;
    try {
      choose.disabled = true;
      for (const file of files) {
        fill(progress, `Uploading ${file.name} (${size(file.size)})…`);
        await write("PUT", file.name, file);
      }
    } finally {
      choose.disabled = false;
      fill(progress);
    }
    if (files.length) toast(`Uploaded ${count(files.length, "file")}`);
  });
  const picker = h("input", { type: "file", multiple: true, hidden: true, onchange: upload });
  const choose = button("Upload files", () => picker.click(), "primary");

  show();
  return [
    documentHeading(db, id, tab, readOnly),
    hasDraft && !readOnly && notice("warn", "This document has unsaved edits. Save or discard them before you change its files."),
    outlet,
    list,
    mayChange && h("div.row.end", {}, progress, picker, choose),
  ];
}

const isAddressable = (name) => name !== "." && name !== "..";
