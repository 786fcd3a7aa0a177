// One clash: its values side by side, as a radio group.

import { h } from "../dom.js";
import { jsonEditor } from "../editor.js";
import { pretty } from "../json.js";
import { clashHeading, shown } from "../values.js";
import { revision, time } from "../widgets.js";

let groups = 0;

export function choice({ path, reason, current, losers }, revisions) {
  const name = `clash-${groups++}`;
  const radio = (checked = false) => h("input", { type: "radio", name, checked });
  const [keep, type, others] = [radio(true), radio(), losers.map(() => radio())];
  const editor = jsonEditor(`Another value for ${path}`, undefined, { rows: 2, anyValue: true });
  editor.area.placeholder = 'JSON, such as "text" or 42';
  editor.area.addEventListener("input", () => (type.checked = true));
  type.addEventListener("input", () => editor.area.value || editor.setText(pretty(current) ?? ""));

  function origin(rev) {
    const made = revisions.find((each) => each.rev === rev);
    return made?.node ? [made.user && `by ${made.user} · `, made.node, " · ", time(made.timestamp)] : revision(rev);
  }

  const failed = losers.filter(({ script }) => script);
  const failures = new Set(failed.map(({ script, error }) => `Script ${script}: ${error ?? "failed"}`));
  const option = (input, title, value, note) =>
    h("label.option", {}, h("span.title", {}, input, title), shown(value), h("small.muted", {}, note));
  const element = h("div.card.clash", { role: "radiogroup", "aria-label": path },
    h("div.row", {}, clashHeading(path, reason)),
    [...failures].map((text) => h("p.fault", {}, text)),
    h("div.options", {},
      option(keep, "Current", current, "In the document now"),
      losers.map(({ rev, value }, at) => option(others[at], "Other side", value, origin(rev))),
      h("div.option", {}, h("label.title", {}, type, "Another value"), editor.element)));

  return {
    path,
    element,
    keepsCurrent: () => keep.checked,
    unfinished: () => type.checked && (!editor.area.value || editor.area.ariaInvalid === "true"),
    value: () => (type.checked ? editor.read() : losers[others.findIndex((each) => each.checked)].value),
  };
}
