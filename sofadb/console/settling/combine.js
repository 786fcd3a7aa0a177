// Keeping what both sides of a clash did, for text and for arrays.

import { changes, wordChanges, wordsOf } from "../align.js";
import { stringify } from "../json.js";

/** The sides' changes to `base` together. Undefined unless that is a value of its own. */
export function keepBoth(base, sides) {
  let both;
  if (sides.every(Array.isArray)) {
    both = itemsOf(base, sides).filter((row) => row.kept).map((row) => row.item);
  } else if (sides.every((side) => typeof side === "string")) {
    both = sides.reduce((text, side) => bothTexts(typeof base === "string" ? base : "", text, side));
  }
  return sides.some((side) => stringify(side) === stringify(both)) ? undefined : both;
}

/**
 * Every item that a side has, in the sides' order, as `{item, holders, inBase, kept}`. `holders`
 * are the sides' positions. Keeping both keeps what any side added, and what none removed.
 */
export function itemsOf(base, sides) {
  const rows = sides.reduce(withSide, []);
  const [was, ...now] = [Array.isArray(base) ? base : [], ...sides].map((items) => tally(items.map(stringify)));
  const [taken, ids] = [new Map(), new Set()];
  const hasIds = sides.every((items) => new Set([undefined, ...items.map(idOf)]).size > items.length);
  // Of an item that was moved, or that has one id in two versions, the first side's is kept.
  for (const row of rows.toSorted((a, b) => b.holders.length - a.holders.length || a.holders[0] - b.holders[0])) {
    const [before, counts] = [was.get(row.text) ?? 0, now.map((each) => each.get(row.text) ?? 0)];
    const wanted = Math.max(...counts) > before ? Math.max(...counts) : Math.min(...counts);
    const have = taken.get(row.text) ?? 0;
    row.inBase = before >= Math.max(...counts);
    row.kept = have < wanted && !(hasIds && ids.has(idOf(row.item)));
    if (!row.kept) continue;
    taken.set(row.text, have + 1);
    ids.add(idOf(row.item));
  }
  return rows;
}

function withSide(rows, items, side) {
  const added = items.map((item) => ({ item, text: stringify(item), holders: [side] }));
  const parts = [];
  let at = 0;
  const last = { from: rows.length, to: rows.length, start: 0, end: 0 };
  for (const { from, to, start, end } of [...changes(...[rows, added].map((each) => each.map((row) => row.text))), last]) {
    for (const row of rows.slice(at, from)) row.holders.push(side);
    parts.push(rows.slice(at, to), added.slice(start, end));
    at = to;
  }
  return parts.flat();
}

const idOf = (item) => (item instanceof Map ? stringify(item.get("id") ?? item.get("_id")) : undefined);

const tally = (texts) => texts.reduce((counts, text) => counts.set(text, (counts.get(text) ?? 0) + 1), new Map());

/** Where both changed the same words, one version follows the other. */
function bothTexts(base, ...sides) {
  const was = wordsOf(base);
  const edits = sides.flatMap((text, side) => {
    const words = wordsOf(text);
    return wordChanges(was, words).map((each) => ({ ...each, side, text: words.slice(each.start, each.end).join("") }));
  });
  const groups = [];
  for (const edit of edits.sort((a, b) => a.from - b.from)) {
    if (!(edit.from <= groups.at(-1)?.to)) groups.push({ from: edit.from, to: edit.to, edits: [] });
    groups.at(-1).edits.push(edit);
    groups.at(-1).to = Math.max(groups.at(-1).to, edit.to);
  }
  return spliced(was, 0, was.length, groups.map(({ from, to, edits: own }) => {
    const bySide = [0, 1].map((side) => own.filter((edit) => edit.side === side)).filter((each) => each.length);
    const versions = new Set(bySide.map((each) => spliced(was, from, to, each)));
    return { from, to, text: [...versions].reduce(followedBy) };
  }));
}

function spliced(words, from, to, edits) {
  const kept = (at, end) => words.slice(edits[at - 1]?.to ?? from, end).join("");
  return edits.map((edit, at) => kept(at, edit.from) + edit.text).join("") + kept(edits.length, to);
}

function followedBy(first, second) {
  if (!first || !second || /\s/.test(first.at(-1) + second[0])) return first + second;
  return first + ((first + second).includes("\n") ? "\n" : " ") + second;
}
