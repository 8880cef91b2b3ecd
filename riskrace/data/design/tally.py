"""What the encoder needs to know of a column, in bounded memory, gathered one chunk at a time."""

import re
from collections import Counter
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from riskrace.data import limits
from riskrace.data.cells import MEASUREMENT, holds_dates, holds_numbers, matches, spellings
from riskrace.data.columns import listing, place, point_at, quote, refuse_rows
from riskrace.data.outcomes.validation import LARGEST
from riskrace.data.outcomes.weights import repeated_quantiles
from riskrace.data.units import to_quantities, with_known_units
from riskrace.errors import InputError

#: A histogram is exact up to this many distinct values. Beyond, it keeps as many evenly spaced in rank.
_BINS = 8192
#: The values at either end that stay exact, since they decide the skewness.
_TAIL = 256

_BAND = re.compile(
    r"([<>≤≥]=?|=[<>]) ?[\d.,]+|[\d.,]+ ?\+|[(\[]?[\d.,]+ ?([-–]|to) ?<?[\d.,]+[)\]]?|[(\[].+,.+[)\]]"
)
_MOST_BANDS = 24

STRAY_REMEDY = "Write plain numbers, with no units or thousands separators, or leave unknown cells empty."


@dataclass(frozen=True, eq=False)
class Histogram:
    """Distinct values in rising order, and how many cells each stands for."""

    values: np.ndarray = field(default_factory=lambda: np.empty(0))
    counts: np.ndarray = field(default_factory=lambda: np.empty(0))

    @classmethod
    def of(cls, values: np.ndarray, counts: np.ndarray | None = None) -> "Histogram":
        """The histogram of the values that are not NaN, each taken once or `counts` times."""
        if counts is None:
            return cls(*np.unique(values[~np.isnan(values)], return_counts=True)).thinned()
        kept = ~np.isnan(values) & (counts > 0)
        return cls() + cls(values[kept], counts[kept])

    def __add__(self, other: "Histogram") -> "Histogram":
        values, places = np.unique(np.concatenate([self.values, other.values]), return_inverse=True)
        return Histogram(values, np.bincount(places, np.concatenate([self.counts, other.counts]))).thinned()

    def quantiles(self, shares: np.ndarray | list[float]) -> np.ndarray:
        """What ``np.quantile`` gives for the cells."""
        return repeated_quantiles(self.values, self.counts, shares)

    def thinned(self) -> "Histogram":
        """Let the middle value stand for each run of equal weight. Ranks alone decide, so units do not."""
        size = len(self.values)
        if size <= _BINS + 2 * _TAIL:
            return self
        ends = np.cumsum(self.counts)
        cuts = np.searchsorted(ends, np.linspace(0, ends[-1], _BINS // 2, endpoint=False), "right")
        starts = np.unique(np.r_[: _TAIL + 1, cuts, np.minimum(cuts + 1, size - 1), size - _TAIL : size])
        counts = np.add.reduceat(self.counts, starts)
        return Histogram(self.values[np.searchsorted(ends, np.cumsum(counts) - counts / 2)], counts)


@dataclass(frozen=True, eq=False)
class Tally:
    """The cells of a column. Tallies of chunks add up to that of the whole.

    `words` counts the cells that are not numbers, by spelling, and `first_words` says where they start.
    `bounds` counts those of them that are nearly numbers, such as "<0.5". `declared` lists the categories of
    a column whose type says that it is categorical, and `unit` is written after every number.
    """

    where: str
    missing: int
    numbers: Histogram = field(default_factory=Histogram)
    words: Counter[str] = field(default_factory=Counter)
    first_words: str = ""
    bounds: int = 0
    declared: tuple[str, ...] | None = None
    unit: str = ""

    @classmethod
    def of(cls, frame: pd.DataFrame, name: str, repeats: np.ndarray | None = None) -> "Tally":
        """The tally of a column, whose cells count once each or `repeats` times."""
        column, where = frame[name], place(frame, name)
        if holds_numbers(column):
            values = finite_numbers(frame, name)
            empty = np.isnan(values)
            missing = empty.sum() if repeats is None else repeats[empty].sum()
            return cls(where, int(missing), Histogram.of(values, repeats))
        categorical = isinstance(column.dtype, pd.CategoricalDtype)
        if not categorical and holds_dates(column):
            raise InputError(f"{where} holds dates. Turn them into numbers, such as a year or an age.")
        codes, texts = spellings(column)
        declared = None
        if not categorical:
            values, is_word, unit = to_quantities(pd.Series(texts.to_pandas(), name=name))
        else:
            values, is_word, unit = np.zeros(len(texts)), np.ones(len(texts), bool), ""
            declared = tuple(spellings(pd.Series(column.cat.categories))[1].to_pylist())
        sizes = np.bincount(codes + 1, repeats, len(texts) + 1).astype(np.int64)
        counts = sizes[1:]
        words = texts.filter(is_word)
        numbers = np.append(np.where(is_word, np.nan, values), np.nan)[codes]
        refuse_rows(frame, name, np.abs(numbers) > LARGEST, "is infinite", STRAY_REMEDY)
        rows = np.append(is_word, False)[codes]
        most = 2 * limits.LEVELS.most  # enough to tell that there are too many, whatever their spelling
        return cls(
            where,
            int(sizes[0]),
            Histogram.of(numbers, repeats),
            Counter(dict(zip(words[: most + 1].to_pylist(), counts[is_word].tolist(), strict=False))),
            point_at(rows, column, frame.attrs.get("first_row", 0)) if rows.any() else "",
            int(counts[is_word][matches(words, MEASUREMENT)].sum()),
            declared,
            unit,
        ).bounded()

    def __add__(self, other: "Tally") -> "Tally":
        if self.unit != other.unit and len(self.numbers.values) and len(other.numbers.values):
            raise InputError(f"{other.where} mixes units: {listing([self.unit, other.unit])}. {STRAY_REMEDY}")
        declared = (*(self.declared or ()), *(other.declared or ()))
        return Tally(
            self.where,
            self.missing + other.missing,
            self.numbers + other.numbers,
            self.words + other.words,
            self.first_words or other.first_words,
            self.bounds + other.bounds,
            None if self.declared is None and other.declared is None else tuple(dict.fromkeys(declared)),
            self.unit or other.unit,
        ).bounded()

    def is_numeric(self) -> bool:
        """Whether the column is one of numbers. Refuse it if it is, but has stray words."""
        if self.declared is not None:
            return False
        if not self.words:
            return True
        numbers, distinct = self.numbers.counts.sum(), len(self.numbers.values)
        if self._is_banded():
            return False
        measured = with_known_units(list(self.words)[:1000])
        if len(measured) > 10 or len(measured) == len(self.words) > 1:
            raise InputError(
                f"{self.where} has numbers with units, but not one unit in every cell: it has "
                f"{listing(_examples(list(self.words), measured), 4)}. Convert them to one unit, and leave "
                "unknown cells empty. If the values are categories, list the column in data.categorical."
            )
        if numbers + self.bounds >= self.words.total() - self.bounds or distinct > len(self.words):
            raise InputError(
                f"{self.where} holds numbers, but something else in {self.first_words}. {STRAY_REMEDY} "
                "If the values are categories, list the column in data.categorical, or in Python give it "
                "the dtype 'category'."
            )
        return False

    def _is_banded(self) -> bool:
        """Whether the words are ranges, such as "<=20" and "20-40", or "3+" beside a few whole numbers."""
        values = self.numbers.values
        if len(self.words) > _MOST_BANDS or len(values) > _MOST_BANDS / 3 or (values % 1).any():
            return False
        return all(_BAND.fullmatch(word) and not (len(values) and word[0] in "<≤") for word in self.words)

    def bounded(self) -> "Tally":
        if len(self.words) > 2 * limits.LEVELS.most and not self.is_numeric():
            limits.LEVELS.check(len(self.words), self.where)
        return self


def _examples(words: list[str], measured: list[str]) -> list[str]:
    """A cell for each unit, and for each other word."""
    return list(
        {word.lstrip("0123456789., ") if word in measured else word: word for word in words[:1000]}.values()
    )


def finite_numbers(frame: pd.DataFrame, name: str, unit: str = "") -> np.ndarray:
    """A column as numbers, NaN where missing. Refuse words, infinities and any unit but `unit`."""
    values, stray, found = to_quantities(frame[name])
    if found not in ("", unit):
        remedy = f"The model was fitted in {quote(unit)}." if unit else STRAY_REMEDY
        refuse_rows(frame, name, ~np.isnan(values), f"has the unit {quote(found)}", remedy)
    refuse_rows(frame, name, stray, "is not a number", STRAY_REMEDY)
    refuse_rows(frame, name, np.abs(values) > LARGEST, "is infinite", STRAY_REMEDY)
    return values
