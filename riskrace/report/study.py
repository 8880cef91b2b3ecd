"""The report of a study."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from riskrace.notices import Notice
from riskrace.report.page import Section, render_page
from riskrace.report.plots import INK, MUTED, cause_colour, draw_band, label_panel, new_figure, percent_axis
from riskrace.report.wording import BLANK, level_name, number
from riskrace.study.paired import failed_cohorts
from riskrace.study.scores import Study

_NAMES = {
    "cif": "Cumulative incidence",
    "survival": "Survival",
    "hazard": "Hazard",
    "incidence": "Incidence",
    "cause_probability": "Cause probability",
}
_HEADINGS = {
    "bias": "Bias",
    "rmse": "RMSE",
    "max_error": "Largest error",
    "coverage": "Coverage",
    "width": "Width",
}
_MOST_CAUSES = 6


def render_study(
    studies: Mapping[str, Study],
    differences: pd.DataFrame | None,
    title: str,
    source: str,
    notices: Sequence[Notice],
) -> str:
    """One page: how many replicates count, the scores, and pictures. A model by itself has the name ""."""
    summary = next(iter(studies.values())).summary
    sections = [_standing(list(studies.values()), notices), _scores(studies)]
    if differences is not None and len(differences):
        text = (
            f"Each model's score minus that of {differences['reference'].iloc[0]}, on the same cohorts. "
            "A difference within two Monte Carlo errors of zero may be chance. Lower errors are better."
        )
        sections.append(Section("Paired differences", text, tables=[_by_measure(differences)]))
    for name, study in studies.items():
        sections += [_pictures(study, kind, name) for kind in study.scores["kind"].unique()]
    subtitle = f"{summary['replicates']:,} simulated cohorts of {summary['rows']:,} subjects from {source}"
    return render_page(f"Simulation study: {title}", sections, subtitle)


def _standing(studies: Sequence[Study], notices: Sequence[Notice]) -> Section:
    total, failed = studies[0].summary["replicates"], failed_cohorts(studies)
    unmixed, converged = (sum(study.summary[key] for study in studies) for key in ("unmixed", "converged"))
    title = f"{failed:,} of {total:,} replicates failed" if failed else "No replicate failed"
    events = studies[0].replicates["events"]
    span = f" on average, from {events.min():,} to {events.max():,}" if events.nunique() > 1 else ""
    text = [f"A cohort had {events.mean():,.0f} events{span}."]
    text.append(
        f"{converged:,} of {total * len(studies):,} fits pass the test of convergence that a single fit must."
    )
    tone = "warning" if failed or unmixed else "good"
    return Section(title, text + [notice.message for notice in notices], tone=tone)


def _by_measure(table: pd.DataFrame) -> pd.DataFrame:
    rows = []
    for (model, kind, cause), scores in table.groupby(["model", "kind", "cause"], sort=False, dropna=False):
        cells = {
            one.measure: _with_error(one.measure, one.value, one.mc_error) for one in scores.itertuples()
        }
        curve = {"Curve": _NAMES[str(kind)], "Cause": BLANK if pd.isna(cause) else str(cause)}
        named = {"Model": model} if model else {}
        rows.append({**named, **curve, **{heading: cells[name] for name, heading in _HEADINGS.items()}})
    return pd.DataFrame(rows).drop(columns=["Curve"] * (table["kind"].nunique() == 1))


def _scores(studies: Mapping[str, Study]) -> Section:
    study = next(iter(studies.values()))
    summary, table = (
        study.summary,
        pd.concat([one.scores.assign(model=name) for name, one in studies.items()]),
    )
    times = summary["times"]
    where = (
        f"{len(times):,} times from {times[0]:.4g} to {times[-1]:.4g}"
        if times[1:]
        else f"time {times[0]:.4g}"
    )
    whom = f" of {summary['subjects']:,} subjects whom no fit saw" if study.subjects.shape[1] else ""
    given = f", given no event by {summary['start']:g}" if summary["start"] else ""
    kinds = " and ".join(_NAMES[kind].lower() for kind in table["kind"].unique())
    text = (
        f"Each fit's {kinds} curves{whom} are compared with the true ones at {where}{given}. "
        "After ± stands the Monte Carlo standard error, which shrinks with more replicates."
    )
    note = (
        "Bias is the mean of estimate minus truth: errors of opposite sign cancel in it, but not in the root "
        "mean squared error (RMSE). The largest error is taken over the times of a curve, then averaged. "
        f"Coverage is how often the {level_name(summary['level'])} band holds the truth, and width is the "
        "mean distance between its bounds."
    )
    return Section("Scores", text, tables=[_by_measure(table)], notes=[note])


def _with_error(measure: str, value: float, error: float) -> str:
    if np.isnan(value):
        return BLANK
    if measure == "coverage":
        return f"{100 * value:.1f}%" + ("" if np.isnan(error) else f" ± {100 * error:.1f}")
    if not error > 0:
        return number(value)
    digits = int(np.clip(1 - np.floor(np.log10(error)), 0, 8))
    return f"{value:.{digits}f} ± {error:.{digits}f}"


def _pictures(study: Study, kind: str, model: str) -> Section:
    places = [place for place, (own, _) in enumerate(study.curves) if own == kind]
    figures = [_curve_figure(study, place) for place in places[:_MOST_CAUSES]]
    share = level_name(study.summary["level"])
    whose = "the first subject's" if study.subjects.shape[1] else "the"
    text = (
        f"Left: {whose} true curve (dashed), with the mean and the central {share} "
        "of the replicates' estimates. Middle and right: bias and coverage over all subjects, shaded to two "
        "Monte Carlo errors. The dashed line is the ideal."
    )
    notes = [f"The first {_MOST_CAUSES} causes are drawn. The files hold all."] * (len(places) > _MOST_CAUSES)
    return Section(_NAMES[kind] + f": {model}" * bool(model), text, figures, notes=notes)


def _curve_figure(study: Study, place: int) -> Figure:
    (kind, cause), times, level = study.curves[place], study.times, study.summary["level"]
    name = _NAMES[kind] + ("" if cause is None else f", cause {cause}")
    colour = MUTED if cause is None else cause_colour(cause - 1)
    figure, (curve, bias, coverage) = new_figure(3, height=1.7, alt=f"{name}: estimates, bias and coverage")
    truth = study.truth[0, place]
    estimates = study.errors[:, 0, place] + truth
    lower, upper = np.quantile(estimates, [(1 - level) / 2, (1 + level) / 2], axis=0)
    draw_band(curve, times, estimates.mean(axis=0), lower, upper, colour)
    curve.plot(times, truth, color=INK, linestyle="--", linewidth=1.2, marker="x" if len(times) == 1 else "")
    label_panel(curve, "Any cause" if cause is None else f"Cause {cause}", "Time")
    for ax, measure, ideal in ((bias, "bias", 0), (coverage, "coverage", level)):
        mean, error = (part[place] for part in study.by_time[measure])
        draw_band(ax, times, mean, mean - 2 * error, mean + 2 * error, colour)
        ax.axhline(ideal, color=INK, linestyle="--", linewidth=1.2)
        label_panel(
            ax, _HEADINGS[measure] if np.isfinite(mean).any() else "No bands: a point estimate", "Time"
        )
    percent_axis(coverage, 1)
    for ax in figure.axes if len(times) == 1 else ():
        ax.lines[0].set_marker("o")
    return figure
