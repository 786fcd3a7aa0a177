// What a user may do, so that no view offers more. It is the server that decides.

import { valueAt } from "./data.js";

export const ADMIN_ROLE = "_admin";

export const isSystem = (db) => db.startsWith("_");

/** The `{names, roles}` of a security object's "admins" or "members". */
export function groupOf(security, key) {
  // CouchDB's old name for the members still counts.
  const group = security.get(key) ?? (key === "members" ? security.get("readers") : undefined);
  return { names: group?.get("names") ?? [], roles: group?.get("roles") ?? [] };
}

/** Whether the user is an admin of a database with these admins. */
export const isAmong = (user, { names, roles }) =>
  user.isAdmin || names.includes(user.name) || roles.some((role) => user.roles.includes(role));

/** Why the user may only read `doc`, or null if they may write it. */
export function whyReadOnly({ user, manages, info }, doc) {
  if (manages) return null;
  if (doc.get("_id")?.startsWith("_design/")) return "Only the database's admins can change a design document.";
  if (!info.sharing) return null;
  const own = ["*", ...user.roles.map((role) => `role:${role}`)];
  if (user.name && !user.name.startsWith("role:")) own.push(user.name);
  const writers = info.sharing.writers.flatMap((pointer) => valueAt(doc, pointer) ?? []);
  return writers.some((name) => own.includes(name)) ? null : "This document is shared with you to read, not to change.";
}
