// JSON that comes out as it went in. JSON.parse rounds large integers, turns 1.0 into 1 and moves
// keys such as "10" to the front, so here an object is a Map and a number keeps its text.
// `undefined` stands for a missing key.

class Numeral {
  constructor(text) {
    this.text = text;
  }
}

const SPACE = /[ \t\n\r]*/y;
const NUMBER = /-?(?:0|[1-9]\d*)(?:\.\d+)?(?:[eE][+-]?\d+)?/y;
const WORD = /true|false|null/y;

export function parse(text) {
  let at = 0;

  function fail(problem, offset = at) {
    const lines = text.slice(0, offset).split("\n");
    const place = `line ${lines.length}, column ${lines.at(-1).length + 1}`;
    throw Object.assign(new SyntaxError(`${problem} at ${place}`), { offset });
  }

  function match(pattern) {
    pattern.lastIndex = at;
    const found = pattern.exec(text)?.[0];
    if (found) at += found.length;
    return found;
  }

  function take(mark) {
    match(SPACE);
    if (text[at] !== mark) return false;
    at += 1;
    return true;
  }

  function restOfString() {
    const start = at - 1;
    while (at < text.length && text[at] !== '"') at += text[at] === "\\" ? 2 : 1;
    try {
      return JSON.parse(text.slice(start, ++at));
    } catch {
      return fail("An unclosed string, or a bad escape in one,", start);
    }
  }

  function members(close, readOne) {
    if (take(close)) return;
    do readOne();
    while (take(","));
    if (!take(close)) fail(`Expected , or ${close}`);
  }

  function value() {
    if (take('"')) return restOfString();
    if (take("[")) {
      const items = [];
      members("]", () => items.push(value()));
      return items;
    }
    if (take("{")) {
      const fields = new Map();
      members("}", () => {
        if (!take('"')) fail("Expected a key in double quotes");
        const start = at - 1;
        const key = restOfString();
        if (fields.has(key)) fail(`The key ${JSON.stringify(key)} is repeated`, start);
        if (!take(":")) fail("Expected :");
        fields.set(key, value());
      });
      return fields;
    }
    const number = match(NUMBER);
    return number ? new Numeral(number) : JSON.parse(match(WORD) ?? fail("Expected a JSON value"));
  }

  const result = value();
  match(SPACE);
  if (at < text.length) fail("Unexpected text");
  return result;
}

/** Compact JSON. Plain objects are taken too, for the envelopes around documents. */
export const stringify = (value) => write(value, "", "");
export const pretty = (value) => write(value, "\n", "  ");

function write(value, margin, step) {
  if (value instanceof Numeral) return value.text;
  if (value === null || typeof value !== "object") return JSON.stringify(value);
  const inner = margin + step;
  const enclose = (open, parts, close) =>
    parts.length ? open + inner + parts.join(`,${inner}`) + margin + close : open + close;
  if (Array.isArray(value)) return enclose("[", value.map((item) => write(item, inner, step)), "]");
  const field = ([key, item]) => JSON.stringify(key) + (step ? ": " : ":") + write(item, inner, step);
  return enclose("{", (value instanceof Map ? [...value] : Object.entries(value)).map(field), "}");
}
