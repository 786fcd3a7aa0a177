import { call, dbPath } from "../api.js";
import { h } from "../dom.js";
import { link } from "../links.js";
import { badge, empty } from "../widgets.js";

const CHANGES = 1000;

export async function deleted({ db, signal }) {
  const query = { descending: true, limit: CHANGES };
  const { results } = await call("GET", `${dbPath(db)}/_changes`, { query, signal });
  const rows = results.filter((change) => change.deleted).map((change) => deletedRow(db, change.id));
  return [
    h("h2", {}, "Recently deleted"),
    h("p.muted", {}, `Among the last ${CHANGES} documents to change. To find an older one, search for its whole id.`),
    h("div.card.list", {}, rows.length ? rows : empty("Nothing here", "No document was deleted lately.")),
  ];
}

export const deletedRow = (db, id) =>
  h("a.item", { href: link("db", db, "history", id) }, h("strong.grow", {}, id), badge("Deleted", "bad"));
