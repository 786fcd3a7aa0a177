// Who may use a database: its security object, and the sharing of single documents.

import { checkUnchanged } from "../../amend.js";
import { call, dbPath, exact } from "../../api.js";
import { h } from "../../dom.js";
import { choices, namesField, section } from "../../forms.js";
import { go, link } from "../../links.js";
import { ADMIN_ROLE, groupOf, isAmong } from "../../rights.js";
import { action, confirmed, form, submit, toast } from "../../widgets.js";
import { sharing } from "./sharing.js";
import { openServer } from "./users.js";

const AUDIENCES = [
  ["private", "Private", "Only its members and admins can use it."],
  ["public", "Public", "Anyone can read and write, without logging in."],
];

export async function access(context) {
  return [!context.user.loggedIn && openServer(), security(context), await sharing(context)];
}

const isEmpty = ({ names, roles }) => !names.length && !roles.length;

function security({ db, user, security: shown }) {
  const path = `${dbPath(db)}/_security`;
  // An open server answers {} for security that was never set, which is private once it has an admin.
  let wasPublic = isEmpty(groupOf(shown, "members")) && (user.loggedIn || shown.size > 0);
  const [members, admins] = [groupFields("Member", groupOf(shown, "members")), groupFields("Admin", groupOf(shown, "admins"))];
  const audience = choices("Who may use it", AUDIENCES, wasPublic ? "public" : "private", members.element);
  const outlet = h("div");

  const save = action(outlet, async () => {
    const isPublic = audience.value() === "public";
    const groups = { members: isPublic ? { names: [], roles: [] } : members.read(), admins: admins.read() };
    // To the server, no members means everyone.
    if (!isPublic && isEmpty(groups.members)) groups.members.roles = [ADMIN_ROLE];
    const resigns = !isAmong(user, groups.admins);
    const exposure = "Anyone who can reach this server will be able to read and write it, without logging in.";
    if (isPublic && !wasPublic && !(await confirmed(`Make ${db} public?`, exposure, "Make public"))) return;
    if (resigns && !(await confirmed("Stop being an admin here?", "Only another admin can undo this.", "Stop being an admin"))) return;
    checkUnchanged(shown, await exact("GET", path));
    await call("PUT", path, { body: withGroups(shown, groups) });
    toast("Security saved");
    if (resigns) return go(link());
    [shown, wasPublic] = [await exact("GET", path), isPublic];
  });
  return section("Security", "Members read and write documents. Admins also set views, indexes, the policy, access and retention. Server admins can always do both.",
    form("card.stack", save, audience.element, admins.element, outlet, h("div.row.end", {}, submit("Save security"))));
}

/** An app may keep fields of its own in the object, or in a group. */
function withGroups(security, groups) {
  const next = new Map(security);
  if (!next.has("members")) next.delete("readers");
  for (const [key, group] of Object.entries(groups)) {
    next.set(key, new Map([...(security.get(key) ?? []), ...Object.entries(group)]));
  }
  return next;
}

/** The server admins' role is not shown, as they get in whether it is there or not. */
function groupFields(noun, group) {
  const names = namesField(`${noun} names`, group.names, "Add a user");
  const roles = namesField(`${noun} roles`, group.roles.filter((role) => role !== ADMIN_ROLE), "Add a role");
  return {
    element: h("div.options", {}, names.element, roles.element),
    read: () => ({ names: names.read(), roles: roles.read() }),
  };
}
