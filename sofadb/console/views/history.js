import { call, docPath, exact } from "../api.js";
import { dataOf } from "../data.js";
import { fill, h, refill } from "../dom.js";
import { graph } from "../graph.js";
import { go } from "../links.js";
import { diff, shown } from "../values.js";
import { action, badge, button, revision, time, toast } from "../widgets.js";
import { documentHeading } from "./document.js";

const PAGE = 50;

export async function historyView({ db, id, tab, manages, signal }) {
  const [path, writes] = [docPath(db, id), manages || !id.startsWith("_design/")];
  const [outlet, list] = [h("div"), h("div.stack")];
  const revisions = [];

  async function load(bookmark) {
    const query = { diff: true, limit: PAGE, bookmark };
    const page = await exact("GET", `${path}/_history`, { query, signal });
    revisions.push(...page.get("revisions").map((each) => Object.fromEntries(each)));
    const [drawings, next] = [graph(revisions), page.get("bookmark")];
    refill(list,
      h("ol.card.history", {}, revisions.map((each, at) => h("li", {}, drawings[at], entry(path, each, at === 0, writes)))),
      next && button("Show older", action(outlet, () => load(next)), "plain", { "data-key": "older" }));
  }

  await load();
  return [documentHeading(db, id, tab), list, outlet];
}

function entry(path, { rev, parents, node, user, timestamp, deleted, available, diff: changes }, isTop, writes) {
  const outlet = h("div");
  const view = action(outlet, async () => {
    const opening = viewButton.ariaExpanded !== "true";
    if (opening) fill(outlet, shown(dataOf(await exact("GET", path, { query: { rev } }))));
    viewButton.ariaExpanded = String(opening);
  });
  const viewButton = button("View", view, "quiet", { "aria-expanded": "false" });
  const restore = action(outlet, async () => {
    await call("POST", `${path}/_restore`, { body: { rev } });
    toast("Restored, as a new revision");
    go();
  });
  return h("div.entry", {},
    h("div.row", {},
      revision(rev),
      isTop && badge("Current", "good"),
      parents.length > 1 && badge("Merge"),
      deleted && badge("Deleted", "bad"),
      h("span.muted.grow.origin", {},
        user && ["by ", h("strong", {}, user), " · "],
        node && [h("strong", {}, node), " · "],
        time(Number(timestamp.text))),
      available && !deleted && h("div.row.who", {}, viewButton, writes && !isTop && button("Restore", restore))),
    !deleted && summary(changes),
    outlet);
}

function summary(changes) {
  if (!changes) return h("p.muted", {}, "No diff: this body, or its parent's, is not kept here.");
  if (!changes.length) return h("p.muted", {}, "No change to the data.");
  return diff(changes.map((row) => ({ path: row.get("path"), before: row.get("old"), after: row.get("new") })));
}
