"""The builder of a report: headings, notes, tables and plots in one self-contained HTML file."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from html import escape
from pathlib import Path
from typing import TypeVar

import pandas as pd
import plotly.graph_objects as go
from plotly.offline import get_plotlyjs

from foreband.tables.output.display import readable
from foreband.tables.output.files import writing

BLUE, ORANGE, GREY, INK = "#2563eb", "#ea580c", "#64748b", "#0f172a"
COLOURS = (BLUE, ORANGE, "#16a34a", "#9333ea", "#0891b2")

_Result = TypeVar("_Result")
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #0f172a; background: #fff;
  max-width: 1100px; margin: 2rem auto; padding: 0 1rem }
h2 { margin: 2.2rem 0 .2rem; font-size: 1.15rem }
p { color: #475569; margin: .2rem 0 .8rem }
.lead { color: #0f172a; font-size: 1.1rem; border-left: 3px solid #2563eb; padding-left: .8rem }
p, summary { overflow-wrap: anywhere }
summary { cursor: pointer; padding: .2rem 0 }
.row { display: flex; flex-wrap: wrap; overflow-x: auto }
.row > div { flex: 1 1 320px; min-width: 0 }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; border: 0 }
th, td { padding: .3rem .8rem; text-align: right; border: 0; border-bottom: 1px solid #e2e8f0 }
tbody th, thead tr + tr th { text-align: left; white-space: nowrap }
.row + .row, .row + p { margin-top: .8rem }
@media (max-width: 600px) {
  body { margin: 1rem auto; padding: 0 .7rem }
  table { font-size: .8rem }
  th, td { padding: .3rem .35rem }
  tbody th { white-space: normal }
}
"""
_POLICY = (
    "default-src 'none'; script-src 'unsafe-inline'; style-src 'unsafe-inline'; img-src data: blob:"
)
"""The Content-Security-Policy, which stops the page from loading anything from elsewhere."""
_SCRIPT = """<script>
// Plotly leaves the values' axis as it is when the times change, so this fits it to what is shown.
function fitValues(plot) {
  const axis = plot._fullLayout.xaxis, [first, last] = axis.range.map((each) => axis.r2l(each));
  let low = Infinity, high = -Infinity;
  for (const points of plot.calcdata.filter(([{ trace }]) => trace.visible === true)) {
    points.forEach(({ x, y }, i) => {
      const [before, after] = [points[i - 1]?.x, points[i + 1]?.x];
      const isShown = (x >= first || after > first) && (x <= last || before < last);
      if (isShown && Number.isFinite(y)) [low, high] = [Math.min(low, y), Math.max(high, y)];
    });
  }
  const margin = 0.05 * (high - low || 1);
  if (low <= high) Plotly.relayout(plot, { "yaxis.range": [low - margin, high + margin] });
}
for (const plot of document.querySelectorAll(".js-plotly-plot")) {
  // A plot is drawn before its neighbours exist, and so is too wide.
  Plotly.Plots.resize(plot);
  if (plot.layout.xaxis?.rangeslider) plot.on("plotly_relayout", (change) => {
    const sets = (axis) => Object.keys(change).some((key) => key.startsWith(axis));
    if (sets("xaxis.range") && !sets("yaxis")) fitValues(plot);
  });
}
// Plotly takes a swipe for a zoom. Kept from it, a swipe scrolls, and a tap still acts as a mouse.
addEventListener("touchstart", (event) => {
  if (event.target.closest(".draglayer")) event.stopPropagation();
}, { capture: true, passive: true });
</script>"""


def label(text: object) -> str:
    """Escape a user's text for use in a figure, where Plotly would read it as markup."""
    return escape(str(text), quote=False)


def figure(title: str = "", x: str = "", y: str = "", height: int = 320) -> go.Figure:
    """Return an empty figure in the reports' style, with axis titles and a height in pixels."""
    return go.Figure(
        layout={
            "template": "plotly_white",
            "height": height,
            "title": {"text": label(title), "font": {"size": 14}},
            "xaxis": {"title": label(x)},
            "yaxis": {"title": label(y)},
            "margin": {"l": 50, "r": 15, "t": 45, "b": 45},
            # At the side, a legend would take half of a narrow page.
            "legend": {"orientation": "h", "yref": "container", "y": 0, "yanchor": "bottom"},
            "colorway": [*COLOURS, GREY],
        }
    )


class Page:
    """An HTML page that is built from top to bottom, and then written to a file.

    All text given to a page is escaped. Text inside a figure is not, so pass that through `label`.
    """

    def __init__(self, title: str, note: str = "") -> None:
        self._title = escape(title)
        self._parts = [f"<h1>{self._title}</h1>"]
        self.note(note)

    def each_group(self, results: Mapping[str, _Result]) -> Iterator[_Result]:
        """Yield each group's result, after adding the group's name if there are several."""
        for group, result in results.items():
            if len(results) > 1:
                self._parts.append(f"<h1>Group {escape(group)}</h1>")
            yield result

    def section(self, heading: str, note: str = "") -> None:
        """Start a section with a heading, and with a note under it if one is given."""
        self._parts.append(f"<h2>{escape(heading)}</h2>")
        self.note(note)

    def note(self, text: str) -> None:
        """Add a paragraph, unless the text is empty."""
        if text:
            self._parts.append(f"<p>{escape(text)}</p>")

    def lead(self, sentences: Iterable[str]) -> None:
        """Add each sentence as a highlighted paragraph, for what must be read first."""
        self._parts += [f'<p class="lead">{escape(each)}</p>' for each in sentences]

    @contextmanager
    def folded(self, heading: str, is_open: bool = False) -> Iterator[None]:
        """Put whatever is added inside the `with` block into a section that opens on a click.

        Do not add plots there: inside a closed section they would be drawn with no width.
        """
        self._parts.append(f"<details{' open' * is_open}><summary>{escape(heading)}</summary>")
        yield
        self._parts.append("</details>")

    def table(self, frame: pd.DataFrame) -> None:
        """Add a table, with its numbers rounded for reading."""
        self._parts.append(f'<div class="row">{readable(frame).to_html()}</div>')

    def plots(self, *figures: go.Figure) -> None:
        """Add a row of plots, which stand side by side where there is room."""
        self._parts.append(f'<div class="row">{"".join(map(_plot, figures))}</div>')

    def write(self, path: Path) -> None:
        """Write the page to `path`, with Plotly's JavaScript embedded in it."""
        head = (
            '<meta charset="utf-8"><meta name="viewport" content="width=device-width">'
            f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
            f"<title>{self._title}</title><style>{_STYLE}</style><script>{get_plotlyjs()}</script>"
        )
        body = "".join([*self._parts, _SCRIPT])
        html = f'<!doctype html><html lang="en"><head>{head}</head><body>{body}</body></html>'
        with writing(path):
            path.write_text(html, encoding="utf-8")


def _plot(chart: go.Figure) -> str:
    # By default a double click returns to the opening axes, which fit only a menu's first entry.
    has_views = chart.layout.updatemenus or chart.layout.xaxis.rangeslider.to_plotly_json()
    config = {"displayModeBar": False, "doubleClick": "autosize" if has_views else "reset+autosize"}
    return str(chart.to_html(full_html=False, include_plotlyjs=False, config=config))
