"""The report's description of the cohort: outcomes, follow-up and covariates."""

import numpy as np
import pandas as pd

from riskrace.cohort import CENSORED, UNKNOWN_CAUSE
from riskrace.data.columns import counted
from riskrace.metrics.life_table import exit_times
from riskrace.report.fit.scope import FEW_VALUES, Scope
from riskrace.report.page import Section
from riskrace.report.wording import listed, number, percent

_MOST_COVARIATES = 40
_MOST_LEVELS = 6


def cohort_section(scope: Scope) -> Section:
    """Who was studied, for how long, and what happened to them."""
    columns = scope.model.encoder_.columns
    tables, notes = [_outcome_table(scope)], []
    if columns:
        tables.append(_covariate_table(scope))
    if len(columns) > _MOST_COVARIATES:
        notes.append(f"The table lists the first {_MOST_COVARIATES} of {len(columns):,} covariates.")
    return Section("The cohort", _description(scope), tables=tables, notes=notes)


def _description(scope: Scope) -> str:
    outcomes, used = scope.outcomes, scope.outcomes.used
    spans = (exit_times(outcomes) - outcomes.entry)[used]
    spans = np.bincount(outcomes.subject[used], spans)
    sentences = [f"The fit uses {counted(len(scope.subjects), 'subject')}"]
    sentences[0] += f" in {counted(used.sum(), 'row')}." if used.sum() > len(scope.subjects) else "."
    if spans.any():
        sentences.append(
            f"They were followed, to an event or to their last contact, for a median time of "
            f"{number(np.median(spans[spans > 0]))} and at most {number(spans.max())}."
        )
    sentences.append("All times are in the unit of the data.")
    if late := int((outcomes.entry[scope.subjects] > 0).sum()):
        sentences.append(f"{counted(late, 'subject')} came under observation after time 0.")
    ended = used & (outcomes.cause != CENSORED)
    if vague := int((ended & np.isfinite(outcomes.upper) & (outcomes.upper > outcomes.time)).sum()):
        sentences.append(f"For {counted(vague, 'event')}, the time is known only to lie in an interval.")
    if untimed := int((ended & np.isinf(outcomes.upper)).sum()):
        sentences.append(f"For {counted(untimed, 'event')}, the time is unknown.")
    if not used.all():
        sentences.append(f"The fit leaves out {counted((~used).sum(), 'row')} with no information.")
    if not scope.model.encoder_.columns:
        sentences.append("There are no covariates, so every subject gets the same risks.")
    return " ".join(sentences)


def _outcome_table(scope: Scope) -> pd.DataFrame:
    counts = [(scope.name(cause, capital=True), count) for cause, count in enumerate(scope.events)]
    if unknown := (scope.outcomes.cause[scope.outcomes.used] == UNKNOWN_CAUSE).sum():
        counts.append(("Event of unknown cause", unknown))
    total = len(scope.subjects)
    counts.append(("No event by the last contact (censored)", total - sum(count for _, count in counts)))
    table = pd.DataFrame(counts, columns=["Outcome", "Subjects"])
    table["Share"] = (table["Subjects"] / total).map(percent)
    table.attrs["caption"] = "What happened"
    return table


def _covariate_table(scope: Scope) -> pd.DataFrame:
    encoder, lines = scope.model.encoder_, []
    for column in encoder.columns[:_MOST_COVARIATES]:
        values = scope.covariate(column)
        known = values.dropna()
        words = (
            "no values" if known.empty else _numbers(known) if encoder.is_numeric(column) else _levels(known)
        )
        missing = len(values) - len(known)
        lines.append((column, words, f"{missing:,} ({percent(missing / len(values))})" if missing else "0"))
    table = pd.DataFrame(lines, columns=["Covariate", "Values", "Missing"])
    several = scope.outcomes.used.sum() > len(scope.subjects)
    table.attrs["caption"] = "Covariates, in each subject's first row" if several else "Covariates"
    return table


def _numbers(values: pd.Series) -> str:
    if values.nunique() <= FEW_VALUES:
        return _levels(values.sort_values().map("{:g}".format))
    least, low, median, high, most = map(number, np.quantile(values, [0, 0.25, 0.5, 0.75, 1]))
    return f"median {median}, middle half {low} to {high}, range {least} to {most}"


def _levels(values: pd.Series) -> str:
    counts = values.value_counts(sort=False)
    if len(counts) > _MOST_LEVELS:
        counts = counts.sort_values(ascending=False, kind="stable")
    shares = [f"{level}: {count:,} ({percent(count / len(values))})" for level, count in counts.items()]
    return listed(shares, _MOST_LEVELS) if len(shares) > _MOST_LEVELS else "; ".join(shares)
