// From a clash to a rule in the policy. What is advised comes from the server, as for `sofadb advise`.

import { call, dbPath, docPath, exact, nullIfMissing } from "../api.js";
import { dataOf, keysOf, valueAt } from "../data.js";
import { h } from "../dom.js";
import { go } from "../links.js";
import { inline } from "../marks.js";
import { badge, count, toast } from "../widgets.js";
import { edited, fileOf, valuesOf } from "./clashes.js";
import { sheet } from "./sheet.js";

export const POLICY_ID = "_design/merge";
const TIME_FIELD = "time_field";

const isNumber = (value) => value?.text !== undefined;
/** Rules that depend on what a value means, so that no advice names them, with the values they take. */
const JUDGED = [
  ["counter", isNumber],
  ["set", Array.isArray],
  ["max", isNumber],
  ["min", isNumber],
  ["newest", () => true],
];
export const EFFECTS = new Map([
  ["counter", "Adds both sides' differences"],
  ["set", "Applies both sides' additions and removals"],
  ["list", "Keeps both sides' insertions"],
  ["list:KEY", "Matches items by their KEY"],
  ["text", "Merges by line, then by word"],
  ["max", "Keeps the greater value, and no conflict"],
  ["min", "Keeps the lesser value, and no conflict"],
  ["newest", "Keeps the newer value, and no conflict"],
  ["atomic", "Never looks inside the value"],
]);

function effectOf(rule) {
  if (rule === TIME_FIELD) return "Takes this as the time of an edit, so that the later edit wins any clash";
  return rule.startsWith("list:") ? `Matches items by their ${rule.slice("list:".length)}` : EFFECTS.get(rule);
}

/** A rule cannot name the key `*`, and none applies to attachments or to the policy. */
export const mayHaveRule = (id, clash) => id !== POLICY_ID && !fileOf(clash) && !keysOf(clash.path).includes("*");

export async function readAdvice(db, signal) {
  const advice = await exact("GET", `${dbPath(db)}/_advice`, { signal });
  const plain = (row) => Object.fromEntries([...row].map(([key, value]) => [key, isNumber(value) ? Number(value.text) : value]));
  const [before, after] = ["before", "after"].map((name) => plain(advice.get(name)));
  return { before, after, paths: advice.get("paths").map(plain), policy: advice.get("policy") };
}

/** `rules` are `{path, rule}`. */
function withRules(policy, rules) {
  const result = new Map(policy);
  for (const { path, rule } of rules) {
    if (rule === TIME_FIELD) result.set(TIME_FIELD, path);
    else result.set("rules", new Map(result.get("rules")).set(path, rule));
  }
  return result;
}

/** A database with no policy of its own starts from the one in `advice`: the server's default. */
export async function addRules(db, advice, rules) {
  const path = docPath(db, POLICY_ID);
  const stored = await exact("GET", path).catch(nullIfMissing);
  const body = withRules(stored ? dataOf(stored) : advice.policy, rules);
  await call("PUT", path, { query: { rev: stored?.get("_rev"), keep_conflicts: true }, body });
}

export function offerRule({ db, isClassic, signal: viewSignal }, clash) {
  const { path } = clash;
  sheet(`A rule for ${path}`, viewSignal, async (signal, report) => {
    report("Trying rules on every open conflict…");
    const advice = await readAdvice(db, signal);
    const place = advice.paths.find((each) => each.path === path);
    const present = advice.policy.get("rules")?.get(path);
    const judged = JUDGED.filter(([rule, fits]) => rule !== present && valuesOf(clash).every(fits)).map(([rule]) => rule);
    const rules = [place?.rule, ...judged].filter(Boolean);
    const results = await Promise.all(rules.map((rule) => tried(db, clash, rule, signal)));
    const radios = rules.map((rule) => h("input", { type: "radio", name: "rule", required: true, checked: rule === place?.rule }));
    return {
      content: [
        h("p", {}, place?.rule
          ? [h("code", {}, place.rule), ` settles this clash in ${place.settled.toLocaleString()} of ${count(place.count, "document")}.`]
          : "No rule is advised here.",
        judged.length > 0 && ` Whether ${place?.rule ? "another" : "one of these"} fits depends on what the value means, which only you can tell.`,
        present && [" The policy has ", h("code", {}, present), " for this path, which a new rule replaces."]),
        rules.length > 0 && h("div.picker", {}, rules.map((rule, at) =>
          h("label.rule", {}, radios[at],
            h("span.grow", {}, h("code.path", {}, rule), " ", effectOf(rule), results[at]),
            rule === place?.rule && badge("Advised", "good")))),
        h("p.muted", {}, isClassic
          ? "A rule shapes the proposals here, and the merges after a switch."
          : "A rule holds for later merges. The clashes that are open now stay open."),
      ],
      verb: rules.length > 0 && "Add to the policy",
      async run() {
        const rule = rules[radios.findIndex((radio) => radio.checked)];
        await addRules(db, advice, [{ path, rule }]);
        toast(`The policy now has ${rule} for ${path}`);
        if (isClassic) go();
      },
    };
  });
}

/** What the rule alone makes of this clash. */
async function tried(db, { path, base, current, others }, rule, signal) {
  if (!base) return null;
  // The objects on the way must be there even where the value is not, or they would be what clashes.
  const alone = ({ value }) => edited(edited(new Map(), [{ path, value: null }]), [{ path, value }]);
  const body = { base: alone(base), older: alone(others[0]), newer: alone(current), policy: withRules(new Map(), [{ path, rule }]) };
  const answer = await exact("POST", `${dbPath(db)}/_try_merge`, { body, signal });
  const value = valueAt(answer.get("result"), path);
  return h("small.muted.here", {}, answer.get("clashes").length
    ? "Here it would still clash"
    : ["Here: ", value === undefined ? "no such field" : h("code", {}, inline(value))]);
}
