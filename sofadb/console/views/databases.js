import { call, dbPath, nullIfMissing } from "../api.js";
import { fill, h } from "../dom.js";
import { select } from "../forms.js";
import { go, link } from "../links.js";
import { action, badge, count, empty, field, form, heading, submit, textInput } from "../widgets.js";
import { USERS } from "./admin/accounts.js";
import { pagedList } from "./paging.js";

const KINDS = [
  ["", "Default kind", "The default kind is merging, unless the server is set to classic."],
  ["merging", "Merging", "In a merging database, edits made at the same time are merged."],
  ["classic", "Classic", "A classic database behaves as CouchDB does. It can be switched to merging later, but not back."],
];

export async function databases({ user, place, signal }) {
  if (!user.isAdmin) return openByName();
  const outlet = h("div");
  const name = textInput({ required: true, "aria-label": "New database", placeholder: "New database" });
  const [kind, hint] = [select(KINDS, "", { "aria-label": "Kind" }), h("div.muted.row.end", { role: "status" })];
  const create = action(outlet, async () => {
    if (!name.value.trim()) throw new Error("Give the database a name.");
    await call("PUT", dbPath(name.value.trim()), { query: { kind: kind.value || undefined } });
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
  const list = await pagedList({ label: "Search by name", load, nothing, place });
  const creation = form("row.creation", create, name, kind, submit("Create"));
  creation.addEventListener("input", () => fill(hint, KINDS[kind.selectedIndex][2]));
  return [heading("Databases", creation), hint, outlet, list];
}

const row = (db, info) =>
  h("a.item.wrap", { href: db === USERS ? link("users") : link("db", db) },
    h("strong.grow", {}, db),
    info?.kind === "classic" && badge("Classic"),
    info?.sharing && badge("Sharing"),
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
