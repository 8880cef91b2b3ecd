"""Labels that are spelt differently and probably mean the same."""

import re
import unicodedata
from difflib import SequenceMatcher
from itertools import combinations

from riskrace.data.cells import fold

_SYNONYMS = (
    "m male man men masculine boy",
    "f female woman women w feminine girl fem",
    "y yes true",
    "n no false",
    "pos positive + +ve",
    "neg negative - -ve",
    "dead death died deceased",
    "relapse relapsed",
    "l left lt",
    "r right rt",
)
_MEANING = {word: words for words in _SYNONYMS for word in words.split()}
_ROMAN = {"i": "1", "ii": "2", "iii": "3", "iv": "4"}


def same_meanings(labels: list[str]) -> list[tuple[str, str]]:
    """The pairs of synonyms, of words with their abbreviations, and of near spellings."""
    plain = {label: _plain(label) for label in sorted(labels)}
    pairs, short = [], []
    for one, other in combinations(plain, 2):
        a, b = sorted((plain[one], plain[other]), key=len)
        words = fold(one).isalpha() and fold(other).isalpha()
        slip = words and len(a) >= 5 and a[0] == b[0] and SequenceMatcher(None, a, b).ratio() >= 0.9
        if _MEANING.get(a, a) == _MEANING.get(b, b) or slip:
            pairs.append((one, other))
        elif words and len(a) <= 4 <= len(b) - 1 and b.startswith(a):
            short.append((one, other))
    # One label that begins another may be chance. Two that do, each its own, are a second way of coding.
    return pairs + (short if len({label for pair in short for label in pair}) == 2 * len(short) > 2 else [])


def _plain(label: str) -> str:
    """Without accents, roman numerals, and the spaces and hyphens within words."""
    text = "".join(c for c in unicodedata.normalize("NFD", fold(label)) if not unicodedata.combining(c))
    text = re.sub(r"(?<![a-z])(iv|i{1,3})$", lambda match: _ROMAN[match[0]], text)
    return re.sub(r"(?<=[a-z])[-_. ]+(?=[a-z])|(?<=[a-z])[_ ]+(?=[0-9])", "", text)
