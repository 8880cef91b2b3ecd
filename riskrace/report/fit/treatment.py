"""The report's comparison of the arms of a treatment."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from riskrace.analysis.treatment import METHODS, Treatment
from riskrace.report import plots
from riskrace.report.figures import plot_incidence
from riskrace.report.fit.scope import Scope
from riskrace.report.page import Captioned, Section
from riskrace.report.wording import BLANK, MEASURES, Words, effect, estimate, level_name, listed, risk

_NAMES = dict(zip(METHODS, ("Crude", "Standardised", "Weighted", "Doubly robust"), strict=True))
_MOST_BALANCED = 20
ASSUMPTIONS = (
    "The adjusted estimates are causal only if the covariates hold every confounder, every subject could "
    "have had each arm, and censoring depends on nothing else. The standardised one also needs the model of "
    "the outcome to be right, the weighted one those of treatment and censoring, and the doubly robust one "
    "either."
)


def treatment_sentences(table: pd.DataFrame | None, column: str | None, words: Words) -> list[str]:
    """For each arm, the best adjusted difference that there is at the last horizon."""
    if table is None or column is None:
        return []
    lines = table[table["measure"] == "risk_difference"].dropna(subset="estimate")
    if lines.empty:
        return [f"The arms of {words.term(column)} cannot be compared at these horizons."]
    lines = lines[lines["time"] == lines["time"].max()]
    method = next(
        name
        for name in ("doubly_robust", "standardised", "weighted", "crude")
        if (lines["method"] == name).any()
    )
    sentences = []
    for (level, reference), own in lines[lines["method"] == method].groupby(
        ["level", "reference"], sort=False
    ):
        found = [f"{effect(line)} for {words.cause(line.cause)}" for line in own.itertuples()]
        sentences.append(
            f"{words.term(column)} {level} against {reference}, {_NAMES[method].lower()} risk difference by "
            f"{words.when(own['time'].iloc[0])}, in points: {listed(found, 4)}."
        )
    return sentences[:4]


def treatment_section(scope: Scope) -> Section | None:
    """The adjusted curves, the estimates of each method, balance and overlap."""
    if (comparison := scope.analysis.comparison) is None:
        return None
    words, causes = scope.words, [scope.model.causes_[j] for j in scope.drawn_causes]
    figures = []
    for cause in causes if len(comparison.curves) else ():
        ax = plot_incidence(comparison.curves, cause, **vars(words))
        plots.label_panel(
            ax, f"{words.cause(cause, capital=True)}, standardised", words.axis(), "Cumulative incidence"
        )
        figures.append(plots.figure_of(ax))
    if len(scope.analysis.balance):
        figures += [_balance(scope.analysis.balance, words), _overlap(comparison, words)]
    tables, table = [], comparison.table[comparison.table["time"] == scope.main_horizon]
    for cause in causes:
        cells: dict[str, dict[str, str]] = {}
        for line in table[table["cause"] == cause].itertuples():
            row = f"{MEASURES[line.measure]}: {line.level}"
            cells.setdefault(_NAMES[line.method], {})[row] = _written(line)
        caption = f"{words.cause(cause, capital=True)} by {words.when(scope.main_horizon)}"
        caption += f", against {comparison.arms[0]}"
        tables.append(Captioned(caption, pd.DataFrame(cells).fillna(BLANK).rename_axis("").reset_index()))
    notes = [
        f"In brackets, {level_name(scope.level)} intervals. A risk difference is in percentage points. Time "
        f"lost is the area under the incidence{f', in {words.unit}' * bool(words.unit)}. treatment.csv has "
        "every horizon, and balance.csv every covariate."
    ]
    return Section(
        f"Treatment: {words.term(comparison.column)}",
        ASSUMPTIONS,
        figures=figures,
        tables=tables,
        notes=notes,
    )


def _written(line: Any) -> str:
    if line.measure in ("risk_difference", "risk_ratio") and line.estimate == line.estimate:
        return effect(line)
    return (risk if line.measure == "risk" else estimate)(line.estimate, line.lower, line.upper)


def _balance(table: pd.DataFrame, words: Words) -> Figure:
    lines = table.loc[table["before"].abs().nlargest(_MOST_BALANCED).index[::-1]]
    names = [
        plots.text(words.term(one.variable) + f"={one.level}" * isinstance(one.level, str), 26)
        for one in lines.itertuples()
    ]
    ax = plots.new_panel(
        "Balance of the covariates before and after weighting",
        left=0.3 + 0.064 * max(map(len, names)),
        height=max(0.2 * len(names) + 0.4, 2.2),
    )
    for name, colour, face in (
        ("before", plots.MUTED, "white"),
        ("after", plots.cause_colour(0), plots.cause_colour(0)),
    ):
        ax.plot(
            lines[name].abs(),
            range(len(names)),
            "o",
            color=colour,
            markerfacecolor=face,
            markersize=5,
            label=name.capitalize(),
        )
    ax.vlines(0.1, -0.6, len(names) - 0.4, color=plots.MUTED, linewidth=0.8, linestyle="--")
    ax.set_yticks(range(len(names)), names)
    ax.set(xlim=(0, None), ylim=(-0.6, len(names) - 0.4))
    plots.label_panel(ax, "Balance under weighting", "Standardised difference")
    plots.legend(ax)
    return plots.figure_of(ax)


def _overlap(comparison: Treatment, words: Words) -> Figure:
    propensity, last = comparison.propensity, comparison.arms[-1]
    ax, edges = plots.new_panel("Overlap of the propensities of the arms"), np.linspace(0, 1, 26)
    for arm, name in enumerate(comparison.arms):
        weight = propensity.weight * (propensity.arm == arm)
        shares = np.histogram(propensity.chances[:, -1], edges, weights=weight / weight.sum())[0]
        ax.stairs(shares, edges, color=plots.cause_colour(arm), linewidth=1.6, label=plots.text(name, 22))
    plots.percent_axis(ax, ax.get_ylim()[1])
    plots.label_panel(ax, "Overlap", f"Probability of {last}, given the covariates", "Share of the arm")
    plots.legend(ax)
    return plots.figure_of(ax)
