"""The event column: which labels mean censored, and which are causes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from riskrace.data import limits
from riskrace.data.cells import MISSING_WORDS, Label, holds_dates, label_key, label_order, spellings, to_label
from riskrace.data.columns import listing, place, refuse_rows
from riskrace.data.labels import group_spellings, heads, notify_spellings, positions
from riskrace.data.names import UNKNOWN_WORDS, words_of
from riskrace.errors import InputError, suggest
from riskrace.notices import notify

# The codes of riskrace.cohort, which is not imported so that reading a file does not load JAX.
CENSORED = 0
UNKNOWN_CAUSE = -1

_USUAL_WORDS = {
    "censored",
    "censor",
    "cens",
    "censoring",
    "right censored",
    "lost to follow up",
    "lost to followup",
} | {
    "alive",
    "living",
    "survived",
    "none",
    "no",
    "no event",
    "event free",
    "suspended",
    "suspension",
    "unchecked",
}
#: More causes than this, with fewer than two rows each, are taken for a measurement named by mistake.
_MANY_CAUSES = 20


def code_events(frame: pd.DataFrame, censored: Any, causes: Any) -> tuple[np.ndarray, tuple[Label, ...], Any]:
    """Return each row's cause code, the labels of the causes, and the censored label in force."""
    where = place(frame, "event")
    if holds_dates(frame["event"]):
        raise InputError(f"{where} holds dates. Set data.event to the column that says what happened.")
    codes, distinct = spellings(frame["event"])
    limits.CAUSES.check(len(distinct) // 10, where)  # each label may have several spellings
    texts = distinct.to_pylist()
    counts = dict(zip(texts, np.bincount(codes[codes >= 0], minlength=len(texts)).tolist(), strict=True))
    groups = group_spellings(counts)
    labels = heads(groups, to_label)

    fixed = None if causes is None else _labels_of("causes", causes)
    no_event = _censored_labels(where, labels, _labels_of("data.censored", censored), fixed)
    found = _beside(labels, no_event)
    unknown = [one for one in _beside(found, fixed or ()) if UNKNOWN_WORDS.fullmatch(words_of(one))]
    unknown = unknown if len(fixed or _beside(found, unknown)) > 1 else []
    found = _beside(found, unknown)
    chosen = sorted(found, key=lambda label: (label_order(label), str(label))) if fixed is None else fixed
    limits.CAUSES.check(len(chosen), where)

    def rows_with(some: list[Label]) -> np.ndarray:
        return np.append(np.isin(positions(texts, labels), positions(some, labels)), False)[codes]

    if fixed is not None:
        if not fixed or _beside(fixed, no_event) != fixed:
            raise InputError(f"causes must list at least one label, and not the censored one: {causes!r}.")
        remedy = f"The causes are {listing(fixed)}; censored is {listing(no_event) or 'unset'}."
        refuse_rows(frame, "event", rows_with(_beside(found, fixed)), "has an unknown label", remedy)
    elif not found:
        raise InputError(
            f"{where} has no events of a known cause, so there is nothing to fit. Its labels are "
            f"{listing(labels) or 'all empty'}. Check data.event and data.censored."
        )
    elif len(found) > max(_MANY_CAUSES, len(frame) / 2):
        raise InputError(
            f"{where} has {len(found)} labels in {len(frame)} rows, like a measurement. "
            "Set data.event to the column that says what happened."
        )
    elif len(words := [one for one in found if isinstance(label_key(one), str)]) < len(found):
        remedy = "Give each a cause's number or the censored label. Leave it empty for an unknown cause."
        refuse_rows(frame, "event", rows_with(words), "has words among its numbers", remedy)

    notify_spellings("event", groups, counts)
    if unknown:
        message = (
            f"The event {listing(unknown)} was read as an empty one. For a cause, list all in data.causes."
        )
        notify("unknown_label", message)
    empty = CENSORED if any(label_key(one) in MISSING_WORDS for one in no_event) else UNKNOWN_CAUSE
    meanings = [
        *range(1, len(chosen) + 1),
        *[UNKNOWN_CAUSE] * len(unknown),
        *[CENSORED] * (len(no_event) + 1),
    ]
    of_label = np.array(meanings)[positions(labels, [*chosen, *unknown, *no_event])]
    of_text = {text: code for group, code in zip(groups, of_label, strict=True) for text in group}
    asked_for = pd.api.types.is_list_like(censored) and no_event == [0]
    return (
        np.array([*map(of_text.get, texts), empty], np.int32)[codes],
        tuple(chosen),
        no_event[0] if len(no_event) == 1 and not asked_for else no_event or None,
    )


def _beside(labels: Sequence[Label], others: Sequence[Label]) -> list[Label]:
    """The labels that none of the `others` names."""
    named = set(positions(others, labels))
    return [label for place, label in enumerate(labels) if place not in named]


def _labels_of(setting: str, value: Any) -> list[Label]:
    """The labels that a setting gives. It may hold none, one or several."""
    values = [] if value is None else list(value) if pd.api.types.is_list_like(value) else [value]
    if (
        len({label_key(one) for one in values})
        < len(values)
        > len(group_spellings(dict.fromkeys(map(str, values), 1)))
    ):
        raise InputError(f"{setting} lists a label twice, apart from case and padding: {listing(values)}.")
    return heads([[str(one)] for one in values], to_label)


def _censored_labels(
    where: str, labels: list[Label], named: list[Label], causes: list[Label] | None
) -> list[Label]:
    """The labels that mean censored: those named, or the usual words when the default, 0, is in force."""
    usual = [one for one in _beside(labels, [*named, *(causes or ())]) if words_of(one) in _USUAL_WORDS]
    places = positions(named, labels)
    present = [labels[place] for place in places if place >= 0]
    if named == [0] and usual:
        notify(
            "censored_label", f"The event {listing(usual)} was read as censored. Set data.censored if not."
        )
        return present + usual
    spelt = list(dict.fromkeys(one if at < 0 else labels[at] for one, at in zip(named, places, strict=True)))
    if causes is not None or not labels or not named or any(label_key(one) in MISSING_WORDS for one in named):
        return spelt
    if present:
        if usual:
            message = (
                f"The event {listing(usual)} counts as a cause. If it is none, list it in data.censored."
            )
            notify("censored_label", message)
        return spelt
    if any(isinstance(label_key(one), str) for one in (*labels, named[0])):
        raise InputError(
            f"{where} has no row with the censored label {listing(named)}."
            f"{suggest(named[0], labels)} Its labels are {listing(labels)}. "
            "Set data.censored to the one that means no event was seen, to NA if an empty cell does, "
            "or to null if every row ends in an event."
        )
    notify(
        "nothing_censored",
        f"No row has the censored label {named[0]}, so nothing is censored and the causes are "
        f"{listing(sorted(labels, key=label_order))}. If one of them means censored, set data.censored.",
    )
    return named
