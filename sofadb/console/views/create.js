import { call, dbPath } from "../api.js";
import { keysOf } from "../data.js";
import { h } from "../dom.js";
import { drafts } from "../drafts.js";
import { jsonEditor } from "../editor.js";
import { go, link } from "../links.js";
import { action, button, field, form, submit, textInput, toast } from "../widgets.js";

const naming = (pointer, name) => keysOf(pointer).reduceRight((value, key) => new Map([[key, value]]), name);

export async function create({ db, info, user, manages }) {
  const path = dbPath(db);
  const outlet = h("div");
  const id = textInput({ autofocus: true, placeholder: "Leave empty for one that starts with the time" });
  const oninput = () => drafts.set(path, { text: editor.area.value });
  // With sharing, a member's new document must name them as a writer.
  const owner = !manages && user.name && info.sharing?.writers[0];
  const editor = jsonEditor("Document", owner ? naming(owner, user.name) : new Map(), { rows: 14, oninput });
  if (drafts.has(path)) editor.setText(drafts.get(path).text);

  function leaveFor(...view) {
    drafts.delete(path);
    go(link("db", db, ...view));
  }

  const save = action(outlet, async () => {
    const body = editor.read();
    // Text that was copied from another document must not write to that one.
    body.delete("_rev");
    if (id.value) body.set("_id", id.value);
    const answer = await call("POST", path, { body }).catch((error) => {
      throw error.status === 409 ? new Error(`There already is a document "${body.get("_id")}".`) : error;
    });
    toast("Created");
    leaveFor("doc", answer.id);
  });
  return form("stack", save,
    h("h2", {}, "New document"), field("Id", id), editor.element, outlet,
    h("div.row.end", {}, button("Cancel", () => leaveFor()), submit("Create")));
}
