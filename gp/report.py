"""The report's sections on a Gaussian process."""

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from gp.estimator import GPHazard, GPSurvival
from gp.weibull import WeibullHazards
from riskrace.data.design.terms import Feature
from riskrace.data.outcomes.validation import Outcomes
from riskrace.report import Section
from riskrace.report.plots import (
    MUTED,
    cause_colour,
    draw_band,
    label_panel,
    legend,
    legend_below,
    new_figure,
    number_axis,
    text,
)
from riskrace.report.registry import model_in_words, model_sections
from riskrace.report.wording import Words, number

_MOST_PANELS, _MOST_CAUSES, _MOST_BARS = 6, 7, 15
_POINTS = 60


model_in_words.register(
    GPSurvival, lambda _: "Gaussian-process regression of latent event times (Barrett and Coolen, 2014)"
)
model_in_words.register(
    GPHazard,
    lambda _: "cause-specific Weibull hazards with Gaussian-process effects (Barrett and Coolen, 2014)",
)
model_in_words.register(WeibullHazards, lambda _: "cause-specific Weibull proportional-hazards regression")


@model_sections.register
def process_sections(
    model: GPSurvival | GPHazard, X: pd.DataFrame, outcomes: Outcomes, words: Words
) -> list[Section]:
    """Fitted functions, covariate relevance and the dependence between causes."""
    features = model.terms_.features
    if not features:
        return []
    relevance = 1 / model.predictor_.length_scales()
    ranked = np.argsort(-relevance.max(axis=0), kind="stable")
    columns = list(dict.fromkeys(features[k].column for k in ranked))
    sections = [
        _functions(words, model, columns),
        _relevance(words, model.causes_, features, relevance, ranked),
    ]
    if "kernel_shared" in model.fit_.arrays:
        sections.append(_dependence(words, model.causes_, model.fit_.arrays))
    return sections


def _functions(words: Words, model: GPSurvival | GPHazard, columns: list[str]) -> Section:
    shown, causes, terms = columns[:_MOST_PANELS], model.causes_[:_MOST_CAUSES], model.terms_
    figure, panels = new_figure(
        len(shown), one_scale=True, alt="Each cause's median time against a covariate"
    )
    ends = [model.last_time_]
    for index, (ax, column) in enumerate(zip(panels, shown, strict=True)):
        grid = terms.grid(column, _POINTS)
        grid = grid if terms.is_numeric(column) else grid[:8]
        band = model.predictor_.median_times(terms.typical_rows({column: grid}))[..., : len(causes)]
        _draw_function(words, ax, grid, band, causes, terms.is_numeric(column))
        ax.axhline(model.last_time_, color=MUTED, linewidth=1, linestyle="--")
        label_panel(ax, column, "", "" if index else "Median time")
        ends += [band.min(), band.max()]
    for ax in panels:
        _log_axis(ax, max(min(ends), 1e-4 * model.last_time_), min(max(ends), 1e4 * model.last_time_))
    if len(causes) > 1:
        legend_below(figure, *panels[0].get_legend_handles_labels(), len(causes))
    notes = ["The dashed line is the end of follow-up. Above it, the times are extrapolations."]
    if len(shown) < len(columns) or len(causes) < len(model.causes_):
        notes.append(
            f"Only the {len(shown)} most relevant covariates and the first {len(causes)} causes are drawn."
        )
    return Section(
        "Fitted functions",
        "The model gives each cause a time of its own, a smooth function of the covariates plus noise, and "
        "the earliest is the one seen. Each panel shows that time's median, with its 95% credible band, as "
        "one covariate varies and the others stay at typical values. Higher means later, so a lower risk.",
        figures=[figure],
        notes=notes,
    )


def _draw_function(
    words: Words, ax: Axes, grid: list[Any], band: np.ndarray, causes: Sequence[Any], numeric: bool
) -> None:
    """`band` has axes (estimate and bounds, grid, causes)."""
    for j, cause in enumerate(causes):
        (middle, lower, upper), label = band[..., j], words.cause(cause, capital=True)
        if numeric:
            draw_band(ax, grid, middle, lower, upper, cause_colour(j), label)
        else:
            places = np.arange(len(grid)) + 0.4 * (j - (len(causes) - 1) / 2) / len(causes)
            ax.vlines(places, lower, upper, color=cause_colour(j), linewidth=1.5)
            ax.plot(places, middle, "o", color=cause_colour(j), label=text(label))
    if numeric:
        number_axis(ax, max(len(number(value)) for value in grid))
    else:
        ax.set_xticks(range(len(grid)), [text(level, max(36 // len(grid), 4)) for level in grid])
        ax.set_xlim(-0.5, len(grid) - 0.5)


def _log_axis(ax: Axes, low: float, high: float) -> None:
    ax.set_yscale("log")
    ax.set_ylim(low / 1.1, high * 1.1)
    ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,)))
    ax.yaxis.set_major_formatter(FuncFormatter(lambda value, _: number(value)))
    ax.yaxis.set_minor_formatter(NullFormatter())
    ax.tick_params(which="minor", left=False)


def _relevance(
    words: Words,
    causes: Sequence[Any],
    features: Sequence[Feature],
    relevance: np.ndarray,
    ranked: np.ndarray,
) -> Section:
    names = ["Relevance"] if len(relevance) == 1 else [words.cause(cause, capital=True) for cause in causes]
    ranked = ranked[:_MOST_BARS]
    figure, (ax,) = new_figure(height=0.3 * len(ranked) + 0.2, alt="The relevance of each covariate")
    box = ax.get_position()
    ax.set_position((0.25, box.y0, box.x1 - 0.25, box.height))
    sets = min(len(names), _MOST_CAUSES)
    for j, name in enumerate(names[:sets]):
        places = np.arange(len(ranked)) + 0.7 * (j - (sets - 1) / 2) / sets
        colour = cause_colour(j) if sets > 1 else MUTED
        ax.barh(places, relevance[j, ranked], 0.7 / sets, color=colour, alpha=0.75, label=text(name))
    ax.set_yticks(range(len(ranked)), [text(features[k].name, 30) for k in ranked])
    ax.invert_yaxis()
    ax.grid(False)
    label_panel(ax, "", "Relevance")
    if sets > 1:
        legend(ax)
    return Section(
        "Covariate relevance",
        "Relevance says how quickly the fitted functions may change along a covariate. It is one over the "
        "length scale, with the covariate in standard deviations. Near 0 the covariate matters little, or "
        "only as a gentle trend; above 1 the function can turn within the covariate's usual range. It gives "
        "no direction and is no test: in a small cohort all values stay near their prior.",
        figures=[figure],
        notes=[f"Only the {len(ranked)} most relevant are drawn."] if len(ranked) < len(features) else [],
    )


def _dependence(words: Words, causes: Sequence[Any], arrays: dict[str, np.ndarray]) -> Section:
    loading, shift = (
        arrays["kernel_shared"] / np.hypot(arrays["kernel_shared"], arrays["kernel_own"]),
        arrays["kernel_shift"],
    )
    pairs = sorted(combinations(range(len(causes)), 2), key=lambda pair: -abs(loading[list(pair)].prod()))
    table = pd.DataFrame(
        {
            "Causes": f"{words.cause(causes[r], capital=True)} and {words.cause(causes[q])}",
            "Correlation of the functions": f"{round(loading[r] * loading[q], 2) + 0.0:.2f}",
            "Shift (standard deviations)": f"{round(shift[q] - shift[r], 2) + 0.0:.2f}",
        }
        for r, q in pairs[:_MOST_BARS]
    )
    return Section(
        "Dependence between risks",
        "The causes' functions may share a component, so that the events of one cause inform the others. "
        "Near 1, covariates that bring one cause forward bring the other forward too; near -1 they delay "
        "it; near 0 each cause goes its own way. The shift says how far along the covariates the second "
        "function is moved.",
        tables=[table],
        notes=[
            "These are point estimates, and they concern the covariates' effects only. Whether two causes' "
            "times are dependent within one subject cannot be learnt from data in which only the first "
            "is seen."
        ],
    )
