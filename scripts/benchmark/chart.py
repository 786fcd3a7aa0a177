"""The ratios as an SVG bar chart. It paints its own background, so any page can hold it.

Ratios differ a hundredfold, so the scale is logarithmic, and a bar starts at the reference's rate.
"""

from html import escape
from math import log

from .errors import BenchmarkError
from .results import Results

_WIDTH, _MARGIN, _LEFT, _BARS, _ROW = 760, 20, 210, 460, 15
_COLOURS = ["#2f81f7", "#d9822b", "#2da44e", "#a371f7", "#db61a2", "#8b949e"]
_STYLE = """
text { font: 13px system-ui, sans-serif; fill: #1f2328 }
.title { font-size: 15px; font-weight: 600 } .note { font-size: 12px; fill: #59636e }
.page { fill: #fff; stroke: #d1d9e0 } line { stroke: #1f2328; stroke-width: 2 }
@media (prefers-color-scheme: dark) {
  text { fill: #e6edf3 } .note { fill: #9198a1 }
  .page { fill: #0d1117; stroke: #3d444d } line { stroke: #e6edf3 }
}
"""


def draw(results: Results) -> str:
    if not (rates := [rate for rate in results.rates if rate.subject != results.reference]):
        raise BenchmarkError("no work's rate was measured, so there is nothing to draw")
    subjects = list(dict.fromkeys(rate.subject for rate in rates))
    colours = {name: _COLOURS[place % len(_COLOURS)] for place, name in enumerate(subjects)}
    ends = [1, 2, *(rate.ratio for rate in rates), *(rate.target or 1 for rate in rates)]

    def x(ratio: float) -> float:
        return _LEFT + _BARS * log(ratio / min(ends)) / log(max(ends) / min(ends))

    parts = [
        _text(_MARGIN, 30, f"Rate as a multiple of that of {results.reference}", "title"),
        _text(_MARGIN, 49, f"{results.documents:,} documents; {results.machine}", "note"),
        _text(_MARGIN, 66, "The scale is logarithmic. A tick marks a target.", "note"),
    ]
    y = 86
    for title in dict.fromkeys(rate.title for rate in rates):
        parts.append(_text(_MARGIN, y + 11, title))
        for rate in (rate for rate in rates if rate.title == title):
            start, stop = sorted([x(1), x(rate.ratio)])
            parts.append(_box(start, y, max(stop - start, 1), colours[rate.subject]))
            parts.append(_text(_LEFT + _BARS + 24, y + 11, f"{rate.ratio:.3g}"))
            if rate.target:
                at = f"{x(rate.target):.1f}"
                parts.append(f'<line x1="{at}" x2="{at}" y1="{y - 1}" y2="{y + _ROW - 1}"/>')
            y += _ROW
        y += 10
    for name, colour in colours.items():
        parts += [_box(_LEFT, y, 12, colour), _text(_LEFT + 20, y + 11, name)]
        y += _ROW + 2
    return _page(y + _MARGIN, parts)


def _box(x: float, y: float, width: float, colour: str) -> str:
    return f'<rect x="{x}" y="{y}" width="{width:.1f}" height="12" rx="2" fill="{colour}"/>'


def _text(x: float, y: float, text: str, kind: str = "label") -> str:
    return f'<text x="{x:.1f}" y="{y}" class="{kind}">{escape(text)}</text>'


def _page(height: int, parts: list[str]) -> str:
    size = f'width="{_WIDTH}" height="{height}" viewBox="0 0 {_WIDTH} {height}"'
    lines = [
        f'<svg xmlns="http://www.w3.org/2000/svg" {size} role="img">',
        "<title>The rate of each work against its target</title>",
        f"<style>{_STYLE}</style>",
        f'<rect class="page" x=".5" y=".5" width="{_WIDTH - 1}" height="{height - 1}" rx="6"/>',
        *parts,
        "</svg>\n",
    ]
    return "\n".join(lines)
