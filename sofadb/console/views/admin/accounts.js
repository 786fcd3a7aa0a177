// What the pages about users have in common.

import { call } from "../../api.js";
import { h } from "../../dom.js";
import { hinted, namesField } from "../../forms.js";
import { field, textInput } from "../../widgets.js";

export const USERS = "_users";
export const USER_PREFIX = "org.couchdb.user:";

/** They are in the server's settings, and not in `_users`. */
export const serverAdmins = async (signal) => Object.keys(await call("GET", "_node/_local/_config/admins", { signal }));

export function rolesField(initial) {
  const { element, read } = namesField("Roles", initial, "Add a role");
  function checked() {
    const reserved = read().find((role) => role.startsWith("_"));
    if (reserved) throw new Error(`Remove the role "${reserved}": a user's role cannot start with _. Server admins are named in the server's settings.`);
    return read();
  }
  return { element: hinted(element, "A database can let in everyone who has a role."), read: checked };
}

/** It is never shown, so it is typed twice. */
export function passwordFields(label) {
  const secret = () => textInput({ type: "password", required: true, autocomplete: "new-password" });
  const [first, again] = [secret(), secret()];
  function read() {
    if (first.value !== again.value) throw new Error("The two passwords differ. Type them again.");
    return first.value;
  }
  return { element: h("div.options", {}, field(label, first), field("Repeat it", again)), read };
}
