// The console's addresses are in the fragment: #/db/NAME/VIEW/ID.

export const link = (...parts) => `#/${parts.map(encodeURIComponent).join("/")}`;

export const currentParts = () => location.hash.slice(2).split("/").map(decodeURIComponent);

/** Show `address`, afresh if it is the current one. */
export function go(address = location.hash) {
  if (address === location.hash) dispatchEvent(new Event("hashchange"));
  else location.hash = address;
}
