"""The cohort's average risks under the model, set against the Aalen-Johansen estimate."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter
from scipy.interpolate import PchipInterpolator

from riskrace.curves import Band
from riskrace.metrics.jackknife import log_log_bounds, standard_errors
from riskrace.metrics.life_table import approximations, exit_times
from riskrace.quantities.effects import MOST_DRAWS
from riskrace.report import plots
from riskrace.report.fit.at_risk import at_risk_curves
from riskrace.report.fit.scope import MOST_CAUSES, Scope
from riskrace.report.page import Captioned, Section
from riskrace.report.wording import BLANK, level_name, listed, number, percent, risk

#: The mean curve takes this many subjects: drawn at random if the cohort changes, and else balanced.
MOST_SUBJECTS, MOST_BALANCED = 2048, 512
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
    """The model's cumulative incidences, averaged over the cohort or a sample of it, at sorted `times`."""

    times: np.ndarray
    band: Band
    sampled: int

    @classmethod
    def of(cls, scope: Scope) -> "MeanRisks":
        """Predict all the times that the figure, the table and the headline need."""
        horizons, population = [*_table_horizons(scope), scope.main_horizon], scope.analysis.population
        intervals = scope.model.predictor_.intervals(scope.level)
        if scope.changing and _observable(scope):
            rows = scope.sample(MOST_SUBJECTS)
            edges = _spread_times(scope, scope.model.last_time_, _CELLS)
            times = np.unique([*edges[1:], *horizons])
            band = intervals.of_curves(*at_risk_curves(scope, rows, edges, times), "cif")
            band = replace(intervals, reach=scope.model.last_time_).vetted(band, times, scope.origin)
            return cls(times, band, len(rows) * (len(rows) < len(scope.subjects)))
        times = np.unique([*_spread_times(scope, _last_drawn(scope), _CURVE_POINTS)[1:], *horizons])
        rows, shares = population.sample(MOST_BALANCED)
        draws, point = population.mean_risks([population.design[rows]], shares, times, MOST_DRAWS)
        band = intervals.vetted(intervals.of_values(draws, point, "cif"), times, scope.origin)
        return cls(times, band, len(rows) * (population.distinct > MOST_BALANCED))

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
        figures=_figures(scope, risks),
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


def _figures(scope: Scope, risks: MeanRisks) -> list[Figure]:
    causes, end, horizon = scope.drawn_causes, _last_drawn(scope), scope.main_horizon
    events = scope.life_table.event_times
    steps = np.unique([scope.origin, *events[events < end], end])
    if len(steps) > _MOST_STEPS:
        steps = np.linspace(scope.origin, end, _MOST_STEPS)
    observed = scope.life_table.incidence[:, scope.life_table.steps_by(steps)]
    fine = np.linspace(scope.origin, end, 300)
    smooth = {
        j: [_smooth(risks.times - fine[0], part[0, j], fine - fine[0]) for part in risks.band] for j in causes
    }
    top, figures = np.nanmax(np.append(list(smooth.values()), observed)), list[Figure]()
    for cause, (estimate, lower, upper) in smooth.items():
        reached = (
            f"By {scope.words.when(horizon)} the model's average is {percent(risks.at(cause, horizon)[0])}."
        )
        ax = plots.new_panel(f"Cumulative incidence of {scope.name(cause)}. {reached}", foot=0.66)
        plots.draw_band(ax, fine, estimate, lower, upper, plots.cause_colour(cause), "Model")
        if _observable(scope):
            label = "Observed (approximate)" if approximations(scope.outcomes) else "Observed"
            ax.step(steps, observed[cause], where="post", color=plots.INK, linewidth=1, label=label)
        ax.set_xlim(scope.origin, end)
        plots.percent_axis(ax, top)
        plots.label_panel(
            ax, scope.name(cause, capital=True), f"{scope.words.axis()} and number at risk", "Risk"
        )
        _count_under_ticks(ax, scope)
        plots.legend(ax)
        figures.append(plots.figure_of(ax))
    return figures


def _smooth(times: np.ndarray, values: np.ndarray, fine: np.ndarray) -> np.ndarray:
    """Interpolate from no risk at time 0, without overshoot, so that a rising curve still rises."""
    # Between times that nearly coincide, the slope is rounding error.
    apart = (times > 0) & (np.diff(times, prepend=0) > 1e-3 * times) & np.isfinite(values)
    if not apart.any():
        return np.full(len(fine), np.nan)
    return PchipInterpolator(np.append(0, times[apart]), np.append(0, values[apart]))(fine)


def _count_under_ticks(ax: Axes, scope: Scope) -> None:
    plots.number_axis(ax, max(len(f"({scope.n_subjects:,})"), len(number(ax.get_xlim()[1]))))
    ticks = ax.get_xticks()
    counts = dict(zip(ticks, scope.life_table.followed(ticks), strict=True))
    ax.xaxis.set_major_formatter(
        FuncFormatter(lambda time, _: f"{number(time, 6)}\n({counts.get(time, 0):,})")
    )


def _table(scope: Scope, risks: MeanRisks) -> Captioned:
    horizons = _table_horizons(scope)
    observed = scope.life_table.incidence[:, scope.life_table.steps_by(horizons)]
    errors = standard_errors(scope.life_table, horizons)[1:]
    lower, upper = log_log_bounds(observed, errors, scope.level, scope.life_table.cause_units[:, None])
    followed, lines = scope.life_table.followed(horizons), []
    for cause, column in np.ndindex(observed.shape):
        time = horizons[column]
        beyond = time > scope.model.last_time_
        seen = risk(*(part.item(cause, column) for part in (observed, lower, upper)))
        lines.append(
            {
                "Outcome": "" if column else scope.name(cause, capital=True),
                scope.words.axis("By time"): number(time, 4)
                + (" (after follow-up)" if np.isnan(risks.at(cause, time)[0]) else " (extrapolated)")
                * bool(beyond),
                "At risk": followed[column],
                "Model": risk(*risks.at(cause, time)),
                "Observed": BLANK if beyond else seen,
            }
        )
    table = pd.DataFrame(lines).drop(columns=[] if _observable(scope) else ["Observed"])
    intervals = f", with {level_name(scope.level)} intervals" * scope.has_bands
    return Captioned(f"Average risk in the cohort{intervals}", table)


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
    if _last_drawn(scope) < model.last_time_:
        details.append(
            f"The figure stops where few subjects remain; "
            f"follow-up ends at {scope.words.when(model.last_time_)}."
        )
    if len(scope.events) > MOST_CAUSES:
        details.append(f"The figures show the {MOST_CAUSES} commonest of {len(scope.events)} causes.")
    if len(scope.horizons) > _MOST_HORIZONS:
        details.append(f"The table shows {_MOST_HORIZONS} of the {len(scope.horizons):,} times asked for.")
    if risks.sampled:
        details.append(
            f"The model's average is over a sample of {risks.sampled:,} of the {scope.n_subjects:,} subjects"
            + (
                ". That can shift it by a percentage point or so, which its interval does not include."
                if scope.changing
                else ", weighted to have the mean risks and covariates of all."
            )
        )
    if model.fit_.draws > MOST_DRAWS:
        details.append(
            f"The risks on this page use {MOST_DRAWS} of the {model.fit_.draws:,} draws, so they "
            "can differ slightly from those in predictions.csv."
        )
    return [*notes, " ".join(details)]
