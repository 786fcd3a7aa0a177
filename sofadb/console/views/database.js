// The frame around one database's views. It follows the changes feed for all of them.

import { call, dbPath } from "../api.js";
import { useConflictField } from "../data.js";
import { fill, h } from "../dom.js";
import { link } from "../links.js";
import { follow } from "../live.js";
import { badge, count, heading, notice, problem, tabs } from "../widgets.js";
import { conflicts } from "./conflicts.js";
import { create } from "./create.js";
import { documentView } from "./document.js";
import { deleted, documents } from "./documents.js";
import { historyView } from "./history.js";
import { policy } from "./policy.js";
import { query } from "./query.js";

// A new tab is one more line here. Its link leads to the first of its views.
const TABS = [
  { label: "Documents", views: { docs: documents, new: create, deleted, doc: documentView, history: historyView } },
  { label: "Query", views: { query } },
  { label: "Conflicts", views: { conflicts }, tally: "doc_conflict_count" },
  { label: "Policy", views: { policy } },
];

export async function database(context) {
  const { db, tab, signal } = context;
  const info = await call("GET", dbPath(db), { signal });
  useConflictField(info.conflict_field);
  const current = TABS.find(({ views }) => Object.hasOwn(views, tab));
  const [size, status, warning] = [h("span.muted"), h("span"), h("div")];
  const tallies = new Map(TABS.map((each) => [each, h("span")]));
  const listeners = [showInfo];

  function showInfo(latest) {
    useConflictField(latest.conflict_field);
    fill(size, count(latest.doc_count, "document"));
    fill(warning, latest.policy_error && notice("bad", `The policy cannot be used: ${latest.policy_error}`));
    for (const [{ tally }, slot] of tallies) fill(slot, latest[tally] > 0 && badge(latest[tally], "warn"));
  }

  function showStatus(error) {
    const viewFollows = listeners.length > 1;
    fill(status, error ? badge("Reconnecting", "bad") : viewFollows && badge("Live", "good"));
  }

  const view = current?.views[tab] ?? documents;
  const content = await view({ ...context, info, onChange: (listener) => listeners.push(listener) }).catch(problem);
  showInfo(info);
  showStatus(null);
  follow(db, info, signal, (latest) => Promise.all(listeners.map((each) => each(latest))), showStatus);
  return [
    heading(db, info.kind === "classic" && badge("Classic"), size, status),
    tabs("Database", TABS.map((each) => ({
      href: link("db", db, Object.keys(each.views)[0]),
      content: [each.label, tallies.get(each)],
      current: each === (current ?? TABS[0]),
    }))),
    warning,
    content,
  ];
}
