"""A report: one HTML file that needs no network. All text is escaped, so names from a site file stay text."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from html import escape
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

from pipelines.engine.code import library_version

if TYPE_CHECKING:
    from markupsafe import Markup
    from matplotlib.figure import Figure

    from pipelines.reports.charts import Chart

PHONE_CHARACTERS = 47


class Headline(NamedTuple):
    label: str
    value: str
    detail: str = ""


class Hyperlink(NamedTuple):
    """Text that leads to a `Report.view`. It may stand in a table's cell or as a bar's label."""

    text: str
    anchor: str


class Key(NamedTuple):
    """What a colour in a chart stands for."""

    label: str
    colour: str
    is_line: bool = False


class Bar(NamedTuple):
    """A value whose sign says whether it is good, with its text."""

    label: str | Hyperlink
    value: float
    text: str
    is_flagged: bool = False
    """In a calendar, whether the day has a warning sign."""


class Report:
    """Add parts in the order in which they are to be read."""

    def __init__(self, title: str, subtitle: str = "") -> None:
        self._title, self._subtitle = title, subtitle
        self._parts: list[dict[str, Any]] = []

    def opening(self, sentences: Iterable[str]) -> None:
        """The answer, for one who reads no further."""
        self._add("opening", sentences=list(sentences))

    def headlines(self, headlines: Iterable[Headline]) -> None:
        """A row of large figures."""
        self._add("headlines", headlines=list(headlines))

    def section(self, title: str) -> None:
        self._add("section", title=title)

    def subsection(self, title: str) -> None:
        self._add("subsection", title=title)

    def text(self, text: str) -> None:
        self._add("text", text=text)

    def notes(self, lines: Iterable[str], *, warning: bool = False) -> None:
        """A list, left out if it is empty."""
        if lines := list(lines):
            self._add("notes", lines=lines, warning=warning)

    def table(
        self,
        header: Sequence[str],
        rows: Iterable[Sequence[str | Hyperlink]],
        *,
        text_columns: int = 1,
        marked: int | None = None,
        on_phone: Literal["cards", "slides"] = "cards",
    ) -> None:
        """The first `text_columns` are set to the left and the others to the right. Row `marked` stands out.

        On a phone, a table that is too wide becomes a card for each row, or it slides sideways, which suits many rows
        of figures that are read down their columns.
        """
        cells = [[cell if isinstance(cell, Hyperlink) else str(cell) for cell in row] for row in rows]
        is_wide = _width(header, cells, text_columns) > PHONE_CHARACTERS
        layout = {"text_columns": text_columns, "marked": marked, "is_wide": is_wide, "on_phone": on_phone}
        self._add("table", header=header, rows=cells, **layout)

    def terms(self, meanings: Mapping[str, str]) -> None:
        """Explain the words that the part before has used."""
        self._add("terms", meanings=dict(meanings))

    def bars(self, bars: Iterable[Bar]) -> None:
        """Bars to the right of zero for gains, and to the left for losses."""
        bars = list(bars)
        low, high = (pick([0.0, *(bar.value for bar in bars)]) for pick in (min, max))
        scale = 100 / (high - low or 1)
        placed = [(bar, scale * (min(bar.value, 0) - low), scale * abs(bar.value)) for bar in bars]
        self._add("bars", bars=placed, zero=-scale * low)

    def calendar(self, weeks: Sequence[tuple[Hyperlink, Sequence[Bar | None]]]) -> None:
        """A row for each week, of seven days from Monday that are shaded by their values. None is a day without one."""
        largest = max((abs(day.value) for _, days in weeks for day in days if day), default=0.0)
        self._add("calendar", weeks=weeks, largest=largest or 1.0)

    def charts(self, charts: Sequence[Chart], key: Sequence[Key], caption: str = "") -> None:
        self._add("charts", charts=charts, key=key, caption=caption)

    @contextmanager
    def view(self, anchor: str, title: str, links: Sequence[Hyperlink]) -> Iterator[None]:
        """What is added inside the block shows only when a link leads to it."""
        self._add("view", anchor=anchor, title=title, links=links)
        yield
        self._add("end of view")

    @contextmanager
    def figure(self, caption: str, height: float = 3.0) -> Iterator[Figure]:
        """Draw on the figure inside the block. `height` is in inches, of a width of ten."""
        from pipelines.reports.figures import data_uri, fit_to_phone, styled_figure

        with styled_figure(height) as figure:
            yield figure
            wide = data_uri(figure)
            fit_to_phone(figure)
            self._add("figure", caption=caption, wide=wide, narrow=data_uri(figure))

    def html(self) -> str:
        from jinja2 import Environment, PackageLoader, StrictUndefined

        environment = Environment(
            loader=PackageLoader("pipelines.reports"),
            autoescape=True,
            undefined=StrictUndefined,
            trim_blocks=True,
            lstrip_blocks=True,
        )
        environment.filters["with_keys"] = _with_keys
        return environment.get_template("report.html").render(
            title=self._title, subtitle=self._subtitle, parts=self._parts, version=library_version("skerry")
        )

    def _add(self, kind: str, **content: Any) -> None:
        self._parts.append({"kind": kind, **content})


def _with_keys(text: str) -> Markup:
    """Escape a sentence, and set what stands between backticks as code: a key, a command or a unit's name."""
    from markupsafe import Markup

    text = re.sub(r"(?<=\d) %", "\N{NO-BREAK SPACE}%", text)
    return Markup(re.sub("`([^`]+)`", r"<code>\1</code>", str(Markup.escape(text))))


def _width(header: Sequence[str], rows: Sequence[Sequence[str | Hyperlink]], text_columns: int) -> int:
    """The characters that a table needs, with its headings and its long texts wrapped."""
    width = 0
    for column, (heading, *cells) in enumerate(zip(header, *rows, strict=False)):
        longest = max((len(cell.text if isinstance(cell, Hyperlink) else cell) for cell in cells), default=0)
        words = map(len, str(heading).split())
        width += 2 + max([min(longest, 18) if column < text_columns else longest, *words])
    return width


def with_provenance(page: str, provenance: str) -> str:
    """End a page with the record of what made it. That is no part of a page in the cache."""
    details = f"<details><summary>What made this report</summary><pre>{escape(provenance, quote=False)}</pre></details>"
    return page.replace("</footer>", f"{details}</footer>")
