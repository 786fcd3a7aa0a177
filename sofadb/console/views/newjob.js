import { call } from "../api.js";
import { h } from "../dom.js";
import { action, field, form, submit, textInput, toast } from "../widgets.js";

export function newJob(onStarted) {
  const outlet = h("div");
  const end = () => textInput({ required: true, placeholder: "A database here, or a URL" });
  const box = (checked) => h("input", { type: "checkbox", checked });
  const [source, target, continuous, createTarget] = [end(), end(), box(true), box(true)];
  const start = action(outlet, async () => {
    const ends = { source: source.value.trim(), target: target.value.trim() };
    const body = { ...ends, continuous: continuous.checked, create_target: createTarget.checked };
    await call("POST", "_replicator", { body });
    element.reset();
    toast("Started");
    await onStarted();
  });
  const element = form("card.stack", start,
    h("h2", {}, "New replication"),
    h("div.options", {}, field("Source", source), field("Target", target)),
    outlet,
    h("div.row", {},
      h("label.title", {}, continuous, "Keep following changes"),
      h("label.title.grow", {}, createTarget, "Create if missing"),
      submit("Start")));
  return element;
}
