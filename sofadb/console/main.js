// From the address to a view. A view takes a context and returns its elements; the context's
// signal aborts when the user leaves, and its place is there again when they come back.

import { call } from "./api.js";
import { fill, h } from "./dom.js";
import { currentParts, go, link } from "./links.js";
import { arrive, interrupt, settle } from "./places.js";
import { ADMIN_ROLE } from "./rights.js";
import { userView } from "./views/admin/user.js";
import { newUser, users } from "./views/admin/users.js";
import { bar } from "./views/bar.js";
import { database } from "./views/database.js";
import { databases } from "./views/databases.js";
import { login } from "./views/login.js";
import { replication } from "./views/replication.js";
import { button, empty, noAccess } from "./widgets.js";

// The pages for server admins, with the tab of the bar that each belongs to.
const SECTIONS = new Map([
  ["users", { tab: "Users", view: (context) => (context.name ? userView : users)(context) }],
  ["new-user", { tab: "Users", view: newUser }],
  ["replication", { tab: "Replication", view: replication }],
]);

const main = document.getElementById("view");
let leaving = new AbortController();

async function viewFor(place, signal) {
  const [first, ...parts] = currentParts();
  const section = SECTIONS.get(first);
  const { userCtx, info } = await call("GET", "_session", { signal });
  const user = { ...userCtx, loggedIn: "authenticated" in info, isAdmin: userCtx.roles.includes(ADMIN_ROLE) };
  const context = { user, place, signal };
  fill(document.getElementById("bar"), bar(user, section?.tab ?? "Databases", first === "db"));
  document.title = [parts[3] ?? parts[2], parts[0], section?.tab, "SofaDB"].filter(Boolean).join(" · ");
  // A database may be public, so its own 401 decides.
  if (first === "db") {
    const [db, tab, id, name] = parts;
    return database({ ...context, db, tab, id, name });
  }
  if (!user.loggedIn && !user.isAdmin) return login();
  if (!section) return databases(context);
  const [name] = parts;
  const isOwnAccount = first === "users" && name === user.name;
  return user.isAdmin || isOwnAccount ? section.view({ ...context, name }) : noAccess("server admins");
}

const TITLES = { 0: "No connection", 403: "No access", 404: "Not found" };

const failure = (error) =>
  h("div.card", { role: "alert" }, empty(TITLES[error.status] ?? "That did not work", error.message,
    button("Try again", () => go()), h("a.button", { href: link() }, "Databases")));

function leave() {
  leaving.abort();
  for (const dialog of document.querySelectorAll("dialog")) dialog.close();
  leaving = new AbortController();
  return leaving.signal;
}

const show = (view) => fill(main, view).removeAttribute("aria-busy");

async function navigate() {
  const signal = leave();
  main.setAttribute("aria-busy", "true");
  const view = await viewFor(arrive(), signal).catch(failure);
  if (signal.aborted) return;
  show(view);
  settle(main);
}

addEventListener("hashchange", navigate);
addEventListener("unauthorized", () => {
  leave();
  interrupt();
  fill(document.getElementById("bar"), bar({}));
  show(login());
  main.querySelector("[autofocus]").focus();
});
addEventListener("keydown", (event) => {
  const search = main.querySelector("input[type=search]");
  if (event.key !== "/" || !search || event.target.matches("input, textarea, select")) return;
  event.preventDefault();
  search.focus();
});
navigate();
