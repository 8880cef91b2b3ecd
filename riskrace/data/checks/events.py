"""Checks of what the labels of the events mean."""

import re
from collections.abc import Iterator

import numpy as np

from riskrace.data.cells import label_key, spellings
from riskrace.data.checks.layout import Layout
from riskrace.data.columns import counted, listing, quote
from riskrace.data.dates import is_dated
from riskrace.data.names import (
    CENSORING_FLAG,
    CENSORING_WORDS,
    EITHER_WAY,
    EVENT_WORDS,
    FINAL_WORDS,
    NEGATION,
    names_outcome,
    words_of,
)
from riskrace.data.outcomes.events import CENSORED
from riskrace.data.outcomes.indicators import YES_NO, marks
from riskrace.data.questions import Question, setting
from riskrace.notices import notify


def direction(table: Layout) -> Iterator[Question]:
    """A flag under a name that is used both ways."""
    words, causes = words_of(name := table.name("event")), table.outcomes.causes
    named = (EITHER_WAY.search(words) or CENSORING_FLAG.search(words)) and not NEGATION.search(words)
    coded = all(isinstance(one, int) or label_key(one) in YES_NO for one in causes)
    if named and coded and table.guessed and table.roles.event_form == "labels":
        yield Question(
            "censoring_direction",
            f"Column {quote(name)} has a name that is used both for a flag of events and for one of "
            "censoring.",
            {
                f"{listing(causes)} means censored": setting(
                    "censored", list(causes) if causes[1:] else causes[0]
                )
            },
            f"{quote(table.outcomes.censored)} does",
        )


def censoring_words(table: Layout) -> Iterator[Question]:
    """Causes that sound like further ways of saying that no event was seen."""
    causes, censored = table.outcomes.causes, table.outcomes.censored
    if not table.guessed or table.data.get("causes") is not None or table.roles.event_form != "labels":
        return
    words = {label: words_of(label) for label in causes if isinstance(label, str)}
    doubtful = [
        label
        for label, text in words.items()
        if (found := CENSORING_WORDS.search(text)) and not EVENT_WORDS.search(text.replace(found[0], ""))
    ]
    if doubtful and len(words) > 1:
        known = censored if isinstance(censored, list) else [] if censored is None else [censored]
        yield Question(
            "censored_label",
            f"Column {quote(table.name('event'))} has {listing(doubtful)} beside {listing(known)}.",
            {"no event was seen in those either": setting("censored", [*known, *doubtful])},
            f"the causes are {listing(causes)}",
        )


def status_coding(table: Layout) -> Iterator[Question]:
    """Codes without a 0, under a name such as status, or with a pile of one code at the longest time."""
    outcomes, name = table.outcomes, table.name("event")
    causes = outcomes.causes
    if not (table.guessed and table.data.get("causes") is None and len(causes) > 1):
        return
    if (
        outcomes.censored != 0
        or not (outcomes.cause > 0).all()
        or any(isinstance(one, str) for one in causes)
    ):
        return
    last = outcomes.cause[outcomes.time >= 0.99 * outcomes.time.max()]
    pile = (
        len(last) >= max(5, 0.02 * len(outcomes))
        and np.mean(last == (top := np.bincount(last).argmax())) > 0.9
    )
    pile = pile and np.mean(outcomes.cause == top) ** len(last) < 0.01
    if pile or not re.search("event|cause|mode|type", words_of(name)):
        label = causes[top - 1] if pile else causes[0]
        yield Question(
            "status_coding",
            f"Column {quote(name)} has no 0, so nobody would be censored.",
            {f"{label} means censored{', as in R' * (causes == (1, 2))}": setting("censored", label)},
            f"every row ends in an event, and {listing(causes)} are all causes",
        )


def empty_events(table: Layout) -> Iterator[Question]:
    """Many empty events, and nobody censored."""
    cause = table.outcomes.cause
    if table.guessed and np.mean(cause == CENSORED) < 0.5:
        empty = spellings(table.y["event"])[0] < 0
        if empty.mean() > 0.05 and (cause[empty] != CENSORED).any() and not (cause[~empty] == CENSORED).any():
            yield Question(
                "empty_events",
                f"Column {quote(table.name('event'))} is empty in {empty.mean():.0%} of the rows, and nobody "
                "is censored.",
                {"an empty cell means censored": setting("censored", "NA")},
                "those are events too",
            )


def empty_indicators(table: Layout) -> Iterator[Question]:
    """Empty cells among the zeros and ones of a cause's column."""
    roles, frame = table.roles, table.frame
    if roles.event_form not in ("indicators", "paired"):
        return
    names = [name for name in roles.sources["event"] if name not in (*roles.sources["time"], *roles.dated)]
    filled = {name: spellings(frame[name])[0] >= 0 for name in names if not is_dated(frame[name])}
    unsure = [name for name, own in filled.items() if not own.all() and (own & ~marks(frame, name)).any()]
    if len(unsure) > 1 and (np.sum([filled[name] for name in unsure], axis=0) <= 1).all():
        yield Question(
            "empty_indicator",
            f"Each row fills only one of {listing(unsure)}, like a status column for each group.",
            {"they are groups": "make one column of events, and one that names the group for data.group"},
            "they are causes, and an empty cell is no event",
        )
        return
    for name in unsure:
        if empty := (~filled[name] & (table.outcomes.cause == CENSORED)).sum():
            yield Question(
                "empty_indicator",
                f"Column {quote(name)} is empty in {counted(empty, 'row')} without another event.",
                {"it is not known what happened": "fill those cells, or remove the rows"},
                "an empty cell is no such event",
            )


def competing(table: Layout) -> Iterator[Question]:
    """Another column that tells of an event, such as a death, in rows that count as censored."""
    outcomes = table.outcomes
    censored, ended = (outcomes.cause == CENSORED) & outcomes.used, outcomes.cause > 0
    if "time_varying" in outcomes.kinds:  # a subject's final status may stand in its earlier rows too
        censored &= ~np.isin(outcomes.subject, outcomes.subject[ended])
    for name in (name for name in table.unclaimed if name in table.leaks and censored.any()):
        codes, texts = spellings(table.others[name])
        keys, words = [label_key(text) for text in texts[:30].to_pylist()], words_of(name)
        if len(texts) > 30:
            continue
        coded = not any(isinstance(key, str) and key not in YES_NO for key in keys)
        if coded:
            marked = np.array([*(YES_NO.get(key, 1) for key in keys), 0], bool)[codes]
            fatal = FINAL_WORDS.search(words) and set(keys) <= YES_NO.keys() and marked[ended].any()
            typed = (
                names_outcome(name)
                and 0 in keys
                and marked[ended].all()
                and not re.search("cens|cnsr|reason", words)
            )
            marked &= bool((fatal and "alive" not in words) or typed)
        else:
            final = [
                FINAL_WORDS.search(one) and not re.search("alive|without|no ", one)
                for one in map(words_of, keys)
            ]
            marked = np.array([*map(bool, final), False])[codes]
        if (hidden := (marked & censored).sum()) < max(3, 0.01 * censored.sum()):
            continue
        seen = f"Column {quote(name)} tells of an event in {counted(hidden, 'row')} that count as censored."
        if table.guessed:
            answer = (
                setting("event", name) if not coded or typed else "give it a label of its own in data.event"
            )
            yield Question(
                "competing_event", seen, {"that is a competing cause": answer}, "it is to be censored"
            )
        else:
            message = f"{seen} So the risks are those of a world without it, and higher than the real ones."
            notify(
                "competing_event", f"{message} To have those, give it a label of its own.", level="warning"
            )
        return
