// The map/reduce views in design documents.

import { amend, checkUnchanged } from "../../amend.js";
import { docPath, exact, nullIfMissing } from "../../api.js";

export const DESIGN = "_design/";

/** `[name, view]` for each. `lib` holds modules, and Mango's indexes have no function. */
export function viewsOf(doc) {
  const views = doc?.get("views");
  if (!(views instanceof Map)) return [];
  return [...views].filter(([name, view]) => name !== "lib" && view instanceof Map && typeof view.get("map") === "string");
}

export async function readView(db, design, name, signal) {
  const doc = await exact("GET", docPath(db, DESIGN + design), { signal }).catch(nullIfMissing);
  const view = new Map(viewsOf(doc)).get(name);
  if (!view) throw new Error(`There is no view "${name}" in ${DESIGN}${design}.`);
  return view;
}

/** Replace the view `old` with `next`. Either may be undefined, to create one or to delete it. */
export const writeView = (db, design, name, old, next) =>
  amend(db, DESIGN + design, (found) => {
    const data = found ?? new Map();
    if (data.get("language") === "query") throw new Error(`${DESIGN}${design} holds indexes. Choose another design document.`);
    const views = data.get("views") ?? new Map();
    if (!old && views.has(name)) throw new Error(`${DESIGN}${design} already has a view "${name}". Choose another name.`);
    checkUnchanged(old, views.get(name));
    if (next) views.set(name, next);
    else views.delete(name);
    if (views.size) return data.set("views", views);
    data.delete("views");
    return [...data.keys()].some((key) => key !== "language") ? data : null;
  });
