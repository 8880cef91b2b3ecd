"""The list of all checks. Each is a function from a `Layout` to its questions, and changes nothing."""

from collections.abc import Iterable

from riskrace.data.checks import events, rows, times, values
from riskrace.data.checks.layout import Layout
from riskrace.data.questions import Question, ask

#: These look at every row, and the others at a sample.
_OF_ALL_ROWS = (
    *(events.direction, events.censoring_words, events.status_coding, events.empty_events),
    *(events.empty_indicators, values.outcome_codes, times.conflicts, times.censored_at_zero, times.calendar),
)
_OF_A_SAMPLE = (
    *(events.competing, times.empty_times, times.starts, times.ends, times.mixed_units),
    *(rows.subjects, rows.imputations, rows.recurrences, rows.counts, rows.weights),
    *(values.covariate_codes, values.codes_as_numbers, values.spellings_apart),
)


def review(table: Layout, more: Iterable[Question] = ()) -> dict[str, str]:
    """Ask every open question at once. Returns the default covariates that give the outcome away, and how."""
    sample = table.sample
    questions = [one for check in _OF_ALL_ROWS for one in check(table)]
    questions += [one for check in _OF_A_SAMPLE for one in check(sample)]
    ask([*more, *questions], table.data.get("accept"), table.y.attrs.get("source"))
    suspect = [name for name in table.covariates if not table.chosen(name)]
    return {name: sample.leaks[name] for name in suspect if name in sample.leaks}
