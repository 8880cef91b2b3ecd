"""How one column, of numbers or of categories, becomes columns of the design matrix."""

from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from riskrace.data import limits
from riskrace.data.cells import label_order, to_label
from riskrace.data.columns import counted, listing, quote, refuse_rows
from riskrace.data.design.imputer import bins_of
from riskrace.data.design.tally import Histogram, Tally, finite_numbers
from riskrace.data.labels import coded, group_spellings, heads, notify_spellings, positions, typed
from riskrace.notices import notify

#: The standard deviation of a balanced indicator. Every indicator is divided by it, so that a rare level
#: gets the prior of a common one rather than a wider one.
_INDICATOR_SCALE = 0.5
#: A column is logged if it has this many distinct values, is more skewed than this (in its third moment and
#: in the ratio of its upper to its lower tail), and the log halves the moment.
_LOG_DISTINCT, _LOG_SKEWNESS = 10, 1.5
#: Values are capped this many times the 5% to 95% range beyond that range: 8.2 deviations for a normal.
_FENCE = 2.0
#: No training value lies more than this many scales from the centre.
_FARTHEST = 10.0
#: In place of a level's index. Those in between stand for the quantiles of a new level's effect.
NO_EFFECT, NEW = -1, -100
_TYPICAL = "(typical)"
_ENOUGH_FOR_RANGE = 50
_CENTRAL_SHARES = [0.025, 0.5, 0.975]


@dataclass(frozen=True)
class Feature:
    """A column of the design matrix, ``(value - centre) / scale``.

    `kind` says what the value is: the covariate (``"numeric"``), its logarithm (``"log"``), or an indicator
    of a category (``"level"``) or of an empty cell (``"missing"``); the ``"index"`` of a level; or what a
    formula makes of `column` and perhaps of others (``"term"``). A coefficient divided by `scale` is on
    the user's scale.
    """

    name: str
    column: str
    kind: str
    centre: float = 0.0
    scale: float = 1.0


@dataclass(frozen=True)
class Numeric:
    """A column of numbers.

    `central` holds the 2.5%, 50% and 97.5% points, `few` the values if there are at most twelve, `shift` what
    is added before the log (None without a log), and `fences` the caps on the value after it. `unit`
    was written in every cell. A value outside the `possible` range cannot be of the training rows' kind.
    """

    column: str
    features: tuple[Feature, ...]
    central: tuple[float, ...]
    few: tuple[float, ...] = ()
    shift: float | None = None
    fences: tuple[float, ...] = ()
    unit: str = ""
    possible: tuple[float, ...] = ()

    @classmethod
    def learn(cls, name: str, tally: Tally, standardise: bool) -> "Numeric":
        if tally.unit:
            notify("unit_in_cells", f"Column {quote(name)} was read as numbers, in {quote(tally.unit)}.")
        return replace(
            cls._of_numbers(name, tally, standardise), unit=tally.unit, possible=_possible(tally.numbers)
        )

    @classmethod
    def _of_numbers(cls, name: str, tally: Tally, standardise: bool) -> "Numeric":
        seen = tally.numbers
        if not len(seen.values):
            return cls(name, (), (0.0, 0.0, 0.0))
        central = tuple(seen.quantiles(_CENTRAL_SHARES).tolist())
        few = tuple(seen.values.tolist()) if len(seen.values) <= 12 else ()
        missing = _missing_feature(name, tally.missing, seen.counts.sum(), standardise)
        if np.ptp(seen.values) <= 1e-14 * np.abs(seen.values).max():
            return cls(name, missing, central, few[:1])
        if not standardise:
            return cls(name, (Feature(name, name, "numeric"), *missing), central, few)

        shift = _log_shift(seen)
        values = _logged(seen.values, shift)
        fences = _fences(Histogram(values, seen.counts))
        filled = np.append(values, _logged(np.array(central[1]), shift)).clip(fences[0], fences[1])
        centre, scale, _ = _moments(filled, np.append(seen.counts, tally.missing))
        scale = (
            np.ptp(values) / 2 if len(values) == 2 else max(scale, np.abs(filled - centre).max() / _FARTHEST)
        )
        title = name if shift is None else f"log({name} + {shift:.4g})" if shift else f"log({name})"
        feature = Feature(
            title, name, "numeric" if shift is None else "log", centre, max(float(scale), 1e-300)
        )
        return cls(name, (feature, *missing), central, few, shift, fences)

    def fill(self, frame: pd.DataFrame, name: str, out: np.ndarray, lenient: bool) -> np.ndarray:
        """Write the features, before centring and scaling, into `out`. Returns which cells were empty."""
        if not self.features:
            return np.zeros(len(frame), bool)
        values = finite_numbers(frame, name, self.unit)
        missing = np.isnan(values)
        if self.features[-1].kind == "missing":
            out[:, -1] = missing
        if missing.any():
            values[missing] = self.central[1]
        if self.features[0].kind == "missing":
            return missing
        values = _logged(values, self.shift)
        out[:, 0] = values.clip(self.fences[0], self.fences[1]) if self.fences else values
        if capped := (out[:, 0] != values).sum():
            low, high = (
                self.fences if self.shift is None else np.exp(np.minimum(self.fences, 700)) - self.shift
            )
            notify(
                "extreme_covariate",
                f"Column {quote(self.column)} has {counted(capped, 'value')} far outside its usual range, "
                f"capped to lie from {low:.4g} to {high:.4g}. Check for a wrong unit or a code for missing.",
                capped,
            )
        return missing

    @property
    def stand_in(self) -> str:
        """What becomes of an empty cell that is not imputed."""
        flagged = self.features[-1].kind == "missing"
        return f"filled with the training median, {self.central[1]:.4g}{', with an indicator' * flagged}"

    def law(self, tally: Tally) -> tuple[tuple[Any, ...], tuple[float, ...]]:
        """The values that an empty cell may be given, and their shares."""
        seen = tally.numbers
        return (self.few, tuple((seen.counts / seen.counts.sum()).tolist())) if self.few else bins_of(seen)

    def typical(self) -> float:
        """The median, or the nearest value that occurs if there are only a few."""
        return min(self.few, key=lambda value: abs(value - self.central[1]), default=self.central[1])

    def grid(self, points: int) -> list[Any]:
        low, _, high = self.central
        if self.few and len(self.few) <= points:
            return list(self.few)
        if self.fences:
            ends = _logged(np.array([low, high]), self.shift).clip(self.fences[0], self.fences[1])
            low, high = ends if self.shift is None else np.exp(ends) - self.shift
        return np.unique(np.linspace(low, high, points)).tolist()


@dataclass(frozen=True)
class Categorical:
    """A column of categories.

    `shares` gives the share of training rows in each of the `levels`, and `coded` the positions of the
    levels that have a feature. The reference level has none, nor has a declared level that no row had.
    """

    column: str
    features: tuple[Feature, ...]
    levels: tuple[str, ...]
    shares: tuple[float, ...]
    coded: tuple[int, ...]

    @classmethod
    def learn(cls, name: str, tally: Tally, standardise: bool) -> "Categorical":
        levels, sizes = _levels(name, tally, limits.CATEGORIES)
        shares = tuple(size / max(sum(sizes) + tally.missing, 1) for size in sizes)
        seen = [index for index, size in enumerate(sizes) if size]
        reference = max(seen, key=sizes.__getitem__) if len(seen) > 2 else min(seen, default=None)
        own = tuple(index for index in seen if index != reference)
        features = [_indicator(f"{name}={levels[i]}", name, "level", shares[i], standardise) for i in own]
        missing = _missing_feature(name, tally.missing, sum(sizes), standardise)
        return cls(name, (*features, *missing), levels, shares, own)

    def fill(self, frame: pd.DataFrame, name: str, out: np.ndarray, lenient: bool) -> np.ndarray:
        """As for `Numeric`, into an `out` that holds zeros."""
        if not any(self.shares):
            return np.zeros(len(frame), bool)
        empty = len(self.levels)
        unseen = empty + 1
        level = coded(frame[name], self.levels, unseen, empty)
        remedy = f"The model knows {listing(self.levels)}. Use one of those, or leave the cell empty."
        if not lenient:
            refuse_rows(frame, name, level == unseen, "has a category that was not seen in training", remedy)

        flagged = len(self.features) > len(self.coded)
        feature_of = np.full(unseen + 1, -1)
        feature_of[[*self.coded, *[empty] * flagged]] = range(len(self.features))
        rows = np.flatnonzero(feature_of[level] >= 0)
        out[rows, feature_of[level[rows]]] = 1
        untrained = np.array([*(share == 0 for share in self.shares), not flagged, True])[level]
        out[untrained, : len(self.coded)] = [self.shares[index] for index in self.coded]
        if absent := (untrained & (level != empty)).sum():
            notify(
                "untrained_category",
                f"Column {quote(self.column)} has {counted(absent, 'cell')} in a category that no "
                "training row had, given the average of the others.",
                absent,
            )
        return np.asarray(level == empty)

    @property
    def stand_in(self) -> str:
        """What becomes of an empty cell that is not imputed."""
        flagged = len(self.features) > len(self.coded)
        return "kept as a category of their own" if flagged else "given the average of its categories"

    def law(self, tally: Tally) -> tuple[tuple[Any, ...], tuple[float, ...]]:
        """The values that an empty cell may be given, and their shares."""
        return tuple(self.grid(0)), tuple(filter(None, self.shares))

    def typical(self) -> str | None:
        """The commonest level."""
        return self.levels[int(np.argmax(self.shares))] if self.levels else None

    def grid(self, points: int) -> list[Any]:
        return [level for level, share in zip(self.levels, self.shares, strict=True) if share]


@dataclass(frozen=True)
class Levels:
    """A column of strata or of groups, such as centres. A level costs an index, and not a column.

    `sizes` counts the training rows of each. A `pooled` one takes levels that it has not seen, as `NEW`.
    """

    column: str
    features: tuple[Feature, ...]
    levels: tuple[str, ...]
    sizes: tuple[int, ...]
    pooled: bool
    stand_in = "taken as a new level"

    @classmethod
    def learn(cls, name: str, tally: Tally, pooled: bool) -> "Levels":
        seen = [pair for pair in zip(*_levels(name, tally, limits.LEVELS), strict=True) if pair[1]]
        levels, sizes = zip(*seen, strict=True) if seen else ((), ())
        return cls(name, (Feature(name, name, "index"),), levels, sizes, pooled)

    def fill(self, frame: pd.DataFrame, name: str, out: np.ndarray, lenient: bool) -> np.ndarray:
        """As for `Numeric`. A stratum must be known; if `lenient`, the commonest stands in."""
        size = len(self.levels)
        level = coded(frame[name], (*self.levels, _TYPICAL), size + 1, size + 2)
        if not self.pooled:
            remedy = f"Each row needs one of the strata that the model knows: {listing(self.levels)}."
            refuse_rows(frame, name, (level >= size) & (not lenient), "is empty or new", remedy)
            out[:, 0] = np.where(level < size, level, np.argmax(self.sizes))
            return np.zeros(len(frame), bool)
        if new := (level == size + 1).sum():
            message = f"Column {quote(self.column)} has {counted(new, 'row')} in a new level"
            notify("new_level", f"{message}, given the risk of the population of levels.", new)
        out[:, 0] = np.select([level < size, level == size], [level, NO_EFFECT], NEW)
        return np.asarray(level == size + 2)

    def typical(self) -> str:
        """A group without an effect, or the commonest stratum."""
        return _TYPICAL if self.pooled else self.levels[int(np.argmax(self.sizes))]

    def grid(self, points: int) -> list[Any]:
        return list(self.levels)


Covariate = Numeric | Categorical | Levels


def _levels(name: str, tally: Tally, limit: limits.Limit) -> tuple[tuple[str, ...], list[int]]:
    """The levels in order, and how many cells each has."""
    numbers = zip(tally.numbers.values.tolist(), tally.numbers.counts.tolist(), strict=True)
    counts = Counter(dict.fromkeys(tally.declared or (), 0))
    counts.update(tally.words)
    counts.update({str(to_label(value)): int(count) for value, count in numbers})
    groups = group_spellings(counts)
    limit.check(len(groups), tally.where)
    notify_spellings(name, groups, counts)
    names, declared = heads(groups, _spelling), tally.declared or ()
    ranked = sorted(range(len(groups)), key=lambda k: (label_order(names[k]), names[k]))
    order = list(dict.fromkeys([*positions(declared, names), *ranked]))
    order = [k for k in order if k >= 0]
    levels = tuple(names[k] for k in order)
    sizes = [sum(counts[text] for text in groups[k]) for k in order]
    return levels, sizes


def _spelling(text: str) -> str:
    """A level as the user wrote it, but "1.0" and "TRUE" as every kind of file would give them."""
    return typed(text) if text.replace(".", "", 1).isdigit() else str(to_label(text))


def _indicator(title: str, name: str, kind: str, share: float, standardise: bool) -> Feature:
    return (
        Feature(title, name, kind, float(share), _INDICATOR_SCALE)
        if standardise
        else Feature(title, name, kind)
    )


def _missing_feature(name: str, missing: int, filled: float, standardise: bool) -> tuple[Feature, ...]:
    if not (missing and filled):
        return ()
    return (_indicator(f"{name} missing", name, "missing", missing / (missing + filled), standardise),)


def _logged(values: np.ndarray, shift: float | None) -> np.ndarray:
    return values if shift is None else np.log(np.maximum(values + shift, np.finfo(float).smallest_subnormal))


def _moments(values: np.ndarray, counts: np.ndarray) -> tuple[float, float, float]:
    """The mean, standard deviation and skewness, safe from overflow and underflow in any unit."""
    shares = counts / counts.sum()
    mean = shares @ values
    unit = np.abs(values - mean).max() or 1.0
    deviations = (values - mean) / unit
    variance = shares @ deviations**2
    return (
        float(mean),
        float(unit * np.sqrt(variance)),
        float(shares @ deviations**3 / (variance or 1.0) ** 1.5),
    )


def _possible(seen: Histogram) -> tuple[float, ...]:
    """Bounds far beyond the values, and farther for a long tail. They are rounded, to be nobody's record."""
    if len(seen.values) < 2 or seen.counts.sum() < _ENOUGH_FOR_RANGE:
        return ()
    low, high, (lower, upper) = seen.values[0], seen.values[-1], seen.quantiles([0.25, 0.75])
    with np.errstate(over="ignore"):
        reach = min((high - low) * max(3, (high - low) / ((upper - lower) or (high - low) / 10) / 2), 1e300)
    step = 10 ** np.floor(np.log10(reach))
    return float(np.floor((low - reach) / step) * step), float(np.ceil((high + reach) / step) * step)


def _fences(seen: Histogram) -> tuple[float, float]:
    """Caps far outside the bulk of the cells and of the distinct values, so a rare code is no outlier."""
    margin = -(-len(seen.values) // 20) if len(seen.values) > 4 else 0
    low, high = seen.quantiles([0.05, 0.95])
    low, high = min(low, seen.values[margin]), max(high, seen.values[-1 - margin])
    return float(low - _FENCE * (high - low)), float(high + _FENCE * (high - low))


def _log_shift(seen: Histogram) -> float | None:
    """What to add before taking logs, or None for no log. Rescaling a column rescales the answer."""
    if len(seen.values) < _LOG_DISTINCT or seen.values[0] < 0:
        return None
    low, median, high = seen.quantiles([0.05, 0.5, 0.95])
    if high - median <= _LOG_SKEWNESS * (median - low):  # a few outliers are for the fences
        return None
    shift = 0.0 if seen.values[0] else float(Histogram(seen.values[1:], seen.counts[1:]).quantiles([0.1])[0])
    before, after = (
        _moments(values, seen.counts)[2] for values in (seen.values, _logged(seen.values, shift))
    )
    return shift if before > _LOG_SKEWNESS and abs(after) < before / 2 else None
