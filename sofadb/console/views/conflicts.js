// The inbox. Its list follows the database, but a document that is being decided holds still.

import { call, dbPath } from "../api.js";
import { fill, h, refill } from "../dom.js";
import { go, link } from "../links.js";
import { legend, listenForKeys } from "../settling/keys.js";
import { classicNotice } from "../settling/switching.js";
import { button, empty, problem } from "../widgets.js";
import { resolver } from "./resolver.js";

const PAGE = 50;

export async function conflicts({ db, id, info, manages, signal, onChange }) {
  const [list, detail] = [h("nav.card.list", { "aria-label": "Documents in conflict" }), h("div.stack")];
  const listed = async (query) => (await call("GET", `${dbPath(db)}/_conflicts`, { query, signal })).rows;
  let limit = PAGE;
  let rows = [];
  let open = null;

  async function update() {
    rows = await listed({ limit: limit + 1 });
    if (!open || !(await isFresh())) await (open?.touched() ? open.warnStale() : openOne());
    refill(list,
      rows.slice(0, limit).map((row) =>
        h("a.item", { href: link("db", db, "conflicts", row.id), "aria-current": row.id === open?.id && "true", "data-key": row.id },
          h("span.grow", {}, h("strong", {}, row.id), h("small.muted.paths", {}, pathsOf(row))))),
      rows.length > limit && button("Show more", more, "quiet"));
  }

  async function isFresh() {
    const row = rows.find((each) => each.id === open.id) ?? (await listed({ key: JSON.stringify(open.id) }))[0];
    return row?.rev === open.rev && String(row.conflicts.map(([rev]) => rev)) === String(open.entries);
  }

  async function openOne() {
    const make = (docId) => docId && resolver({ db, id: docId, manages, signal }, onResolved);
    const next = (await make(open?.id ?? id)) || (await make(rows[0]?.id));
    if (open?.touched()) return;
    const hadFocus = detail.contains(document.activeElement);
    open = next;
    fill(detail, open ? [open.element, legend()] :
      h("div.card", {}, empty("No conflicts", "Every edit has merged cleanly or been resolved. New clashes appear here as they happen.")));
    if (hadFocus) open?.first.focus({ preventScroll: true });
  }

  /** The one before or after, which the list may not have reached, or may have lost already. */
  async function neighbour(docId, by) {
    const near = await listed({ startkey: JSON.stringify(docId), descending: by < 0, limit: 2 });
    return near.find((row) => row.id !== docId)?.id;
  }

  async function onResolved(docId, isOpen) {
    const next = isOpen ? docId : await neighbour(docId, 1).catch(() => {});
    if (!signal.aborted) go(link("db", db, "conflicts", ...(next ? [next] : [])));
  }

  const complain = (error) => signal.aborted || list.append(problem(error));
  const step = (by) => neighbour(open.id, by).then((next) => next && go(link("db", db, "conflicts", next)), complain);

  function more() {
    limit += PAGE;
    update().catch(complain);
  }

  await update();
  onChange(update);
  listenForKeys(signal, () => open, step);
  return [
    manages && info.kind === "classic" && classicNotice({ db, signal }, "This database is classic: edits stay apart as leaves until someone resolves them."),
    h("div.inbox", {}, list, detail),
  ];
}

const pathsOf = (row) => [...new Set(row.conflicts.flatMap(([, patch]) => patch.map((each) => each.path)))].join(", ");
