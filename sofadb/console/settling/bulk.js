// One choice for the clash at one path, in the other documents that have it.

import { call, dbPath, docPath } from "../api.js";
import { h } from "../dom.js";
import { inline } from "../marks.js";
import { count, notice, toast } from "../widgets.js";
import { edited, editsFor, fileOf, readClashes } from "./clashes.js";
import { describeFile } from "./files.js";
import { sheet } from "./sheet.js";

const PAGE = 100;
const MOST_AT_ONCE = 500;
const MOST_CHARACTERS = 300;

export function settleMany({ db, id, signal: viewSignal }, clash, pick, title) {
  sheet(`“${title}” for ${clash.path} in other documents`, viewSignal, async (signal, report) => {
    const [ready, unfit] = [[], []];
    report("Looking for the same clash…");
    for await (const found of withClashAt(db, clash.path, id, signal)) {
      const plan = planFor(found, clash.path, pick);
      if (plan) (plan.why ? unfit : ready).push(plan);
      report(`Found ${count(ready.length, "document")}…`);
      if (ready.length === MOST_AT_ONCE) break;
    }
    if (!ready.length) {
      return { content: unfit.length ? leftOut(unfit) : h("p", {}, "No other document has this clash.") };
    }
    const boxes = ready.map(() => h("input", { type: "checkbox", checked: true }));
    return {
      content: [
        h("p", {}, `${count(ready.length, "other document has", "other documents have")} this clash. Only this value is settled there.`,
          ready.length === MOST_AT_ONCE && " There may be more: do this again for the rest."),
        h("div.picker", {}, ready.map((plan, at) =>
          h("label.plan", {}, boxes[at], h("strong", {}, plan.id), h("span", {}, outcome(plan))))),
        leftOut(unfit),
      ],
      verb: "Settle them",
      run: () => settle(db, ready.filter((_, at) => boxes[at].checked), signal, report),
    };
  });
}

async function* withClashAt(db, path, except, signal) {
  // A classic database lists how its leaves differ, which may be deeper than where they clash.
  const isWithin = (operation) => `${operation.path}/`.startsWith(`${path}/`);
  for (let after; ; ) {
    const { rows } = await call("GET", `${dbPath(db)}/_conflicts`, { query: { limit: PAGE, startkey: JSON.stringify(after) }, signal });
    for (const { id, conflicts } of rows) {
      if ([except, after, ".", ".."].includes(id) || !conflicts.some(([, patch]) => patch.some(isWithin))) continue;
      const found = await readClashes(db, id, signal);
      if (found) yield found;
    }
    if (rows.length < PAGE) return;
    after = rows.at(-1).id;
  }
}

/** The write for one document, or `why` there is none. Null if it has no such clash. */
function planFor({ id, rev, resolve, clashes, start, proposal }, path, pick) {
  const clash = clashes.find((each) => each.path === path);
  if (!clash) return null;
  if (proposal && clashes.length > 1) return { id, why: "Its leaves clash in other places too" };
  if (pick.way === "other" && clash.others.length > 1) return { id, why: "It has several other sides" };
  const edits = editsFor(clash, { ...pick, at: 0 }, start);
  if (!edits) return { id, why: "Its values cannot both be kept" };
  const cleared = proposal ? { resolve } : { resolve: clash.others.map((side) => side.entry), paths: [path] };
  return { id, clash, edits, body: { rev, ...cleared, data: edited(start, edits) } };
}

function outcome({ clash, edits }) {
  function brief(value) {
    if (value === undefined) return "nothing";
    const text = fileOf(clash) ? describeFile(value) : inline(value);
    return text.length > MOST_CHARACTERS ? `${text.slice(0, MOST_CHARACTERS)}…` : text;
  }
  const said = (words, value) => [h("span.muted", {}, words), h("code", {}, brief(value))];
  if (!edits.length) return [said("keeps ", clash.current.value), clash.others.map(({ value }) => said(", not ", value))];
  if (edits[0].path !== clash.path) return edits.map(({ value }) => said("adds ", value));
  return [said("", clash.current.value), said(" → ", edits[0].value)];
}

const leftOut = (plans) =>
  plans.length > 0 && notice("warn", h("strong", {}, `${count(plans.length, "document")} left open`),
    h("ul.left-out", {}, plans.map(({ id, why }) => h("li", {}, h("code", {}, id), `: ${why}`))));

async function settle(db, plans, signal, report) {
  const failed = [];
  for (const [done, { id, body }] of plans.entries()) {
    report(`Settled ${done - failed.length} of ${plans.length}…`);
    // Strict, so that nothing is decided about a value that the list did not show.
    await call("POST", `${docPath(db, id)}/_resolve`, { query: { merge: false }, body, signal }).catch((error) => {
      if (signal.aborted) throw error;
      failed.push({ id, why: error.status === 409 ? "It has changed since it was listed" : error.message });
    });
  }
  const summary = `Settled in ${count(plans.length - failed.length, "document")}`;
  if (failed.length) return { content: [h("p", {}, `${summary}.`), leftOut(failed)] };
  toast(summary);
}
