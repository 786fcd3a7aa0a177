// Mango queries, a page at a time.

import { dbPath, exact } from "../api.js";
import { fill, h, refill } from "../dom.js";
import { jsonEditor } from "../editor.js";
import { parse, stringify } from "../json.js";
import { link } from "../links.js";
import { shown } from "../values.js";
import { action, badge, count, empty, form, notice, submit } from "../widgets.js";
import { pager } from "./paging.js";

// The text of each user's query in each database, so that it is still there after a visit to another tab.
const typed = new Map();

export async function query({ db, user, place, signal }) {
  const key = stringify([user.name, db]);
  const [outlet, results] = [h("div"), h("section.stack", { "aria-label": "Results" })];
  const oninput = () => typed.set(key, (place.text = editor.area.value));
  const editor = jsonEditor("Query", parse('{"selector": {}, "limit": 25}'), { oninput });
  place.text ??= typed.get(key) ?? editor.area.value;
  editor.setText(place.text);
  const ask = (route, body) => exact("POST", `${dbPath(db)}/${route}`, { body, signal });
  let latest = 0;

  /** `pages` has the query of every page up to this one, so paging ignores later typing. */
  async function show(pages) {
    const [body, turn] = [pages.at(-1), ++latest];
    const [plan, answer] = await Promise.all([ask("_explain", body), ask("_find", body)]);
    if (turn !== latest) return;
    place.pages = stringify(pages);
    const docs = answer.get("docs");
    const [first, last] = [pages.length === 1, !docs.length || docs.length < Number(plan.get("limit").text)];
    // The bookmark is already past what `skip` left out.
    const next = new Map([...body, ["bookmark", answer.get("bookmark")], ["skip", 0]]);
    const turnTo = (to) => action(outlet, () => show(to));
    refill(results,
      h("div.heading", {},
        h("div.row", { role: "status" }, h("strong", {}, count(docs.length, "result")), indexUsed(plan.get("index"))),
        pager(pages.length, !first && turnTo(pages.slice(0, -1)), !last && turnTo([...pages, next]))),
      answer.has("warning") && notice("warn", answer.get("warning")),
      answer.has("execution_stats") && h("div.card", {}, shown(answer.get("execution_stats"))),
      docs.length ? docs.map((doc) => found(db, doc)) : h("div.card", {}, nothing(first)));
  }

  const run = action(outlet, () => {
    latest += 1;
    fill(results);
    delete place.pages;
    const body = editor.read();
    if (!body.has("selector")) throw new Error('A query needs a selector, as in {"selector": {"age": {"$gt": 17}}}.');
    return show([body]);
  });
  if (place.pages) await action(outlet, () => show(parse(place.pages)))();
  return [
    form("stack", run,
      h("div.heading", {},
        h("p.muted", {}, "A Mango query: a selector, and optionally fields, sort, limit and use_index."),
        submit("Run")),
      editor.element),
    outlet,
    results,
  ];
}

const indexUsed = (index) =>
  index.get("ddoc")
    ? [badge("Index", "good"), h("code", {}, `${index.get("name")} in ${index.get("ddoc")}`)]
    : [badge("No index"), h("span.muted", {}, "Read in order of id")];

const nothing = (first) =>
  first ? empty("No match", "The query finds no document.") : empty("No more", "The page before was the last.");

// `fields` may have left out the id.
const found = (db, doc) =>
  h("div.card.stack", {},
    doc.has("_id") && h("strong", {}, h("a", { href: link("db", db, "doc", doc.get("_id")) }, doc.get("_id"))),
    shown(doc));
