// A list in key order, with pages and a search by prefix.

import { fill, h, refill } from "../dom.js";
import { button, problem, textInput } from "../widgets.js";

const PAGE = 25;
const LAST_CHARACTER = "\u{10ffff}";

/** `load(query)` gives rows of `{key, element}`, and `nothing(prefix)` what to show for none. */
export async function pagedList({ label, load, nothing, actions }) {
  const search = textInput({ type: "search", "aria-label": label, placeholder: label });
  const results = h("div.stack");
  let latest = 0;

  /** `starts` has the first key of every page up to this one. */
  async function page(starts) {
    const [prefix] = starts;
    const endkey = prefix ? JSON.stringify(prefix + LAST_CHARACTER) : undefined;
    const rows = await load({ startkey: JSON.stringify(starts.at(-1)), endkey, limit: PAGE + 1 });
    const [first, last] = [starts.length === 1, rows.length <= PAGE];
    const pager = (text, to, disabled) => button(text, () => show(to), "plain", { disabled, "data-key": text });
    return [
      h("div.card.list", {}, rows.length ? rows.slice(0, PAGE).map((row) => row.element) : await nothing(prefix)),
      !(first && last) && h("div.row.end", {},
        h("span.muted", {}, `Page ${starts.length}`),
        pager("Previous", starts.slice(0, -1), first),
        pager("Next", [...starts, rows[PAGE]?.key], last)),
    ];
  }

  async function show(starts) {
    const turn = ++latest;
    const content = await page(starts).catch(problem);
    if (turn === latest) refill(results, content);
  }

  search.addEventListener("input", () => show([search.value]));
  fill(results, await page([""]));
  return [h("div.row", {}, search, actions), results];
}
