// Previews of attachments. A file is only ever text or an <img> here, and neither runs scripts.

import { dbPath, docPath } from "../api.js";
import { fill, h } from "../dom.js";
import { formOf, marked, markedBase } from "../marks.js";
import { size } from "../widgets.js";

const MOST_TEXT_BYTES = 256 * 1024;
const MOST_IMAGE_BYTES = 20 * 1024 * 1024;
const TEXT = /^(text\/|application\/(.*\+)?(json|xml|javascript|yaml|toml)\b)/i;

const lengthOf = (stub) => Number(stub.get("length").text);
const bytesAt = (db, stub) => `../${dbPath(db)}/_blob?digest=${encodeURIComponent(stub.get("digest"))}`;
const noPreview = () => h("p.absent", {}, "No preview");

export function describeFile(stub) {
  return `${stub.get("content_type")}, ${size(lengthOf(stub))}`;
}

/** Undefined for a file that is no text, or cannot be read. */
async function textOf(db, stub, signal) {
  if (!stub || !TEXT.test(stub.get("content_type")) || lengthOf(stub) > MOST_TEXT_BYTES) return undefined;
  return fetch(bytesAt(db, stub), { signal }).then((answer) => (answer.ok ? answer.text() : undefined)).catch(() => {});
}

/** One element for each of `sides`, of which the first is the base. */
export function previews({ db, id, signal }, name, sides) {
  const texts = Promise.all(sides.map((side) => textOf(db, side?.value, signal)));
  return sides.map((side, at) => {
    const stub = side?.value;
    if (!stub) return h("p.absent", {}, "No such file");
    const frame = h("div.file-preview");
    if (/^image\//i.test(stub.get("content_type")) && side.rev && lengthOf(stub) <= MOST_IMAGE_BYTES) {
      const src = `../${docPath(db, id)}/${encodeURIComponent(name)}?rev=${encodeURIComponent(side.rev)}`;
      fill(frame, h("img", { src, alt: name, onerror: () => fill(frame, noPreview()) }));
    } else {
      texts.then((all) => fill(frame, all[at] === undefined ? noPreview() : markedText(all, at)));
    }
    return [frame, h("small.muted", {}, describeFile(stub), " · ", h("a", { href: bytesAt(db, stub), download: name }, "Download"))];
  });
}

function markedText([base, ...sides], at) {
  const [form, own] = [formOf([""]), sides[at - 1]];
  if (at === 0) return markedBase(form, base, sides);
  return base === undefined ? marked(form, sides[at === 1 ? 1 : 0] ?? own, own, true) : marked(form, base, own);
}
