"""Columns that give the outcome away. A strong predictor is none of them, nor is the year of entry."""

from itertools import permutations

import numpy as np
import pandas as pd
from scipy.special import gammaln

from riskrace.data.cells import holds_numbers, spellings, to_numbers
from riskrace.data.names import names_aftermath, names_outcome, words_of
from riskrace.data.outcomes.events import CENSORED, UNKNOWN_CAUSE
from riskrace.data.outcomes.validation import Outcomes

#: A pattern counts once it is this unlikely by chance, as a logarithm: by values alone, and given the name.
_SURE, _LIKELY = 14.0, 4.0
#: A strong predictor may well separate the causes of a few dozen rows.
_NO_SEPARATION = 25.0
_PAIRS, _MOST_PAIRED_COLUMNS = 4000, 60
_VITAL = {"alive", "living", "dead", "died", "deceased", "death", "expired"}


def find_leaks(frame: pd.DataFrame, outcomes: Outcomes) -> dict[str, str]:
    """The suspect columns among a few rows, each with a reason that continues "It ..."."""
    times = _Times(outcomes)
    causes = [outcomes.cause]
    if "time_varying" in outcomes.kinds:  # a subject's final status may stand in its first row too
        last = np.zeros(outcomes.subject.max() + 1, int)
        np.maximum.at(last, outcomes.subject, outcomes.cause)
        first = np.unique(outcomes.subject, return_index=True)[1]
        causes.append(np.full(len(outcomes), UNKNOWN_CAUSE))
        causes[1][first] = last
    found, numbers = {}, {}
    for name, column in frame.items():
        name, leak = str(name), None
        if holds_numbers(column):
            values = numbers[name] = to_numbers(column)[0]
            leak = times.repeated_by(values)
        leak = leak or next(filter(None, (_tells(name, column, cause, times) for cause in causes)), None)
        if leak is None and names_aftermath(name) and column.nunique() > 1:
            leak = "is named like something that is known only after follow-up"
        if leak:
            found[name] = leak
    return found | times.spanned_by({name: numbers[name] for name in numbers if name not in found})


def _tells(name: str, column: pd.Series, cause: np.ndarray, times: "_Times") -> str | None:
    """Whether a column's values, or its being empty, say what happened."""
    if holds_numbers(column):
        values = to_numbers(column)[0]
        few = len(np.unique(values[:200])) <= 30 and len(np.unique(values)) <= 60
        if not few and (values > 0).all():
            return None
        codes = pd.factorize(values)[0] if few else np.where(np.isnan(values), -1, values != 0)
        vital = False
    else:
        codes, texts = spellings(column)
        vital = 1 < len(texts) < 12 and all(_VITAL & set(words_of(one).split()) for one in texts.to_pylist())
    known = cause >= 0
    if not known.any():
        return None
    levels, kinds = codes.max(initial=0) + 2, cause.max() + 1
    table = np.bincount((codes[known] + 1) * kinds + cause[known], minlength=levels * kinds).reshape(
        -1, kinds
    )
    sizes, totals = table.sum(axis=1, keepdims=True), table.sum(axis=0)
    named, doubt = vital or names_outcome(name), None

    smaller = np.minimum(totals, totals.sum() - totals)
    errors = np.minimum(table, sizes - table).sum(axis=0)
    evidence = _log_choices(totals.sum(), smaller) - _log_choices(totals.sum(), errors)
    evidence -= np.count_nonzero(sizes) * np.log(2)
    if (
        (errors <= (0.1 if named else 0.005) * smaller) & (evidence > (_LIKELY if named else _NO_SEPARATION))
    ).any():
        return "repeats the outcome"
    if ((errors <= 0.02 * smaller) & (evidence > _NO_SEPARATION)).any():
        doubt = "repeats the outcome in all but a few rows"

    # With competing causes, the dead are never censored, though not all of the living are.
    filled = sizes[:, 0] > 0
    all_events, no_events = (filled & (table[:, CENSORED] == count) for count in (0, sizes[:, 0]))
    absent = np.where(table == 0, -sizes * np.log1p(-totals / (totals.sum() + 1)), 0)
    if named and ((all_events.any() and no_events.any()) or absent[:, CENSORED].max() > 2 * _LIKELY):
        return "repeats the outcome"
    if named and kinds > 1 and (-sizes[no_events] * np.log(max(totals[0], 1) / totals.sum()) > _SURE).any():
        return "marks rows that had no event"
    two_sided = min(absent[:, CENSORED].max(), absent[~all_events, 1:].max(initial=0)) > _SURE
    # A strong predictor's subjects escape censoring only by having their events early.
    if filled.sum() == 2 and two_sided and times.censoring[all_events[codes + 1] & known].sum() > _SURE:
        return "tells who had an event"
    return doubt or ("says who is alive" if vital else None)


def _log_choices(size: int, chosen: np.ndarray) -> np.ndarray:
    return gammaln(size + 1) - gammaln(chosen + 1) - gammaln(size - chosen + 1)


class _Times:
    """The times of some rows, and random pairs of them: of all rows, and of the events."""

    def __init__(self, outcomes: Outcomes) -> None:
        exits = np.where(np.isfinite(outcomes.upper), outcomes.upper, outcomes.time)
        known = outcomes.timed & outcomes.used
        self._events = known & (outcomes.cause != CENSORED)
        self._clocks = [np.where(known, exits, np.nan)]
        if "delayed_entry" in outcomes.kinds:
            stay = self._clocks[0] - outcomes.entry
            self._clocks = [stay] if "time_varying" in outcomes.kinds else [*self._clocks, stay]
        rng = np.random.default_rng(0)
        self._pairs = [
            rng.choice(np.flatnonzero(rows), (2, min(_PAIRS, 8 * rows.sum())))
            for rows in (self._events, known)
            if self._events.sum() >= 10
        ]
        order = np.argsort(exits, kind="stable")
        #: How often each row would be censored in its time at risk, at the cohort's rate.
        self.censoring = np.empty(len(exits))
        self.censoring[order] = np.cumsum((outcomes.cause[order] == CENSORED) / np.arange(len(exits), 0, -1))

    def repeated_by(self, values: np.ndarray) -> str | None:
        """Whether numbers put the rows in the order of their times, or often are those times."""
        for clock in self._clocks if self._pairs else ():
            if all(self._agree(values, clock, pairs) for pairs in self._pairs):
                return "repeats the time"
            same = values == clock
            if same.mean() > max(0.25, 4 * np.mean(values == clock[::-1])) and len(set(values[same])) >= 10:
                return "equals the time in many rows, like another endpoint's"
        return None

    def spanned_by(self, numbers: dict[str, np.ndarray]) -> dict[str, str]:
        """The columns that are another plus or times the time, such as an age at exit or a running total."""
        names, found = list(numbers)[:_MOST_PAIRED_COLUMNS] if self._pairs else [], {}
        for total, rate in permutations((name for name in names if (numbers[name] > 0).mean() > 0.9), 2):
            with np.errstate(all="ignore"):
                ratio = (numbers[total] / numbers[rate])[:500]
            if any(self._proportional(ratio, clock[:500], 0.02) for clock in self._clocks):
                found[total] = f"is '{rate}' times the time"
        for later, earlier in permutations(names, 2):
            if (numbers[later][:200] < numbers[earlier][:200]).mean() > 0.01:
                continue
            span = numbers[later] - numbers[earlier]
            if any(self._proportional(span, clock) for clock in self._clocks):
                found[later] = f"is '{earlier}' plus the time"
        return found

    def _proportional(self, span: np.ndarray, clock: np.ndarray, miss: float = 0.1) -> bool:
        known, events = np.isfinite(span) & np.isfinite(clock), self._events[: len(span)]
        if (known & events).sum() < 10:
            return False
        with np.errstate(all="ignore"):
            slope = span[known].mean() / clock[known].mean()
            misses = span - slope * clock
            return all(
                np.mean(misses[rows] ** 2) < miss * span[rows].var() for rows in (known, known & events)
            )

    @staticmethod
    def _agree(values: np.ndarray, clock: np.ndarray, pairs: np.ndarray) -> bool:
        first, second = pairs
        with np.errstate(all="ignore"):
            signs = np.sign(values[first] - values[second]) * np.sign(clock[first] - clock[second])
        rising, falling = int((signs > 0).sum()), int((signs < 0).sum())
        if rising + falling < max(len(signs) / 5, 40):
            return False
        against = min(rising, falling) / (rising + falling)
        return against <= 0.01 and len(np.unique(values[first])) >= (
            2 if len(signs) > 300 and not against else 4
        )
