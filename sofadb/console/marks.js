// A value with its changes marked: text by word, an array by item, and an object by line.

import { changes, wordChanges, wordsOf } from "./align.js";
import { fill, h } from "./dom.js";
import { pretty } from "./json.js";
import { button, count } from "./widgets.js";

/** JSON on one line. A string in it holds no line break, as those are escaped. */
export const inline = (value) => pretty(value).replace(/\n */g, " ");

// `context` members stay in view around a change, and fewer than `least` are not worth folding.
const TEXT = {
  name: "words", split: wordsOf, compare: wordChanges, context: 12, least: 16,
  size: (run) => count(run.filter((word) => word.trim()).length, "word"),
  plain: (run) => run.join(""),
  mark: (tag, run) => run.length > 0 && h(tag, {}, visible(run.join(""))),
};
const rows = (noun, split) => ({
  name: "rows", split, compare: changes, context: 2, least: 3,
  size: (run) => count(run.length, noun),
  plain: (run) => run.map((row) => h("div", {}, row)),
  mark: (tag, run) => run.map((row) => h(tag, {}, row)),
});
const ITEMS = rows("item", (items) => items.map(inline));
const LINES = rows("line", (object) => pretty(object).split("\n"));

const visible = (text) => (text.trim() ? text : text.replaceAll("\n", "↵\n"));

/** How these values can be compared, if those that are there are of one type that has parts. */
export function formOf(values) {
  const all = (test) => values.every((value) => value === undefined || test(value));
  if (all((value) => typeof value === "string")) return TEXT;
  if (all(Array.isArray)) return ITEMS;
  return all((value) => value instanceof Map) ? LINES : null;
}

/** `after`, with what it added to `before`, and what it removed unless `onlyAdded`. */
export function marked(form, before, after, onlyAdded = false) {
  const [a, b] = [before === undefined ? [] : form.split(before), form.split(after)];
  return laidOut(form, b, form.compare(a, b).map(({ from, to, start, end }) => {
    const [removed, added] = [onlyAdded ? [] : a.slice(from, to), b.slice(start, end)];
    const edited = form === ITEMS && removed.length === added.length && [...removed, ...added].every(isObject);
    const nodes = edited
      ? added.map((item, at) => editedItem(removed[at], item))
      : [form.mark("del", removed), form.mark("ins", added)];
    return { start, end, nodes };
  }));
}

const isObject = (item) => item.startsWith("{");

const editedItem = (before, after) =>
  h("div.edited.words", {}, [...marked({ ...TEXT, least: Infinity }, before, after).childNodes]);

/** `base`, with the parts marked that any of `sides` changed. */
export function markedBase(form, base, sides) {
  const a = form.split(base);
  const touched = sides.filter((side) => side !== undefined).flatMap((side) => form.compare(a, form.split(side)));
  const spans = [];
  for (const { from, to } of touched.sort((x, y) => x.from - y.from)) {
    if (from <= spans.at(-1)?.end) spans.at(-1).end = Math.max(spans.at(-1).end, to);
    else spans.push({ start: from, end: to });
  }
  return laidOut(form, a, spans.map((span) => ({ ...span, nodes: form.mark("mark", a.slice(span.start, span.end)) })));
}

/** `members`, with the `nodes` of each span in its place, and long stretches between them folded. */
function laidOut(form, members, spans) {
  const box = h(`div.marked.${form.name}`, { tabindex: -1 });

  function unchanged(start, end, isFirst, isLast) {
    const [from, to] = [isFirst && !isLast ? start : start + form.context, isLast ? end : end - form.context];
    if (to - from < form.least) return form.plain(members.slice(start, end));
    const hidden = members.slice(from, to);
    const gap = button(`… ${form.size(hidden)}`, (event) => {
      // Or a label around it would take the click, once the button has gone.
      event.preventDefault();
      box.focus({ preventScroll: true });
      gap.replaceWith(h("span", {}, form.plain(hidden)));
    }, "gap", { title: "Show what has not changed" });
    return [form.plain(members.slice(start, from)), gap, form.plain(members.slice(to, end))];
  }

  const parts = spans.map(({ start, nodes }, at) => [unchanged(spans[at - 1]?.end ?? 0, start, at === 0, false), nodes]);
  const last = unchanged(spans.at(-1)?.end ?? 0, members.length, !spans.length, true);
  const none = !members.length && h("span.absent", {}, form === ITEMS ? "No items" : "Empty text");
  return fill(box, parts, last, none);
}
