import { call, dbPath, exact } from "../api.js";
import { dataOf, entriesOf } from "../data.js";
import { h } from "../dom.js";
import { stringify } from "../json.js";
import { link } from "../links.js";
import { badge, empty, revision } from "../widgets.js";
import { pagedList } from "./paging.js";

const PREVIEW = 200;
const CHANGES = 1000;

export function documents({ db, info, manages, place, signal }) {
  const path = `${dbPath(db)}/_all_docs`;

  async function load(query) {
    const answer = await exact("GET", path, { query: { ...query, include_docs: true }, signal });
    return answer.get("rows").map((each) => ({ key: each.get("id"), element: row(db, each.get("doc")) }));
  }

  async function nothing(prefix) {
    if (!prefix) return empty("No documents yet", "Create one here, or bring in a file with sofadb import.");
    const { rows } = await call("POST", path, { body: { keys: [prefix] }, signal });
    if (rows[0].value?.deleted) return deletedRow(db, prefix);
    return empty("No match", `No document's id starts with "${prefix}".`);
  }

  const actions = [
    h("a.button", { href: link("db", db, "deleted") }, "Deleted"),
    (manages || info.sharing?.writers.length !== 0) && h("a.button.primary", { href: link("db", db, "new") }, "New document"),
  ];
  return pagedList({ label: "Search by id", load, nothing, actions, place });
}

const row = (db, doc) =>
  h("a.item", { href: link("db", db, "doc", doc.get("_id")) },
    h("strong.id", {}, doc.get("_id")),
    h("code.preview", {}, stringify(dataOf(doc)).slice(0, PREVIEW)),
    entriesOf(doc).length > 0 && badge("Conflict", "warn"),
    revision(doc.get("_rev")));

export async function deleted({ db, manages, signal }) {
  const query = { descending: true, limit: CHANGES };
  const { results } = await call("GET", `${dbPath(db)}/_changes`, { query, signal });
  const restorable = (change) => change.deleted && (manages || !change.id.startsWith("_design/"));
  const rows = results.filter(restorable).map((change) => deletedRow(db, change.id));
  return [
    h("h2", {}, "Recently deleted"),
    h("p.muted", {}, `Among the last ${CHANGES} documents to change. To find an older one, search for its whole id.`),
    h("div.card.list", {}, rows.length ? rows : empty("Nothing here", "No document was deleted lately.")),
  ];
}

const deletedRow = (db, id) =>
  h("a.item", { href: link("db", db, "history", id) }, h("strong.grow", {}, id), badge("Deleted", "bad"));
