"""Checks of single values: codes and spellings."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from riskrace.data.cells import spellings
from riskrace.data.checks.layout import Layout
from riskrace.data.columns import listing, quote
from riskrace.data.labels import group_spellings, near_spellings
from riskrace.data.names import UNKNOWN_WORDS, words_of
from riskrace.data.outcomes.roles import count_codes
from riskrace.data.questions import Question, setting

_CODES = np.array(
    [
        *(9, 99.9, 99.99, 999.9, 999.99, 9999.9, 777, 888, 7777, 8888, 88888, 99998),
        *(77, 88, *range(95, 99), *range(995, 999), *range(9995, 9999)),
        *(-1, -7, -8, -9, -66, -77, -88, -98, -99.9, -777, -888, -998, -999.9),
        *(sign * (10**digits - 1) for digits in range(2, 10) for sign in (1, -1)),
    ]
)


def outcome_codes(table: Layout) -> Iterator[Question]:
    """A time or a cause that looks like a code for an empty cell."""
    yield from _far_codes(table, table.name("time"), table.outcomes.time)
    causes, name = table.outcomes.causes, table.name("event")
    if table.data.get("causes") is not None or table.data.get("missing") is False or not 1 < len(causes) < 20:
        return
    words = any(isinstance(label, str) for label in causes)
    unknown = [
        one for one in causes if words and (not words_of(one) or UNKNOWN_WORDS.fullmatch(words_of(one)))
    ]
    unknown += [one for one in causes if not words and one in _CODES and (one != 9 or 5 not in causes)]
    if unknown and table.roles.event_form == "labels" and (words or causes[0] < 10):
        yield Question(
            "missing_code",
            f"Column {quote(name)} has {listing(unknown)}, like a code for what is not known.",
            {
                "it is an event of unknown cause": setting("missing", {name: unknown}),
                "no event was seen": "list it in data.censored",
            },
            "it is a cause of its own",
        )


def covariate_codes(table: Layout) -> Iterator[Question]:
    """Covariates with values that look like codes for an empty cell."""
    for name in (
        name for name in table.fitted if name in table.numbers and not count_codes(table.others[name])
    ):
        yield from _far_codes(table, name, table.numbers[name])


def _far_codes(table: Layout, name: str, values: np.ndarray) -> Iterator[Question]:
    """Values such as 999 or -99 that repeat and lie far from all others, or lie very far."""
    if (
        table.data.get("missing") is False
        or not np.isin([np.fmin.reduce(values), np.fmax.reduce(values)], _CODES).any()
    ):
        return
    coded = np.isin(values, _CODES)
    rest = values[~coded & np.isfinite(values)]
    if len(distinct := np.unique(rest[:10_000])) < 2:
        return
    low, high, found = rest.min(), rest.max(), []
    codes, counts = np.unique(values[coded], return_counts=True)
    beyond = counts[codes > 2 * high - low].sum()
    for code, count in zip(codes, counts, strict=True):
        gap, many = max(low - code, code - high) / (high - low), count >= 3 and len(distinct) >= 10
        if code in (9, -1) and not many:
            far = count >= 3 and low in (0, 1) and high <= 4 and high - low == len(distinct) - 1 and code == 9
        elif code < 0 <= low:
            far = low - code > 1 and (many or gap > 0.25)
        else:
            far = gap > (
                0.25 if many and code != 9 else 1 if count > 1 or beyond > 1 else 5 if code > 99 else np.inf
            )
        found += [f"{code:.10g}"] * bool(far)
    if found:
        known = table.data.get("missing")
        yield Question(
            "missing_code",
            f"Column {quote(name)} has {' and '.join(found)}, far from its other values ({low:.4g} to "
            f"{high:.4g}).",
            {
                "that stands for an empty cell": setting(
                    "missing", (known if isinstance(known, dict) else {}) | {name: found}
                )
            },
            "it is real",
        )


def codes_as_numbers(table: Layout) -> Iterator[Question]:
    """Many whole numbers under the name of a kind. A few are read as categories."""
    for name in table.fitted:
        if name not in table.roles.named and (count := count_codes(table.others[name])):
            yield Question(
                "codes_as_numbers",
                f"Column {quote(name)} has {count:,} numbers that look like codes, and would be fitted as a "
                "slope.",
                {"they are codes": f"{setting('categorical', [name])}, or leave it out of data.covariates"},
                "they are amounts",
            )


def spellings_apart(table: Layout) -> Iterator[Question]:
    """Labels that may be slips or abbreviations of one another."""
    columns = {name: table.others[name] for name in table.fitted if name not in table.numbers}
    if table.data.get("causes") is None:
        columns[table.name("event")] = table.y["event"]
    for name, column in columns.items():
        texts = (
            [] if isinstance(column.dtype, pd.CategoricalDtype) else spellings(column)[1][:101].to_pylist()
        )
        groups = group_spellings(dict.fromkeys(texts, 1)) if len(texts) <= 100 else []
        if pairs := near_spellings([group[0] for group in groups]):
            yield Question(
                "two_spellings",
                f"Column {quote(name)} has "
                f"{'; '.join(' and '.join(map(quote, pair)) for pair in pairs[:5])}.",
                {"they mean the same": "spell them alike"},
                "they differ",
            )
