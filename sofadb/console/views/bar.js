import { call } from "../api.js";
import { h } from "../dom.js";
import { drafts } from "../drafts.js";
import { go, link } from "../links.js";
import { action, badge, button, tabs } from "../widgets.js";

const logOut = action(document.getElementById("toasts"), async () => {
  await call("DELETE", "_session");
  drafts.clear();
  go(link());
});

export const bar = (user, section) => [
  h("a.brand", { href: link() }, h("img", { src: "logo.svg", alt: "" }), "SofaDB"),
  user.isAdmin && tabs("Server", [
    { href: link(), content: "Databases", current: section !== "replication" },
    { href: link("replication"), content: "Replication", current: section === "replication" },
  ]),
  h("div.row.who", {},
    user.loggedIn && [h("span.muted", {}, user.name), button("Log out", logOut, "quiet")],
    user.isAdmin && !user.loggedIn &&
      h("span", { title: "There is no admin, so everyone on this machine is one." }, badge("Open server"))),
];
