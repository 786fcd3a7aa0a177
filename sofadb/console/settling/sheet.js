// A dialog that first has to find something out, and then asks one question about it.

import { fill, h } from "../dom.js";
import { action, button, form, problem, submit } from "../widgets.js";

/**
 * `load(signal, report)` gives `{content, verb, run}`, and without a verb there is nothing to
 * confirm. `run` may give another of those to show in place of closing. Closing aborts `signal`.
 */
export function sheet(title, viewSignal, load) {
  const closing = new AbortController();
  const [body, status] = [h("div"), h("p.muted.grow", { role: "status" })];
  const dialog = h("dialog.card.stack.sheet", { "aria-label": title }, h("h2", {}, title), body);

  function show({ content, verb, run }) {
    const outlet = h("div");
    const confirm = action(outlet, async () => {
      const next = verb && (await run());
      if (next) show(next);
      else dialog.close();
    });
    const close = button(verb ? "Cancel" : "Close", () => dialog.close());
    fill(body, form("stack", confirm, content, outlet, h("div.row.end", {}, fill(status), close, verb && submit(verb))));
    (body.querySelector("input:checked") ?? body.querySelector("input") ?? close).focus();
  }

  dialog.addEventListener("close", () => {
    closing.abort();
    dialog.remove();
  });
  viewSignal.addEventListener("abort", () => dialog.close(), { signal: closing.signal });
  document.body.append(dialog);
  dialog.showModal();
  show({});
  load(closing.signal, (text) => fill(status, text)).then(show, (error) => show({ content: problem(error) }));
}
