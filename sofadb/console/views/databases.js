import { call, dbPath, nullIfMissing } from "../api.js";
import { h } from "../dom.js";
import { go, link } from "../links.js";
import { action, badge, count, empty, field, form, heading, submit, textInput } from "../widgets.js";
import { pagedList } from "./paging.js";

export async function databases({ user, signal }) {
  if (!user.isAdmin) return openByName();
  const outlet = h("div");
  const name = textInput({ required: true, "aria-label": "New database", placeholder: "New database" });
  const create = action(outlet, async () => {
    await call("PUT", dbPath(name.value.trim()));
    go(link("db", name.value.trim()));
  });

  async function load(query) {
    const names = await call("GET", "_all_dbs", { query, signal });
    const info = (db) => call("GET", dbPath(db), { signal }).catch(nullIfMissing);
    return Promise.all(names.map(async (db) => ({ key: db, element: row(db, await info(db)) })));
  }

  const nothing = (prefix) => prefix
    ? empty("No match", `No database's name starts with "${prefix}".`)
    : empty("No databases yet", "Name one above to create it.");
  const list = await pagedList({ label: "Search by name", load, nothing });
  return [heading("Databases", form("row", create, name, submit("Create"))), outlet, list];
}

const row = (db, info) =>
  h("a.item", { href: link("db", db) },
    h("strong.grow", {}, db),
    info?.doc_conflict_count > 0 && badge(`${info.doc_conflict_count} in conflict`, "warn"),
    info && h("span.muted", {}, count(info.doc_count, "document")));

function openByName() {
  const name = textInput({ required: true, autofocus: true });
  function open(event) {
    event.preventDefault();
    go(link("db", name.value.trim()));
  }
  return form("card.stack.narrow", open,
    h("h1", {}, "Open a database"),
    h("p.muted", {}, "Only server admins can list databases. Name one that you are a member of."),
    field("Database", name), submit("Open"));
}
