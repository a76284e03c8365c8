"""One HTML file that needs nothing else: tables of text, and matplotlib's plots inside it."""

import base64
import html
import io
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from importlib.metadata import version
from typing import Any

import numpy as np

from rtattitude.arrays import Floats, Ints
from rtattitude.extras import needed

_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1b2430 }
body { max-width: 66rem; margin: 2rem auto; padding: 0 1rem }
h2 { margin: 2.2rem 0 0.3rem; border-bottom: 1px solid #ccd3dc }
p, footer { color: #4a5666 } footer { margin-top: 3rem }
img { max-width: 100% } div { overflow-x: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; margin: 0.6rem 0 }
th, td { padding: 0.2rem 1.1rem 0.2rem 0; text-align: left; vertical-align: top }
tr + tr td { border-top: 1px solid #e6eaef }
"""
AXES = ("X (roll)", "Y", "Z")
DOTS = {"linestyle": "none", "marker": ".", "markersize": 2}


class TimeAxis:
    def __init__(self, t_ns: Ints) -> None:
        self._start_ns, span_s = t_ns.min(), np.ptp(t_ns) * 1e-9
        unit, self._unit_s = (
            ("hours", 3600)
            if span_s > 3 * 3600
            else ("minutes", 60)
            if span_s > 600
            else ("seconds", 1)
        )
        self.label = f"{unit} from {str(self._start_ns.astype('M8[ns]'))[:19]} UTC"

    def __call__(self, t_ns: Any) -> Floats:
        return (t_ns - self._start_ns) * 1e-9 / self._unit_s


class ReportPage:
    def __init__(self, title: str) -> None:
        self._figures, self._title = needed("matplotlib.figure", "a report"), html.escape(title)
        self._parts = [f"<h1>{self._title}</h1>"]

    def section(self, title: str, text: str = "") -> None:
        self._parts.append(f"<h2>{html.escape(title)}</h2><p>{html.escape(text)}</p>")

    def table(self, rows: Iterable[Sequence[object]], names: Sequence[str] = ()) -> None:
        lines = [("th", names), *(("td", row) for row in rows)][not names :]
        cells = (
            "".join(f"<{tag}>{html.escape(str(each))}</{tag}>" for each in row)
            for tag, row in lines
        )
        self._parts.append(f"<div><table><tr>{'</tr><tr>'.join(cells)}</tr></table></div>")

    @contextmanager
    def plots(
        self,
        about: str,
        rows: int,
        columns: int = 1,
        height_in: float = 1.9,
        are_alike: bool = True,
    ) -> Iterator[list[Any]]:
        """Gives the axes. If they `are_alike`, those of a column share their horizontal scale."""
        figure = self._figures.Figure(
            figsize=(10.5, 0.4 + height_in * rows), dpi=110, layout="constrained"
        )
        shared = "col" if are_alike else "none"
        panels = list(figure.subplots(rows, columns, sharex=shared, squeeze=False).ravel())
        yield panels
        for panel in panels:
            panel.grid(alpha=0.3)
            if panel.get_legend_handles_labels()[0]:
                for label in panel.legend(
                    loc="upper right", ncols=4, fontsize="small", markerscale=2
                ).get_texts():
                    label.set_parse_math(False)
        with warnings.catch_warnings():
            # A name in another script is drawn as boxes. The tables have it whole.
            warnings.filterwarnings("ignore", "Glyph .* missing")
            figure.savefig(picture := io.BytesIO(), format="png", metadata={"Software": None})
        data = base64.b64encode(picture.getvalue()).decode()
        self._parts.append(f'<img alt="{html.escape(about)}" src="data:image/png;base64,{data}">')

    def as_bytes(self) -> bytes:
        body = "\n".join(self._parts)
        return (
            '<!doctype html>\n<html lang="en"><meta charset="utf-8">'
            '<meta name="viewport" content="width=device-width, initial-scale=1">'
            f"<title>{self._title}</title><style>{_STYLE}</style>\n{body}\n"
            f"<footer>rtattitude {version('rtattitude')}</footer></html>\n"
        ).encode(errors="replace")
