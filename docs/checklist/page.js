// Draws the lists, and turns clicks into edits. What users wrote is only ever set as text.

import { create, edit, lists, loggedIn, logIn, logOut, newId, open, sync } from "./data.js";

const $ = (selector, within = document) => within.querySelector(selector);
const user = localStorage.getItem("user");
let syncing;
let attempts = 0;

async function draw() {
  const all = await lists();
  drawEach($("#lists"), "#list", all.map((list) => [list._id, list]), drawList);
}

function drawList(card, id, list) {
  const items = Object.entries(list.items ?? {});
  drawText($(".title", card), list, list.title, (list, text) => (list.title = text));
  $(".progress", card).textContent = `${items.filter(([, item]) => item.done).length} of ${items.length}`;
  $(".delete", card).onclick = () =>
    confirm(`Delete “${list.title}” for everyone?`) && edit(id, (list) => (list._deleted = true));

  drawEach($(".items", card), "#item", items, (row, key, item) => {
    const [box, input, remove] = row.children;
    box.ariaLabel = item.text;
    box.checked = item.done;
    box.onchange = ({ target: { checked } }) => edit(id, (list) => (list.items[key].done = checked));
    drawText(input, list, item.text, (list, text) => (list.items[key].text = text));
    remove.ariaLabel = `Remove ${item.text}`;
    remove.onclick = () => edit(id, (list) => delete list.items[key]);
  });
  onText($(".add", card), (text) => edit(id, (list) => (list.items[newId()] = { text, done: false })));

  $(".owner", card).textContent = `By ${list.owner}`;
  drawEach($(".editors", card), "#editor", editors(list).map((name) => [name]), (button, name) => {
    button.textContent = `${name} ×`;
    button.ariaLabel = `Stop sharing with ${name}`;
    button.onclick = () => edit(id, (list) => (list.editors = editors(list).filter((n) => n !== name)));
  });
  onText($(".share", card), (name) => edit(id, (list) => (list.editors = editors(list, name))));

  const clashes = (list.clashes ?? []).flatMap(([, patch]) => patch);
  $(".clashes", card).hidden = clashes.length === 0;
  $(".clashes ul", card).replaceChildren(...clashes.map((clash) => describe(list, clash)));
  $(".clashes button", card).onclick = () => edit(id, (list) => (list.clashes = []));
}

const editors = (list, ...more) => [...new Set([list.editors ?? [], more].flat())];

// A clash's path is /title, /items/KEY or /items/KEY/text.
function describe(list, { op, path, value }) {
  const kept = path === "/title" ? list.title : list.items?.[path.split("/")[2]]?.text;
  const line = document.createElement("li");
  const here = kept === undefined ? "An item is gone" : `It now says “${kept}”`;
  const other = op === "remove" ? "removed it" : `said “${value?.text ?? value}”`;
  line.textContent = `${here}. Another edit ${other}.`;
  return line;
}

// While someone types, the field keeps their text, and the revision that they began from.
function drawText(input, list, text, set) {
  if (input === document.activeElement && input.value !== input.defaultValue) return;
  input.value = input.defaultValue = text;
  input.onchange = ({ target: { value } }) => {
    input.defaultValue = value;
    edit(list._id, (list) => set(list, value), list._rev);
  };
}

// Keeps one element for each [key, value]. Elements are reused, so the focus stays where it is.
function drawEach(parent, template, entries, drawOne) {
  const old = new Map([...parent.children].map((child) => [child.dataset.key, child]));
  const keys = new Set(entries.map(([key]) => key));
  for (const [key, child] of old) if (!keys.has(key)) child.remove();
  entries.forEach(([key, value], place) => {
    const child = old.get(key) ?? document.importNode($(template).content.firstElementChild, true);
    child.dataset.key = key;
    if (parent.children[place] !== child) parent.insertBefore(child, parent.children[place]);
    drawOne(child, key, value);
  });
}

function onText(form, use) {
  form.onsubmit = (event) => {
    event.preventDefault();
    const text = $("input", form).value.trim();
    form.reset();
    if (text) use(text);
  };
}

// Syncs until "Work offline" is ticked, and tries again two seconds after any failure.
async function connect() {
  const attempt = ++attempts;
  syncing?.cancel();
  $("#status").textContent = "Offline";
  if ($("#offline").checked) return;
  try {
    const name = await loggedIn();
    if (attempt !== attempts) return;
    // The cookie may have run out, or be someone else's by now.
    if (name !== user) return forgetUser();
    $("#status").textContent = "Online";
    syncing = sync().on("denied", ({ doc }) => complain(`An edit was refused: ${doc.reason}`));
    await syncing;
  } catch (error) {
    if (attempt !== attempts) return;
    if (error.status === 403 || error.status === 404) complain(`Cannot sync: ${error.reason}`);
    $("#status").textContent = "Offline";
    setTimeout(() => attempt === attempts && connect(), 2000);
  }
}

// The user's lists stay in this browser, so edits that were not sent yet go out at the next login.
function forgetUser() {
  localStorage.removeItem("user");
  location.reload();
}

function complain(text) {
  $("#problem").textContent = text;
}

addEventListener("unhandledrejection", ({ reason }) => complain(reason.message));
$("#problem").onclick = () => complain("");

if (user) {
  open(user, draw);
  onText($("#new-list"), (title) => create(user, title));
  $("#offline").onchange = connect;
  $("#log-out").textContent = `Log out ${user}`;
  $("#log-out").onclick = () => logOut().then(forgetUser);
  $("#account").hidden = $("main").hidden = false;
  draw();
  connect();
} else {
  $("#login").hidden = false;
  $("#login").onsubmit = async (event) => {
    event.preventDefault();
    try {
      const { name } = await logIn(event.target.user.value, event.target.password.value);
      localStorage.setItem("user", name);
      location.reload();
    } catch (error) {
      complain(error.message);
    }
  };
}
