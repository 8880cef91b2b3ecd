"""The mixture hazards' sections of the report: prediction curves and latent locations."""

import numpy as np
import pandas as pd

from hcrm.estimator import MixtureHazards
from riskrace.data.outcomes.validation import Outcomes
from riskrace.notices import collect_notices
from riskrace.numerics import largest
from riskrace.report import Section, plots
from riskrace.report.registry import model_in_words, model_sections
from riskrace.report.wording import Words

_CURVE_POINTS = 64
_MOST_CAUSES = 6
_BINS = 40
_BOUNDS = (0.025, 0.5, 0.975)


@model_in_words.register
def _(model: MixtureHazards) -> str:
    return "Bayesian mixture hazards with proportional effects (Del Sole, Lijoi and Prünster, 2026)"


@model_sections.register
def report_sections(
    model: MixtureHazards, X: pd.DataFrame, outcomes: Outcomes, words: Words
) -> list[Section]:
    """The sections that apply: prediction curves need two causes."""
    events = np.bincount(np.maximum(outcomes.cause[outcomes.used], 0), minlength=len(model.causes_) + 1)[1:]
    causes = largest(events, _MOST_CAUSES)
    sections = [_prediction_curves(model, causes, outcomes.event_times(), words)] if len(events) > 1 else []
    if len(causes) < len(events):
        sections[0].notes.append(f"The figures show the {len(causes)} commonest of {len(events)} causes.")
    return [*sections, _locations(model, words)]


def _prediction_curves(model: MixtureHazards, causes: list[int], events: np.ndarray, words: Words) -> Section:
    """From the first event to the last: outside them the curves would show only the prior."""
    start, end = float(events.min()), float(events.max())
    times = start + (end - start) * np.linspace(0, 1, _CURVE_POINTS) ** 1.5
    with collect_notices():
        frame = model.predict_curves(model.terms_.typical_row(), times, kind="cause_probability")
    band = frame[["cause_probability", "lower", "upper"]].to_numpy().T.reshape(3, -1, len(times))
    figure, panels = plots.new_figure(
        len(causes), one_scale=True, alt="The chance that an event is of each cause, against its time"
    )
    for place, (ax, cause) in enumerate(zip(panels, causes, strict=True)):
        middle, lower, upper = band[:, cause]
        plots.draw_band(ax, times, middle, lower, upper, plots.cause_colour(cause))
        ax.set_xlim(0, end)
        plots.percent_axis(ax, 1)
        title = words.cause(model.causes_[cause], capital=True)
        plots.label_panel(ax, title, words.axis(), "" if place else "Chance of this cause")
    typical = ["The curves are for a typical subject, with median values and the commonest categories."]
    return Section(
        "Prediction curves",
        "If a subject has an event at a given time, which cause will it be? At each time the chances add up "
        "to 100%. They say nothing of how likely an event is at that time. The shading is a 95% credible "
        "band, which is wide where events are few.",
        figures=[figure],
        notes=typical if model.terms_.features else [],
    )


def _locations(model: MixtureHazards, words: Words) -> Section:
    arrays, counts = model.fit_.arrays, model.predictor_.locations()
    sizes = arrays["events"].sum(axis=1)
    places = arrays["atoms"][:, : sizes.shape[1]][sizes > 0] * model.predictor_.time_scale
    figure, (left, right) = plots.new_figure(
        2, height=1.8, alt="The number of latent locations, and their times"
    )
    width = int(np.ptp(counts)) // _BINS + 1
    bins = np.arange(counts.min(), counts.max() + width + 1, width) - 0.5
    left.hist(
        counts, bins.tolist(), weights=np.full(len(counts), 1 / len(counts)), color=plots.MUTED, rwidth=0.85
    )
    left.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    plots.percent_axis(left, left.get_ylim()[1])
    plots.label_panel(left, "How many", "Number of latent locations", "Probability")
    right.hist(
        places,
        _BINS,
        range=(0, places.max()),
        weights=np.full(len(places), 1 / len(counts)),
        color=plots.MUTED,
    )
    plots.label_panel(right, "When", words.axis(), "Expected number")
    lower, middle, upper = np.quantile(counts, _BOUNDS, method="nearest")
    return Section(
        "Latent locations",
        "The model builds the hazards from pulses, and a latent location is a time at which one starts. "
        + ("The causes share their locations. " if model.hierarchical and len(model.causes_) > 1 else "")
        + f"The events trace back to about {middle} (95% credible interval {lower} to {upper}). More of them "
        "mean a less regular hazard. They are a device for smoothing, and no proof of distinct mechanisms.",
        figures=[figure],
    )
