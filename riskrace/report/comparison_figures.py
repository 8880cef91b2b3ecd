"""The figures of a comparison. Models that ignore the covariates are not drawn."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter

from riskrace.comparison.findings import Findings
from riskrace.report import plots
from riskrace.report.wording import Words, number

_MOST_HORIZONS = 3
_MARKERS = "osD^vP"
_LEGEND_LINE = 0.24  # inches


def ipa_figures(findings: Findings, words: Words) -> list[Figure]:
    """A panel for each cause: every model's IPA against the horizon."""
    names, times = findings.with_covariates, findings.trial.times
    if not names:
        return []
    scores = findings.scores[findings.scores["metric"] == "ipa"]
    figure, panels = _figure(names, len(findings.causes), alt="The IPA of each model at each horizon")
    gap = np.diff(times).min() if len(times) > 1 else times[0]
    for ax, cause in zip(panels, findings.causes, strict=True):
        ax.axhline(0, color=plots.INK, linewidth=0.8)
        for place, name in enumerate(names):
            lines = scores[(scores["model"] == name) & (scores["cause"] == cause)]
            aside = gap / 2 * (place - (len(names) - 1) / 2) / (len(names) + 3)
            _dots(ax, lines["time"] + aside, lines["value"], lines, place)
        plots.label_panel(ax, words.cause(cause, capital=True), words.axis("Horizon"), "IPA")
        if len(times) <= 4:
            ax.set_xticks(times, [number(time) for time in times])
        ax.set_xlim(times[0] - gap / 2, times[-1] + gap / 2)
        ax.yaxis.set_major_formatter(FuncFormatter(plots.percent_tick))
    ends = np.ravel([ax.get_ylim() for ax in panels])
    for ax in panels:
        ax.set_ylim(ends.min(), ends.max())
    return [figure]


def calibration_figures(findings: Findings, words: Words) -> list[Figure]:
    """A figure for each cause: observed against predicted risk, at a few horizons."""
    names, groups = findings.with_covariates, findings.calibration.dropna(subset="observed")
    groups = groups[groups["model"].isin(names) & (groups["predicted"] > 0)]
    if groups.empty:
        return []
    times = np.unique(
        np.quantile(groups["time"].unique(), np.linspace(0, 1, _MOST_HORIZONS), method="nearest")
    )
    figures = []
    for cause in findings.causes:
        title = words.cause(cause, capital=True)
        alt = f"{title}: observed against predicted risk"
        figure, panels = _figure(names, len(times), alt=alt, title=title, columns=max(len(times), 2))
        for ax, time in zip(panels, times, strict=True):
            cell = groups[(groups["cause"] == cause) & (groups["time"] == time)]
            ax.plot([0, 1], [0, 1], color=plots.INK, linewidth=0.8, linestyle="--")
            for place, name in enumerate(names):
                lines = cell[cell["model"] == name]
                _dots(ax, lines["predicted"], lines["observed"], lines, place)
            plots.label_panel(ax, f"By {words.when(time)}", "Predicted risk", "Observed risk")
            plots.percent_axis(
                ax, np.max(groups.loc[groups["cause"] == cause, ["predicted", "upper"]].to_numpy(), initial=0)
            )
            ax.set_xlim(ax.get_ylim())
            ax.xaxis.set_major_formatter(FuncFormatter(plots.percent_tick))
        figures.append(figure)
    return figures


def _figure(names: list[str], n_panels: int, **layout: Any) -> tuple[Figure, list[Axes]]:
    """Panels over a legend of the models."""
    columns = 4 if max(map(len, names)) <= 20 else 2
    figure, panels = plots.new_figure(n_panels, foot=0.6 + _LEGEND_LINE * -(-len(names) // columns), **layout)
    handles = [Line2D([], [], **_look(place)) for place in range(len(names))]
    labels = [plots.text(name, 50) for name in names]
    plots.legend_below(figure, handles, labels, columns)
    return figure, panels


def _look(place: int) -> dict[str, Any]:
    marker = _MARKERS[place % len(_MARKERS)]
    return {"color": plots.cause_colour(place), "marker": marker, "markersize": 4.5, "linewidth": 1.2}


def _dots(ax: Axes, x: pd.Series, y: pd.Series, bounds: pd.DataFrame, place: int) -> None:
    ax.vlines(x, bounds["lower"], bounds["upper"], color=plots.cause_colour(place), linewidth=1, alpha=0.45)
    ax.plot(x, y, **_look(place))
