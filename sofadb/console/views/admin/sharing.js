// The `sharing` of a database's policy.

import { amend, checkUnchanged } from "../../amend.js";
import { dbPath, exact } from "../../api.js";
import { fill, h } from "../../dom.js";
import { choices, hinted, namesField, section } from "../../forms.js";
import { POLICY_ID } from "../../settling/rules.js";
import { action, confirmed, form, notice, submit, toast } from "../../widgets.js";
import { whileBusy } from "./waiting.js";

const HINT = "Each document can name who may see it: a user, role:NAME, or * for every member. One that names nobody is for admins alone.";
const MODES = [
  [true, "By document", "A member sees only the documents that name them."],
  [false, "Everything", "Every member sees every document."],
];

const pointer = (name) => (name.startsWith("/") ? name : `/${name}`);

export async function sharing({ db, info, signal }) {
  if (info.kind === "classic") {
    return section("Sharing", HINT, h("p.card.muted", {}, "Every member sees every document. Only a merging database can share single ones."));
  }
  const describe = () => exact("GET", dbPath(db), { signal });
  let shown = (await describe()).get("sharing");
  const writers = namesField("Fields that name writers", shown?.get("writers") ?? [], "Such as /owner");
  const readers = namesField("Fields that name readers", shown?.get("readers") ?? [], "Such as /readers");
  const mode = choices("What members see", MODES, Boolean(shown), h("div.options", {},
    hinted(writers.element, "They may edit, delete and share it."), hinted(readers.element, "They may only read it.")));
  const [outlet, progress] = [h("div"), h("div")];
  const watch = whileBusy(db, "indexing", signal, (busy) =>
    fill(progress, busy && notice("warn", "The documents are being indexed. Members must wait until that is done.")));

  const save = action(outlet, async () => {
    const next = mode.value() && { writers: writers.read().map(pointer), readers: readers.read().map(pointer) };
    if (next && !next.writers.length && !next.readers.length) throw new Error("Name a field that holds a document's writers, such as /owner.");
    const exposure = "Every member will be able to read and write every document.";
    if (!next && shown && !(await confirmed("Show every document to every member?", exposure, "End sharing"))) return;
    const latest = await describe();
    checkUnchanged(shown, latest.get("sharing"));
    // A policy of its own replaces the server's default, whose rules must not be lost by that.
    if (next || shown) await amend(db, POLICY_ID, (policy) => (policy ?? latest.get("default_policy") ?? new Map()).set("sharing", next));
    shown = (await describe()).get("sharing");
    toast("Sharing saved");
    watch();
  });
  if (info.indexing) watch();
  return section("Sharing", HINT,
    form("card.stack", save, mode.element, progress, outlet, h("div.row.end", {}, submit("Save sharing"))));
}
