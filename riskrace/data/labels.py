"""Which spellings are one label, and which label a cell stands for."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from difflib import SequenceMatcher
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from riskrace.data.cells import Label, fold, label_key, spellings
from riskrace.data.columns import listing, quote
from riskrace.notices import notify

_SYNONYMS = (
    "male m man men masculine boy",
    "female f woman women w feminine girl fem",
    "yes y",
    "no n",
    "positive pos + +ve",
    "negative neg - -ve",
    "dead death died deceased",
    "relapse relapsed",
    "left l lt",
    "right r rt",
)
_MEANING = {word: words.split()[0] for words in _SYNONYMS for word in words.split()}
_ROMAN = {"i": "1", "ii": "2", "iii": "3", "iv": "4"}
_GENOTYPE = re.compile(r"(([a-z])/?\2 ?)+")


def typed(value: Any) -> str:
    """A label as it was typed. Only the ``.0`` that a program gives to a whole number does not count."""
    return re.sub(r"^([+-]?[0-9]+)\.0+$", r"\1", str(value).strip())


def group_spellings(counts: Mapping[str, int]) -> list[list[str]]:
    """The spellings of each label, commonest first.

    Case, spacing and hyphens do not count, nor does it whether a word such as "male" is written out. Codes
    such as 01882 and 1882 stay apart, and so do genotypes such as AA and Aa.
    """
    texts = sorted(counts, key=lambda text: (-counts[text], text))
    groups = _by(_meaning, texts)
    found: list[Any] = []
    for meaning, group in groups.items():
        if not isinstance(meaning, str):
            codes = {typed(text) for text in group if re.fullmatch(r"[0-9][0-9.]*", text)}
            key: Callable[[str], Any] = typed if meaning and len(codes) > 1 else _meaning
        elif (
            _GENOTYPE.fullmatch(meaning)
            and not all(text.isupper() or text.islower() for text in group)
            or (len(groups) == 1 and len(meaning) <= 2 and min(map(counts.__getitem__, group)) > 1)
        ):
            key = typed
        else:  # R and RT are one only beside "right"
            key = _meaning if any(len(text) > 2 or fold(text) == "no" for text in group) else label_key
        found += _by(key, group).values()
    return found


def heads(groups: Sequence[Sequence[str]], plain: Callable[[str], Any]) -> list[Any]:
    """Each group's first spelling in a `plain` form, or all as they were typed if that would join some."""
    labels = [plain(group[0]) for group in groups]
    return labels if len(set(labels)) == len(labels) else [typed(group[0]) for group in groups]


def positions(texts: Iterable[Any], labels: Sequence[Any], absent: int = -1) -> list[int]:
    """For each text, the place of the label that is spelt as it is, or else of the only one that means it."""
    found: list[int | None] = [None] * len(texts := list(texts))
    for key in (typed, label_key, _meaning):
        if None in found:
            places = _by(lambda place: key(labels[place]), range(len(labels)))  # noqa: B023
            only = {name: own[0] for name, own in places.items() if len(own) == 1 or key is typed}
            found = [only.get(key(text)) if at is None else at for text, at in zip(texts, found, strict=True)]
    return [absent if at is None else at for at in found]


def coded(column: pd.Series, labels: Sequence[Any], absent: int = -1, empty: int = -1) -> np.ndarray:
    """The `positions` of a column's cells."""
    codes, texts = spellings(column)
    return np.array([*positions(texts.to_pylist(), labels, absent), empty], np.int32)[codes]


def notify_spellings(name: str, groups: Sequence[Sequence[str]], counts: Mapping[str, int]) -> None:
    """Say which spellings of a word were read as one label."""
    if merged := [group for group in groups if isinstance(label_key(group[0]), str) and len(group) > 1]:
        examples = "; ".join(f"{listing(group[1:], 3)} as {quote(group[0])}" for group in merged[:5])
        message = f"Labels of {quote(name)} that are only spelt differently are one: {examples}."
        notify("merged_labels", message, sum(counts[text] for group in merged for text in group[1:]))


def near_spellings(labels: Sequence[str]) -> list[tuple[str, str]]:
    """The pairs of words that differ by a slip of the pen, and of words with their abbreviations."""
    pairs, short = [], []
    for one, other in combinations(sorted(label for label in labels if label.isalpha()), 2):
        a, b = sorted((fold(one), fold(other)), key=len)
        if len(a) >= 5 and a[0] == b[0] and SequenceMatcher(None, a, b).ratio() >= 0.92:
            pairs.append((one, other))
        elif len(a) <= 4 <= len(b) - 1 and b.startswith(a):
            short.append((one, other))
    # One label that begins another may be chance. Two that do, each its own, are a second way of coding.
    return pairs + (short if len({label for pair in short for label in pair}) == 2 * len(short) > 2 else [])


def _meaning(value: Any) -> Label:
    """Without accents, roman numerals, the spaces and hyphens within words, or the usual abbreviations."""
    if not isinstance(key := label_key(value), str):
        return key
    text = "".join(c for c in unicodedata.normalize("NFD", key) if not 0x300 <= ord(c) < 0x370)
    text = re.sub(r"(?<=[a-z]{3}[ _])(iv|i{1,3})$", lambda match: _ROMAN[match[0]], text)
    text = re.sub(r"(?<=[a-z]{2})[-_. ]+(?=[a-z]{2})|(?<=[a-z])[_ ]+(?=[0-9])", "", text)
    return _MEANING.get(text, text)


def _by(key: Callable[[Any], Any], items: Iterable[Any]) -> dict[Any, list[Any]]:
    groups = defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return groups
