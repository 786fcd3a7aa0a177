// The frame around one database's views. It follows the changes feed for all of them.

import { call, dbPath, exact } from "../api.js";
import { useConflictField } from "../data.js";
import { fill, h } from "../dom.js";
import { link } from "../links.js";
import { follow } from "../live.js";
import { groupOf, isAmong, isSystem } from "../rights.js";
import { badge, count, heading, noAccess, notice, problem, tabs } from "../widgets.js";
import { access } from "./admin/access.js";
import { settings } from "./admin/settings.js";
import { attachments } from "./attachments.js";
import { conflicts } from "./conflicts.js";
import { create } from "./create.js";
import { documentView } from "./document.js";
import { deleted, documents } from "./documents.js";
import { historyView } from "./history.js";
import { indexes } from "./indexes/indexes.js";
import { viewRows } from "./indexes/rows.js";
import { defineView, views } from "./indexes/views.js";
import { policy } from "./policy.js";
import { query } from "./query.js";

// A new tab is one more line here. Its link leads to the first of its views.
const TABS = [
  { label: "Documents", views: { docs: documents, new: create, deleted, doc: documentView, files: attachments, history: historyView } },
  { label: "Query", views: { query } },
  { label: "Indexes", views: { indexes } },
  { label: "Views", views: { views, view: viewRows, define: defineView } },
  { label: "Conflicts", views: { conflicts }, tally: "doc_conflict_count" },
  { label: "Policy", views: { policy } },
  { label: "Access", views: { access } },
  { label: "Settings", views: { settings } },
];
const FOR_ADMINS = ["define", "policy", "access", "settings"];

const firstView = (tab) => Object.keys(tab.views)[0];

export async function database(context) {
  const { db, tab, user, signal } = context;
  const [info, security] = await Promise.all([
    call("GET", dbPath(db), { signal }),
    exact("GET", `${dbPath(db)}/_security`, { signal }),
  ]);
  const manages = isAmong(user, groupOf(security, "admins"));
  const mayOpen = (name) => manages || !FOR_ADMINS.includes(name);
  // A system database is always for server admins alone.
  const offered = TABS.filter((each) => mayOpen(firstView(each)) && !(each.views.access && isSystem(db)));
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
  const onChange = (listener) => listeners.push(listener);
  const content = mayOpen(tab)
    ? await view({ ...context, info, security, manages, onChange }).catch(problem)
    : noAccess("the database's admins");
  showInfo(info);
  showStatus(null);
  follow(db, info, signal, (latest) => Promise.all(listeners.map((each) => each(latest))), showStatus);
  return [
    heading(db, info.kind === "classic" && badge("Classic"), size, status),
    tabs("Database", offered.map((each) => ({
      href: link("db", db, firstView(each)),
      content: [each.label, tallies.get(each)],
      current: each === (current ?? TABS[0]),
    }))),
    warning,
    content,
  ];
}
