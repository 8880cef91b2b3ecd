"""One cause's proportional-hazards fit: coefficients, their variance, and tests of proportionality."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jaxtyping import Float

from riskrace.baselines.frailty import Frailty
from riskrace.cohort import CENSORED, Cohort
from riskrace.metrics.newton import JITTER, firths, newton, undetermined
from riskrace.metrics.partial_likelihood import Evaluation, Lingering, RiskSets, binned, running_sums
from riskrace.metrics.units import Units

#: Coefficients are per standard deviation, or per level of an indicator. One that is infinite or has no
#: unique value gets a normal prior with this deviation.
PRIOR_SD = 2.5


@dataclass(frozen=True)
class Sample:
    """A cohort in order of exit, with standardised covariates and sampling weights that average 1.

    Strata lie end to end in time, which then counts places among the `real` times.
    """

    design: Float[np.ndarray, "rows features"]
    centre: Float[np.ndarray, " features"]
    scale: Float[np.ndarray, " features"]
    entry: np.ndarray
    time: np.ndarray
    cause: np.ndarray
    weight: np.ndarray
    count: np.ndarray
    units: Units
    clustered: bool
    efron: bool
    order: np.ndarray
    real: np.ndarray | None
    offset: np.ndarray | float
    places: np.ndarray | None
    levels: tuple[int, ...]

    @classmethod
    def of(cls, cohort: Cohort, efron: bool) -> "Sample":
        """Sort and standardise a cohort."""
        entry, time, weight = (
            np.asarray(part, np.float64) for part in (cohort.entry, cohort.time, cohort.weight)
        )
        real = None if cohort.stratum is None else np.unique([entry, time])
        if real is not None:
            entry, time = (
                np.searchsorted(real, end) + np.asarray(cohort.stratum, float) * len(real)
                for end in (entry, time)
            )
        order = np.argsort(time)
        entry, time, weight = entry[order], time[order], weight[order]
        count = np.ones(len(time)) if cohort.count is None else np.asarray(cohort.count, np.float64)[order]
        design = np.asarray(cohort.design, np.float64).take(order, axis=0)
        centre = count @ design / count.sum()
        design -= centre
        scale = np.sqrt(np.einsum("i,ij,ij->j", count, design, design) / count.sum())
        for column, values in enumerate(design.T):
            if len(np.unique(values[:64])) <= 2 and len(levels := np.unique(values)) <= 2:
                scale[column] = np.ptp(levels) or 1.0
        design /= scale
        cluster = None if cohort.cluster is None else np.asarray(cohort.cluster)[order]
        units = Units.of(np.asarray(cohort.subject)[order], count, cluster)
        cause, weight = np.asarray(cohort.cause)[order], weight * (count.sum() / weight.sum())
        offset = 0.0 if cohort.offset is None else np.asarray(cohort.offset, np.float64)[order]
        terms = (
            real,
            offset,
            None if cohort.groups is None else np.asarray(cohort.places)[order],
            cohort.levels,
        )
        rows = entry, time, cause, weight, count, units, cluster is not None
        return cls(design, centre, scale, *rows, efron, order, *terms)

    def unfolded(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The stratum and the real time of some times."""
        if self.real is None:
            return np.zeros(len(times), int), times
        stratum, place = np.divmod(times.astype(np.int64), len(self.real))
        return stratum, self.real[place]

    def with_design(self, cohort: Cohort) -> "Sample":
        """The sample of another imputation, with the same centre and scale."""
        design = np.asarray(cohort.design, np.float64)[self.order]
        offset = 0.0 if cohort.offset is None else np.asarray(cohort.offset, np.float64)[self.order]
        return replace(self, design=(design - self.centre) / self.scale, offset=offset)

    @cached_property
    def robust(self) -> bool:
        """Whether weights or clusters make the inverse information the wrong variance."""
        return self.clustered or not np.allclose(self.weight, self.count, rtol=1e-6, atol=0)

    @cached_property
    def fading(self) -> "Fading":
        """The weights of those who have had a competing event."""
        return Fading(self)


@dataclass(frozen=True)
class Fading:
    """The chance of being under observation just before each distinct exit time, and its sampling error.

    Without delayed entry that is the Kaplan-Meier curve of censoring. With it, it is the number at risk over
    the event-free survival (Geskus, 2011).
    """

    sample: Sample

    @cached_property
    def place(self) -> np.ndarray:
        """The number of each row's exit among the distinct exit times."""
        return np.cumsum(np.diff(self.sample.time, prepend=self.sample.time[0]) > 0)

    @cached_property
    def _entered(self) -> np.ndarray:
        times = np.unique(self.sample.time)
        return np.searchsorted(times, self.sample.entry, side="right")

    @cached_property
    def _late(self) -> bool:
        return bool(self._entered.any())

    @cached_property
    def _ends(self) -> np.ndarray:
        """The rows whose exits make the Kaplan-Meier curve."""
        return (self.sample.cause != CENSORED) == self._late

    @cached_property
    def _at_risk(self) -> np.ndarray:
        weight, size = self.sample.weight, self.place[-1] + 2
        leaving = np.bincount(self.place + 1, weight, size) - np.bincount(self._entered, weight, size)
        return np.cumsum(leaving[::-1])[-2::-1]

    @cached_property
    def _hazard(self) -> np.ndarray:
        return np.bincount(self.place, self.sample.weight * self._ends) / self._at_risk

    @cached_property
    def chance(self) -> Float[np.ndarray, " exits"]:
        """Up to a constant factor. A risk set that empties is passed over."""
        logs = np.cumsum(np.append(0, np.log1p(-self._hazard * (self._hazard < 1 - 1e-12))[:-1]))
        stratum = self.sample.unfolded(np.unique(self.sample.time))[0]
        curve = np.exp(logs - logs[np.searchsorted(stratum, stratum)])
        return self._at_risk / curve if self._late else curve

    def influence(self, slopes: Float[np.ndarray, "exits features"]) -> Float[np.ndarray, "rows features"]:
        """How each row moves a score that has these `slopes` with respect to the logs of `chance`."""
        at_risk = self._at_risk[:, None]
        later = np.cumsum(slopes[::-1], axis=0)[::-1]
        if self._late:
            own = (later - slopes) / (
                at_risk * np.where(self._hazard < 1 - 1e-12, 1 - self._hazard, np.inf)[:, None]
            )
            passing = running_sums(slopes / at_risk - own * self._hazard[:, None])
        else:
            own = -later / at_risk
            passing = running_sums(own * -self._hazard[:, None])
        influence = passing.take(self.place + 1, axis=0)
        influence[self._ends] += own[self.place[self._ends]]
        if self._late:
            influence -= passing[self._entered]
        influence *= self.sample.weight[:, None]
        return influence


@dataclass(frozen=True)
class Regression:
    """A fit at its optimum. `penalty` is the prior precision of the coefficients that needed one."""

    sample: Sample
    at: Evaluation
    information: Float[np.ndarray, "features features"]
    penalty: Float[np.ndarray, " features"]
    converged: bool
    frailty: Frailty | None = None
    firth: bool = False

    @classmethod
    def of(cls, sample: Sample, cause: int, *, subdistribution: bool, firth: bool = False) -> "Regression":
        """Fit the hazard, or the subdistribution hazard, of a cause that has events."""
        failed, count = sample.cause == cause, sample.count if sample.efron else None
        sets = RiskSets.of(sample.design, sample.entry, sample.time, failed, sample.weight, count)
        sets = replace(sets, offset=sample.offset - np.mean(sample.offset))
        if subdistribution and len(rows := np.flatnonzero(~failed & (sample.cause != CENSORED))):
            chance, place = sample.fading.chance, sample.fading.place
            steps = place[np.searchsorted(sample.time, sets.times)]
            strata = [sample.unfolded(times)[0] for times in (sets.times, sample.time)]
            until = None if sample.real is None else np.searchsorted(strata[0], strata[1], "right")
            sets = replace(sets, lingering=Lingering(rows, chance[place[rows]], chance[steps], until))
        penalty = np.zeros(sample.design.shape[1])
        while True:
            with np.errstate(all="ignore"):
                at, information, converged = newton(sets, penalty)
            loose = (
                undetermined(information) if converged or undetermined(information).any() else penalty == 0
            )
            if not (loose & (penalty == 0)).any():
                break
            penalty = np.where(loose, PRIOR_SD**-2, penalty)
        if sample.places is None:
            if firth:
                with np.errstate(all="ignore"):
                    at, information, converged = firths(sets, penalty)
            return cls(sample, at, information, penalty, converged, firth=firth)
        frailty = Frailty.of(at, penalty, sample.places, sample.levels)
        return cls(sample, frailty.at, frailty.information, penalty, converged and frailty.converged, frailty)

    @property
    def sandwiched(self) -> bool:
        """Whether the variance is a sandwich."""
        return self.sample.robust or self.at.sets.lingering is not None

    @cached_property
    def covariance(self) -> Float[np.ndarray, "features features"]:
        """The variance of the coefficients."""
        bread = np.linalg.inv(self.information)
        if not self.sandwiched:
            return bread
        return bread @ (self._scores.T @ self._scores + np.diag(self.penalty)) @ bread

    def proportionality(self, terms: Sequence[np.ndarray]) -> Float[np.ndarray, "terms 2"]:
        """Score tests that the features of each term have effects that follow the Kaplan-Meier curve.

        Returns the statistics and their degrees of freedom. Features with a prior are not tested.
        """
        tests = np.tile([np.nan, 0], (len(terms), 1))
        trend = self._trend()
        trend -= trend.mean()
        score, cross = self.at.derivatives(trend)
        held = self.at.derivatives()[1] + np.diag(self.penalty + JITTER) if self.frailty else self.information
        shared = np.linalg.solve(held, cross)
        if self.firth:  # whose estimate leaves a score
            score -= self.at.derivatives()[0] @ shared
        if self.sandwiched:
            scores = self.sample.units.gather(self.at.residuals(trend) - self._residuals @ shared)
            variance = scores.T @ scores
        else:
            variance = self.at.derivatives(trend**2)[1] - cross @ shared
        for test, features in zip(tests, terms, strict=True):
            own = features[self.penalty[features] == 0]
            values, axes = np.linalg.eigh(variance[np.ix_(own, own)])
            if (seen := values > 1e-9 * max(values.max(initial=0), 1)).any():
                test[:] = ((score[own] @ axes[:, seen]) ** 2 / values[seen]).sum(), seen.sum()
        return tests

    def _trend(self) -> Float[np.ndarray, " steps"]:
        """One less the Kaplan-Meier curve of all strata together, just before each step."""
        sets, sample = self.at.sets, self.sample
        if sample.real is not None:
            entry, time = (sample.unfolded(end)[1] for end in (sample.entry, sample.time))
            failed = np.isin(np.arange(len(time)), sets.events)
            sets = RiskSets.of(sample.design, entry, time, failed, sample.weight, None)
        hazard = np.bincount(sets.event_step, sets.weight[sets.events]) / sets.over_steps(sets.weight)
        trend = 1 - np.cumprod(np.append(1, 1 - np.minimum(hazard[:-1], 1)))
        return np.asarray(trend[np.searchsorted(sets.times, sample.unfolded(self.at.sets.times)[1])])

    def drift(self, cells: np.ndarray, size: int) -> Float[np.ndarray, "size features"]:
        """How the log of the baseline's rise in each of `size` cells of steps moves with the coefficients."""
        return -binned(cells, self.at.jumps, self.at.means, size) / self._rises(cells, size)[:, None]

    def noise(self, cells: np.ndarray, size: int) -> Float[np.ndarray, " size"]:
        """The relative variance of each rise with the coefficients held, if the rows are a plain sample."""
        rises = self._rises(cells, size)
        return np.bincount(cells, self.at.jumps**2 / self._events, size) / rises / rises

    def influence(self, cells: np.ndarray, size: int) -> Float[np.ndarray, "units features+size"]:
        """How each unit moves the coefficients and, with those held, the log of each rise."""
        at, sets, step = self.at, self.at.sets, self.at.sets.event_step
        falls = np.zeros((len(cells), size))
        falls[np.arange(len(cells)), cells] = at.jumps**2 / self._events
        influence = sets.over_rows(falls) * -at.mass[:, None]
        influence[sets.events, cells[step]] += sets.weight[sets.events] * (at.jumps / self._events)[step]
        coefficients = np.linalg.solve(self.information, self._scores.T).T
        return np.hstack([coefficients, self.sample.units.gather(influence) / self._rises(cells, size)])

    def _rises(self, cells: np.ndarray, size: int) -> np.ndarray:
        return np.maximum(np.bincount(cells, self.at.jumps, size), 1e-300)

    @cached_property
    def _events(self) -> Float[np.ndarray, " steps"]:
        return np.bincount(self.at.sets.event_step, self.at.sets.weight[self.at.sets.events])

    @cached_property
    def _residuals(self) -> Float[np.ndarray, "rows features"]:
        return self.at.residuals()

    @cached_property
    def _scores(self) -> Float[np.ndarray, "units features"]:
        """The units' shares of the score and, for Fine and Gray, of the error in its weights."""
        at, sets, units = self.at, self.at.sets, self.sample.units
        if not sets.lingering:
            return units.gather(self._residuals)
        fading, rows = self.sample.fading, sets.lingering.rows
        own = sets.design[rows] * sets.after_competing(at.jumps)[:, None]
        own -= sets.after_competing(at.jumps[:, None] * at.means)
        slopes = binned(fading.place[rows], at.mass[rows], own, len(fading.chance))
        spread = sets.over_lingering(at.mass, sets.design)
        spread -= sets.over_lingering(at.mass)[:, None] * at.means
        slopes[fading.place[np.searchsorted(self.sample.time, sets.times)]] -= at.jumps[:, None] * spread
        influence = fading.influence(slopes)
        influence += self._residuals
        return units.gather(influence)
