import { call } from "../api.js";
import { h } from "../dom.js";
import { go } from "../links.js";
import { action, field, form, submit, textInput } from "../widgets.js";

export function login() {
  const outlet = h("div");
  const name = textInput({ required: true, autofocus: true, autocomplete: "username" });
  const password = textInput({ required: true, type: "password", autocomplete: "current-password" });
  const logIn = action(outlet, async () => {
    await call("POST", "_session", { body: { name: name.value, password: password.value } });
    go();
  });
  return form("card.stack.narrow", logIn,
    h("h1", {}, "Log in to SofaDB"), field("Name", name), field("Password", password), outlet, submit("Log in"));
}
