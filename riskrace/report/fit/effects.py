"""The report's forest plots and tables of effects."""

import numpy as np
import pandas as pd

from riskrace.report import plots
from riskrace.report.figures import plot_effects, plot_levels
from riskrace.report.fit.scope import Scope
from riskrace.report.page import Section, side_by_side
from riskrace.report.wording import MEASURES, effect, estimate, p_value

MOST_TERMS = 20
_MEANINGS = {
    "hazard_ratio": "A hazard ratio compares the rates at which a cause strikes those who are still "
    "event-free.",
    "subdistribution_hazard_ratio": "A subdistribution hazard ratio above 1 means a higher risk of the cause "
    "by every time. It is no ratio of risks.",
}


def leading(scope: Scope) -> pd.DataFrame:
    """The hazard ratios or else the risk differences."""
    table = _at_horizon(scope)
    return table[table["measure"] == next(iter(table["measure"]), None)]


def effects_section(scope: Scope) -> Section | None:
    """A forest plot for each cause, and a table for each measure."""
    first, whole = leading(scope), _at_horizon(scope)
    if first.empty:
        return None
    causes = [scope.model.causes_[j] for j in scope.drawn_causes]
    first, measure, notes = _strongest(first), first["measure"].iloc[0], []
    drawn = first[first["cause"].isin(causes)]
    figures = [
        plots.figure_of(plot_effects(drawn, cause, subjects=scope.counts, **vars(scope.words)))
        for cause in causes
    ]
    tables = []
    for name, lines in whole.groupby("measure", sort=False):
        lines = _strongest(lines)
        cells = [
            effect(line) + (f"; {p_value(line.p)}" if line.p == line.p else "") for line in lines.itertuples()
        ]
        caption = MEASURES[str(name)] + f" by {scope.words.when(scope.main_horizon)}{scope.since}" * (
            name not in _MEANINGS
        )
        caption += ", in percentage points" * (name == "risk_difference")
        tables += side_by_side(
            scope.words,
            lines.assign(cell=cells, term=lines["term"].map(scope.words.term)),
            "term",
            "Term",
            caption,
        )
    if len(tests := scope.analysis.tests.query("test == 'wald'")):
        tests = tests.assign(cell=tests["p"].map(p_value), term=tests["term"].map(scope.words.term))
        tables += side_by_side(scope.words, tests, "term", "Term", "Wald tests that a term has no effect")
    text = (
        f"{_MEANINGS[measure]} It is for one unit of a number, and for a category against the first. "
        if measure in _MEANINGS
        else ""
    ) + (
        "After a bar stands the subgroup or the period in which a ratio holds. "
        * bool(first["term"].str.contains(" | ", regex=False).any())
        + "A risk difference or ratio compares the cohort's mean risk with a covariate set to one value for "
        "everybody, against another: a number's upper quartile against its lower, or a category against the "
        "first. Where a number's effect bends, the two ends of its range are also set against its median."
    )
    encoder = scope.model.terms_
    references = [f"{name}={encoder.grid(name)[0]}" for name in scope.varying if not encoder.is_numeric(name)]
    notes.append(
        f"In brackets and as lines, {scope.interval}s. " * bool(first["lower"].notna().any())
        + f"References: {', '.join(map(scope.words.term, references[:MOST_TERMS]))}. " * bool(references)
        + "Each effect is adjusted for the other covariates, and is causal only if they include every "
        "confounder. "
        + "A covariate can lower the risk of one cause just by making another come first. "
        * (len(scope.events) > 1)
        + "Subjects keep the covariates of their first row. " * ("time_varying" in scope.outcomes.kinds)
        + f"These are the {MOST_TERMS} terms that matter most. "
        * bool(whole.groupby("measure")["term"].nunique().max() > MOST_TERMS)
        + "effects.csv has every term and horizon."
    )
    return Section("Effects", text, figures=figures, tables=tables, notes=notes)


def _at_horizon(scope: Scope) -> pd.DataFrame:
    """The effects at the main horizon, whose `strength` is the covariate's largest risk difference."""
    table = scope.analysis.effects
    table = table[table["time"].isna() | (table["time"] == scope.main_horizon)]
    owners = {one.term: one.column for one in scope.analysis.population.all_contrasts}
    names = sorted(scope.varying, key=len, reverse=True)
    column = [
        owners.get(term) or next((name for name in names if name in term.partition(" | ")[0]), "")
        for term in table["term"]
    ]
    size = table["estimate"].abs().where(table["measure"] == "risk_difference")
    return table.assign(
        column=column, strength=size.groupby([table["cause"], np.array(column, object)]).transform("max")
    )


def _strongest(lines: pd.DataFrame) -> pd.DataFrame:
    return lines[
        lines["term"].isin(
            lines.groupby("term", sort=False)["strength"].max().fillna(0).nlargest(MOST_TERMS).index
        )
    ]


def levels_section(scope: Scope) -> Section | None:
    """The caterpillar plots of any random effects."""
    if (table := scope.analysis.random_effects).empty:
        return None
    causes, factors = [scope.model.causes_[j] for j in scope.drawn_causes], table["factor"].unique()
    figures = [
        plots.figure_of(plot_levels(table, cause, factor, **vars(scope.words)))
        for factor in factors
        for cause in causes
    ]
    spreads = scope.model.summary(scope.level).set_index("name")
    lines = [
        (
            cause,
            scope.words.term(factor),
            estimate(*spreads.loc[f"sd[{factor}][{cause}]", ["mean", "lower", "upper"]]),
        )
        for factor in factors
        for cause in causes
    ]
    frame = pd.DataFrame(lines, columns=["cause", "factor", "cell"])
    text = (
        "Each level has a hazard ratio of its own against a typical one, which is drawn towards 1 the fewer "
        "events it has. Levels whose intervals overlap cannot be ranked."
    )
    tables = side_by_side(scope.words, frame, "factor", "", "Standard deviation of the log hazard ratios")
    return Section(
        "Random effects", text, figures=figures, tables=tables, notes=["random_effects.csv has every level."]
    )


def importance_section(scope: Scope) -> Section | None:
    """How much the predictions lean on each covariate."""
    table = scope.analysis.importance
    if table.empty:
        return None
    bounds = (1000 * table[["importance", "lower", "upper"]]).itertuples(index=False)
    table = table.assign(cell=[estimate(*line, write="{:z.1f}".format) for line in bounds])
    shown = table.groupby("covariate")["importance"].max().nlargest(MOST_TERMS).index
    text = (
        "How much worse the predictions get when a covariate is shuffled among the subjects. On the subjects "
        "that the model was fitted to, this describes the model and flatters it. Correlated covariates share "
        "the credit."
    )
    caption = "Rise in the Brier score, in thousandths, averaged over the horizons"
    tables = side_by_side(
        scope.words,
        table[table["covariate"].isin(shown)].replace({"covariate": dict(scope.words.names or {})}),
        "covariate",
        "Covariate",
        caption,
    )
    return Section(
        "Importance of the covariates", text, tables=tables, notes=["importance.csv has all."], folded=True
    )
