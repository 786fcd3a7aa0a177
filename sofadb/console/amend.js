// Changing one part of a document that a form stands for, such as a user or a view.

import { call, docPath, exact, nullIfMissing } from "./api.js";
import { dataOf } from "./data.js";
import { stringify } from "./json.js";

const changedMeanwhile = () =>
  new Error("Not saved: someone else has changed this since you opened it. Reload to see how.");

/** Throw unless a part is still as the form showed it. */
export function checkUnchanged(shown, stored) {
  if (stringify(shown) !== stringify(stored)) throw changedMeanwhile();
}

/** `change(data)` gets the present data, or null if there is none, and returns the new, or null to delete. */
export async function amend(db, id, change) {
  const path = docPath(db, id);
  const doc = await exact("GET", path).catch(nullIfMissing);
  const body = change(doc && dataOf(doc));
  // Strict, because a merge could settle a clash over rights or code that nobody has seen.
  const query = { rev: doc?.get("_rev"), merge: false };
  const write = body ? call("PUT", path, { query: { ...query, keep_conflicts: true }, body }) : call("DELETE", path, { query });
  await write.catch((error) => {
    throw error.status === 409 ? changedMeanwhile() : error;
  });
}
