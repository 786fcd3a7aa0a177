// One clash: the base beside its sides, and the ways to settle it as one radio group.

import { keysOf } from "../data.js";
import { fill, h } from "../dom.js";
import { formOf, marked } from "../marks.js";
import { settleMany } from "../settling/bulk.js";
import { editsFor, fileOf, valuesOf } from "../settling/clashes.js";
import { itemPicker, valueEditor } from "../settling/panels.js";
import { mayHaveRule, offerRule } from "../settling/rules.js";
import { contents, writer } from "../settling/sides.js";
import { clashHeading } from "../values.js";
import { action, button } from "../widgets.js";

let groups = 0;

/** `context` has the `db`, the document's `id`, its `start` data, `manages` and the view's `signal`. */
export function choice(context, clash) {
  const { path, reason, base, current, others } = clash;
  const [name, outlet, panel] = [`clash-${groups++}`, h("div"), h("div.panel")];
  const [was, ...now] = contents(context, clash);
  const both = editsFor(clash, { way: "both" }, context.start);
  const picker = valuesOf(clash).every(Array.isArray) && itemPicker(clash);
  const editor = !fileOf(clash) && valueEditor(clash);

  const sides = [current, ...others].map((side, at) => ({
    title: at ? `Other side${others.length > 1 ? ` ${at}` : ""}` : "Current",
    pick: () => (at ? { way: "other", at: at - 1 } : { way: "current" }),
    content: [now[at], writer(side)],
  }));
  const mixes = [
    both && { title: "Keep both", pick: () => ({ way: "both" }), panel: bothShown(clash, both) },
    picker && { title: "Item by item", pick: () => ({ way: "value", value: picker.value() }), panel: picker.element },
    editor && { title: "Write your own", pick: () => ({ way: "value", value: editor.value() }), panel: editor.element },
  ].filter(Boolean);
  const ways = [...sides, ...mixes];
  let chosen = ways[0];
  const edits = () => editsFor(clash, chosen.pick(), context.start);
  const isTyping = () => editor && chosen.panel === editor.element;

  function choose(way) {
    if (editor && way.panel === editor.element) editor.suggest(edits().length ? edits()[0].value : current.value);
    chosen = way;
    many.disabled = Boolean(picker) && way.panel === picker.element;
    fill(panel, way.panel);
  }

  function label(way, classes) {
    const key = ways.indexOf(way) + 1;
    way.radio = h("input", { type: "radio", name, checked: way === chosen, oninput: () => choose(way) });
    return h(`label.${classes}`, {}, way.radio, way.title, key < 10 && h("kbd", { "aria-hidden": "true" }, key));
  }

  function select(way) {
    way.radio.focus();
    way.radio.click();
    if (isTyping()) editor.area.focus();
  }

  function card(way) {
    const onclick = ({ target }) => !target.closest("a, button, label") && getSelection().isCollapsed && select(way);
    return h("div.option", { onclick }, label(way, "title"), way.content);
  }

  const many = button("Same in other documents…", action(outlet, () => settleMany(context, clash, chosen.pick(), chosen.title)), "quiet");
  const rule = context.manages && mayHaveRule(context.id, clash) && button("Make this a rule…", () => offerRule(context, clash), "quiet");
  const failures = new Set(others.filter(({ script }) => script).map(({ script, error }) => `Script ${script}: ${error ?? "failed"}`));
  const element = h("div.card.clash", { role: "radiogroup", "aria-label": path },
    h("div.row.where", {}, clashHeading(path, reason)),
    [...failures].map((text) => h("p.fault", {}, text)),
    h("div.sides", {},
      h("div.option.base", {}, h("span.title", {}, "Base", h("span.muted", {}, "before both")), was, writer(base)),
      sides.map(card)),
    h("div.row", {}, mixes.map((way) => label(way, "way"))),
    panel,
    h("div.row.beyond", {}, many, rule),
    outlet);

  return {
    element,
    edits,
    radio: () => chosen.radio,
    unfinished: () => isTyping() && editor.unfinished(),
    select: (place) => ways[place] && select(ways[place]),
    settleMany: () => many.click(),
    offerRule: () => rule && rule.click(),
  };
}

function bothShown(clash, edits) {
  if (fileOf(clash)) {
    const names = edits.map(({ path }) => [" ", h("code", {}, keysOf(path)[1])]);
    return h("p.outcome", {}, "The current file stays, and the other is added as", names);
  }
  const [{ value }] = edits;
  const form = formOf([value]);
  const base = clash.base?.value;
  return h("div.outcome", {}, marked(form, formOf([base, value]) ? base : undefined, value, true));
}
