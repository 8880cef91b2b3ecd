"""The report's description of the cohort, as a whole and by group."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from riskrace.analysis import characteristics as names
from riskrace.analysis.groups import MISSING
from riskrace.analysis.propensity import standardised_difference
from riskrace.cohort import CENSORED
from riskrace.data.columns import counted
from riskrace.data.design.terms import Terms
from riskrace.data.table import Table
from riskrace.metrics.life_table import row_counts
from riskrace.privacy import FEWEST_SUBJECTS
from riskrace.report import plots
from riskrace.report.figures import plot_incidence
from riskrace.report.fit.scope import Scope
from riskrace.report.page import Captioned, Section, side_by_side
from riskrace.report.wording import BLANK, level_name, number, p_value, percent, risk

_MOST_COVARIATES, _MOST_LEVELS = 40, 8
_LEVELS = {names.NO_EVENT: "No event by the last contact (censored)", names.UNKNOWN: "Event of unknown cause"}


def cohort_section(scope: Scope, table: Table | None) -> Section:
    """How the table was read, who was studied, and what happened to them."""
    facts = (
        {heading.capitalize(): [words] for heading, words in table.reading.items()}
        if table and table.reading
        else {}
    )
    notes = ["A number is given as its median and quartiles."]
    if scope.outcomes.used.sum() > len(scope.subjects):
        notes[0] += " Covariates are those of each subject's first row."
    if scope.outcomes.weight is not None:
        notes[0] += " The table describes the sample, without its weights."
    if scope.analysis.X.shape[1] > _MOST_COVARIATES:
        notes[0] += f" It lists the first {_MOST_COVARIATES} of {scope.analysis.X.shape[1]:,} covariates."
    notes.append(
        "Follow-up is the reverse Kaplan-Meier estimate, of how long subjects would have been followed."
    )
    if scope.analysis.groups is not None:
        notes.append("SMD is the largest standardised mean difference from the first group.")
    title = "The cohort" + ", and how it was read" * bool(facts)
    return Section(
        title,
        _description(scope),
        facts=facts,
        tables=[_characteristics(scope)],
        notes=notes,
    )


def groups_section(scope: Scope) -> Section | None:
    """The observed incidence in each group."""
    analysis = scope.analysis
    if analysis.groups is None or analysis.curves.empty:
        return None
    name, causes = (
        scope.words.term(str(analysis.groups.name)),
        [scope.model.causes_[j] for j in scope.drawn_causes],
    )
    curves = analysis.curves[analysis.curves["cause"].isin(causes)]
    figures = [plots.figure_of(plot_incidence(curves, cause, **vars(scope.words))) for cause in causes]
    lines = analysis.curves[analysis.curves["time"] == scope.main_horizon]
    lines = lines.assign(cell=[risk(line.cif, line.lower, line.upper) for line in lines.itertuples()])
    tests = analysis.tests.query("test == 'gray'")
    if len(tests):
        lines = pd.concat([lines, tests.assign(group="Gray's test", cell=tests["p"].map(p_value))])
    when = scope.words.when(scope.main_horizon)
    caption = f"Observed risk by {when}, with {level_name(scope.level)} confidence intervals"
    text = "What was observed in each group (Aalen-Johansen estimates), with no model and no adjustment."
    text += " Gray's test compares the whole curves." * bool(len(tests))
    tables = side_by_side(scope.words, lines, "group", str(name), caption)
    return Section(
        f"Risk by {name}", text, figures=figures, tables=tables, notes=["groups.csv has the curves."]
    )


def _description(scope: Scope) -> str:
    outcomes, used = scope.outcomes, scope.outcomes.used
    sentences = [f"The fit uses {counted(scope.n_subjects, 'subject')}"]
    sentences[0] += f" in {counted(used.sum(), 'row')}." if used.sum() != scope.n_subjects else "."
    count = row_counts(outcomes)
    if late := int(
        count[scope.subjects] @ (outcomes.entry[scope.subjects] > (scope.model.predictor_.landmark or 0))
    ):
        sentences.append(f"{counted(late, 'subject')} came under observation after time 0.")
    ended = used & (outcomes.cause != CENSORED)
    if vague := int(count @ (ended & np.isfinite(outcomes.upper) & (outcomes.upper > outcomes.time))):
        sentences.append(f"For {counted(vague, 'event')}, the time is known only to lie in an interval.")
    if untimed := int(count @ (ended & np.isinf(outcomes.upper))):
        sentences.append(f"For {counted(untimed, 'event')}, the time is unknown.")
    if not used.all():
        sentences.append(f"The fit leaves out {counted((~used).sum(), 'row')} with no information.")
    if not scope.model.terms_.columns:
        sentences.append("The model has no covariates, so every subject gets the same risks.")
    return " ".join(sentences)


def _characteristics(scope: Scope) -> Captioned:
    whole = scope.analysis.characteristics
    whole = whole[whole["variable"].isin(whole["variable"].unique()[: 3 + _MOST_COVARIATES])]
    whole = whole[whole["variable"] != getattr(scope.analysis.groups, "name", None)]
    everybody = whole[whole["group"] == names.EVERYBODY]
    rank = everybody.groupby("variable")["subjects"].rank(method="first", ascending=False)
    shown = everybody[
        (rank <= _MOST_LEVELS) | (everybody["level"] == MISSING) | (everybody["variable"] == names.OUTCOME)
    ]
    keys = list(zip(shown["variable"], shown["level"], strict=True))
    columns = {"": [_heading(scope, *key) for key in keys]}
    for group, lines in whole.groupby("group", sort=False):
        cells = {(line.variable, line.level): _cell(line) for line in lines.itertuples()}
        heading = (
            "All"
            if group == names.EVERYBODY
            else scope.words.term(f"{getattr(scope.analysis.groups, 'name', '')}={group}")
        )
        columns[heading] = [cells.get(key, BLANK) for key in keys]
    if scope.analysis.groups is not None:
        columns["SMD"] = list(_differences(scope, keys))
    some = f" (the {_MOST_LEVELS} commonest categories of each)" * (len(shown) < len(everybody))
    return Captioned(f"Outcomes and covariates{some}", pd.DataFrame(columns))


def _differences(scope: Scope, keys: list[tuple[str, Any]]) -> Iterator[str]:
    """Among the groups that are large enough to be described."""
    assert (groups := scope.analysis.groups) is not None
    rows, count = (
        scope.analysis.X.iloc[scope.subjects, :_MOST_COVARIATES],
        row_counts(scope.outcomes)[scope.subjects],
    )
    groups, terms = groups.iloc[scope.subjects], Terms.plain(rows)
    large = [
        name
        for name in groups.cat.categories
        if name != MISSING and count @ (groups == name) >= FEWEST_SUBJECTS
    ]
    arm = groups.cat.set_categories(large).cat.codes.to_numpy()
    for variable, level in keys:
        if variable not in terms.columns:
            yield BLANK
            continue
        values = terms.read(rows, variable)
        if level is not None:
            same = (
                values.isna()
                if level == MISSING
                else values == (float(level) if terms.is_numeric(variable) else level)
            )
            values = same.where(values.notna() | (level == MISSING))
        gap = standardised_difference(np.asarray(values, float), arm, count, count)
        yield f"{abs(gap):.2f}" if np.isfinite(gap) else BLANK


def _heading(scope: Scope, variable: str, level: Any) -> str:
    if variable == names.OUTCOME:
        return _LEVELS.get(level) or scope.words.cause(level, capital=True)
    own = {names.SUBJECTS: "Subjects", names.FOLLOW_UP: scope.words.axis("Follow-up")}.get(
        variable
    ) or scope.words.term(variable)
    return own if level is None else f"{own}: {'missing' if level == MISSING else level}"


def _cell(line: Any) -> str:
    if line.median == line.median or line.variable == names.FOLLOW_UP:
        return f"{number(line.median)} ({number(line.lower_quartile)} to {number(line.upper_quartile)})"
    return f"{line.subjects:,}" + f" ({percent(line.share)})" * (line.variable != names.SUBJECTS)
