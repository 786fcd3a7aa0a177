// The inbox by keyboard. A letter or a digit counts only outside a text field and a dialog.

import { h } from "../dom.js";

const LEGEND = [
  [["1", "9"], "choose", "–"],
  [["j", "k"], "next, previous clash"],
  [["n", "p"], "next, previous document"],
  [["a"], "same in others"],
  [["r"], "rule"],
  [["e"], "edit the result"],
  [["Ctrl", "Enter"], "resolve", "+"],
];

export const legend = () =>
  h("ul.keys", { "aria-label": "Keys" }, LEGEND.map(([keys, job, between = " "]) =>
    h("li", {}, keys.map((key, at) => [at > 0 && between, h("kbd", {}, key)]), ` ${job}`)));

/** `opened` gives the resolver on show, and `step` goes to a neighbouring document. */
export function listenForKeys(signal, opened, step) {
  function onkeydown(event) {
    const [open, { key, target }] = [opened(), event];
    if (!open || event.defaultPrevented || event.altKey || document.querySelector("dialog[open]")) return;
    const { choices } = open;
    const at = choices.findIndex((each) => each.element.contains(target));
    const here = choices[Math.max(at, 0)];

    function move(by) {
      const next = choices[at + by] ?? here;
      next?.radio().focus({ preventScroll: true });
      next?.element.scrollIntoView({ block: "nearest" });
    }

    let keys = {
      j: () => move(1), k: () => move(-1), n: () => step(1), p: () => step(-1),
      a: here?.settleMany, r: here?.offerRule, e: open.edit,
    };
    if (/^[1-9]$/.test(key)) keys[key] = () => here?.select(key - 1);
    if (event.ctrlKey || event.metaKey) keys = { Enter: () => open.element.requestSubmit() };
    else if (target.matches("textarea")) keys = { Escape: () => (at < 0 ? open.element.querySelector("[type=submit]").focus() : move(0)) };
    if (!keys[key]) return;
    event.preventDefault();
    keys[key]();
  }

  // Enter, held down, would resolve one document after another unseen.
  function ignoreHeldEnter(event) {
    if (!event.repeat || event.key !== "Enter" || event.target.matches("textarea")) return;
    event.preventDefault();
    event.stopPropagation();
  }

  addEventListener("keydown", onkeydown, { signal });
  addEventListener("keydown", ignoreHeldEnter, { signal, capture: true });
}
