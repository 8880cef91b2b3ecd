"""Sections of text, figures and tables, and the self-contained HTML page that holds them."""

import base64
import io
import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jinja2
import matplotlib
import pandas as pd
from matplotlib.figure import Figure

from riskrace.report.plots import PANEL_WIDTH
from riskrace.report.wording import BLANK, Words, cell
from riskrace.version import __version__

_MOST_COLUMNS = 3
_FIGURE_CELL = re.compile(rf"[-+<>]?\d|p [<=]|{BLANK}$|all$|$")
_SVG_ID = re.compile(r'(?<=id=")[a-z][0-9a-f]{10}(?=")|(?<=#)[a-z][0-9a-f]{10}(?=[")])')


class Captioned(NamedTuple):
    caption: str
    table: pd.DataFrame


@dataclass
class Section:
    """One part of a page. All of its text is escaped.

    Attributes
    ----------
    text
        A paragraph, or several. Say here how to read the figures.
    figures
        A figure's label (``alt`` in `plots.new_figure`) is its alternative text.
    tables
        Shown without their index, and under a caption if they are `Captioned`.
    notes
        Small print under the figures and tables.
    tone
        ``"good"`` or ``"warning"`` sets the section in a coloured box.
    facts
        Sentences under headings, which come before the text.
    folded
        The section is closed until the reader opens it.
    """

    title: str
    text: str | list[str] = ""
    figures: list[Figure] = field(default_factory=list)
    tables: Sequence["pd.DataFrame | Captioned"] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    tone: str = ""
    facts: dict[str, list[str]] = field(default_factory=dict)
    folded: bool = False


def side_by_side(words: Words, lines: pd.DataFrame, rows: str, heading: str, caption: str) -> list[Captioned]:
    """Tables of each line's ``cell``, with a column for each ``cause`` and a row for each value of `rows`."""
    causes, keys, tables = list(lines["cause"].unique()), list(lines[rows].unique()), []
    cells = dict(zip(zip(lines["cause"], lines[rows], strict=True), lines["cell"], strict=True))
    for first in range(0, len(causes), _MOST_COLUMNS):
        some = causes[first : first + _MOST_COLUMNS]
        table = pd.DataFrame(
            [[key, *(cells.get((cause, key), BLANK) for cause in some)] for key in keys],
            columns=[heading, *(words.cause(cause, capital=True) for cause in some)],
        )
        tables.append(Captioned(caption + ", continued" * bool(first), table))
    return tables


def render_page(title: str, sections: Sequence[Section], subtitle: str = "") -> str:
    """One HTML page that needs no other file, no script and no network."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("riskrace.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(paragraphs=_paragraphs, image=_image, alt=_alt, columns=_columns)
    environment.filters["captioned"] = lambda one: one if isinstance(one, Captioned) else Captioned("", one)
    environment.tests["wide"] = lambda figure: figure.get_figwidth() > PANEL_WIDTH
    template = environment.get_template("page.html")
    return template.render(title=title, subtitle=subtitle, sections=sections, version=__version__)


def _paragraphs(text: str | list[str]) -> list[str]:
    return [paragraph for paragraph in ([text] if isinstance(text, str) else text) if paragraph]


def _image(figure: Figure) -> str:
    """A figure as the address of an SVG image, the same on every run."""
    buffer = io.StringIO()
    # Text stays text: it can be edited, and the browser finds a font for a script that matplotlib's lacks.
    with warnings.catch_warnings(), matplotlib.rc_context({"svg.fonttype": "none"}):
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not support")
        figure.savefig(buffer, format="svg", metadata=dict.fromkeys(["Creator", "Date", "Format", "Type"]))
    svg, names = buffer.getvalue(), dict[str, str]()
    svg = _SVG_ID.sub(lambda match: names.setdefault(match[0], f"i{len(names)}"), svg[svg.index("<svg") :])
    return "data:image/svg+xml;base64," + base64.b64encode(svg.encode()).decode()


def _alt(figure: Figure, title: str) -> str:
    panels = [ax.get_title("left") or ax.get_title() for ax in figure.axes]
    fallback = "; ".join(filter(None, panels)).replace(r"\$", "$")
    return str(figure.get_label()) or (f"{title}: {fallback}" if fallback else title)


def _columns(table: pd.DataFrame) -> list[dict[str, Any]]:
    """Each column's name, its cells as text, and whether they are figures, which line up on the right."""
    columns: list[dict[str, Any]] = []
    for name, values in table.items():
        cells = [cell(value) for value in values]
        figures = bool(columns) and all(_FIGURE_CELL.match(text) and len(text) < 44 for text in cells)
        columns.append({"name": name, "cells": cells, "figures": figures})
    return columns
