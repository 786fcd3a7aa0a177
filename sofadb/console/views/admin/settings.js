// A database's upkeep: how much history it keeps, compacting it, and deleting it.

import { call, dbPath } from "../../api.js";
import { fill, h } from "../../dom.js";
import { drafts } from "../../drafts.js";
import { hinted, section } from "../../forms.js";
import { go, link } from "../../links.js";
import { action, badge, button, confirmed, count, field, form, size, submit, toast } from "../../widgets.js";
import { whileBusy } from "./waiting.js";

const DAYS = { min: 0, step: "any" };
const REVISIONS = { min: 1, max: Number.MAX_SAFE_INTEGER };
const LIMITS = [
  ["body_days", "Days to keep a revision's data", DAYS, "How long a device may stay away and still merge."],
  ["min_bodies", "Revisions that always keep their data", REVISIONS, "The latest of each document, however old."],
  ["id_days", "Days to keep a revision's id", DAYS, "Ids tell replicas which edit came after which."],
  ["min_ids", "Revisions that always keep their id", REVISIONS, "The latest of each document, however old."],
  ["max_revisions", "Most revisions to keep", REVISIONS, "For each document. It overrides the other limits."],
];

export async function settings(context) {
  return [await retention(context), compaction(context), context.user.isAdmin && removal(context)];
}

async function retention({ db, info, signal }) {
  const path = `${dbPath(db)}/_retention`;
  const outlet = h("div");
  const inputs = new Map(LIMITS.map(([key, , range]) => [key, h("input", { type: "number", placeholder: "The default", ...range })]));

  async function load() {
    const limits = await call("GET", path, { signal });
    for (const [key, input] of inputs) input.value = limits[key] ?? "";
  }

  const save = action(outlet, async () => {
    const given = [...inputs].filter(([, input]) => input.value);
    await call("PUT", path, { body: new Map(given.map(([key, input]) => [key, input.valueAsNumber])) });
    await load();
    toast("Retention saved");
  });
  await load();
  if (info.kind !== "classic") inputs.get("max_revisions").placeholder = "No limit";
  const classic = info.kind === "classic" && " Until these are saved, compacting a classic database drops the data of all old revisions.";
  return section("Retention", ["How much history is kept. Empty a field to return it to its default.", classic],
    form("card.stack", save,
      h("div.columns", {}, LIMITS.map(([key, label, , hint]) => hinted(field(label, inputs.get(key)), hint))),
      outlet,
      h("div.row.end", {}, submit("Save retention"))));
}

function compaction({ db, info, signal }) {
  const [outlet, state] = [h("div"), h("span", { role: "status" })];
  const watch = whileBusy(db, "compact_running", signal, (busy) =>
    fill(state, busy ? badge("Compacting", "warn") : badge("Compacted", "good")));
  const compact = action(outlet, async () => {
    const detail = info.kind === "classic"
      ? "The data of old revisions is dropped for good, unless a saved retention keeps it."
      : "History that is past the saved retention is dropped for good.";
    if (!(await confirmed(`Compact ${db}?`, detail, "Compact"))) return;
    fill(state);
    await call("POST", `${dbPath(db)}/_compact`);
    watch();
  });
  if (info.compact_running) watch();
  const contents = `${size(info.sizes.active)} in ${count(info.doc_count, "document")}, not counting history.`;
  return section("Compaction", "Drops old history now, and gives back its space. Reads and writes go on.",
    h("div.card.row", {}, h("p.grow", {}, contents), state, button("Compact now", compact)), outlet);
}

function removal({ db }) {
  const [outlet, path] = [h("div"), dbPath(db)];
  const remove = action(outlet, async () => {
    const { doc_count: documents } = await call("GET", path);
    const detail = `This erases ${count(documents, "document")}, with all history and attachments. It cannot be undone.`;
    if (!(await confirmed(`Delete the database ${db}?`, detail, "Delete", { typed: db }))) return;
    await call("DELETE", path);
    for (const key of drafts.keys()) if (key.split("/")[0] === path) drafts.delete(key);
    toast(`Deleted ${db}`);
    go(link());
  });
  return section("Delete", "Its replicas keep their copies.",
    h("div.card.row", {}, h("p.grow", {}, "Erase this database and all that is in it."), button("Delete database", remove, "danger")), outlet);
}
