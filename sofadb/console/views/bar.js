import { call } from "../api.js";
import { h } from "../dom.js";
import { drafts } from "../drafts.js";
import { go, link } from "../links.js";
import { forgetPlaces } from "../places.js";
import { action, badge, button, tabs } from "../widgets.js";

const logOut = action(document.getElementById("toasts"), async () => {
  await call("DELETE", "_session");
  drafts.clear();
  forgetPlaces();
  go(link());
});

const TABS = { Databases: link(), Users: link("users"), Replication: link("replication") };

/** `isInside` a public database, a visitor has not been asked to log in. */
export const bar = (user, current, isInside) => [
  h("a.brand", { href: link() }, h("img", { src: "logo.svg", alt: "" }), "SofaDB"),
  user.isAdmin && tabs("Server", Object.entries(TABS).map(([content, href]) => ({ href, content, current: content === current }))),
  h("div.row.who", {},
    user.loggedIn && [
      h("span.muted", {}, user.name),
      !user.isAdmin && h("a.button.quiet", { href: link("users", user.name) }, "Account"),
      button("Log out", logOut, "quiet"),
    ],
    isInside && !user.loggedIn && !user.isAdmin && h("a.button.quiet", { href: link() }, "Log in"),
    user.isAdmin && !user.loggedIn &&
      h("span", { title: "There is no admin, so everyone on this machine is one." }, badge("Open server"))),
];
