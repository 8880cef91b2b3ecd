"""The look that all of the report's figures share. Nothing here touches pyplot or ``rcParams``."""

import io
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from riskrace.report.wording import number

INK = "#1f2933"
MUTED = "#52606d"
_RULE = "#9aa5b1"
_GRID = "#e4e7eb"
#: The colour-blind-safe palette of Okabe and Ito without its faint yellow, and with wine for black,
#: the data's own colour.
_PALETTE = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#882255")

# Inches. Margins are fixed because a layout engine costs more than all of the drawing.
_WIDTH, PANEL_WIDTH = 9.0, 4.4
_LEFT, _RIGHT, _TOP, _BOTTOM, _GAP = 0.72, 0.16, 0.34, 0.56, 0.3


class _Shown:
    """Without pyplot, a notebook knows how to show neither a figure nor a panel."""

    def _repr_png_(self: Any) -> bytes:
        buffer = io.BytesIO()
        getattr(self, "figure", self).savefig(buffer, format="png", dpi=110)
        return buffer.getvalue()


class _Figure(_Shown, Figure):
    pass


class _Panel(_Shown, Axes):
    pass


def new_figure(
    n_panels: int = 1,
    *,
    columns: int | None = None,
    height: float = 2.2,
    alt: str = "",
    title: str = "",
    one_scale: bool = False,
    foot: float = _BOTTOM,
    legend: float = 0.0,
) -> tuple[Figure, list[Axes]]:
    """A figure as wide as the page, and its panels in reading order.

    Parameters
    ----------
    height, foot
        The height of a panel and of the room under it, in inches. The default room holds one line of tick
        labels and an axis label.
    legend
        The height of the room for `legend_below`.
    alt
        A description for those who cannot see the figure.
    title
        A heading over all panels.
    one_scale
        The caller gives all panels the same vertical scale, so it is written only at the left of the page.
    """
    columns = columns or (2 if n_panels == 4 else min(n_panels, 3))
    lines = -(-n_panels // columns)
    gap = _GAP if one_scale else _LEFT + _RIGHT
    width = (_WIDTH - _LEFT - _RIGHT - gap * (columns - 1)) / columns
    line_height = _TOP + height + foot
    total = lines * line_height + (_TOP if title else 0) + legend
    figure = _Figure(figsize=(_WIDTH, total), facecolor="white")
    figure.set_layout_engine("none")
    figure.set_label(alt)
    if title:
        figure.text(0, 1 - 0.06 / total, text(title, 90), va="top", size=11, weight="bold", color=INK)
    panels = []
    for index in range(n_panels):
        line, column = divmod(index, columns)
        left, bottom = _LEFT + column * (width + gap), (lines - 1 - line) * line_height + foot + legend
        ax = figure.add_axes((left / _WIDTH, bottom / total, width / _WIDTH, height / total))
        panels.append(_style(ax, labelled=not (one_scale and column)))
    return figure, panels


def new_panel(alt: str, *, height: float = 2.2, left: float = 0.7, foot: float = 0.5) -> Axes:
    """A figure of one panel. Two go side by side on a page, and one under the other on a phone."""
    total = _TOP + height + foot
    figure = _Figure(figsize=(PANEL_WIDTH, total), facecolor="white")
    figure.set_layout_engine("none")
    figure.set_label(alt)
    return _style(
        figure.add_axes(
            (left / PANEL_WIDTH, foot / total, 1 - (left + 0.25) / PANEL_WIDTH, height / total),
            axes_class=_Panel,
        ),
        True,
    )


def figure_of(ax: Axes) -> Figure:
    """The figure that holds a panel."""
    figure = ax.get_figure()
    assert isinstance(figure, Figure)
    return figure


def legend(ax: Axes, handles: Any = None) -> None:
    """A legend in room that is made for it above the data, so call it once the limits are set."""
    handles = handles or ax.get_legend_handles_labels()[0]
    columns = int(np.clip(_room(ax) // (max(len(one.get_label()) for one in handles) + 7), 1, len(handles)))
    share = min((0.06 + 0.19 * -(-len(handles) // columns)) * ax.figure.dpi / ax.bbox.height, 0.6)
    low, high = ax.yaxis.get_transform().transform(ends := np.array(ax.get_ylim()))
    ax.set_yticks([tick for tick in ax.get_yticks() if ends.min() <= tick <= ends.max()])
    ax.set_ylim(
        ends[0],
        ax.yaxis.get_transform().inverted().transform(np.array([low + (high - low) / (1 - share)]))[0],
    )
    look: dict[str, Any] = {
        "frameon": False,
        "fontsize": 8.5,
        "labelcolor": INK,
        "borderaxespad": 0,
        "columnspacing": 1.2,
    }
    ax.legend(handles=handles, loc="upper left", ncols=columns, **look)


def percent_tick(value: float, _: Any = None) -> str:
    """A tick's label on an axis of shares."""
    return f"{100 * value:z.3g}%"


def label_panel(ax: Axes, title: str = "", x: str = "", y: str = "") -> None:
    """Give a panel its title and axis labels. They may hold the user's words, and are cut to fit."""
    room = _room(ax)
    # A fixed `y` spares matplotlib from measuring every tick label in order to place the title.
    ax.set_title(text(title, room), loc="left", y=1.0, pad=7, size=10, color=INK)
    ax.set_xlabel(text(x, room + 6), size=9, color=MUTED)
    ax.set_ylabel(text(y), size=9, color=MUTED)


def legend_below(figure: Figure, marks: Any, labels: list[str], columns: int = 6) -> None:
    """One legend for all panels, in the room that `new_figure` left for it."""
    figure.legend(marks, labels, loc="lower center", ncols=columns, frameon=False, fontsize=9, labelcolor=INK)


def percent_axis(ax: Axes, top: float) -> None:
    """Show probabilities from 0 to a little above `top` as percentages."""
    ax.set_ylim(0, min(max(1.06 * top, 1e-4), 1.02))
    ax.yaxis.set_major_formatter(FuncFormatter(percent_tick))


def number_axis(ax: Axes, letters: int) -> None:
    """Write plain numbers along the bottom, as many as fit if each takes this many characters."""
    intervals = int(np.clip(_room(ax) // (letters + 2), 2, 5))
    ax.xaxis.set_major_locator(MaxNLocator(intervals, steps=[1, 2, 5, 10]))
    ax.xaxis.set_major_formatter(FuncFormatter(lambda value, _: number(value, 6)))


def cause_colour(index: int) -> str:
    """The colour of the cause at this position in ``causes_``, counting from 0."""
    return _PALETTE[index % len(_PALETTE)]


def draw_band(
    ax: Axes, x: Any, estimate: Any, lower: Any, upper: Any, colour: str, label: str | None = None
) -> None:
    """Draw a curve over its band. Bounds that are NaN leave the band out."""
    if np.isfinite(lower).any():
        ax.fill_between(x, lower, upper, color=colour, alpha=0.2, linewidth=0)
    ax.plot(x, estimate, color=colour, linewidth=2, label=None if label is None else text(label))


def text(label: object, width: int | None = None) -> str:
    """A label that matplotlib shows as it stands, on one line of at most `width` characters."""
    words = "".join(letter if letter.isprintable() else " " for letter in str(label))
    if width is not None and len(words) > width:
        tail = width // 3  # labels often differ only at their end
        words = words[: width - tail - 1] + "…" + words[len(words) - tail :]
    words = words.replace("$", r"\$")
    # A legend skips labels that start with an underscore, so a zero-width space goes first.
    return "\u200b" + words if words.startswith("_") else words


def _room(ax: Axes) -> int:
    """Roughly how many characters fit across a panel."""
    return int((ax.bbox.width / ax.figure.dpi + _GAP / 2) * 12)


def _style(ax: Axes, labelled: bool) -> Axes:
    ax.set_facecolor("white")
    for side, spine in ax.spines.items():
        spine.set(visible=side == "bottom", color=_RULE)
    ax.tick_params(labelsize=8.5, color=_RULE, labelcolor=MUTED, length=3, left=False, labelleft=labelled)
    ax.grid(axis="y", color=_GRID, linewidth=0.8)
    ax.set_axisbelow(True)
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    return ax
