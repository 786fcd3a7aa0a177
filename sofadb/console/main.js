// From the address to a view. A view takes a context and returns its elements; the context's
// signal aborts when the user leaves.

import { call } from "./api.js";
import { fill, h } from "./dom.js";
import { currentParts, go, link } from "./links.js";
import { bar } from "./views/bar.js";
import { database } from "./views/database.js";
import { databases } from "./views/databases.js";
import { login } from "./views/login.js";
import { replication } from "./views/replication.js";
import { button, empty } from "./widgets.js";

const main = document.getElementById("view");
let leaving = new AbortController();

async function viewFor(signal) {
  const [section, db, tab, id] = currentParts();
  const { userCtx, info } = await call("GET", "_session", { signal });
  const user = { name: userCtx.name, loggedIn: "authenticated" in info, isAdmin: userCtx.roles.includes("_admin") };
  fill(document.getElementById("bar"), bar(user, section));
  document.title = [id, db ?? (section && "Replication"), "SofaDB"].filter(Boolean).join(" · ");
  // A database may be public, so its own 401 decides.
  if (section === "db") return database({ db, tab, id, user, signal });
  if (!user.loggedIn && !user.isAdmin) return login();
  return (section === "replication" ? replication : databases)({ user, signal });
}

const TITLES = { 0: "No connection", 403: "No access", 404: "Not found" };

const failure = (error) =>
  h("div.card", { role: "alert" }, empty(TITLES[error.status] ?? "That did not work", error.message,
    button("Try again", () => go()), h("a.button", { href: link() }, "Databases")));

function leave() {
  leaving.abort();
  leaving = new AbortController();
  return leaving.signal;
}

function show(view) {
  fill(main, view).removeAttribute("aria-busy");
  scrollTo(0, 0);
  (main.querySelector("[autofocus]") ?? main).focus({ preventScroll: true });
}

async function navigate() {
  const signal = leave();
  main.setAttribute("aria-busy", "true");
  const view = await viewFor(signal).catch(failure);
  if (!signal.aborted) show(view);
}

addEventListener("hashchange", navigate);
addEventListener("unauthorized", () => {
  leave();
  fill(document.getElementById("bar"), bar({}));
  show(login());
});
addEventListener("keydown", (event) => {
  const search = main.querySelector("input[type=search]");
  if (event.key !== "/" || !search || event.target.matches("input, textarea")) return;
  event.preventDefault();
  search.focus();
});
navigate();
