"""What the evidence can carry, and how draws become an interval. Every model and table asks here."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Float
from scipy.special import ndtri, stdtr, stdtrit

from riskrace.cohort import CENSORED, Cohort
from riskrace.curves import Band, Curves, banded, central, select

#: An error that comes from the scatter of units needs this many of them, and so does a normal approximation.
FEWEST_UNITS = 5
#: A linear model's first draw is unmoved. Each other moves it by this share of a deviation, along one axis.
NUDGE = 1e-5
#: From so many coefficients, with fewer events than this for each, a likelihood's maximum is badly biased.
_MANY_COEFFICIENTS, _EVENTS_EACH = 10, 2
_MANY = 1e6


def overfitted(cohort: Cohort) -> Any:
    """Which causes' regressions need Firth's (1993) correction for their intervals to hold."""
    if (coefficients := cohort.design.shape[1]) < _MANY_COEFFICIENTS or cohort.levels:
        return np.zeros(cohort.n_causes, bool)
    own = cohort.cause[None] == np.arange(1, cohort.n_causes + 1)[:, None]
    events = (own * (cohort.weight > 0 if cohort.count is None else cohort.count)[None]).sum(axis=1)
    return (events > 0) & (events < _EVENTS_EACH * coefficients)


def effective(weight: np.ndarray, count: np.ndarray, unit: np.ndarray | None = None) -> float:
    """Kish's effective number of the units that rows belong to, or else of the subjects that they count."""
    squares = weight @ (weight / np.maximum(count, 1)) if unit is None else np.bincount(unit, weight) ** 2
    return round(float(weight.sum() ** 2 / (np.sum(squares) or 1)), 6)


def critical(level: float, units: Any = np.inf) -> Any:
    """The errors that an interval reaches to each side, if its error is the scatter of so many units.

    That is Student's t, times what a sandwich of few units lacks. With too few it is NaN.
    """
    freedom = _freedom(units)
    return stdtrit(freedom, (1 + level) / 2) * np.sqrt(1 + 2 / freedom)


def p_value(errors: Any, units: Any) -> Any:
    """The two-sided test that goes with `critical`, of an estimate so many errors from no effect."""
    freedom = _freedom(units)
    return 2 * stdtr(freedom, -np.abs(errors) / np.sqrt(1 + 2 / freedom))


def rubin_units(missing_information: Any, imputations: int) -> Any:
    """The units that give an estimate from a few imputations Rubin's degrees of freedom."""
    with np.errstate(divide="ignore"):
        return np.maximum(1 + max(imputations - 1, 1) / np.nan_to_num(missing_information) ** 2, FEWEST_UNITS)


def _freedom(units: Any) -> np.ndarray:
    return np.where(np.asarray(units) >= FEWEST_UNITS, np.asarray(units) - 1.0, np.nan)


class Evidence(NamedTuple):
    """Effective numbers in a training cohort. Those of units are known only under weights or clusters.

    Attributes
    ----------
    subjects
        For each feature, on the thinner side of its mean.
    units
        For each feature, behind a comparison of its two sides.
    events
        The units with any event, and then with each cause; or all units, if those are fewer.
    """

    subjects: tuple[float, ...] = ()
    units: tuple[float, ...] = ()
    events: tuple[float, ...] = ()

    @classmethod
    def of(cls, cohort: Cohort) -> "Evidence":
        weight, cause = np.asarray(cohort.weight, np.float64), np.asarray(cohort.cause)
        count = np.ones(len(weight)) if cohort.count is None else np.asarray(cohort.count, np.float64)
        subject = np.asarray(cohort.subject) if "time_varying" in cohort.kinds and count.max() == 1 else None
        unit = subject if cohort.cluster is None else np.asarray(cohort.cluster)
        robust = cohort.cluster is not None or np.ptp(weight / count) > 1e-6 * weight.mean() / count.mean()
        design = np.asarray(cohort.design)
        above = design > (weight @ design) / weight.sum()
        counts = np.einsum("i,ij->j", count, above)
        subjects, units = np.minimum(counts, count.sum() - counts), []
        for k in range(design.shape[1]) if robust or subject is not None else ():
            sides = weight * above[:, k], weight * ~above[:, k]
            subjects[k] = min(effective(side, count, subject) for side in sides)
            if robust:  # by Satterthwaite's rule
                sizes = np.array([max(effective(side, count, unit), 1 + 1e-9) for side in sides])
                units.append(1 + (1 / sizes).sum() ** 2 / (1 / sizes**2 / (sizes - 1)).sum())
        ended = [cause != CENSORED, *(cause == j + 1 for j in range(cohort.n_causes))] if robust else []
        events = [min(effective(weight * some, count, unit) for some in (own, 1)) for own in ended]
        return cls(*(tuple(np.minimum(one, _MANY).round(1).tolist()) for one in (subjects, units, events)))

    @property
    def thin(self) -> np.ndarray:
        """Whether each feature sets too few subjects apart."""
        return np.array(self.subjects) < FEWEST_UNITS


@dataclass(frozen=True, eq=False)
class Intervals:
    """How a fitted model's intervals of some `level` are made.

    Attributes
    ----------
    linear
        Whether the draws are nudges, which give an error. Otherwise an interval has their equal tails.
    units
        Behind the error of any event, and then of each cause.
    reach
        The time after which the model has no estimate.
    steps
        Whether the curves move only at observed events, and so know nothing where there were none.
    edge
        The model cannot tell a smaller risk from 0.
    widening
        The factor by which the draws fall short of the error.
    """

    level: float
    units: Float[np.ndarray, " 1+causes"]
    linear: bool = False
    reach: float = np.inf
    steps: bool = False
    edge: float = 0.0
    widening: float = 1.0

    def with_units(self, units: float) -> Self:
        """The same, for a figure that rests on at most so many units."""
        return replace(self, units=np.minimum(self.units, units))

    def error(self, draws: np.ndarray) -> np.ndarray:
        """The standard error of what was drawn."""
        if not self.linear:
            return np.asarray(draws.std(axis=0))
        moves = draws[1:] - draws[0]
        return np.asarray(np.sqrt(np.einsum("i...,i...->...", moves, moves)) / NUDGE)

    def band(self, estimate: np.ndarray, draws: np.ndarray | None, kind: str) -> Band:
        """For a `kind` of curve, a "difference" or anything positive, with last axes (causes, times)."""
        units = self.units[0] if kind in ("survival", "time") else self.units[1:, None]
        if draws is None or (not self.linear and np.isinf(units).all() and self.widening == 1):
            return self._to_edges(banded(estimate, draws, self.level), kind)
        forth, back, slope = _SCALES.get(kind, _LOG)
        with np.errstate(all="ignore"):
            centre, reach = forth(estimate), critical(self.level, units) * self.widening
            if self.linear:
                centre = np.where(np.isfinite(centre), centre, forth(draws[0]))
                reach = (reach * np.nan_to_num(self.error(draws) * slope(draws[0]))).clip(-50, 50)
                ends = [back(centre - reach), back(centre + reach)]
            else:
                factor = np.where(np.isinf(units), self.widening, reach / ndtri((1 + self.level) / 2))
                ends = [
                    np.where(
                        np.isfinite(centre), back(centre + factor * (forth(end) - centre)), end + 0 * factor
                    )
                    for end in banded(estimate, draws, self.level)[1:]
                ]
        # The estimate differs from the centre only by rounding, or where it is 0 or 1.
        lower, upper = np.minimum(np.minimum(*ends), estimate), np.maximum(np.maximum(*ends), estimate)
        return self._to_edges(Band(estimate, lower, upper), kind)

    def of_curves(self, draws: Curves | None, point: Curves | None, kind: str) -> Band:
        """The estimate and the band of one kind of curve."""
        return self.band(central(point or draws, kind), draws and select(draws, kind), kind)

    def of_values(self, draws: np.ndarray | None, point: np.ndarray | None, kind: str) -> Band:
        """The band of a figure under the draws and under the point estimate, either of which may be None."""
        values = draws if point is None else point
        assert values is not None
        return self.band(values.mean(axis=0, dtype=np.float64), draws, kind)

    def vetted(self, band: Band, times: np.ndarray, start: Any = 0.0) -> Band:
        """A band less what the data cannot speak of. It counts from one `start`, or from each row's."""
        if self.steps:
            unseen = (band.lower == band.upper) & (times > np.asarray(start)[..., None, None])
            band = Band(band.estimate, *(np.where(unseen, np.nan, end) for end in band[1:]))
        return band.without(times > self.reach)

    def _to_edges(self, band: Band, kind: str) -> Band:
        if not self.edge or kind not in ("cif", "survival"):
            return band
        moved = (band.upper > 0) & (band.lower < 1)
        lower = np.where(band.lower < self.edge, 0, np.minimum(band.lower, 1 - self.edge))
        upper = np.where(band.upper > 1 - self.edge, 1, np.maximum(band.upper, self.edge))
        return Band(band.estimate, np.where(moved, lower, band.lower), np.where(moved, upper, band.upper))


def nudges_towards(values: np.ndarray, kind: str) -> np.ndarray:
    """Nudges of the mean of some values, whose error is how far they lie from it on the scale of a band."""
    (forth, _, slope), mean = _SCALES.get(kind, _LOG), values.mean(axis=0)
    with np.errstate(all="ignore"):
        moves = (forth(values) - forth(mean)) / slope(mean)
    return np.asarray(NUDGE * np.where(np.isfinite(moves), moves, values - mean) / np.sqrt(len(values)))


#: The scale on which an interval is symmetric: the way there, the way back, and the slope of the first.
_LOG = (np.log, np.exp, np.reciprocal)
_RISK = (
    lambda risk: np.log(-np.log1p(-risk)),
    lambda link: -np.expm1(-np.exp(link)),
    lambda risk: 1 / ((risk - 1) * np.log1p(-risk)),
)
_SCALES: dict[str, tuple[Any, Any, Any]] = {
    "cif": _RISK,
    "cause_probability": _RISK,
    "survival": (
        lambda left: np.log(-np.log(left)),
        lambda link: np.exp(-np.exp(link)),
        lambda left: 1 / (left * np.log(left)),
    ),
    "difference": (np.positive, lambda gap: gap.clip(-1, 1), np.ones_like),
}
