// A document's clashes as the server compares them, and the data that choices among them make.
//
// A side is `{value, rev, user, node, timestamp, entry}`, and an edit `{path, value}`. A pick is
// `{way}`: "current", "other" with the side's place in `at`, "both", or "value" with a `value`.

import { docPath, exact, nullIfMissing } from "../api.js";
import { keysOf, pointerTo, valueAt, withValue } from "../data.js";
import { keepBoth } from "./combine.js";

export const FILES = "_attachments";

const fields = (map) => map && Object.fromEntries(map);

/** Null if the document has no conflict. `start` is the data that stands unless it is changed. */
export async function readClashes(db, id, signal) {
  const found = fields(await exact("GET", `${docPath(db, id)}/_clashes`, { signal }).catch(nullIfMissing));
  if (!found?.resolve.length) return null;
  const clashes = found.clashes.map(fields).map(({ base, current, others, ...rest }) =>
    ({ ...rest, base: fields(base), current: fields(current), others: others.map(fields) }));
  return { ...found, id, clashes, start: found.proposal ?? found.data };
}

export const valuesOf = (clash) => [clash.current, ...clash.others].map((side) => side.value);

/** The attachment's name, if that is what clashes. */
export function fileOf({ path }) {
  const [field, name] = keysOf(path);
  return field === FILES ? name : undefined;
}

/** Null if the pick does not fit this clash. */
export function editsFor(clash, pick, data) {
  const { path } = clash;
  if (pick.way === "current") return [];
  if (pick.way === "other") return [{ path, value: clash.others[pick.at].value }];
  if (pick.way === "value") return [{ path, value: pick.value }];
  if (fileOf(clash)) return bothFiles(clash, data);
  const value = keepBoth(clash.base?.value, valuesOf(clash));
  return value === undefined ? null : [{ path, value }];
}

/** The other files get names of their own: `plan (2).png`. */
function bothFiles(clash, data) {
  if (valuesOf(clash).includes(undefined)) return null;
  const [, stem, ending] = fileOf(clash).match(/^(.+?)(\.[^.]*)?$/s);
  let number = 1;
  return clash.others.map(({ value }) => {
    let path;
    do path = pointerTo([FILES, `${stem} (${++number})${ending ?? ""}`]);
    while (valueAt(data, path));
    return { path, value };
  });
}

/** Outer paths go first, so that an edit inside another's value is not overwritten. */
export function edited(data, edits) {
  const chosen = new Set(edits.map((edit) => edit.path));
  return edits.toSorted((a, b) => keysOf(a.path).length - keysOf(b.path).length).reduce((result, { path, value }) => {
    // A value that lost may lie inside an object that a later write removed.
    const above = keysOf(path).map((_, depth, keys) => pointerTo(keys.slice(0, depth))).slice(1);
    for (const holder of value === undefined || above.some((each) => chosen.has(each)) ? [] : above) {
      if (!(valueAt(result, holder) instanceof Map)) result = withValue(result, holder, new Map());
    }
    return withValue(result, path, value);
  }, data);
}
