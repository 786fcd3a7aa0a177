// Looking into, changing and comparing the values of json.js.

import { stringify } from "./json.js";

const ADDED_BY_READS = ["_id", "_rev", "_conflict_diffs"];
let conflictField;

/** Name the `conflict_field` of the database on show, if its policy has one. */
export function useConflictField(name) {
  conflictField = name;
}

const isEntry = (each) =>
  Array.isArray(each) && Array.isArray(each[1]) && each[1][0] instanceof Map && each[1][0].has("reason");

/** A document that is older than the policy may have data of its own under that name. */
const holdsEntries = (key, value) =>
  key === conflictField && Array.isArray(value) && value.length > 0 && value.every(isEntry);

export const entriesOf = (doc) =>
  doc.get("_conflict_diffs") ?? [...doc].find((field) => holdsEntries(...field))?.[1] ?? [];

export const dataOf = (doc) =>
  new Map([...doc].filter(([key, value]) => !ADDED_BY_READS.includes(key) && !holdsEntries(key, value)));

export const keysOf = (pointer) =>
  pointer.split("/").slice(1).map((key) => key.replaceAll("~1", "/").replaceAll("~0", "~"));

export const pointerTo = (keys) =>
  keys.map((key) => `/${key.replaceAll("~", "~0").replaceAll("/", "~1")}`).join("");

export const valueAt = (data, pointer) =>
  keysOf(pointer).reduce((value, key) => (value instanceof Map ? value.get(key) : undefined), data);

/** A copy of `data` with `value` at `pointer`, or with nothing there if it is undefined. */
export function withValue(data, pointer, value) {
  function put(holder, [key, ...rest]) {
    if (!(holder instanceof Map)) {
      if (value === undefined) return holder;
      throw new Error(`${pointer} lies inside a value that another choice removes or replaces.`);
    }
    const copy = new Map(holder);
    const item = rest.length ? put(holder.get(key), rest) : value;
    if (item === undefined) copy.delete(key);
    else copy.set(key, item);
    return copy;
  }
  return put(data, keysOf(pointer));
}

/** Rows of `{path, before, after}`. Arrays are compared whole. */
export function differences(before, after, path = "") {
  if (before instanceof Map && after instanceof Map) {
    return [...new Set([...before.keys(), ...after.keys()])].flatMap((key) =>
      differences(before.get(key), after.get(key), path + pointerTo([key])));
  }
  return stringify(before) === stringify(after) ? [] : [{ path, before, after }];
}

/** A document's conflict entries by path: `{path, reason, current, losers: [{rev, value}]}`. */
export function clashesOf(doc) {
  const clashes = new Map();
  for (const [rev, patch] of entriesOf(doc)) {
    for (const operation of patch) {
      const [path, reason] = [operation.get("path"), operation.get("reason")];
      if (!clashes.has(path)) {
        clashes.set(path, { path, reason, current: valueAt(doc, path), losers: [] });
      }
      const [value, script, error] = ["value", "script", "error"].map((key) => operation.get(key));
      clashes.get(path).losers.push({ rev, value, script, error });
    }
  }
  return [...clashes.values()];
}
