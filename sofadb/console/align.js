// Where two sequences differ. Their members are strings: words, lines, or items as JSON.

const MOST_EDITS = 1000;
const MOST_STEPS = 5_000_000;
// Chinese and Japanese have no spaces, so there each character counts as a word.
const WORD = /\s+|[\p{sc=Han}\p{sc=Hira}\p{sc=Kana}]|[^\s\p{sc=Han}\p{sc=Hira}\p{sc=Kana}]+/gu;

/** Words and the spaces between them, so that joining them gives the text back. */
export const wordsOf = (text) => text.match(WORD) ?? [];

/** In order, each `{from, to, start, end}`: `a[from..to]` became `b[start..end]`. */
export function changes(a, b) {
  let [head, tail] = [0, 0];
  const shorter = Math.min(a.length, b.length);
  while (head < shorter && a[head] === b[head]) head++;
  while (head + tail < shorter && a.at(-1 - tail) === b.at(-1 - tail)) tail++;
  const [left, right] = [a.slice(head, a.length - tail), b.slice(head, b.length - tail)];
  const whole = [{ from: 0, to: left.length, start: 0, end: right.length }];
  const found = (shortest(left, right) ?? whole).map(({ from, to, start, end }) =>
    ({ from: from + head, to: to + head, start: start + head, end: end + head }));
  return joined(found, (last, next) => last.to === next.from);
}

/** Like `changes`, but a space between two changed words does not part them. */
export function wordChanges(a, b) {
  const found = joined(changes(a, b), (last, next) => next.from - last.to === 1 && !a[last.to].trim());
  // Joining may have taken in the space that follows both versions.
  return found.map(({ from, to, start, end }) => {
    const shared = Number(to > from && end > start && a[to - 1] === b[end - 1]);
    return { from, to: to - shared, start, end: end - shared };
  });
}

function joined(found, belongs) {
  const result = [];
  for (const next of found) {
    const last = result.at(-1);
    if (last && belongs(last, next)) Object.assign(last, { to: next.to, end: next.end });
    else result.push(next);
  }
  return result;
}

/** Myers' algorithm, with one change for each member. Null if that would take too long. */
function shortest(a, b) {
  // For each number of edits, how far into `a` each diagonal has got.
  const fronts = [new Map([[1, 0]])];
  const cameDown = (front, k) => (front.get(k - 1) ?? -1) < (front.get(k + 1) ?? -1);
  for (let edits = 0, steps = 0; edits <= MOST_EDITS && steps < MOST_STEPS; edits++) {
    const [last, front] = [fronts.at(-1), new Map()];
    for (let k = -edits; k <= edits; k += 2) {
      let x = cameDown(last, k) ? last.get(k + 1) : last.get(k - 1) + 1;
      for (; x < a.length && x - k < b.length && a[x] === b[x - k]; steps++) x++;
      front.set(k, x);
      if (x >= a.length && x - k >= b.length) return walkBack(k);
    }
    fronts.push(front);
  }
  return null;

  function walkBack(k) {
    return fronts.slice(1).reverse().map((front) => {
      const added = Number(cameDown(front, k));
      k += added ? 1 : -1;
      const from = front.get(k);
      return { from, to: from + 1 - added, start: from - k, end: from - k + added };
    }).reverse();
  }
}
