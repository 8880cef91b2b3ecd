"""The report of a comparison."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter

from riskrace.comparison.entrants import STACK
from riskrace.comparison.held_out import Trial
from riskrace.data.columns import counted
from riskrace.notices import Notice
from riskrace.report import plots
from riskrace.report.fit_quality import notices_section
from riskrace.report.page import Section, render_page
from riskrace.report.wording import BLANK, cause_name, level_name, listed, number, percent

_MOST_CAUSES = 6
_MOST_HORIZONS = 3
_MOST_LINES = 60
_MARKERS = "osD^vP"
_LEGEND_LINE = 0.24  # inches


@dataclass(frozen=True, eq=False)
class Findings:
    """What a comparison found.

    Attributes
    ----------
    titles
        Each model's name in words.
    blind
        The models that ignore the covariates.
    scores, differences
        From `riskrace.comparison.scoring.score`.
    """

    trial: Trial
    titles: Mapping[str, str]
    blind: Sequence[str]
    scores: pd.DataFrame
    differences: pd.DataFrame
    calibration: pd.DataFrame
    weights: pd.DataFrame | None
    level: float

    @cached_property
    def overall(self) -> pd.DataFrame:
        """The mean of each metric, in a line for each model, the best first."""
        means = self.scores[self.scores["time"].isna()].pivot(index="model", columns="metric", values="value")
        return means.loc[list(self.titles)].sort_values("brier", kind="stable")

    @property
    def causes(self) -> list[Any]:
        """The causes that get a figure: the commonest, in their usual order."""
        outcomes = self.trial.table.outcomes
        events = np.bincount(np.maximum(outcomes.cause, 0), minlength=1 + len(outcomes.causes))[1:]
        return [outcomes.causes[j] for j in sorted(np.argsort(-events, kind="stable")[:_MOST_CAUSES])]

    def ipa(self, name: str) -> np.ndarray:
        """A model's overall IPA and its bounds."""
        lines = _overall_ipa(self.scores)
        return lines.loc[lines["model"] == name, ["value", "lower", "upper"]].to_numpy()[0]

    def behind(self, name: str) -> np.ndarray:
        """How far a model's overall IPA lies below the best, and the bounds of that gap."""
        lines = _overall_ipa(self.differences).set_index(["model", "reference"])[
            ["difference", "lower", "upper"]
        ]
        best = self.overall.index[0]
        if (best, name) in lines.index:
            return lines.loc[best, name].to_numpy()
        return -lines.loc[name, best].to_numpy()[[0, 2, 1]]


def render_comparison(findings: Findings, notices: Sequence[Notice]) -> str:
    """One self-contained page that says which model predicts best, and how sure that is."""
    sections = [_headline(findings, notices), _ranking(findings)]
    if len(findings.blind) < len(findings.titles):
        sections.append(_calibration(findings))
    sections.append(_by_horizon(findings))
    if findings.weights is not None:
        sections.append(_stack(findings.weights))
    trial = findings.trial
    return render_page(
        f"Model comparison: {trial.table.source}",
        [*sections, notices_section(notices)],
        subtitle=f"{len(trial.folds)}-fold cross-validation of {counted(len(trial.subjects), 'subject')}",
    )


def _headline(findings: Findings, notices: Sequence[Notice]) -> Section:
    best, *others = findings.overall.index
    gain, lower, upper = findings.ipa(best)
    helps = best not in findings.blind and lower > 0
    if best in findings.blind or not gain > 0:
        title = "the covariates did not help"
        text = "No model predicted held-out subjects better than giving everyone the same risk."
    else:
        title = f"{best} predicted best" if others else f"{best} predicted better than the average risk"
        text = (
            f"On subjects that it had not seen, {best} made errors {_points(gain)}% smaller than giving "
            f"everyone the same risk ({level_name(findings.level)} interval {_points(lower)}% to "
            f"{_points(upper)}%)."
        )
        text += "" if helps else " That gain could be chance."
    close = [name for name in others if not findings.behind(name)[1] > 0]
    clear = [name for name in others if name not in close]
    verdicts = [f"{best} is clearly ahead of {listed(clear)}."] * bool(clear)
    verdicts += [f"These data cannot tell {best} apart from {listed(close)}."] * bool(close)
    doubtful = any(notice.code in ("convergence", "model_failed") for notice in notices)
    if notices:
        verdicts.append(
            f"{'Some fits are in doubt: read' if doubtful else 'Please also read'} the notices below."
        )
    return Section(
        f"In short: {title}", [text, " ".join(verdicts)], tone="good" if helps and not doubtful else "warning"
    )


def _ranking(findings: Findings) -> Section:
    trial, overall, level = findings.trial, findings.overall, level_name(findings.level)
    table = pd.DataFrame(
        {
            "Model": overall.index,
            f"IPA, % ({level} interval)": [_interval(findings.ipa(name)) for name in overall.index],
            "Points behind the best": [
                BLANK,
                *(_interval(findings.behind(name)) for name in overall.index[1:]),
            ],
            **_columns(overall),
        }
    )
    times = listed([number(time, 4) for time in trial.times])
    text = [
        f"The subjects were split into {len(trial.folds)} folds, and each fold was predicted by models "
        f"fitted to the others. The table averages over the causes and the horizons ({times}).",
        "The Brier score is the mean squared error of a predicted risk: lower is better. IPA is the "
        "percentage by which it falls below that of Aalen-Johansen, which gives everyone the same risk. "
        "AUC and concordance say how well subjects are ranked by risk: 0.5 is chance and 1 is perfect.",
    ]
    notes = [
        "; ".join(f"{name}: {title}" for name, title in findings.titles.items()) + ".",
        "Intervals reflect the chance in who joined the cohort. They take the fitted models as given. "
        "Pooling the folds can put the AUC of a model that ranks at random a little under 0.5.",
    ]
    return Section("Ranking", text, tables=[table], notes=notes)


def _by_horizon(findings: Findings) -> Section:
    cells, causes = findings.scores.dropna(subset="time"), findings.causes
    names, times = [name for name in findings.titles if name not in findings.blind], findings.trial.times
    figures = []
    if names:
        alt = "The IPA of each model at each horizon, with its interval"
        figure, panels = _figure(findings, names, len(causes), alt=alt, height=2.3)
        step = np.diff(times).min() / (len(names) + 3) / 2 if len(times) > 1 else 0.02 * times[0]
        for ax, cause in zip(panels, causes, strict=True):
            ax.axhline(0, color=plots.INK, linewidth=0.8)
            for place, name in enumerate(names):
                lines = cells[
                    (cells["model"] == name) & (cells["cause"] == cause) & (cells["metric"] == "ipa")
                ]
                x = lines["time"] + step * (place - (len(names) - 1) / 2)
                _dots(ax, x, lines["value"], lines, _look(findings, name))
            plots.label_panel(ax, cause_name(cause, capital=True), "Horizon", "IPA")
            if len(times) <= 4:
                ax.set_xticks(times, [number(time) for time in times])
            ax.margins(x=0.1 if len(times) > 1 else 2)
            ax.yaxis.set_major_formatter(FuncFormatter(_percent_tick))
        figures.append(figure)
    wide = (
        cells.groupby(["cause", "time", "model", "metric"], sort=False)["value"].first().unstack(sort=False)
    )
    shown = wide.head(_MOST_LINES // len(findings.titles) * len(findings.titles) or _MOST_LINES).reset_index()
    table = pd.DataFrame(
        {
            "Cause": shown["cause"].map(str),
            "Horizon": [number(time, 4) for time in shown["time"]],
            "Model": shown["model"],
            "IPA, %": shown["ipa"].map(_points),
            **_columns(shown),
        }
    )
    table.loc[shown.duplicated(["cause", "time"]), ["Cause", "Horizon"]] = ""
    text = (
        "Above the line at 0, a model beats giving everyone the same risk. A rare cause has wide intervals."
    )
    notes = ["metrics.csv has all of these scores, and differences.csv the gap between every two models."]
    return Section("By cause and horizon", text, figures=figures, tables=[table], notes=notes)


def _calibration(findings: Findings) -> Section:
    names = [name for name in findings.titles if name not in findings.blind]
    groups = findings.calibration[findings.calibration["model"].isin(names)].dropna(subset="observed")
    times = np.unique(groups["time"])
    times = times[
        np.unique(np.linspace(0, len(times) - 1, min(len(times), _MOST_HORIZONS)).round().astype(int))
    ]
    figures = []
    for cause in findings.causes if len(times) else ():
        title = cause_name(cause, capital=True)
        alt = f"{title}: observed against predicted risk"
        figure, panels = _figure(
            findings, names, len(times), alt=alt, title=title, columns=max(len(times), 2)
        )
        for ax, time in zip(panels, times, strict=True):
            cell = groups[(groups["cause"] == cause) & (groups["time"] == time)]
            ax.plot([0, 1], [0, 1], color=plots.INK, linewidth=0.8, linestyle="--")
            for name in names:
                lines = cell[cell["model"] == name]
                _dots(ax, lines["predicted"], lines["observed"], lines, _look(findings, name))
            plots.label_panel(ax, f"By time {number(time, 4)}", "Predicted risk", "Observed risk")
            plots.percent_axis(ax, np.max(cell[["predicted", "upper"]].to_numpy(), initial=0))
            ax.set_xlim(ax.get_ylim())
            ax.xaxis.set_major_formatter(FuncFormatter(_percent_tick))
        figures.append(figure)
    text = (
        "Can the predicted risks be taken at face value? Each dot is a group of held-out subjects with "
        "similar predictions. A well-calibrated model stays near the dashed line. Dots above it are groups "
        "whose risk the model underestimates."
    )
    notes = [
        f"Observed risks are Aalen-Johansen estimates, with {level_name(findings.level)} intervals. "
        "calibration.csv has every model, cause and horizon."
    ]
    return Section("Calibration", text, figures=figures, notes=notes)


def _stack(weights: pd.DataFrame) -> Section:
    final, folds = weights[weights["fold"].isna()], weights.dropna(subset="fold").groupby("model")["weight"]
    table = pd.DataFrame(
        {
            "Model": final["model"],
            "Weight for new subjects": final["weight"].map(percent),
            "Range over the folds": [
                f"{percent(folds.min()[name])} to {percent(folds.max()[name])}" for name in final["model"]
            ],
        }
    )
    text = (
        f"The model called {STACK} is a weighted average of the others' predictions. The weights of each "
        "fold were learnt without that fold, so its scores are as fair as the rest."
    )
    return Section("The stacked average", text, tables=[table])


def _figure(
    findings: Findings, names: Sequence[str], n_panels: int, **layout: Any
) -> tuple[Figure, list[Any]]:
    """Panels over a legend of the models."""
    columns = 4 if max(map(len, names)) <= 20 else 2
    figure, panels = plots.new_figure(n_panels, foot=0.6 + _LEGEND_LINE * -(-len(names) // columns), **layout)
    handles = [Line2D([], [], **_look(findings, name)) for name in names]
    labels = [plots.text(name, 50) for name in names]
    figure.legend(
        handles, labels, loc="lower center", ncols=columns, frameon=False, fontsize=9, borderaxespad=0
    )
    return figure, panels


def _look(findings: Findings, name: str) -> dict[str, Any]:
    place = [other for other in findings.titles if other not in findings.blind].index(name)
    marker = _MARKERS[place % len(_MARKERS)]
    return {"color": plots.cause_colour(place), "marker": marker, "markersize": 4.5, "linewidth": 1.2}


def _dots(ax: Any, x: Any, y: Any, bounds: pd.DataFrame, look: dict[str, Any]) -> None:
    ax.vlines(x, bounds["lower"], bounds["upper"], color=look["color"], linewidth=1, alpha=0.45)
    ax.plot(x, y, **look)


def _overall_ipa(table: pd.DataFrame) -> pd.DataFrame:
    return table[table["time"].isna() & (table["metric"] == "ipa")]


def _columns(scores: pd.DataFrame) -> dict[str, list[str]]:
    layouts = {"brier": ("Brier score", 4), "auc": ("AUC", 3), "c_index": ("Concordance", 3)}
    return {
        heading: [BLANK if np.isnan(value) else f"{value:.{digits}f}" for value in scores[metric]]
        for metric, (heading, digits) in layouts.items()
    }


def _points(share: float) -> str:
    return BLANK if np.isnan(share) else f"{100 * share:z.1f}"


def _interval(estimate: np.ndarray) -> str:
    value, lower, upper = map(_points, estimate)
    return value if lower == upper else f"{value} ({lower} to {upper})"


def _percent_tick(value: float, _: Any) -> str:
    return f"{100 * value:z.3g}%"
