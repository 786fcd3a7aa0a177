// Drawing a history, one row at a time, newest first. A lane holds the revision that it leads to.

import { h, svg } from "./dom.js";

const LANE = 18;
const DOT = 26;
const COLOURS = 4;

const x = (lane) => LANE * lane + LANE / 2;
const paint = (tag, lane, attributes) => svg(`${tag}.lane-${lane % COLOURS}`, attributes);
const down = (lane, top) => paint("line", lane, { x1: x(lane), x2: x(lane), y1: top, y2: "100%" });

function bend(colour, from, to, top) {
  const middle = top + DOT / 2;
  return paint("path", colour, {
    d: `M${x(from)} ${top}C${x(from)} ${middle} ${x(to)} ${middle} ${x(to)} ${top + DOT}`,
  });
}

/** One drawing for each of `revisions`, all of one width. */
export function graph(revisions) {
  const lanes = [];
  const seen = new Set();
  const free = () => (lanes.includes(null) ? lanes.indexOf(null) : lanes.push(null) - 1);
  const rows = revisions.map(({ rev, parents }) => {
    const own = lanes.includes(rev) ? lanes.indexOf(rev) : free();
    const shapes = lanes.map((next, lane) => next && (next === rev ? bend(lane, lane, own, 0) : down(lane, 0)));
    lanes.forEach((next, lane) => (lanes[lane] = next === rev ? null : next));
    seen.add(rev);
    parents.filter((parent) => !seen.has(parent)).forEach((parent, place) => {
      const lane = place === 0 ? own : free();
      lanes[lane] = parent;
      shapes.push(bend(lane, own, lane, DOT), down(lane, 2 * DOT));
    });
    const dot = paint(parents.length > 1 ? "circle.join" : "circle", own, { cx: x(own), cy: DOT, r: 5 });
    return [shapes, dot];
  });
  return rows.map((shapes) => {
    const gutter = h("div.graph", { "aria-hidden": "true" }, svg("svg", {}, shapes));
    gutter.style.width = `${LANE * lanes.length}px`;
    return gutter;
  });
}
