// Switching a classic database to merging, after a look at what that would do.

import { call, dbPath } from "../api.js";
import { h } from "../dom.js";
import { go } from "../links.js";
import { button, count, notice, toast } from "../widgets.js";
import { addRules, readAdvice } from "./rules.js";
import { sheet } from "./sheet.js";

const MOST_PATHS = 8;
const COUNTS = [
  ["clean", "merge cleanly"],
  ["clashing", "keep a clash to settle"],
  ["no_base", "have no base here, so all that differs clashes"],
];

export const classicNotice = ({ db, signal }, text) =>
  h("div.notice.row.classic", {}, h("span.grow", {}, text), button("Switch to merging…", () => offerSwitch(db, signal)));

function offerSwitch(db, viewSignal) {
  sheet(`Switch ${db} to merging`, viewSignal, async (signal, report) => {
    report("Merging each document's leaves, without writing…");
    const advice = await readAdvice(db, signal);
    const advised = advice.paths.filter((place) => place.rule);
    const total = COUNTS.reduce((sum, [name]) => sum + advice.before[name], 0);
    const figures = COUNTS.map(() => h("strong"));
    const useRules = h("input", { type: "checkbox", checked: advised.length > 0, oninput: showCounts });

    function showCounts() {
      const tally = useRules.checked ? advice.after : advice.before;
      COUNTS.forEach(([name], at) => (figures[at].textContent = tally[name].toLocaleString()));
    }

    showCounts();
    return {
      content: [
        h("p", {}, total ? `${count(total, "document has", "documents have")} several leaves. On a switch they would:` : "No document has several leaves now."),
        total > 0 && h("div.tally", {}, COUNTS.map(([, words], at) => h("div", {}, figures[at], " ", h("span.muted", {}, words)))),
        paths(advice.paths),
        advised.length > 0 && h("label.title", {}, useRules, `First add ${count(advised.length, "advised rule")} to the policy`),
        notice("warn", h("strong", {}, "There is no switch back. "),
          "Stay classic if your app relies on a 409 to count, to append or to claim something, or resolves conflicts on its devices. ",
          "Merging breaks such an app with no error, and this preview cannot tell."),
        h("label.title", {}, h("input", { type: "checkbox", required: true }), "My app does none of that"),
      ],
      verb: "Switch to merging",
      async run() {
        if (useRules.checked) await addRules(db, advice, advised);
        await call("PUT", `${dbPath(db)}/_kind`, { body: "merging" });
        toast(`${db} now merges`);
        go();
      },
    };
  });
}

function paths(places) {
  const listed = places.filter((place, at) => at < MOST_PATHS || place.rule);
  return places.length > 0 && h("div.picker", {},
    listed.map(({ path, count: documents, rule, settled }) => h("div", {},
      h("code.grow", {}, path),
      h("span.muted", {}, `clashes in ${documents.toLocaleString()}`, rule && [" · ", h("code", {}, rule), ` settles ${settled.toLocaleString()}`]))),
    listed.length < places.length && h("p.muted", {}, `And ${count(places.length - listed.length, "rarer path")}.`));
}
