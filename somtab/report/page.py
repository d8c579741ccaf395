"""One self-contained HTML page of headings, paragraphs, tables and figures.

Every string that reaches a page is text: it is escaped in the HTML and never read as mathtext in a
figure. The page also forbids itself scripts and requests.

    page = Page("Sweep", "12 trials")
    page.heading("Leaderboard")
    page.table(["Trial", "Score"], [["paper", Cell("0.81", note="± 0.01", best=True)]])
    with page.figure("Score against weight", size=(7, 4)) as figure:
        figure.subplots().plot(weights, scores)
    page.write(out / "report.html")
"""

import base64
import io
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import matplotlib
from cycler import cycler
from jinja2 import Environment, StrictUndefined
from matplotlib.figure import Figure

from somtab.storage.atomic import atomic_write
from somtab.tables.parse.text import count as count

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
COLORS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#555555", "#b8a900")
MARKERS = "osD^vPX"
REPORT = "report.html"

_PIXELS_PER_INCH = 96
_STYLE: dict[Any, Any] = {
    "text.parse_math": False,
    "text.usetex": False,
    "font.size": 9.5,
    "axes.titlesize": 10.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#777777",
    "axes.prop_cycle": cycler(color=COLORS),
    "grid.color": "#e4e4e4",
    "axes.axisbelow": True,
    "legend.frameon": False,
}


@dataclass(frozen=True)
class Cell:
    """A table cell with a smaller `note` under it, shown bold if `best` and red if `bad`."""

    text: str
    note: str = ""
    best: bool = False
    bad: bool = False


class Page:
    """Collects blocks in reading order."""

    def __init__(self, title: str, subtitle: str = "") -> None:
        self._title, self._subtitle = title, subtitle
        self._blocks: list[dict[str, Any]] = []

    def heading(self, text: str) -> None:
        """Start a section, which is listed at the top of the page."""
        self._blocks.append({"kind": "heading", "text": text, "id": f"s{len(self._blocks)}"})

    def text(self, text: str) -> None:
        """Add a paragraph."""
        self._blocks.append({"kind": "text", "text": text})

    def warning(self, text: str) -> None:
        """Add a paragraph that the reader must not miss."""
        self._blocks.append({"kind": "warning", "text": text})

    def code(self, text: str) -> None:
        """Add preformatted text, such as a recipe."""
        self._blocks.append({"kind": "code", "text": text})

    def table(
        self,
        header: Sequence[str],
        rows: Iterable[Sequence[object]],
        caption: str = "",
        text_columns: int = 1,
    ) -> None:
        """Add a table. The first `text_columns` are set left, and the rest right, as numbers."""
        cells = [[_cell(value) for value in row] for row in rows]
        self._blocks.append({"kind": "table", "header": header, "rows": cells, "text": caption, "left": text_columns})

    @contextmanager
    def figure(
        self, caption: str, size: tuple[float, float] = (7.5, 4.2), save_as: Path | None = None
    ) -> Iterator[Figure]:
        """Yield an empty figure of `size` inches, then embed it and also write it to `save_as`."""
        with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
            # A name in a script that the font lacks is drawn as boxes; tables still show it.
            warnings.filterwarnings("ignore", message="Glyph .* missing from")
            figure = Figure(figsize=size, layout="constrained")
            yield figure
            _plain_log_ticks(figure)
            image = io.BytesIO()
            figure.savefig(image, format="png", dpi=1.5 * _PIXELS_PER_INCH)
        if save_as is not None:
            atomic_write(save_as, image.getvalue())
        data, width = base64.b64encode(image.getvalue()).decode(), size[0] * _PIXELS_PER_INCH
        self._blocks.append({"kind": "figure", "text": caption, "data": data, "width": int(width)})

    def html(self) -> str:
        """Render the page."""
        source = Path(__file__).with_name("page.html.jinja").read_text(encoding="utf-8")
        environment = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True)
        return environment.from_string(source).render(title=self._title, subtitle=self._subtitle, blocks=self._blocks)

    def write(self, path: Path) -> None:
        """Render the page to a file."""
        atomic_write(path, self.html().encode("utf-8", errors="replace"))


def shared_legend(figure: Figure) -> None:
    """Put one legend above all panels, with each label once."""
    once = {label: mark for axes in figure.axes for mark, label in zip(*axes.get_legend_handles_labels(), strict=True)}
    figure.legend(once.values(), once.keys(), loc="outside upper center", ncols=min(len(once), 5))


def _cell(value: object) -> Cell:
    if isinstance(value, Cell):
        return value
    return Cell(f"{value:.3f}" if isinstance(value, float) else str(value))


def _plain_log_ticks(figure: Figure) -> None:
    """Label logarithmic axes in plain numbers, since their usual labels are mathtext."""
    from matplotlib import ticker

    for axis in (axis for axes in figure.axes for axis in (axes.xaxis, axes.yaxis)):
        if isinstance(axis.get_major_formatter(), ticker.LogFormatterMathtext):
            axis.set_major_formatter(ticker.FuncFormatter(lambda x, _: f"{x:g}".replace("e+", "e")))
            axis.set_minor_formatter(ticker.NullFormatter())
            low, high = sorted(axis.get_view_interval())
            if axis.get_scale() == "log" and high < 300 * low:
                steps = (1, 2, 5) if high > 6 * low else range(1, 10)
                even = high < 3 * low  # Too short a stretch to hold enough whole multiples of a power of ten.
                axis.set_major_locator(ticker.MaxNLocator(6) if even else ticker.LogLocator(subs=tuple(steps)))
                axis.set_minor_locator(ticker.NullLocator())
