// Work in the background, which the changes feed does not tell of.

import { call, dbPath } from "../../api.js";
import { repeat } from "../../live.js";

const POLL_MS = 1000;

/** A function that starts to `report` a flag of the database's info, until the flag is down. */
export function whileBusy(db, flag, signal, report) {
  let watching;
  return () => {
    watching?.abort();
    const own = (watching = new AbortController());
    const until = AbortSignal.any([signal, own.signal]);
    async function step() {
      const info = await call("GET", dbPath(db), { signal: until });
      if (!info[flag]) own.abort();
      report(Boolean(info[flag]));
    }
    // The database's frame already shows a lost connection.
    repeat(until, step, POLL_MS, () => {});
  };
}
