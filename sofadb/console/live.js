// Keeping a view up to date until its signal aborts.

import { call, dbPath } from "./api.js";

const RETRY_MS = 2000;
const BETWEEN_UPDATES_MS = 250;

const pause = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

const visibilityChange = () =>
  new Promise((resolve) => document.addEventListener("visibilitychange", resolve, { once: true }));

/** Run `step` again and again. `report` gets null after each success, or the error. */
export async function repeat(signal, step, ms, report) {
  while (!signal.aborted) {
    try {
      await step();
      report(null);
      await pause(ms);
    } catch (error) {
      if (!signal.aborted) report(error);
      await pause(RETRY_MS);
    }
    // A browser has six connections to a server, which hidden tabs must not use up.
    while (document.hidden) await visibilityChange();
  }
}

/** Call `update` with the database's info whenever that is no longer `info`. */
export function follow(db, info, signal, update, report) {
  let since = info.update_seq;
  async function step() {
    if (since !== null) {
      const query = { feed: "longpoll", since, limit: 1, timeout: 20000 };
      since = null;
      await call("GET", `${dbPath(db)}/_changes`, { query, signal });
    }
    const latest = await call("GET", dbPath(db), { signal });
    await update(latest);
    since = latest.update_seq;
  }
  repeat(signal, step, BETWEEN_UPDATES_MS, report);
}
