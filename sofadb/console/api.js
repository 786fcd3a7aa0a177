// The server's HTTP API. `call` gives plain values; `exact` is for answers that hold documents.

import { parse, stringify } from "./json.js";

const ROOT = new URL("..", import.meta.url);

class ApiError extends Error {
  constructor(status, answer) {
    const reason = answer.reason ?? `the server answered ${status}`;
    super(reason.replace(/^[a-z]+ /, (word) => word[0].toUpperCase() + word.slice(1)));
    this.status = status;
    this.answer = answer;
  }
}

export function segment(name) {
  // A browser folds these away, which would aim a document's DELETE at its database.
  if (["", ".", ".."].includes(name)) throw new Error(`A browser cannot address "${name}".`);
  return encodeURIComponent(name);
}

export const dbPath = segment;

export function docPath(db, id) {
  if (id.startsWith("_") && !id.startsWith("_design/")) {
    throw new Error(`"${id}" is not a document's id: only _design/NAME may start with _.`);
  }
  return `${segment(db)}/${segment(id)}`;
}

export const attachmentPath = (db, id, name) => `${docPath(db, id)}/${segment(name)}`;

export const url = (path) => new URL(path, ROOT);

/** `body` is sent as JSON, and a `file` as it is, straight from the disk. */
async function send(method, path, { query = {}, body, file, signal, type = "application/json" } = {}) {
  const address = url(path);
  for (const [name, value] of Object.entries(query)) {
    if (value !== undefined) address.searchParams.set(name, value);
  }
  const headers = { Accept: "application/json", "Content-Type": file ? file.type || "application/octet-stream" : type };
  let response, text;
  try {
    response = await fetch(address, { method, headers, signal, body: file ?? stringify(body), cache: "no-store" });
    text = await response.text();
  } catch (error) {
    throw signal?.aborted ? error : new ApiError(0, { reason: "The server cannot be reached." });
  }
  if (response.ok) return text;
  if (response.status === 401 && path !== "_session") dispatchEvent(new Event("unauthorized"));
  const isJson = response.headers.get("Content-Type")?.includes("json");
  throw new ApiError(response.status, isJson ? JSON.parse(text) : {});
}

export const call = async (...request) => JSON.parse(await send(...request));
export const exact = async (...request) => parse(await send(...request));

/** For `.catch`: null in place of a 404. */
export function nullIfMissing(error) {
  if (error.status === 404) return null;
  throw error;
}
