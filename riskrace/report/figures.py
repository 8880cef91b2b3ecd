"""The figures of a paper, each drawn from a tidy table onto one matplotlib axis.

Each returns its axis. Without `ax` it makes a figure, which ``ax.figure.savefig("name.pdf")`` saves.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import FixedLocator, FuncFormatter, NullLocator

from riskrace.analysis.groups import round_times
from riskrace.data.cells import label_key
from riskrace.data.columns import listing
from riskrace.errors import InputError
from riskrace.numerics import evenly_spaced
from riskrace.report import plots
from riskrace.report.wording import MEASURES, Words, number

_DASHES = ("-", "--", "-.", ":")
_LINE = 0.17  # inches of one line of numbers at risk
_MOST_CURVES, _MOST_LEVELS = 20, 500


def plot_incidence(
    table: pd.DataFrame,
    cause: Any = None,
    *,
    unit: str | None = None,
    labels: Mapping[Any, str] | None = None,
    names: Mapping[str, str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Cumulative incidence curves of one cause with their bands, and the numbers at risk if there are any.

    Parameters
    ----------
    table : DataFrame
        From ``incidence_by_group``, ``groups.csv``, ``predict_curves`` or ``predict_mean_curves``.
    cause : label, optional
        By default the table's first.
    unit : str, optional
        Of the times.
    labels, names : dict, optional
        Names for the causes, and for the columns.
    ax : Axes, optional
        Where to draw. The numbers at risk go below it.
    """
    lines, cause = _pick(table, "cause", cause, ["time", "cif", "lower", "upper"])
    by = next((name for name in ("group", "id", "row", "value") if name in lines), None)
    curves = [("", lines)] if by is None else list(lines.groupby(by, sort=False, observed=True))
    if len(curves) > _MOST_CURVES:
        raise InputError(f"The table has {len(curves):,} curves. Draw at most {_MOST_CURVES} at once.")
    counted, words = "at_risk" in lines, Words(labels, unit, names)
    alt = f"Cumulative incidence of {words.cause(cause)}" + f", by {by}" * bool(by)
    ax = ax or plots.new_panel(
        alt, left=1.05 if counted else 0.7, foot=0.5 + counted * _LINE * (len(curves) + 1.3)
    )
    for place, (name, own) in enumerate(curves):
        own, colour = own.sort_values("time"), plots.cause_colour(place)
        if len(curves) <= 4:
            ax.fill_between(
                own["time"],
                own["lower"],
                own["upper"],
                step="post" if counted else None,
                color=colour,
                alpha=0.15,
                linewidth=0,
            )
        style: dict[str, Any] = {
            "drawstyle": "steps-post" if counted else "default",
            "linestyle": _DASHES[place % 4],
        }
        ax.plot(own["time"], own["cif"], color=colour, linewidth=1.6, label=plots.text(name, 22), **style)
    plots.percent_axis(ax, np.nanmax(table[["cif", "upper"]].to_numpy(), initial=0))
    plots.label_panel(ax, words.cause(cause, capital=True), words.axis(), "Cumulative incidence")
    ax.margins(x=0)
    if by:
        plots.legend(ax)
    if counted:
        _numbers_at_risk(ax, curves, lines["time"])
    return ax


def plot_effects(
    table: pd.DataFrame,
    cause: Any = None,
    measure: str | None = None,
    time: float | None = None,
    *,
    unit: str | None = None,
    labels: Mapping[Any, str] | None = None,
    names: Mapping[str, str] | None = None,
    subjects: Mapping[str, int] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A forest plot from ``effects`` or ``effects.csv``: one `measure` of one cause, at one `time`.

    By default those are the first measure, the first cause and the last time. All causes get the same scale.
    `subjects` counts the levels of categories, as in ``{"sex=female": 126, "sex=male": 79}``, and gives each
    reference level a row.
    """
    table, measure = _pick(table, "measure", measure, ["cause", "term", "time", "estimate", "lower", "upper"])
    if timed := table["time"].notna().any():
        table, time = _pick(table, "time", table["time"].max() if time is None else time)
    lines, cause = _pick(table, "cause", cause)
    words = Words(labels, unit, names)
    ratio, lines = measure != "risk_difference", _with_references(lines, subjects or {})
    terms = [
        "\n| ".join(plots.text(part, 34 - len(count)) for part in words.term(term).split(" | ", 1)) + count
        for term, count in zip(lines["term"], lines["count"], strict=True)
    ]
    what = MEASURES[measure] + (f" by {words.when(time)}" if timed and time is not None else "")
    left = 0.3 + 0.064 * max(map(len, "\n".join(terms).split("\n")))
    pitch = 0.38 if any("\n" in term for term in terms) else 0.24
    ax = ax or plots.new_panel(
        f"{what} for {words.cause(cause)}, by covariate", left=left, height=pitch * len(terms) + 0.15
    )
    low, high = _reach(table[["estimate", "lower", "upper"]].to_numpy(), ratio)
    colour, places = plots.cause_colour(list(table["cause"].unique()).index(cause)), np.arange(len(lines))
    ax.axvline(float(ratio), color=plots.MUTED, linewidth=0.8)
    ax.hlines(
        places, lines["lower"].clip(low, high), lines["upper"].clip(low, high), color=colour, linewidth=1.5
    )
    ax.plot(lines["estimate"], places, "s", color=colour, markersize=4.5)
    ax.plot(
        [float(ratio)] * lines["reference"].sum(),
        places[lines["reference"]],
        "s",
        color=plots.MUTED,
        markerfacecolor="white",
        markersize=4.5,
    )
    for end, marker, beyond in ((low, "<", lines["lower"] < low), (high, ">", lines["upper"] > high)):
        if beyond.any():
            ax.plot([end] * beyond.sum(), places[beyond], marker, color=colour, markersize=5, clip_on=False)
    ax.set(xscale="log" if ratio else "linear", xlim=(low, high), ylim=(len(lines) - 0.4, -0.6))
    ax.set_yticks(places, terms)
    if ratio:
        ax.xaxis.set(major_locator=FixedLocator(_ratio_ticks(low, high)), minor_locator=NullLocator())
    ax.xaxis.set_major_formatter(FuncFormatter(lambda value, _: number(value if ratio else 100 * value)))
    plots.label_panel(ax, words.cause(cause, capital=True))
    ax.set_xlabel(plots.text(what + ", points" * (not ratio), 50), size=9, color=plots.MUTED, loc="right")
    return ax


def _with_references(lines: pd.DataFrame, subjects: Mapping[str, int]) -> pd.DataFrame:
    firsts: dict[str, str] = {}
    for level in subjects:
        firsts.setdefault(level.partition("=")[0], level)
    rows: list[dict[Any, Any]] = []
    for line in lines.to_dict("records"):
        if line["term"] in subjects and (first := firsts.pop(line["term"].partition("=")[0], None)):
            rows.append({"term": first, "count": f" (n={subjects[first]:,})", "reference": True})
        rows.append(
            line
            | {
                "count": f" (n={subjects[line['term']]:,})" if line["term"] in subjects else "",
                "reference": False,
            }
        )
    return pd.DataFrame(rows)


def plot_along(
    table: pd.DataFrame,
    cause: Any = None,
    column: str = "",
    *,
    unit: str | None = None,
    labels: Mapping[Any, str] | None = None,
    names: Mapping[str, str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A risk or a hazard along a covariate, from ``predict_effect``, with a curve and a band for each time.

    `column` names the covariate. The other arguments are those of `plot_incidence`.
    """
    lines, cause = _pick(table, "cause", cause, ["value", "time", "lower", "upper"])
    words, kind = Words(labels, unit, names), str(table.columns[-3])
    what = {"cif": "Risk", "cause_probability": "Share of the events"}.get(kind, kind.capitalize())
    ax = ax or plots.new_panel(f"{what} of {words.cause(cause)} along {words.term(column) or 'a covariate'}")
    for place, (time, own) in enumerate(lines.groupby("time")):
        colour, label = plots.cause_colour(place), f"{'By' if kind == 'cif' else 'At'} {words.when(time)}"  # type: ignore[arg-type]
        if pd.api.types.is_numeric_dtype(own["value"]):
            plots.draw_band(ax, own["value"], own[kind], own["lower"], own["upper"], colour, label)
        else:
            ax.vlines(x := np.arange(len(own)) + 0.08 * place, own["lower"], own["upper"], color=colour)
            ax.plot(x, own[kind], "o", color=colour, label=plots.text(label))
            ax.set_xticks(range(len(own)), [plots.text(value, 14) for value in own["value"]])
    ax.set_ylim(bottom=0)
    if kind in ("cif", "cause_probability"):
        plots.percent_axis(ax, ax.get_ylim()[1])
    plots.label_panel(ax, words.cause(cause, capital=True), words.term(column), what)
    plots.legend(ax)
    return ax


def plot_levels(
    table: pd.DataFrame,
    cause: Any = None,
    factor: str | None = None,
    *,
    unit: str | None = None,
    labels: Mapping[Any, str] | None = None,
    names: Mapping[str, str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A caterpillar plot from ``random_effects`` or its file: each level's hazard ratio, in rising order."""
    table, factor = _pick(table, "factor", factor, ["cause", "level", "estimate", "lower", "upper"])
    (lines, cause), words = _pick(table, "cause", cause), Words(labels, unit, names)
    name, colour = words.term(str(factor)), plots.cause_colour(list(table["cause"].unique()).index(cause))
    ax = ax or plots.new_panel(f"Hazard ratio of each {name} for {words.cause(cause)}")
    ratios = np.exp(lines.sort_values("estimate")[["estimate", "lower", "upper"]].to_numpy())
    places = evenly_spaced(len(ratios), _MOST_LEVELS)
    ax.vlines(
        places + 1, *ratios[places, 1:].T, color=colour, alpha=0.35, linewidth=min(150 / len(places), 1.5)
    )
    ax.plot(places + 1, ratios[places, 0], ".", color=colour, markersize=3)
    ax.axhline(1, color=plots.MUTED, linewidth=0.8)
    ax.set(yscale="log", ylim=(ends := _reach(ratios, True)))
    ax.yaxis.set(major_locator=FixedLocator(_ratio_ticks(*ends)), minor_locator=NullLocator())
    ax.yaxis.set_major_formatter(FuncFormatter(lambda value, _: number(value)))
    plots.label_panel(ax, words.cause(cause, capital=True), f"{name}, by rank", "Hazard ratio")
    return ax


def plot_calibration(
    table: pd.DataFrame,
    cause: Any = None,
    time: float | None = None,
    *,
    unit: str | None = None,
    labels: Mapping[Any, str] | None = None,
    names: Mapping[str, str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Observed against predicted risk, from ``calibration_curve`` or its file. See `plot_effects`."""
    lines, title, table = _cell(
        table, cause, time, Words(labels, unit, names), ["predicted", "observed", "lower", "upper"]
    )
    ax = ax or plots.new_panel(f"{title}: observed against predicted risk", height=2.6)
    ax.plot([0, 1], [0, 1], color=plots.INK, linewidth=0.8, linestyle="--")
    ax.vlines(lines["predicted"], lines["lower"], lines["upper"], color=plots.cause_colour(0), linewidth=1)
    ax.plot(
        lines["predicted"], lines["observed"], "o-", color=plots.cause_colour(0), linewidth=1, markersize=4.5
    )
    plots.percent_axis(ax, np.nanmax(table[["predicted", "upper"]].to_numpy(), initial=0))
    ax.set_xlim(ax.get_ylim())
    ax.xaxis.set_major_formatter(FuncFormatter(plots.percent_tick))
    plots.label_panel(ax, title, "Predicted risk", "Observed risk")
    return ax


def plot_net_benefit(
    table: pd.DataFrame,
    cause: Any = None,
    time: float | None = None,
    *,
    unit: str | None = None,
    labels: Mapping[Any, str] | None = None,
    names: Mapping[str, str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The decision curve, from ``net_benefit`` or ``net_benefit.csv``. See `plot_effects`."""
    lines, title, table = _cell(
        table, cause, time, Words(labels, unit, names), ["threshold", "strategy", "net_benefit"]
    )
    ax = ax or plots.new_panel(f"{title}: net benefit against the threshold of risk", left=0.8)
    looks = {
        "model": (plots.cause_colour(0), "-", "Use the model"),
        "all": (plots.MUTED, "--", "Treat all"),
        "none": (plots.INK, ":", "Treat none"),
    }
    for strategy, (colour, dashes, label) in looks.items():
        own = lines[lines["strategy"] == strategy]
        ax.plot(own["threshold"], own["net_benefit"], dashes, color=colour, linewidth=1.5, label=label)
    top = max(np.nanmax(table["net_benefit"].to_numpy(), initial=0), 1e-3)
    useful = table.loc[table["net_benefit"] > 0.05 * top, "threshold"]
    ax.set(xlim=(0, min(1.25 * np.max(useful.to_numpy(), initial=0.05), 1)), ylim=(-0.15 * top, 1.1 * top))
    ax.xaxis.set_major_formatter(FuncFormatter(plots.percent_tick))
    plots.label_panel(ax, title, "Threshold of risk", "Net benefit")
    plots.legend(ax)
    return ax


def _pick(
    table: pd.DataFrame, column: str, value: Any, needed: list[str] | None = None
) -> tuple[pd.DataFrame, Any]:
    """The lines with one value in a column, by default its first, and that value as the table has it."""
    if lacking := [name for name in (column, *(needed or ())) if name not in getattr(table, "columns", ())]:
        raise InputError(f"The table to draw lacks the columns {listing(lacking)}.")
    known = table[column].dropna().unique().tolist()
    if column == "time" and value is not None:
        found = [one for one in known if np.isclose(one, value, rtol=1e-6, atol=0)]
    else:
        found = [one for one in known if value is None or label_key(one) == label_key(value)]
    if not found:
        raise InputError(f"The table has no {column} {value!r}. It has {listing(known) or 'no lines'}.")
    return table[table[column] == found[0]], found[0]


def _cell(
    table: pd.DataFrame, cause: Any, time: float | None, words: Words, needed: list[str]
) -> tuple[pd.DataFrame, str, pd.DataFrame]:
    """The lines of one cause and time, their title, and the lines of all causes at that time."""
    cause = _pick(table, "cause", cause, ["time", *needed])[1]
    table, at = _pick(table, "time", table.dropna(subset=needed[-1])["time"].max() if time is None else time)
    return table[table["cause"] == cause], f"{words.cause(cause, capital=True)} by {words.when(at)}", table


def _numbers_at_risk(ax: Axes, curves: list[tuple[Any, pd.DataFrame]], times: pd.Series) -> None:
    ticks = round_times(times.min(), times.max())
    ticks = ticks if np.isin(ticks, times).all() else np.unique(times)[:: -(-times.nunique() // 6)]
    ax.set_xticks(ticks, [number(tick, 6) for tick in ticks])

    def write(words: str, x: float, line: float, colour: str, heading: bool = False) -> None:
        place: dict[str, Any] = {
            "xycoords": ("axes fraction" if heading else "data", "axes fraction"),
            "xytext": (-18 * heading, -72 * (0.55 + line * _LINE)),
        }
        ax.annotate(
            words,
            (x, 0),
            textcoords="offset points",
            ha="right" if heading else "center",
            size=8,
            color=colour,
            annotation_clip=False,
            **place,
        )

    write("At risk", 0, 0.4, plots.MUTED, heading=True)
    for line, (name, own) in enumerate(curves):
        write(plots.text(name, 12), 0, line + 1.4, plots.cause_colour(line), heading=True)
        for time, count in own.loc[own["time"].isin(ticks), ["time", "at_risk"]].itertuples(index=False):
            write(f"{count:,}", time, line + 1.4, plots.INK)


def _reach(values: np.ndarray, ratio: bool) -> tuple[float, float]:
    """The ends of a forest plot's axis. Intervals that reach very far are cut."""
    values = np.log(values.clip(1e-2, 1e2)) if ratio else values
    low, high = np.nanmin(values, initial=0), np.nanmax(values, initial=0)
    ends = np.array([low, high]) + 0.06 * max(high - low, 1e-3) * np.array([-1, 1])
    low, high = np.exp(ends) if ratio else ends
    return low, high


def _ratio_ticks(low: float, high: float) -> list[float]:
    for marks in (np.arange(1, 10, 0.1), np.arange(1, 10, 0.5), [1, 1.5, 2, 3, 5, 7], [1, 2, 5], [1, 3], [1]):
        ticks = [
            tick for tick in np.outer(10.0 ** np.arange(-2, 3), marks).ravel().round(6) if low <= tick <= high
        ]
        if len(ticks) <= 6:
            break
    return ticks
