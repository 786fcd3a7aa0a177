// Where the user was in each entry of the browser's history, so that Back returns there.

const STORED = "sofadb-places";
const MOST = 100;

const places = new Map(stored());
let current = {};

history.scrollRestoration = "manual";

// A browser may forbid storage, or have none left. Places then only last until a reload.
function stored() {
  try {
    return JSON.parse(sessionStorage.getItem(STORED));
  } catch {
    return null;
  }
}

addEventListener("pagehide", () => {
  markScroll();
  try {
    sessionStorage.setItem(STORED, JSON.stringify([...places].slice(-MOST)));
  } catch {}
});

/** A view that is still loading has the page of the one before, whose scroll is not its own. */
function markScroll() {
  if (!current.isShown) return;
  Object.assign(current.place, { top: scrollY, link: document.activeElement?.getAttribute("href") });
}

/** The place of the entry that is now current. A view keeps in it, as JSON, what it needs to return. */
export function arrive() {
  markScroll();
  if (typeof history.state !== "string") history.replaceState(String(Math.random()), "");
  if (!places.has(history.state)) places.set(history.state, {});
  const place = places.get(history.state);
  // The same entry is shown afresh after a change, which is to be seen from the top.
  if (place === current.place && current.isShown) Object.assign(place, { top: 0, link: null });
  current = { place };
  return place;
}

/** Scroll to where the user was, with the focus on the link that they left by. */
export function settle(main) {
  const { top = 0, link } = current.place;
  const left = link && [...main.querySelectorAll("a")].find((each) => each.getAttribute("href") === link);
  (left || main.querySelector("[autofocus]") || main).focus({ preventScroll: true });
  scrollTo(0, top);
  current.isShown = true;
}

/** What stands in for the view, such as a login, leaves its place as it was. */
export function interrupt() {
  markScroll();
  current.isShown = false;
}

/** Searches and queries are their user's own. */
export const forgetPlaces = () => places.clear();
