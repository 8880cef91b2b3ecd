"""The report of a fitted classifier."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from racing.classifier.estimator import DelegateRacingClassifier
from racing.classifier.labels import as_labels, code_classes
from riskrace.data.cells import to_numbers
from riskrace.data.columns import counted
from riskrace.notices import Notice, collect_notices
from riskrace.numerics import evenly_spaced, largest
from riskrace.privacy import neighbour_means
from riskrace.report import Section, render_page
from riskrace.report.plots import (
    cause_colour,
    draw_band,
    label_panel,
    legend_below,
    new_figure,
    number_axis,
    percent_axis,
    text,
)
from riskrace.report.status import framed
from riskrace.report.wording import level_name, percent, risk

_MOST_ROWS, _MOST_DRAWS = 2000, 100
_DRAWN_CLASSES, _DRAWN_COVARIATES = 7, 6
_TABLED_CLASSES, _TABLED_FEATURES = 10, 5
_MAP_POINTS, _MAP_DRAWS = 40, 50


def render_report(
    model: DelegateRacingClassifier,
    X: pd.DataFrame,
    y: Any,
    source: str,
    notices: Sequence[Notice],
    level: float,
) -> str:
    """One self-contained page on the fit to these training rows."""
    classes = code_classes(as_labels(y), model.classes_)
    rows = np.flatnonzero(classes > 0)
    rows = rows[np.argsort(classes[rows], kind="stable")][evenly_spaced(len(rows), _MOST_ROWS)]
    X, truth = X.iloc[rows], classes[rows] - 1
    with collect_notices():  # predicting the training rows again would only repeat notices
        predicted = model.predict_proba(X, max_draws=_MOST_DRAWS).argmax(axis=1)
        columns = _by_influence(model)
        numeric = [name for name in columns if model.terms_.is_numeric(name)]
        numeric = [name for name in numeric if len(model.terms_.grid(name)) > 2]
        findings = [
            _classes_section(model, truth, predicted),
            *([_map_section(model, X, truth, numeric[:2])] if len(numeric) > 1 else []),
            *([_effects_section(model, columns, level)] if columns else []),
            _subtypes_section(model, level),
        ]
        sections = framed(model, _headline(model, truth, predicted), findings, notices, level)
    return render_page(f"Classification report: {source}", sections, subtitle="Delegate racing classifier")


def _headline(model: DelegateRacingClassifier, truth: np.ndarray, predicted: np.ndarray) -> str:
    sizes = list(model.class_sizes().values())
    return (
        f"The model was fitted to {counted(sum(sizes), 'row')} in {len(sizes)} classes, in which it finds "
        f"{len(model.subtypes())} subtypes. It puts {percent(np.mean(truth == predicted))} of the training "
        f"rows in the right class, where always naming the commonest class would give "
        f"{percent(max(sizes) / sum(sizes))}. Expect it to do less well on new rows."
    )


def _classes_section(model: DelegateRacingClassifier, truth: np.ndarray, predicted: np.ndarray) -> Section:
    sizes = model.class_sizes()
    confusion = np.zeros((len(sizes), len(sizes)), int)
    np.add.at(confusion, (truth, predicted), 1)
    with np.errstate(invalid="ignore"):
        right = confusion.diagonal() / confusion.sum(axis=1)
    table = pd.DataFrame({"Class": map(str, sizes), "Rows": sizes.values(), "Right": map(percent, right)})
    if len(sizes) <= _TABLED_CLASSES:
        table[[f"Put in {label}" for label in sizes]] = confusion
    sampled = f"The predictions are those of {len(truth):,} evenly spread rows."
    return Section(
        "The classes",
        "How many training rows each class has, and where the model puts them.",
        tables=[table],
        notes=[sampled] if len(truth) < sum(sizes.values()) else [],
    )


def _map_section(
    model: DelegateRacingClassifier, X: pd.DataFrame, truth: np.ndarray, pair: list[str]
) -> Section:
    points = np.column_stack([to_numbers(X[name])[0] for name in pair])
    low, high = np.nanquantile(points, [0.005, 0.995], axis=0, method="nearest")
    across, up = np.meshgrid(*np.linspace(low, high, _MAP_POINTS).T)
    rows = model.terms_.typical_rows({pair[0]: across.ravel(), pair[1]: up.ravel()})
    chances = model.predict_proba(rows, max_draws=_MAP_DRAWS).T.reshape(-1, *across.shape)
    drawn = _drawn_classes(model)
    figure, panels = new_figure(len(drawn), alt=f"The probability of each class against {' and '.join(pair)}")
    for order, (j, ax) in enumerate(zip(drawn, panels, strict=True)):
        colour = cause_colour(order)
        for floor in (0.1, 0.5, 0.9):
            ax.contourf(across, up, chances[j], [floor, 2], colors=[colour], alpha=0.16)
        for own in (False, True):
            chosen = points[((truth == j) == own) & np.isfinite(points).all(axis=1)]
            shade = colour if own else "#9aa5b1"
            means = neighbour_means(chosen[evenly_spaced(len(chosen), 2000)])
            ax.plot(*means.T, ".", color=shade, markersize=2 + 2 * own)
        ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
        ax.grid(False)
        number_axis(ax, 5)
        label_panel(ax, f"Class {model.predictor_.labels[j]}", *pair)
    words = (
        "The three shades mark where a class has a probability above 10%, 50% and 90%. Each dot is the mean "
        "of five or more neighbouring training rows: coloured for that class, and grey for the others."
    )
    if len(model.terms_.columns) > 2:
        words += (
            " The axes are the most influential numeric covariates. The others are held at typical "
            "values, so a row can lie outside its shade and still be classified rightly."
        )
    return Section("Where each class lies", words, figures=[figure], notes=_left_out(model))


def _effects_section(model: DelegateRacingClassifier, columns: list[str], level: float) -> Section:
    shown, drawn = columns[:_DRAWN_COVARIATES], _drawn_classes(model)
    figure, panels = new_figure(
        len(shown), height=1.8, one_scale=True, alt="The probability of each class against each covariate"
    )
    for name, ax in zip(shown, panels, strict=True):
        numeric = model.terms_.is_numeric(name)
        grid = model.terms_.grid(name, 60)[: None if numeric else 8]
        table = model.predict_bands(model.terms_.typical_rows({name: grid}), level, max_draws=2 * _MOST_DRAWS)
        bands = table[["probability", "lower", "upper"]].to_numpy().reshape(len(grid), -1, 3)
        for order, j in enumerate(drawn):
            (estimate, lower, upper), label = bands[:, j].T, str(model.predictor_.labels[j])
            if numeric and len(grid) > 2:
                draw_band(ax, grid, estimate, lower, upper, cause_colour(order), text(label, 20))
                number_axis(ax, 5)
            else:
                places = np.arange(len(grid)) + 0.5 * ((order + 0.5) / len(drawn) - 0.5)
                ax.vlines(places, lower, upper, color=cause_colour(order))
                ax.plot(places, estimate, "o", color=cause_colour(order), markersize=4, label=text(label, 20))
                names = [text(f"{one:g}" if numeric else one, max(32 // len(grid), 4)) for one in grid]
                ax.set_xticks(range(len(grid)), names)
        percent_axis(ax, 1)
        label_panel(ax, name)
    legend_below(figure, *panels[0].get_legend_handles_labels(), len(drawn))
    words = "The probability of each class as one covariate changes and the others stay at typical values."
    if model.fit_.draws:
        words += f" Bands and lines are {level_name(level)} credible intervals."
    notes = _left_out(model)
    if len(shown) < len(columns):
        notes.append(f"These are the {len(shown)} most influential of {len(columns):,} covariates.")
    return Section("What each covariate does", words, figures=[figure], notes=notes)


def _subtypes_section(model: DelegateRacingClassifier, level: float) -> Section:
    subtypes, means = model.predictor_.subtypes(), model.subtypes()
    shares = np.array([one.share for one in subtypes]).T
    bounds = np.quantile(shares, [(1 - level) / 2, (1 + level) / 2], axis=0)
    bounds[:, model.predictor_.has_mode | (bounds[0] > 1 - 1e-6)] = np.nan
    table = pd.DataFrame(
        {
            "Class": [str(model.predictor_.labels[one.cause]) for one in subtypes],
            "Subtype": [one.number for one in subtypes],
            "Share of its class": map(risk, shares.mean(axis=0).round(6), *bounds),
        }
    )
    telling = np.sort(np.argsort(-model.predictor_.centres(subtypes).std(axis=0))[:_TABLED_FEATURES]) + 1
    for name in means.columns[telling]:
        table[f"Mean {name.removeprefix('mean ')}"] = means[name].to_numpy()
    interval = (
        f" Shares come with {level_name(level)} credible intervals." if np.isfinite(bounds).any() else ""
    )
    return Section(
        "Subtypes",
        "A class can be made of several subtypes, each lying in its own direction. The table lists those "
        f"that the data establish, with the share of its class that each holds and its mean row.{interval} "
        "A subtype is a statistical pattern, and no proof of a distinct kind.",
        tables=[table],
    )


def _by_influence(model: DelegateRacingClassifier) -> list[str]:
    """The covariates, those first along which the slopes are steepest and the subtypes lie furthest apart."""
    arrays, features = model.fit_.arrays, model.terms_.features
    slopes = np.abs(arrays["coefficients"][..., 1 : 1 + len(features)])
    sizes = np.einsum("djk,djkv->v", arrays["events"], slopes) * model.predictor_.centres(
        model.predictor_.subtypes()
    ).std(axis=0)
    return list(dict.fromkeys(features[place].column for place in np.argsort(-sizes, kind="stable")))


def _drawn_classes(model: DelegateRacingClassifier) -> list[int]:
    sizes = np.array(list(model.class_sizes().values()))
    return largest(sizes, _DRAWN_CLASSES)


def _left_out(model: DelegateRacingClassifier) -> list[str]:
    return (
        [f"The {_DRAWN_CLASSES} largest classes are drawn."] if len(model.classes_) > _DRAWN_CLASSES else []
    )
