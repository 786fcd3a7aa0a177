// The indexes that serve Mango queries.

import { call, dbPath, exact, segment } from "../../api.js";
import { fill, h } from "../../dom.js";
import { jsonEditor } from "../../editor.js";
import { hinted, intro, namesField } from "../../forms.js";
import { stringify } from "../../json.js";
import { action, badge, button, confirmed, field, form, submit, textInput, toast } from "../../widgets.js";

// The server names an index by a hash, if its maker gave no name.
const HASH = /^[0-9a-f]{40}$/;

export async function indexes({ db, manages, signal }) {
  const path = `${dbPath(db)}/_index`;
  const [outlet, list] = [h("div"), h("div.card.list")];

  async function update() {
    fill(list, (await exact("GET", path, { signal })).get("indexes").map(row));
  }

  function row(index) {
    const { ddoc, name, def } = Object.fromEntries(index);
    const fields = def.get("fields").flatMap((each) => [...each]).map(([key, way]) => (way === "desc" ? `${key} ↓` : key)).join(", ");
    const title = HASH.test(name) ? fields : name;
    const partial = def.get("partial_filter_selector");
    const remove = action(outlet, async () => {
      if (!(await confirmed(`Delete the index ${title}?`, "Queries that use it get slower, and those that sort by it fail.", "Delete"))) return;
      await call("DELETE", `${path}/${segment(ddoc)}/json/${segment(name)}`);
      toast("Index deleted");
      await update();
    });
    return h("div.item", {},
      h("div.grow", {},
        h("strong", {}, fields),
        h("p.muted", {}, ddoc ? [!HASH.test(name) && [h("code", {}, name), " in "], h("code", {}, ddoc)] : "Every database has this one."),
        partial && h("p.muted", {}, "Only where ", h("code", {}, stringify(partial)))),
      ddoc ? manages && button("Delete", remove, "danger", { "aria-label": `Delete ${title}` }) : badge("Built in"));
  }

  await update();
  return [
    intro("Indexes", "An index makes a query on its fields fast, and lets it sort by them."),
    outlet,
    list,
    manages && newIndex(path, update),
  ];
}

function newIndex(path, onCreated) {
  const holder = h("div");

  function blank() {
    const outlet = h("div");
    const fields = namesField("Fields", [], "Such as age, or address.city");
    const name = textInput({ placeholder: "Optional" });
    const partial = jsonEditor("Only documents that match", undefined, { rows: 3 });
    const create = action(outlet, async () => {
      const index = { fields: fields.read() };
      if (!index.fields.length) throw new Error("Name at least one field to index.");
      if (partial.area.value.trim()) index.partial_filter_selector = partial.read();
      const named = name.value.trim();
      const { result } = await call("POST", path, { body: named ? { index, name: named } : { index } });
      toast(result === "exists" ? "That index exists already" : "Index created");
      await onCreated();
      blank().querySelector("input").focus();
    });
    return fill(holder, form("card.stack", create,
      h("h2", {}, "New index"),
      h("div.options", {}, hinted(fields.element, "In order: first those that a query holds to one value."), field("Name", name)),
      h("details", {}, h("summary", {}, "Index only some documents"),
        hinted(partial.element, 'A selector, such as {"type": "order"}. A query must name such an index in use_index.')),
      outlet,
      h("div.row.end", {}, submit("Create index"))));
  }

  return blank();
}
