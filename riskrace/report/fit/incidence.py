"""The cohort's average risks under the model, set against the Aalen-Johansen estimate."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter
from scipy.interpolate import PchipInterpolator
from scipy.special import ndtri

from riskrace.baselines import aalen_johansen, aalen_johansen_se
from riskrace.curves import Band, summarise
from riskrace.metrics.life_table import approximations, count_at_risk, exit_times
from riskrace.report import plots
from riskrace.report.fit.at_risk import at_risk_curves
from riskrace.report.fit.scope import MOST_CAUSES, MOST_DRAWS, Scope
from riskrace.report.page import Section
from riskrace.report.wording import BLANK, level_name, listed, number, percent, risk

MOST_SUBJECTS = 2048
_MOST_HORIZONS = 12
#: The curve is interpolated between this many times and the horizons.
_CURVE_POINTS = 12
#: The hazard of a changing cohort is taken as level within each of this many cells.
_CELLS = 48
_MOST_STEPS = 600
#: The figure stops once fewer subjects than this remain, as single events then make the steps leap.
_FEWEST_AT_RISK = 5


@dataclass(frozen=True)
class MeanRisks:
    """The model's cumulative incidences, averaged over `n_subjects` subjects, at sorted `times`."""

    times: np.ndarray
    band: Band
    n_subjects: int

    @classmethod
    def of(cls, scope: Scope) -> "MeanRisks":
        """Predict all the times that the figure, the table and the headline need."""
        horizons, rows = [*_table_horizons(scope), scope.main_horizon], scope.sample(MOST_SUBJECTS)
        if scope.changing and _observable(scope):
            edges = _spread_times(scope, scope.model.last_time_, _CELLS)
            times = np.unique([*edges[1:], *horizons])
            band = summarise(*at_risk_curves(scope, rows, edges, times), "cif", scope.level)
            band = Band(*np.where(times > scope.model.last_time_, np.nan, band))
        else:
            rows = rows if scope.model.encoder_.columns else scope.subjects
            times = np.unique([*_spread_times(scope, _last_drawn(scope), _CURVE_POINTS)[1:], *horizons])
            design = scope.design[rows if scope.model.encoder_.columns else rows[:1]]
            band = summarise(*scope.pooled(design, times), "cif", scope.level)
        return cls(times, band, len(rows))

    def at(self, cause: int, time: float) -> tuple[float, float, float]:
        """The estimate and its bounds at one of `times`."""
        estimate, lower, upper = (
            float(part[0, cause, np.searchsorted(self.times, time)]) for part in self.band
        )
        return estimate, lower, upper


def incidence_section(scope: Scope, risks: MeanRisks) -> Section:
    """The figure and the table of the cohort's risks."""
    text = "The chance of having had the event"
    if len(scope.events) > 1:
        text = "The chance of having had each cause as the first event"
    text += f" by a given time (the cumulative incidence){scope.since}."
    text += " The coloured curve is the model's average over the cohort"
    text += f", and the shading is its {scope.interval}." if scope.has_bands else "."
    if _observable(scope):
        text += (
            " The black steps are what was observed, allowing for incomplete follow-up but using no model"
            " (the Aalen-Johansen estimate). Where the model fits, the steps stay close to the curve."
        )
    return Section(
        "Risk over time",
        text,
        figures=[_figure(scope, risks)],
        tables=[_table(scope, risks)],
        notes=_notes(scope, risks),
    )


def _observable(scope: Scope) -> bool:
    return len(scope.life_table.event_times) > 0


def _last_drawn(scope: Scope) -> float:
    exits = np.sort(exit_times(scope.outcomes)[scope.outcomes.used])
    if len(scope.subjects) < 10 * _FEWEST_AT_RISK or not _observable(scope):
        return scope.model.last_time_
    return max(float(exits[-_FEWEST_AT_RISK]), scope.main_horizon)


def _table_horizons(scope: Scope) -> np.ndarray:
    count = len(scope.horizons)
    return scope.horizons[np.linspace(0, count - 1, min(count, _MOST_HORIZONS)).round().astype(int)]


def _spread_times(scope: Scope, end: float, cells: int) -> np.ndarray:
    """Times from the origin to `end`, close together where the events are and never far apart."""
    start, table = scope.origin, scope.life_table
    knots = np.unique([start, *table.event_times[table.event_times < end], end])
    events = np.append(0, table.events.sum(axis=0).cumsum())[table.steps_by(knots)]
    progress = (knots - start) / (end - start or 1) + events / max(events[-1], 1)
    return np.interp(np.linspace(0, progress[-1], cells + 1), progress, knots)


def _figure(scope: Scope, risks: MeanRisks) -> Figure:
    causes, end, horizon = scope.drawn_causes, _last_drawn(scope), scope.main_horizon
    reached = listed([f"{percent(risks.at(cause, horizon)[0])} for {scope.name(cause)}" for cause in causes])
    figure, panels = plots.new_figure(
        len(causes),
        height=2.7 if len(causes) <= 2 else 2.0,
        foot=0.72,
        alt=f"Cumulative incidence against time. By time {number(horizon)} the model's average is {reached}.",
    )
    events = scope.life_table.event_times
    steps = np.unique([scope.origin, *events[events < end], end])
    if len(steps) > _MOST_STEPS:
        steps = np.linspace(scope.origin, end, _MOST_STEPS)
    observed = aalen_johansen(scope.outcomes, steps)
    fine = np.linspace(scope.origin, end, 300)
    for ax, cause in zip(panels, causes, strict=True):
        curves = [_smooth(risks.times - fine[0], part[0, cause], fine - fine[0]) for part in risks.band]
        plots.draw_band(ax, fine, curves[0], curves[1], curves[2], plots.cause_colour(cause), "Model")
        if _observable(scope):
            label = "Observed (approximate)" if approximations(scope.outcomes) else "Observed"
            ax.step(steps, observed[1 + cause], where="post", color=plots.INK, linewidth=1, label=label)
        ax.set_xlim(scope.origin, end)
        plots.percent_axis(ax, np.nanmax(np.append(curves, observed[1 + cause])))
        plots.label_panel(ax, scope.name(cause, capital=True), "Time (subjects still followed)", "Risk")
        _count_under_ticks(ax, scope)
    early = np.interp(fine[len(fine) // 3], risks.times, risks.band.estimate[0, causes[0]])
    free_corner: Any = "lower right" if early > 0.6 * panels[0].get_ylim()[1] else "upper left"
    panels[0].legend(loc=free_corner, frameon=False, fontsize=9, labelcolor=plots.INK)
    return figure


def _smooth(times: np.ndarray, values: np.ndarray, fine: np.ndarray) -> np.ndarray:
    """Interpolate from no risk at time 0, without overshoot, so that a rising curve still rises."""
    # Between times that nearly coincide, the slope is rounding error.
    apart = (times > 0) & (np.diff(times, prepend=0) > 1e-3 * times) & np.isfinite(values)
    if not apart.any():
        return np.full(len(fine), np.nan)
    return PchipInterpolator(np.append(0, times[apart]), np.append(0, values[apart]))(fine)


def _count_under_ticks(ax: Axes, scope: Scope) -> None:
    plots.number_axis(ax, max(len(f"({len(scope.subjects):,})"), len(number(ax.get_xlim()[1]))))
    ticks = ax.get_xticks()
    counts = dict(zip(ticks, _followed(scope, ticks), strict=True))
    ax.xaxis.set_major_formatter(
        FuncFormatter(lambda time, _: f"{number(time, 6)}\n({counts.get(time, 0):,})")
    )


def _followed(scope: Scope, times: np.ndarray) -> np.ndarray:
    """The number at risk. At the origin that is those who are followed from the start."""
    table = scope.life_table
    return count_at_risk(
        table.entry, table.exit, np.where(times == scope.origin, np.nextafter(times, np.inf), times)
    )


def _table(scope: Scope, risks: MeanRisks) -> pd.DataFrame:
    horizons = _table_horizons(scope)
    observed = aalen_johansen(scope.outcomes, horizons)[1:]
    lower, upper = _log_log_bounds(observed, aalen_johansen_se(scope.outcomes, horizons)[1:], scope.level)
    followed, lines = _followed(scope, horizons), []
    for cause, column in np.ndindex(observed.shape):
        time = horizons[column]
        beyond = time > scope.model.last_time_
        seen = risk(*(part.item(cause, column) for part in (observed, lower, upper)))
        lines.append(
            {
                "Outcome": "" if column else scope.name(cause, capital=True),
                "By time": number(time, 4)
                + (" (after follow-up)" if scope.changing else " (extrapolated)") * bool(beyond),
                "Still followed": followed[column],
                "Model": risk(*risks.at(cause, time)),
                "Observed": BLANK if beyond else seen,
            }
        )
    table = pd.DataFrame(lines).drop(columns=[] if _observable(scope) else ["Observed"])
    table.attrs["caption"] = f"Average risk in the cohort, with {level_name(scope.level)} intervals"
    if not scope.has_bands:
        table.attrs["caption"] = "Average risk in the cohort"
    return table


def _log_log_bounds(estimate: np.ndarray, error: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
    """Confidence bounds that stay between 0 and 1; NaN where the estimate is at either end."""
    inner = np.where((estimate > 0) & (estimate < 1 - 1e-9), estimate, np.nan)
    reach = np.minimum(ndtri((1 + level) / 2) * error / (inner * -np.log(inner)), 50)
    return inner ** np.exp(reach), inner ** np.exp(-reach)


def _notes(scope: Scope, risks: MeanRisks) -> list[str]:
    outcomes, model, notes = scope.outcomes, scope.model, []
    if not _observable(scope):
        notes.append("No event has a known time, so there is no observed curve.")
    elif words := approximations(outcomes):
        notes.append(
            f"The observed risks are only approximate, and may stray from a model that is right: {words}."
        )
    late = (outcomes.entry[scope.subjects] > scope.origin).any()
    if scope.changing and _observable(scope):
        reasons = ["some subjects entered late"] * bool(late)
        reasons += ["covariates change over time"] * ("time_varying" in outcomes.kinds)
        notes.append(
            f"As {listed(reasons)}, the model's curve is built as the observed one is: from the hazards of "
            "the subjects who were being followed at each time, with the covariates that they had then."
        )
    if late:
        notes.append("The observed curve is unsteady wherever few are followed, as they may be early on.")
    details = []
    if _observable(scope):
        details.append(f"Observed risks come with {level_name(scope.level)} confidence intervals.")
    if len(scope.events) > 1:
        details.append("Each panel has its own scale.")
    if _last_drawn(scope) < model.last_time_:
        details.append(
            f"The figure stops where few subjects remain; follow-up ends at {number(model.last_time_)}."
        )
    if len(scope.events) > MOST_CAUSES:
        details.append(f"The figures show the {MOST_CAUSES} commonest of {len(scope.events)} causes.")
    if len(scope.horizons) > _MOST_HORIZONS:
        details.append(f"The table shows {_MOST_HORIZONS} of the {len(scope.horizons):,} times asked for.")
    if risks.n_subjects < len(scope.subjects):
        details.append(
            f"The model's average is over a random sample of {risks.n_subjects:,} of the "
            f"{len(scope.subjects):,} subjects. That can shift it by a percentage point or so, which its "
            "interval does not include."
        )
    if model.fit_.draws > MOST_DRAWS:
        details.append(
            f"The risks on this page use {MOST_DRAWS} of the {model.fit_.draws:,} posterior draws, so they "
            "can differ slightly from those in predictions.csv."
        )
    return [*notes, " ".join(details)]
