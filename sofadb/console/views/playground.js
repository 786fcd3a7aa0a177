import { dbPath, exact } from "../api.js";
import { valueAt } from "../data.js";
import { fill, h } from "../dom.js";
import { jsonEditor } from "../editor.js";
import { parse } from "../json.js";
import { clashHeading, shown } from "../values.js";
import { action, badge, count, form, submit } from "../widgets.js";

const SIDES = [
  ["Base", "what both started from", '{"title": "Sofa", "likes": 5, "seats": 2}'],
  ["Older", "loses a clash", '{"title": "Sofa", "likes": 7, "seats": 3}'],
  ["Newer", "wins a clash", '{"title": "Green sofa", "likes": 6, "seats": 2}'],
];

export function playground(db, readPolicy) {
  const outlet = h("div");
  const editors = SIDES.map(([label, , sample]) => jsonEditor(label, parse(sample), { rows: 6 }));
  const run = action(outlet, async () => {
    const [base, older, newer] = editors.map((editor) => editor.read());
    const body = { base, older, newer, policy: readPolicy() };
    const answer = await exact("POST", `${dbPath(db)}/_try_merge`, { body });
    fill(outlet, outcome(answer.get("result"), answer.get("clashes"))).scrollIntoView({ block: "nearest" });
  });
  return form("stack.playground", run,
    h("div.heading", {},
      h("div", {}, h("h2", {}, "Playground"),
        h("p.muted", {}, "Merge three documents under the policy above, saved or not. Nothing is written.")),
      submit("Try merge")),
    h("div.options", {}, SIDES.map(([label, hint], at) =>
      h("div.field", {}, h("span", {}, label, h("span.muted", {}, ` · ${hint}`)), editors[at].element))),
    outlet);
}

const outcome = (result, clashes) =>
  h("section.columns", { role: "status", "aria-label": "Result" },
    h("div.card.stack", {},
      h("div.row", {}, h("strong", {}, "Result"),
        clashes.length ? badge(count(clashes.length, "clash", "clashes"), "warn") : badge("Merged cleanly", "good")),
      shown(result)),
    h("div.stack", {}, clashes.map((clash) =>
      h("div.card.clash", {},
        h("div.row", {}, clashHeading(clash.get("path"), clash.get("reason"))),
        h("div.options", {},
          h("div.option", {}, h("span.title", {}, "In the result"), shown(valueAt(result, clash.get("path")))),
          h("div.option", {}, h("span.title", {}, "Kept as a conflict"), shown(clash.get("older"))))))));
