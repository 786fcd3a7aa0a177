import { call, docPath } from "../api.js";
import { fill, h, refill } from "../dom.js";
import { repeat } from "../live.js";
import { action, badge, button, confirmed, count, empty, field, form, heading, problem, submit, textInput, toast } from "../widgets.js";

const POLL_MS = 1500;
const TONES = { running: "good", crashing: "bad", failed: "bad" };

export async function replication({ signal }) {
  const [list, outlet, trouble] = [h("div.card.list"), h("div"), h("div")];
  let drawn;

  async function update() {
    const found = await jobs(signal);
    const text = JSON.stringify(found);
    if (text === drawn) return;
    drawn = text;
    refill(list, found.length
      ? found.map((job) => row(job, action(outlet, () => stop(job).then(update))))
      : empty("No replications", "Start one below. It keeps running after a restart of the server."));
  }

  await update();
  repeat(signal, update, POLL_MS, (error) => fill(trouble, error && problem(error)));
  return [heading("Replication"), trouble, outlet, list, newJob(update)];
}

/** Those in _replicator, and those started with POST /_replicate, which have no document. */
async function jobs(signal) {
  const [{ docs }, tasks] = await Promise.all(
    ["_scheduler/docs", "_active_tasks"].map((path) => call("GET", path, { signal })));
  const lasting = docs.map((job) => ({ ...tasks.find((task) => task.doc_id === job.doc_id), ...job.info, ...job }));
  const asked = tasks.filter((task) => task.type === "replication" && !task.doc_id);
  return [...lasting, ...asked.map((task) => ({ ...task, state: task.error ? "crashing" : "running" }))];
}

const hasEnded = (job) => ["completed", "failed"].includes(job.state);

async function stop(job) {
  const detail = "The job is removed. What it has copied stays, and a new job goes on from there.";
  if (!hasEnded(job) && !(await confirmed("Stop this replication?", detail, "Stop"))) return;
  if (job.doc_id) {
    const path = docPath("_replicator", job.doc_id);
    await call("DELETE", path, { query: { rev: (await call("GET", path))._rev } });
  } else {
    await call("POST", "_replicate", { body: { cancel: true, replication_id: job.replication_id } });
  }
}

function lag({ state, changes_pending: pending }) {
  if (state !== "running" || typeof pending !== "number") return null;
  return pending ? `${count(pending, "change")} behind` : "Up to date";
}

function row(job, onStop) {
  const { ok = 0, merged = 0, conflicts = 0, failed = 0 } = job.summary ?? job.info ?? {};
  const tally = `${ok} copied · ${merged} merged · ${conflicts} with conflicts · ${failed} failed`;
  return h("div.item.job", {},
    h("div.grow", {},
      h("strong", {}, `${job.source} → ${job.target}`),
      h("p.muted", {}, job.continuous && "Continuous · ", tally),
      job.error && h("p.fault", {}, job.error)),
    h("span.muted", {}, lag(job)),
    badge(job.state, TONES[job.state]),
    button(hasEnded(job) ? "Remove" : "Stop", onStop, "plain", { "data-key": job.doc_id ?? job.replication_id }));
}

function newJob(onStarted) {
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
