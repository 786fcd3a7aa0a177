// The inbox. Its list follows the database, but a document that is being decided holds still.

import { call, dbPath } from "../api.js";
import { fill, h, refill } from "../dom.js";
import { go, link } from "../links.js";
import { button, empty, problem } from "../widgets.js";
import { resolver } from "./resolver.js";

const PAGE = 50;

export async function conflicts({ db, id, signal, onChange }) {
  const [list, detail] = [h("nav.card.list", { "aria-label": "Documents in conflict" }), h("div.stack")];
  let limit = PAGE;
  let open = null;

  async function update() {
    const query = { limit: limit + 1 };
    const { rows } = await call("GET", `${dbPath(db)}/_conflicts`, { query, signal });
    if (open?.touched()) await open.checkFresh();
    else await openOne(rows);
    refill(list,
      rows.slice(0, limit).map((row) =>
        h("a.item", { href: link("db", db, "conflicts", row.id), "aria-current": row.id === open?.id && "true", "data-key": row.id },
          h("strong.grow", {}, row.id))),
      rows.length > limit && button("Show more", more, "quiet"));
  }

  async function openOne(rows) {
    if (open && rows.some((row) => row.id === open.id && row.rev === open.rev)) return;
    const wanted = open?.id ?? id;
    const make = (docId) => docId && resolver(db, docId, signal, () => go(link("db", db, "conflicts")));
    const next = (await make(wanted)) || (await make(rows[0]?.id));
    if (open?.touched()) return;
    open = next;
    fill(detail, open?.element ??
      h("div.card", {}, empty("No conflicts", "Every edit has merged cleanly or been resolved. New clashes appear here as they happen.")));
  }

  function more() {
    limit += PAGE;
    update().catch((error) => list.append(problem(error)));
  }

  await update();
  onChange(update);
  return h("div.inbox", {}, list, detail);
}
