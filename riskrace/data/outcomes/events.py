"""The event column: which labels mean censored, and which are causes."""

from typing import Any

import numpy as np
import pandas as pd

from riskrace.data import limits
from riskrace.data.cells import (
    MISSING_WORDS,
    Label,
    group_spellings,
    holds_dates,
    label_key,
    label_order,
    recode,
    spellings,
    to_label,
)
from riskrace.data.columns import listing, place, quote, refuse_rows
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
} | {"alive", "living", "survived", "none", "no", "no event", "event free", "suspended", "suspension"}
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
    labels = {key: to_label(group[0]) for key, group in groups.items()}

    fixed = None if causes is None else _labels_of("causes", causes)
    no_event = _censored_labels(where, labels, _labels_of("data.censored", censored), fixed)
    found = {key: label for key, label in labels.items() if key not in no_event}
    chosen = dict(sorted(found.items(), key=lambda item: label_order(item[1]))) if fixed is None else fixed
    limits.CAUSES.check(len(chosen), where)

    def rows_with(keys: Any) -> np.ndarray:
        return recode(codes, texts, lambda key: key in keys, 0) > 0

    if fixed is not None:
        if not fixed or fixed.keys() & no_event.keys():
            raise InputError(f"causes must list at least one label, and not the censored one: {causes!r}.")
        remedy = (
            f"The causes are {listing(fixed.values())}; censored is {listing(no_event.values()) or 'unset'}."
        )
        refuse_rows(frame, "event", rows_with(found.keys() - fixed.keys()), "has an unknown label", remedy)
    elif not found:
        raise InputError(
            f"{where} has no events of a known cause, so there is nothing to fit. Its labels are "
            f"{listing(labels.values()) or 'all empty'}. Check data.event and data.censored."
        )
    elif len(found) > max(_MANY_CAUSES, len(frame) / 2):
        raise InputError(
            f"{where} has {len(found)} labels in {len(frame)} rows, like a measurement. "
            "Set data.event to the column that says what happened."
        )
    elif len(words := {key for key in found if isinstance(key, str)}) < len(found):
        remedy = "Give each a cause's number or the censored label. Leave it empty for an unknown cause."
        refuse_rows(frame, "event", rows_with(words), "has words among its numbers", remedy)

    notify_spellings("event", groups, counts)
    empty = CENSORED if no_event.keys() & set(MISSING_WORDS) else UNKNOWN_CAUSE
    numbers = {key: number for number, key in enumerate(chosen, 1)}
    in_force = list(no_event.values())
    asked_for = pd.api.types.is_list_like(censored) and in_force == [0]
    return (
        recode(codes, texts, lambda key: numbers.get(key, CENSORED), empty),
        tuple(chosen.values()),
        in_force[0] if len(in_force) == 1 and not asked_for else in_force or None,
    )


def notify_spellings(name: str, groups: dict[Label, list[str]], counts: dict[str, int]) -> None:
    """Say which spellings of a word were read as one label."""
    merged = [group for key, group in groups.items() if isinstance(key, str) and len(group) > 1]
    if merged:
        examples = "; ".join(f"{listing(group[1:], 3)} as {quote(group[0])}" for group in merged[:5])
        message = f"Labels of {quote(name)} that differ only in case, spacing or a stop are one: {examples}."
        notify("merged_labels", message, sum(counts[text] for group in merged for text in group[1:]))


def _labels_of(setting: str, value: Any) -> dict[Label, Label]:
    """The labels that a setting gives, by key. It may hold none, one or several."""
    values = [] if value is None else list(value) if pd.api.types.is_list_like(value) else [value]
    labels = {label_key(one): to_label(one) for one in values}
    if len(labels) < len(values):
        raise InputError(f"{setting} lists a label twice, apart from case and padding: {listing(values)}.")
    return labels


def _censored_labels(
    where: str, labels: dict[Label, Label], named: dict[Label, Label], causes: dict[Label, Label] | None
) -> dict[Label, Label]:
    """The labels that mean censored: those named, or the usual words when the default, 0, is in force."""
    usual = {
        key: label
        for key, label in labels.items()
        if str(key).replace("-", " ").replace("_", " ") in _USUAL_WORDS
        and key not in {**named, **(causes or {})}
    }
    present = {key: labels[key] for key in named if key in labels}
    if list(named) == [0] and usual:
        notify(
            "censored_label",
            f"The event {listing(usual.values())} was read as censored. Set data.censored if not.",
        )
        return present | usual
    if causes is not None or not labels or not named or named.keys() & set(MISSING_WORDS):
        return named | present
    if present:
        if usual:
            message = f"The event {listing(usual.values())} counts as a cause. "
            message += "If it is none, list it in data.censored."
            notify("censored_label", message)
        return named | present
    wanted = next(iter(named.values()))
    if any(isinstance(key, str) for key in labels) or isinstance(wanted, str):
        raise InputError(
            f"{where} has no row with the censored label {listing(named.values())}."
            f"{suggest(wanted, labels.values())} Its labels are {listing(labels.values())}. "
            "Set data.censored to the one that means no event was seen, to NA if an empty cell does, "
            "or to null if every row ends in an event."
        )
    notify(
        "nothing_censored",
        f"No row has the censored label {wanted}, so nothing is censored and the causes are "
        f"{listing(sorted(labels.values(), key=label_order))}. "
        "If one of them means censored, set data.censored.",
    )
    return named
