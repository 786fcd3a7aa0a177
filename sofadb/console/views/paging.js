// A list in key order, with pages and a search by prefix.

import { h, refill } from "../dom.js";
import { button, problem, textInput } from "../widgets.js";

export const PAGE = 25;
const LAST_CHARACTER = "\u{10ffff}";

/** `previous` and `next` are handlers, or false where there is no such page. */
export function pager(number, previous, next) {
  const turner = (text, turn) => button(text, turn || null, "plain", { disabled: !turn, "data-key": text });
  return (previous || next) &&
    h("div.row.end", {}, h("span.muted", {}, `Page ${number}`), turner("Previous", previous), turner("Next", next));
}

/**
 * `load(query)` gives rows of `{key, element}`, and `nothing(prefix)` what to show for none.
 * Every key starts with `within`, which the user need not type.
 */
export async function pagedList({ label, load, nothing, actions, place = {}, within = "" }) {
  place.list ??= { prefix: "", starts: [] };
  const search = textInput({ type: "search", "aria-label": label, placeholder: label, value: place.list.prefix });
  const results = h("div.stack");

  /** `starts` has the first key of every page after the first, up to this one. */
  async function page({ prefix, starts }) {
    const lowest = within + prefix;
    const endkey = lowest ? JSON.stringify(lowest + LAST_CHARACTER) : undefined;
    const rows = await load({ startkey: JSON.stringify(starts.at(-1) ?? lowest), endkey, limit: PAGE + 1 });
    // What was on this page may have been deleted since.
    if (!rows.length && starts.length) return page({ prefix, starts: starts.slice(0, -1) });
    const turn = (to) => () => show({ prefix, starts: to });
    return [
      h("div.card.list", {}, rows.length ? rows.slice(0, PAGE).map((row) => row.element) : await nothing(prefix)),
      pager(starts.length + 1, starts.length > 0 && turn(starts.slice(0, -1)), rows.length > PAGE && turn([...starts, rows[PAGE].key])),
    ];
  }

  async function show(wanted) {
    place.list = wanted;
    const content = await page(wanted).catch(problem);
    if (place.list === wanted) refill(results, content);
  }

  search.addEventListener("input", () => show({ prefix: search.value, starts: [] }));
  refill(results, await page(place.list));
  return [h("div.row", {}, search, actions), results];
}
