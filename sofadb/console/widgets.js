// The pieces that every view is made of.

import { fill, h } from "./dom.js";

const TOAST_MS = 4000;
const UNITS = ["kB", "MB", "GB", "TB"];

export const count = (number, noun, plural = `${noun}s`) =>
  `${number.toLocaleString()} ${number === 1 ? noun : plural}`;

export function size(bytes) {
  if (bytes < 1000) return count(bytes, "byte");
  const power = Math.min(Math.floor(Math.log10(bytes) / 3), UNITS.length);
  return `${(bytes / 1000 ** power).toLocaleString([], { maximumFractionDigits: 1 })} ${UNITS[power - 1]}`;
}

export const badge = (text, tone = "plain") => h(`span.badge.${tone}`, {}, text);

export const revision = (rev) => h("code.rev", { title: rev }, rev.slice(0, rev.indexOf("-") + 8));

export function time(milliseconds) {
  const date = new Date(milliseconds);
  if (!milliseconds || Number.isNaN(date.getTime())) return "time unknown";
  const text = date.toLocaleString([], { dateStyle: "medium", timeStyle: "medium" });
  return h("time", { datetime: date.toISOString() }, text);
}

export const heading = (title, ...actions) =>
  h("div.heading", {}, h("h1", {}, title), h("div.row", {}, actions));

export const empty = (title, hint, ...actions) =>
  h("div.empty", {}, h("h2", {}, title), h("p", {}, hint), h("div.row", {}, actions));

export const noAccess = (who) => h("div.card", {}, empty("No access", `This page is for ${who}.`));

export const notice = (tone, ...content) =>
  h(`div.notice.${tone}`, { role: tone === "bad" ? "alert" : "status" }, content);

export const problem = (error) =>
  notice("bad", error.message, error.answer?.traceback && h("pre", {}, error.answer.traceback));

export const field = (label, input) => h("label.field", {}, h("span", {}, label), input);

export const textInput = (attributes) =>
  h("input", { autocomplete: "off", autocapitalize: "off", spellcheck: "false", ...attributes });

export const button = (label, onclick, tone = "plain", attributes = {}) =>
  h(`button.${tone}`, { type: "button", onclick, ...attributes }, label);

export const submit = (label) => h("button.primary", { type: "submit" }, label);

export const tabs = (label, items) =>
  h("nav.tabs", { "aria-label": label },
    items.map(({ href, content, current }) => h("a", { href, "aria-current": current && "page" }, content)));

export function toast(text) {
  const element = h("div.toast", {}, text);
  fill(document.getElementById("toasts"), element);
  setTimeout(() => element.remove(), TOAST_MS);
}

/** A handler that runs `work` once at a time, and shows its failure in `outlet`. */
export function action(outlet, work) {
  let busy = false;
  return async (event) => {
    event?.preventDefault();
    if (busy) return;
    const source = event?.currentTarget;
    busy = true;
    source?.setAttribute("aria-busy", "true");
    fill(outlet);
    try {
      await work();
    } catch (error) {
      if (error.name !== "AbortError") fill(outlet, problem(error)).scrollIntoView({ block: "nearest" });
    } finally {
      busy = false;
      source?.removeAttribute("aria-busy");
    }
  };
}

/** A form that Ctrl+Enter submits too, since Enter in an editor is a new line. */
export function form(classes, onsubmit, ...children) {
  function onkeydown(event) {
    if (event.key !== "Enter" || !(event.ctrlKey || event.metaKey)) return;
    event.preventDefault();
    event.currentTarget.requestSubmit();
  }
  return h(`form.${classes}`, { onsubmit, onkeydown }, children);
}

/** With `typed`, the user must type that text first. Leaving the view answers no. */
export function confirmed(question, detail, verb, { typed } = {}) {
  const agree = button(verb, () => dialog.close("yes"), "danger", { disabled: Boolean(typed) });
  const proof = typed && textInput({
    oninput: () => (agree.disabled = proof.value !== typed),
    onkeyup: (event) => event.key === "Enter" && agree.click(),
  });
  const dialog = h("dialog.card.stack", { "aria-label": question },
    h("h2", {}, question),
    h("p.muted", {}, detail),
    typed && field(["Type ", h("code", {}, typed), " to confirm"], proof),
    h("div.row.end", {}, button("Cancel", () => dialog.close()), agree));
  document.body.append(dialog);
  dialog.showModal();
  return new Promise((resolve) => dialog.addEventListener("close", () => {
    dialog.remove();
    resolve(dialog.returnValue === "yes");
  }));
}
