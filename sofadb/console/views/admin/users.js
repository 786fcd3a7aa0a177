// The list of users, and adding one.

import { amend } from "../../amend.js";
import { call, nullIfMissing } from "../../api.js";
import { h } from "../../dom.js";
import { section } from "../../forms.js";
import { go, link } from "../../links.js";
import { action, badge, empty, field, form, heading, notice, submit, textInput, toast } from "../../widgets.js";
import { pagedList } from "../paging.js";
import { passwordFields, rolesField, serverAdmins, USER_PREFIX, USERS } from "./accounts.js";

const LONGEST_NAME = 256;

export async function users({ place, signal }) {
  const admins = await serverAdmins(signal);

  async function load(range) {
    const answer = await call("GET", `${USERS}/_all_docs`, { query: { ...range, include_docs: true }, signal }).catch(nullIfMissing);
    return (answer?.rows ?? []).map(({ id, doc }) => ({ key: id, element: row(doc, admins) }));
  }

  const nothing = (prefix) => prefix
    ? empty("No match", `No user's name starts with "${prefix}".`)
    : empty("No users yet", "Add one, and then let them into a database on its Access tab.");
  const actions = h("a.button.primary", { href: link("new-user") }, "New user");
  return [
    heading("Users"),
    admins.length
      ? h("p.muted", {}, "Server admins are in the server's settings, and not in this list: ", h("strong", {}, admins.join(", ")), ".")
      : openServer(),
    await pagedList({ label: "Search by name", load, nothing, actions, place, within: USER_PREFIX }),
  ];
}

export const openServer = () =>
  notice("warn", "This server has no admin, so it asks nobody to log in. Users and access take effect once you start it with ",
    h("code", {}, "SOFADB_ADMIN=name:password"), ".");

const row = ({ name, roles }, admins) =>
  h("a.item.wrap", { href: link("users", name) },
    h("strong.grow", {}, name),
    admins.includes(name) && badge("Hidden by the server admin of this name", "warn"),
    roles.map((role) => h("span.chip", {}, role)));

export async function newUser({ signal }) {
  const admins = await serverAdmins(signal);
  const outlet = h("div");
  const input = textInput({ required: true, autofocus: true });
  const [password, roles] = [passwordFields("Password"), rolesField([])];
  const add = action(outlet, async () => {
    const name = input.value.trim();
    if (!/^[^_:\p{Cc}][^:\p{Cc}]*$/u.test(name) || [...name].length > LONGEST_NAME) {
      throw new Error(`Choose a name of 1 to ${LONGEST_NAME} characters that has no colon and does not start with _.`);
    }
    if (admins.includes(name)) throw new Error(`"${name}" is a server admin. Choose another name.`);
    const user = { name, type: "user", roles: roles.read(), password: password.read() };
    await amend(USERS, USER_PREFIX + name, (taken) => {
      if (taken) throw new Error(`There already is a user "${name}". Choose another name.`);
      return user;
    });
    toast(`Added ${name}`);
    go(link("users"));
  });
  return [
    heading("New user"),
    section("Account", "A user can open only the databases that name them, or one of their roles.",
      form("card.stack", add, field("Name", input), password.element, roles.element, outlet,
        h("div.row.end", {}, h("a.button", { href: link("users") }, "Cancel"), submit("Add user")))),
  ];
}
