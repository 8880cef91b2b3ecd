"""The mixture hazards' sections of the report: prediction curves, hazard ratios and latent locations."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullLocator

from hcrm.estimator import MixtureHazards
from riskrace.data.outcomes import Outcomes
from riskrace.notices import collect_notices
from riskrace.numerics import largest
from riskrace.report import Section, plots
from riskrace.report.registry import model_sections
from riskrace.report.wording import cause_name, estimate, number

_CURVE_POINTS = 64
_MOST_CAUSES = 6
_MOST_FEATURES = 20
_BINS = 40
_BOUNDS = (0.025, 0.5, 0.975)


@model_sections.register
def report_sections(model: MixtureHazards, X: pd.DataFrame, outcomes: Outcomes) -> list[Section]:
    """The sections that apply: prediction curves need two causes, and hazard ratios a covariate."""
    events = np.bincount(np.maximum(outcomes.cause[outcomes.used], 0), minlength=len(model.causes_) + 1)[1:]
    causes = largest(events, _MOST_CAUSES)
    sections = [_prediction_curves(model, causes, outcomes.event_times())] if len(events) > 1 else []
    if model.encoder_.features:
        sections.append(_hazard_ratios(model, causes))
    if len(causes) < len(events):
        sections[0].notes.append(f"The figures show the {len(causes)} commonest of {len(events)} causes.")
    return [*sections, _locations(model)]


def _prediction_curves(model: MixtureHazards, causes: list[int], events: np.ndarray) -> Section:
    """From the first event to the last: outside them the curves would show only the prior."""
    start, end = float(events.min()), float(events.max())
    times = start + (end - start) * np.linspace(0, 1, _CURVE_POINTS) ** 1.5
    with collect_notices():
        frame = model.predict_curves(model.encoder_.typical_row(), times, kind="cause_probability")
    band = frame[["cause_probability", "lower", "upper"]].to_numpy().T.reshape(3, -1, len(times))
    figure, panels = plots.new_figure(
        len(causes), one_scale=True, alt="The chance that an event is of each cause, against its time"
    )
    for place, (ax, cause) in enumerate(zip(panels, causes, strict=True)):
        middle, lower, upper = band[:, cause]
        plots.draw_band(ax, times, middle, lower, upper, plots.cause_colour(cause))
        ax.set_xlim(0, end)
        plots.percent_axis(ax, 1)
        title = cause_name(model.causes_[cause], capital=True)
        plots.label_panel(ax, title, "Time of the event", "" if place else "Chance of this cause")
    typical = ["The curves are for a typical subject, with median values and the commonest categories."]
    return Section(
        "Prediction curves",
        "If a subject has an event at a given time, which cause will it be? At each time the chances add up "
        "to 100%. They say nothing of how likely an event is at that time. The shading is a 95% credible "
        "band, which is wide where events are few.",
        figures=[figure],
        notes=typical if model.encoder_.features else [],
    )


def _hazard_ratios(model: MixtureHazards, causes: list[int]) -> Section:
    shared = model.coefficients == "shared"
    draws = model._log_hazard_ratios()[:, [0] if shared else causes]
    titles = ["Every cause"] if shared else [cause_name(model.causes_[j], capital=True) for j in causes]
    clearness = (np.abs(draws.mean(axis=0)) / np.maximum(draws.std(axis=0), 1e-300)).max(axis=0)
    shown = largest(clearness, _MOST_FEATURES)
    features = [model.encoder_.features[index] for index in shown]
    # A number's ratio is for a round step near its spread, since one unit may be negligible or absurd.
    steps = np.array([_round_step(one.scale) if one.kind == "numeric" else 1.0 for one in features])
    names = [
        f"{one.name}, per {number(step)}" if one.kind in ("numeric", "log") else one.name
        for one, step in zip(features, steps, strict=True)
    ]
    bounds = np.exp(np.clip(np.quantile(draws[..., shown] * steps, _BOUNDS, axis=0), -30, 30))
    table = pd.DataFrame({"Covariate": names})
    for title, columns in zip(titles, bounds.transpose(1, 2, 0), strict=True):
        table[title] = [estimate(middle, low, high) for low, middle, high in columns]
    table.attrs["caption"] = "Hazard ratios: posterior medians with 95% credible intervals"
    notes = ["A category is compared with the one that is not listed."] * any(
        f.kind == "level" for f in features
    )
    if len(shown) < draws.shape[2]:
        notes.append(
            f"These are the {len(shown)} clearest of {draws.shape[2]:,}. parameters.csv has them all."
        )
    colours = [plots.INK] if shared else [plots.cause_colour(cause) for cause in causes]
    return Section(
        "Hazard ratios",
        "A hazard ratio says how many times faster a cause strikes, among those who are still event-free, "
        "when one covariate changes and the others stay the same. 1 means no effect. The model takes each "
        "ratio to be the same at all times. It is not a ratio of risks, which depend on all the causes.",
        figures=[_forest(names, titles, colours, bounds)],
        tables=[table],
        notes=notes,
    )


def _round_step(spread: float) -> float:
    return float(10 ** np.floor(np.log10(2 * spread)))


def _forest(names: list[str], titles: list[str], colours: list[str], bounds: np.ndarray) -> Figure:
    height = 0.5 + len(names) * (0.14 + 0.08 * len(titles))
    figure, [ax] = plots.new_figure(height=height, alt="Hazard ratios with their intervals, as in the table")
    place = ax.get_position()
    ax.set_position((0.27, place.y0, place.x1 - 0.27, place.height))
    for index, (title, colour) in enumerate(zip(titles, colours, strict=True)):
        rows = np.arange(len(names)) + 0.6 * (index + 0.5) / len(titles) - 0.3
        ax.hlines(rows, bounds[0, index], bounds[2, index], color=colour, linewidth=1.6)
        ax.plot(bounds[1, index], rows, "o", color=colour, markersize=4.5, label=plots.text(title, 16))
    ax.axvline(1, color=plots.MUTED, linewidth=0.8)
    ax.set_xscale("log")
    decades = np.log10(max(bounds.max(), 1) / min(bounds.min(), 1))
    ax.xaxis.set_major_locator(
        LogLocator(subs=(1, 1.5, 2, 3, 5, 7) if decades < 1.5 else (1, 3) if decades < 4 else (1,))
    )
    ax.xaxis.set_minor_locator(NullLocator())
    ax.xaxis.set_major_formatter(FuncFormatter(lambda value, _: number(value)))
    ax.set_yticks(range(len(names)), [plots.text(name, 34) for name in names])
    ax.set_ylim(len(names) - 0.5, -0.5)
    ax.grid(False)
    ax.legend(
        loc="lower left", bbox_to_anchor=(0, 1), ncols=len(titles), frameon=False, fontsize=9, borderpad=0
    )
    plots.label_panel(ax, x="Hazard ratio")
    return figure


def _locations(model: MixtureHazards) -> Section:
    arrays, counts = model.fit_.arrays, model._locations()
    sizes = arrays["events"].sum(axis=1)
    places = arrays["atoms"][:, : sizes.shape[1]][sizes > 0] * model.time_scale_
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
    plots.label_panel(right, "When", "Time", "Expected number")
    lower, middle, upper = np.quantile(counts, _BOUNDS, method="nearest")
    return Section(
        "Latent locations",
        "The model builds the hazards from pulses, and a latent location is a time at which one starts. "
        + ("The causes share their locations. " if model.hierarchical and len(model.causes_) > 1 else "")
        + f"The events trace back to about {middle} (95% credible interval {lower} to {upper}). More of them "
        "mean a less regular hazard. They are a device for smoothing, and no proof of distinct mechanisms.",
        figures=[figure],
    )
