"""The ratios as an SVG bar chart. It paints its own background, so any page can hold it.

Targets differ thirtyfold, so each work has its own scale, on which its target is at the same line.
"""

from html import escape

from .errors import BenchmarkError
from .results import Rate, Results
from .works import WORKS

_WIDTH, _MARGIN, _LEFT, _BARS, _ROW = 760, 20, 210, 420, 20
_COLOURS = ["#2f81f7", "#d9822b", "#2da44e", "#a371f7", "#db61a2", "#8b949e"]
_STYLE = """
text { font: 13px system-ui, sans-serif; fill: #1f2328 }
.title { font-size: 15px; font-weight: 600 } .note { font-size: 12px; fill: #59636e }
.page { fill: #fff; stroke: #d1d9e0 } line { stroke: #59636e; stroke-dasharray: 4 3 }
@media (prefers-color-scheme: dark) {
  text { fill: #e6edf3 } .note { fill: #9198a1 }
  .page { fill: #0d1117; stroke: #3d444d } line { stroke: #9198a1 }
}
"""


def draw(results: Results) -> str:
    targets = {work.title: work.target for work in WORKS.values() if work.target}
    rates = [rate for rate in results.rates if rate.title in targets]
    if not rates:
        raise BenchmarkError("no work with a target was measured, so there is nothing to draw")
    subjects = list(dict.fromkeys(rate.subject for rate in rates))
    colours = {name: _COLOURS[place % len(_COLOURS)] for place, name in enumerate(subjects)}
    unit = _BARS / max(1, *(rate.ratio / targets[rate.title] for rate in rates))

    parts = [
        _text(_MARGIN, 30, "Rate as a share of an empty aiohttp handler's", "title"),
        _text(_MARGIN, 49, f"{results.documents:,} documents; {results.machine}", "note"),
        _text(_LEFT + unit - 17, 74, "target", "note"),
    ]
    y = 86
    for title in dict.fromkeys(rate.title for rate in rates):
        parts.append(_text(_MARGIN, y + 13, title))
        parts.append(_text(_MARGIN, y + 28, f"target {targets[title]:g}", "note"))
        group = [rate for rate in rates if rate.title == title]
        for place, rate in enumerate(group):
            length = unit * rate.ratio / targets[title]
            parts += _bar(rate, y + place * _ROW, length, colours[rate.subject])
        y += max(len(group), 2) * _ROW + 8
    parts.append(f'<line x1="{_LEFT + unit:.1f}" x2="{_LEFT + unit:.1f}" y1="80" y2="{y - 8}"/>')
    for name, colour in colours.items():
        parts += [_box(_LEFT, y, 16, colour), _text(_LEFT + 24, y + 13, name)]
        y += _ROW
    return _page(y + _MARGIN, parts)


def _bar(rate: Rate, y: int, length: float, colour: str) -> list[str]:
    # Figures have a column of their own, where the target's line cannot cross them.
    figure = _text(_LEFT + _BARS + 24, y + 13, f"{rate.ratio:.3g}")
    return [_box(_LEFT, y, max(length, 1), colour), figure]


def _box(x: float, y: float, width: float, colour: str) -> str:
    return f'<rect x="{x}" y="{y}" width="{width:.1f}" height="16" rx="2" fill="{colour}"/>'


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
