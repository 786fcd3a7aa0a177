// Querying one view.

import { docPath, exact, segment } from "../../api.js";
import { fill, h, refill } from "../../dom.js";
import { select } from "../../forms.js";
import { parse, stringify } from "../../json.js";
import { go, link } from "../../links.js";
import { action, button, confirmed, empty, field, form, problem, submit, textInput, toast } from "../../widgets.js";
import { PAGE, pager } from "../paging.js";
import { DESIGN, readView, writeView } from "./designs.js";

const SHAPES = {
  rows: ["Each row", { reduce: false }],
  total: ["One total", {}],
  key: ["A total for each key", { group: true }],
  first: ["Totals by a key's first item", { group_level: 1 }],
  second: ["Totals by a key's first two items", { group_level: 2 }],
};

export async function viewRows({ db, id, name, manages, place, signal }) {
  const view = await readView(db, id, name, signal);
  const path = `${docPath(db, DESIGN + id)}/_view/${segment(name)}`;
  const asked = place.view ?? { from: "", to: "", shape: "rows", order: "up", page: 0 };
  const bound = (value) => textInput({ value, placeholder: "Text or JSON" });
  const inputs = {
    from: bound(asked.from),
    to: bound(asked.to),
    shape: select(Object.entries(SHAPES).map(([shape, [text]]) => [shape, text]), view.has("reduce") ? asked.shape : "rows"),
    order: select([["up", "Ascending"], ["down", "Descending"]], asked.order),
  };
  const [outlet, results] = [h("div"), h("section.stack", { "aria-label": "Rows" })];
  const typed = () => Object.fromEntries(Object.entries(inputs).map(([part, input]) => [part, input.value]));
  let latest = 0;

  async function page(wanted) {
    const ends = [keyOf(wanted.from, "Lowest key"), keyOf(wanted.to, "Highest key")];
    const descending = wanted.order === "down";
    const [startkey, endkey] = descending ? ends.reverse() : ends;
    const query = { ...SHAPES[wanted.shape][1], startkey, endkey, descending, skip: wanted.page * PAGE, limit: PAGE + 1 };
    const rows = (await exact("GET", path, { query, signal })).get("rows");
    const turn = (by) => () => show({ ...wanted, page: wanted.page + by });
    return [
      h("div.card.list", {}, rows.length ? table(db, rows.slice(0, PAGE)) : empty("No rows", "The view has none in this range.")),
      pager(wanted.page + 1, wanted.page > 0 && turn(-1), rows.length > PAGE && turn(1)),
    ];
  }

  async function show(wanted) {
    const turn = ++latest;
    place.view = wanted;
    const content = await page(wanted).catch(problem);
    if (turn === latest) refill(results, content);
  }

  const remove = action(outlet, async () => {
    if (!(await confirmed(`Delete the view ${name}?`, "Apps that query it will fail. No document changes.", "Delete"))) return;
    await writeView(db, id, name, view, undefined);
    toast("View deleted");
    go(link("db", db, "views"));
  });

  // Building a view can take long, so only a return to it waits for its rows.
  const isReturn = Boolean(place.view);
  fill(results, h("p.muted", { role: "status" }, "Bringing the view up to date…"));
  const first = show({ ...typed(), page: asked.page });
  if (isReturn) await first;
  return [
    h("div.heading", {},
      h("div", {}, h("h2", {}, name), h("code.muted", {}, DESIGN + id)),
      manages && h("div.row", {}, h("a.button", { href: link("db", db, "define", id, name) }, "Edit"), button("Delete", remove, "danger"))),
    outlet,
    h("details", {}, h("summary", {}, "Functions"), ["map", "reduce"].map((part) => view.has(part) && h("pre.value", {}, String(view.get(part))))),
    form("filters", action(outlet, () => show({ ...typed(), page: 0 })),
      field("Lowest key", inputs.from), field("Highest key", inputs.to),
      view.has("reduce") && field("Show", inputs.shape), field("Order", inputs.order), submit("Run")),
    results,
  ];
}

/** A key as JSON. Text that is not meant as JSON stands for itself, so it needs no quotes. */
function keyOf(text, label) {
  if (!text.trim()) return undefined;
  try {
    return stringify(parse(text));
  } catch (error) {
    if (/^\s*["[{]/.test(text)) throw new Error(`${label}: ${error.message}.`);
    return stringify(text);
  }
}

function table(db, rows) {
  const hasIds = rows[0].has("id");
  const json = (value) => h("td", {}, h("pre.value", {}, stringify(value)));
  return h("table.emitted", {},
    h("thead", {}, h("tr", {}, ["Key", "Value", hasIds && "Document"].map((title) => title && h("th", {}, title)))),
    h("tbody", {}, rows.map((row) =>
      h("tr", {}, json(row.get("key")), json(row.get("value")),
        hasIds && h("td", {}, h("a", { href: link("db", db, "doc", row.get("id")) }, row.get("id")))))));
}
