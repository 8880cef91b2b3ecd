"""Checks that each row is one subject."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from riskrace.data.checks.layout import Layout
from riskrace.data.checks.screening import names_subject
from riskrace.data.columns import counted, quote
from riskrace.data.names import words_of
from riskrace.data.outcomes.periods import Histories
from riskrace.data.questions import Question, setting

_COUNT = re.compile(r"counts?|cnt|freq|frequency|qty|quantity|n|anzahl|effectif|multiplicity")
_HEADS = re.compile(
    r"(n|no|num|number|count) ?(of |in )?(subjects|patients|people|persons|cases|units|items|obs|observations"
    r"|rows|records|state|group)"
)
_WEIGHT = re.compile(r"weights?|wt|wgt|w|sw")
_DESIGN = re.compile(
    r"(.* )?(s?ipt?c?w|iptw \w+|(sampl\w+|survey|design|p|ps|prob\w*|ip|ipw|att|ate|match\w*"
    r"|overlap) ?(weights?|wt|wgt))"
)
_IMPUTATION = re.compile(r"imp(ut\w+)?( (no|num|number|id))?|mi m|mj")
_PLACE = re.compile(r"cent(er|re)|site|hosp|clinic|study|trial|inst|country|cohort|registry")


def subjects(table: Layout) -> Iterator[Question]:
    """Rows that share an identifier, or a code with which the other columns go as those of one person do."""
    if not (table.unset("id") and table.unset("cluster")):
        return
    for name in table.unclaimed:
        named, values = names_subject(name), table.numbers.get(name)
        if not named and values is not None and (np.nan_to_num(values[:100], posinf=0, neginf=0) % 1).any():
            continue
        codes = pd.factorize(table.others[name])[0]
        sizes = np.bincount(codes[codes >= 0])
        if (
            len(sizes) < (2 if named else 20)
            or sizes.max() < 2
            or len(sizes) < len(codes) / (100 if named else 20)
        ):
            continue
        if _one_person(table, name, codes, named):
            yield Question(
                "repeated_subjects",
                f"Rows share a value of {quote(name)}, but each would count as a subject of its own.",
                {
                    "they are endpoints, visits or copies of one subject": "keep one row for each",
                    "they are its periods": setting("id", name)
                    + " and data.entry" * ("entry" not in table.y),
                    "they are related subjects": setting("cluster", name),
                },
                "they are unrelated",
            )
            return


def _one_person(table: Layout, name: str, codes: np.ndarray, named: bool) -> bool:
    order = np.argsort(codes, kind="stable")
    again = (codes[order][1:] == codes[order][:-1]) & (codes[order][1:] >= 0)
    first, second = order[:-1][again], order[1:][again]
    if not named and len(first) < max(20, len(codes) / 5):
        return False
    cells = {
        other: pd.factorize(table.others[other])[0] for other in table.others.columns[:30] if other != name
    }
    telling = [one for one in cells.values() if np.square(np.bincount(one + 1) / len(one)).sum() < 0.8]
    fixed = [one for one in telling if np.mean(one[first] == one[second]) > 0.99]
    if not named:
        return len(fixed) >= max(2, len(telling) / 2) and max(one.max() for one in fixed) >= 10
    # Ids may start again in each centre. Then nothing else agrees.
    within = [
        other
        for other, one in cells.items()
        if 0 < one.max() < len(one) / 4 and not pd.Series(codes * (one.max() + 2) + one).duplicated().any()
    ]
    copies = fixed or np.mean(table.time[first] == table.time[second]) > 0.5
    placed = any(_PLACE.search(words_of(other)) for other in within)
    return bool(copies or not within or not (placed or (len(telling) > 2 and "entry" not in table.y)))


def imputations(table: Layout) -> Iterator[Question]:
    """A column whose values each go with the same outcomes, or that is named like an imputation's number."""
    if "count" in table.y or "id" in table.y or "cluster" in table.y or "weight" in table.y:
        return
    outcome = pd.factorize(table.time + 1j * table.outcomes.cause)[0]
    copies = np.bincount(outcome + 1)[1:]
    for name in table.unclaimed:
        named = _IMPUTATION.fullmatch(words_of(name))
        if not named and (len(copies) < 20 or copies.min() < 2):
            continue
        sizes = np.bincount((codes := pd.factorize(table.others[name])[0]) + 1)[1:]
        if not 2 <= len(sizes) <= len(codes) / 10:
            continue
        sums = np.bincount(codes + 1, np.sqrt(outcome + 2.0))[1:]
        many = named and len(codes) >= 20_000 and np.ptp(sizes) < 8 * sizes.mean() ** 0.5  # of a sample
        if many or np.allclose(sums, sums[0], rtol=1e-12):
            yield Question(
                "stacked_imputations",
                f"Each value of {quote(name)} has the same outcomes, as when imputations of one cohort are "
                "stacked.",
                {"they are": "give the table once, with its empty cells, which riskrace imputes"},
                "the subjects differ",
            )
            return


def recurrences(table: Layout) -> Iterator[Question]:
    """Rows of a cluster that follow one another, and go on after an event."""
    outcomes = table.outcomes
    if outcomes.cluster is None or "id" in table.y or "delayed_entry" not in outcomes.kinds:
        return
    order, opens = Histories.of(outcomes.cluster, outcomes.time)
    before, after = np.roll(order, 1)[~opens], order[~opens]
    follows = outcomes.entry[after] >= outcomes.time[before]
    if (
        len(after)
        and follows.mean() > 0.95
        and (again := (follows & (outcomes.cause[before] > 0)).sum()) >= 3
    ):
        yield Question(
            "recurrent_events",
            f"In {counted(again, 'row')}, follow-up of one {quote(table.name('cluster'))} goes on after an "
            "event. With recurrent events the curves would be nobody's risk.",
            {"the risk of a first event is wanted": "remove the later rows, and use data.id"},
            "only the hazard ratios are wanted, as in Andersen and Gill's model",
        )


def counts(table: Layout) -> Iterator[Question]:
    """Whole numbers named and spread like a count, or beside rows that list each combination once."""
    if not (table.unset("count") and table.unset("weight")):
        return
    for name in (name for name in table.unclaimed if name in table.numbers):
        values, words = table.numbers[name], words_of(name)
        if not (np.isfinite(values).all() and values.min() >= 0 and values.max() > 1) or (values % 1).any():
            continue
        if (named := _COUNT.fullmatch(words)) and words == "n":  # not a stage, nor a number of nodes
            named = values.min() >= 1 and values.max() > 4
        tied = len(np.unique(table.time)) <= len(values) / 2
        small = values.min() <= 1 or (tied and len(np.unique(values)) > 4) or len(values) < 30
        chance = (
            _twins_by_chance(table, name)
            if (named and small) or (tied and table.others.shape[1] <= 12)
            else -1
        )
        if _HEADS.fullmatch(words) or chance > 12 or (named and small and chance >= 0):
            yield Question(
                "possible_count",
                f"Column {quote(name)} looks like the number of subjects in each row.",
                {"it is": setting("count", name)},
                "each row is one subject",
            )


def _twins_by_chance(table: Layout, count: str) -> float:
    """How many pairs of rows would by chance be equal but for a count, or -1 if some are."""
    columns = (
        *(cells for _, cells in table.y.items()),
        *(cells for name, cells in table.others.items() if name != count),
    )
    codes = [pd.factorize(cells, use_na_sentinel=False)[0] for cells in columns]
    if pd.DataFrame(dict(enumerate(codes))).duplicated().any():
        return -1
    return float(len(table.y) ** 2 / 2 * np.prod([np.square(np.bincount(c) / len(c)).sum() for c in codes]))


def weights(table: Layout) -> Iterator[Question]:
    """The weights of a survey or a matching: by name, or as a "weight" that averages 1 or often is 1."""
    for name in (name for name in table.unclaimed if name in table.numbers and table.unset("weight")):
        values, words = table.numbers[name], words_of(name)
        if (
            not (_WEIGHT.fullmatch(words) or _DESIGN.fullmatch(words))
            or not (values >= 0).all()
            or not np.ptp(values)
        ):
            continue
        about_one = abs(values.mean() - 1) < 0.05 or (np.mean(values == 1) > 0.15 and (values % 1).any())
        if _DESIGN.fullmatch(words) or about_one or (words == "weights" and 0.2 < np.median(values) < 3):
            yield Question(
                "possible_weight",
                f"Column {quote(name)} looks like the weights of a survey or a matching.",
                {"it is": setting("weight", name)},
                "every row counts the same",
            )
