// One user: as a server admin sees them, or as they see themselves.

import { amend, checkUnchanged } from "../../amend.js";
import { call, docPath, nullIfMissing } from "../../api.js";
import { h } from "../../dom.js";
import { section } from "../../forms.js";
import { go, link } from "../../links.js";
import { action, button, confirmed, empty, form, heading, submit, toast } from "../../widgets.js";
import { passwordFields, rolesField, USER_PREFIX, USERS } from "./accounts.js";

export async function userView({ name, user, signal }) {
  const doc = await call("GET", docPath(USERS, USER_PREFIX + name), { signal }).catch(nullIfMissing);
  if (!doc) {
    return h("div.card", {}, user.isAdmin
      ? empty("No such user", `There is no user "${name}".`)
      : empty("Your account is kept elsewhere", "Change your password where you got your login."));
  }
  if (user.isAdmin) return [heading(name), roles(doc), password(name, false), removal(name)];
  return [
    heading(name),
    section("Roles", "Only a server admin can change them.",
      h("div.card.row", {}, doc.roles.length ? doc.roles.map((role) => h("span.chip", {}, role)) : "You have no roles.")),
    password(name, true),
  ];
}

const change = (name, how) =>
  amend(USERS, USER_PREFIX + name, (data) => {
    if (!data) throw new Error(`The user "${name}" has been deleted.`);
    return how(data);
  });

function roles({ name, roles: shown }) {
  const [outlet, typed] = [h("div"), rolesField(shown)];
  const save = action(outlet, async () => {
    const next = typed.read();
    await change(name, (data) => {
      checkUnchanged(shown, data.get("roles"));
      return data.set("roles", next);
    });
    shown = next;
    toast("Roles saved");
  });
  return section("Roles", "A change holds from the user's next request.",
    form("card.stack", save, typed.element, outlet, h("div.row.end", {}, submit("Save roles"))));
}

function password(name, isOwn) {
  const [outlet, typed] = [h("div"), passwordFields("New password")];
  const save = action(outlet, async () => {
    const secret = typed.read();
    await change(name, (data) => data.set("password", secret));
    element.reset();
    // The change has ended this session along with the others.
    if (isOwn) await call("POST", "_session", { body: { name, password: secret } });
    toast("Password changed");
  });
  // Without this, a password manager would file the password under whoever is logged in.
  const owner = h("input", { hidden: true, autocomplete: "username", value: name });
  const element = form("card.stack", save, owner, typed.element, outlet, h("div.row.end", {}, submit("Change password")));
  return section("Password", isOwn ? "A new one logs you out everywhere else." : "A new one logs the user out everywhere.", element);
}

function removal(name) {
  const outlet = h("div");
  const remove = action(outlet, async () => {
    const detail = "They are logged out at once. A later user of this name gets whatever still names it.";
    if (!(await confirmed(`Delete the user ${name}?`, detail, "Delete"))) return;
    await change(name, () => null);
    toast(`Deleted ${name}`);
    go(link("users"));
  });
  return section("Delete", "The documents that they wrote stay.",
    h("div.card.row", {}, h("p.grow", {}, "They can no longer log in."), button("Delete user", remove, "danger")), outlet);
}
