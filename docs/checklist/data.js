// All that the checklist knows of PouchDB and SofaDB. page.js draws it.

const SERVER = "http://127.0.0.1:5984";

let db;
let saving = Promise.resolve();

// Ids sort by age, and two devices never make the same one.
export const newId = () => `${Date.now()}-${crypto.randomUUID()}`;

export function open(user, onChange) {
  db = new PouchDB(`checklist-${user}`, { deterministic_revs: false });
  db.changes({ since: "now", live: true }).on("change", onChange);
}

export async function lists() {
  const { rows } = await db.allDocs({ include_docs: true });
  return rows.filter((row) => !row.id.startsWith("_design/")).map((row) => row.doc);
}

export function create(owner, title) {
  return db.put({ _id: newId(), title, owner, editors: [], items: {}, updatedAt: Date.now() });
}

// Calls change(list) on the revision `rev`, or else on the latest, and saves the result.
export function edit(id, change, rev) {
  const save = async () => {
    const list = await db.get(id, { rev });
    change(list);
    await db.put({ ...list, updatedAt: Date.now() }, { force: true });
  };
  // One at a time, so that each of two quick clicks sees the one before.
  saving = saving.then(save, save);
  return saving;
}

export function sync() {
  return db.sync(new PouchDB(`${SERVER}/lists`, { skip_setup: true }), { live: true });
}

async function session(method, login) {
  const answer = await fetch(`${SERVER}/_session`, {
    method,
    credentials: "include",
    body: login && new URLSearchParams(login),
  }).catch(() => {
    throw new Error(`Cannot reach ${SERVER}. Is it running, with ${location.origin} in cors_origins?`);
  });
  const body = await answer.json();
  if (!answer.ok) throw new Error(body.reason);
  return body;
}

export const logIn = (name, password) => session("POST", { name, password });
export const logOut = () => session("DELETE");
export const loggedIn = async () => (await session("GET")).userCtx.name;
