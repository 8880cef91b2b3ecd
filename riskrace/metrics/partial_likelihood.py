"""The partial likelihood behind Cox's model and Fine and Gray's.

Once the rows are sorted, every sum over a risk set is a running sum, so an evaluation is linear in the rows.
A step is a distinct time with an event of the cause.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse

#: Efron's sum over the events of a tie is taken in blocks that grow by this factor, at two points in each.
#: That is exact for a hundred events, and right to nine digits for any number.
_BLOCK_GROWTH = 1.02
_BLOCK_ROWS = 8192


class Lingering(NamedTuple):
    """Fine and Gray's rows that stay at risk after a competing event, with weight ``fading / own``.

    Each stays `until` a step, if there are strata.
    """

    rows: Int[np.ndarray, " lingering"]
    own: Float[np.ndarray, " lingering"]
    fading: Float[np.ndarray, " steps"]
    until: Int[np.ndarray, " rows"] | None = None


class Ties(NamedTuple):
    """The terms of the likelihood's denominator: `size` times a step's risk set less a `share` of its tie."""

    step: Int[np.ndarray, " terms"]
    share: Float[np.ndarray, " terms"]
    size: Float[np.ndarray, " terms"]

    @classmethod
    def efron(cls, counts: np.ndarray, weights: np.ndarray) -> "Ties":
        """For steps that have `counts` events, which weigh `weights` together."""
        powers = np.arange(np.log(counts.max()) / np.log(_BLOCK_GROWTH) + 2)
        edges = np.append(0, np.unique(np.floor(_BLOCK_GROWTH**powers)))
        blocks = np.searchsorted(edges, counts)
        step = np.repeat(np.arange(len(counts)), blocks)
        block = np.arange(len(step)) - np.repeat(np.cumsum(blocks) - blocks, blocks)
        width = np.minimum(edges[block + 1], counts[step]) - edges[block]
        middle, reach, wide = edges[block] + (width + 1) / 2, np.sqrt((width**2 - 1) / 12), width > 1
        step, left = np.append(step, step[wide]), np.append(middle - reach, (middle + reach)[wide])
        size = np.append(width / (1 + wide), width[wide] / 2)
        return cls(step, 1 - left / counts[step], size * (weights / counts)[step])


@dataclass(frozen=True)
class RiskSets:
    """Rows in order of exit. A row is at risk at the steps from `entered` (or 0) up to, not at, `left`."""

    design: Float[np.ndarray, "rows features"]
    weight: Float[np.ndarray, " rows"]
    events: Int[np.ndarray, " events"]
    times: Float[np.ndarray, " steps"]
    entered: Int[np.ndarray, " rows"] | None
    left: Int[np.ndarray, " rows"]
    ties: Ties
    lingering: Lingering | None = None
    offset: Float[np.ndarray, " rows"] | float = 0.0

    @classmethod
    def of(
        cls,
        design: np.ndarray,
        entry: np.ndarray,
        time: np.ndarray,
        failed: Bool[np.ndarray, " rows"],
        weight: np.ndarray,
        count: np.ndarray | None,
    ) -> "RiskSets":
        """Tabulate sorted rows. With their `count` ties are Efron's, and without it Breslow's."""
        events = np.flatnonzero(failed)
        times = np.unique(time[events])
        left = np.searchsorted(times, time, side="right")
        entered = np.searchsorted(times, entry, side="right") if entry.max() >= times[0] else None
        totals = np.bincount(left[events] - 1, weight[events])
        if count is None:
            ties = Ties(np.arange(len(times)), np.zeros(len(times)), totals)
        else:
            ties = Ties.efron(np.bincount(left[events] - 1, count[events]), totals)
        return cls(design, weight, events, times, entered, left, ties)

    @cached_property
    def event_step(self) -> Int[np.ndarray, " events"]:
        """The step of each event."""
        return self.left[self.events] - 1

    @cached_property
    def event_design(self) -> Float[np.ndarray, "events features"]:
        """The covariates of each event."""
        return self.design[self.events]

    @cached_property
    def tied(self) -> Int[np.ndarray, " tied"]:
        """The steps that Efron's rule changes."""
        return np.unique(self.ties.step[self.ties.share > 0])

    def over_steps(self, mass: np.ndarray, values: np.ndarray | None = None) -> np.ndarray:
        """For each step, the sum over its risk set of `mass`, or of `mass` times the rows of `values`."""
        size = len(self.times) + 1
        leaving = binned(self.left, mass, values, size)
        if self.entered is not None:
            leaving -= binned(self.entered, mass, values, size)
        backwards = leaving[:0:-1]
        sums = np.cumsum(backwards, axis=0, out=backwards)[::-1]
        return sums + self.over_lingering(mass, values) if self.lingering else np.ascontiguousarray(sums)

    def over_lingering(self, mass: np.ndarray, values: np.ndarray | None = None) -> np.ndarray:
        """The part of `over_steps` that comes from rows with an earlier competing event."""
        assert self.lingering
        sums = binned(self.left, mass * self._lingers, values, len(self.times) + 1)[:-1]
        if self.lingering.until is not None:
            sums -= binned(self.lingering.until, mass * self._lingers, values, len(self.times) + 1)[:-1]
        np.cumsum(sums, axis=0, out=sums)
        sums *= along(self.lingering.fading, sums)
        return sums

    def over_rows(self, jumps: np.ndarray) -> np.ndarray:
        """For each row, the sum of `jumps` over the steps at which it is at risk."""
        running = running_sums(jumps)
        sums = running.take(self.left, axis=0)
        if self.entered is not None:
            sums -= running.take(self.entered, axis=0)
        if self.lingering:
            sums[self.lingering.rows] += self.after_competing(jumps)
        return sums

    def after_competing(self, jumps: np.ndarray) -> np.ndarray:
        """The part of `over_rows` that follows a competing event, for the rows that have one."""
        assert self.lingering
        rows, own, fading, until = self.lingering
        later = running_sums((jumps * along(fading, jumps))[::-1])[::-1]
        return (later[self.left[rows]] - (0 if until is None else later[until[rows]])) / along(own, jumps)

    @cached_property
    def _lingers(self) -> np.ndarray:
        assert self.lingering
        return np.bincount(self.lingering.rows, 1 / self.lingering.own, len(self.left))


@dataclass(frozen=True)
class Evaluation:
    """The partial likelihood at some coefficients, and what follows from it.

    Where a method takes a `trend`, each step's term is multiplied by it: that gives the derivatives with
    respect to coefficients that change in time as the trend does.
    """

    sets: RiskSets
    coefficients: Float[np.ndarray, " features"]

    @cached_property
    def predictor(self) -> Float[np.ndarray, " rows"]:
        """The log relative hazard of each row."""
        return self.sets.design @ self.coefficients + self.sets.offset

    @cached_property
    def mass(self) -> Float[np.ndarray, " rows"]:
        """What each row adds to a risk set."""
        return self.sets.weight * np.exp(self.predictor)

    @cached_property
    def log_likelihood(self) -> float:
        """Not finite where the hazards leave the range of the floats."""
        sets = self.sets
        own = sets.weight[sets.events] @ self.predictor[sets.events]
        return float(own - sets.ties.size @ np.log(self._denominators))

    @cached_property
    def jumps(self) -> Float[np.ndarray, " steps"]:
        """The steps of the cumulative baseline hazard."""
        return self._moment(0, 1)

    @cached_property
    def means(self) -> Float[np.ndarray, "steps features"]:
        """The mean covariates of each risk set, as they move `jumps`."""
        return self._sums(0, 2) / self.jumps[:, None]

    def expected(self, trend: np.ndarray | float = 1.0) -> Float[np.ndarray, " rows"]:
        """The number of events that each row is expected to have."""
        sets = self.sets
        exposure = sets.over_rows(trend * self.jumps)
        if len(sets.tied):
            exposure[sets.events] -= (trend * self._moment(1, 1))[sets.event_step]
        return self.mass * exposure

    def derivatives(self, trend: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The score and the information."""
        sets, trend = self.sets, np.ones(len(self.jumps)) if trend is None else trend
        expected, observed = self.expected(trend), sets.weight[sets.events] * trend[sets.event_step]
        information = gram(sets.design, expected) - gram(self._totals, trend * self._moment(0, 2))
        if len(tied := sets.tied):
            own = self._tie_totals
            cross = (self._totals[tied].T * (trend * self._moment(1, 2))[tied]) @ own
            information += cross + cross.T - gram(own, (trend * self._moment(2, 2))[tied])
        return observed @ sets.event_design - expected @ sets.design, information

    def pulls(self, trend: np.ndarray) -> Float[np.ndarray, "rows features"]:
        """How the score moves with each row's offset."""
        sets = self.sets
        pulls = sets.over_rows(trend[:, None] * self._sums(0, 2))
        if len(sets.tied):
            pulls[sets.events] -= (trend[:, None] * self._sums(1, 2))[sets.event_step]
        pulls *= self.mass[:, None]
        pulls -= self.expected(trend)[:, None] * sets.design
        return pulls

    def information_slope(self, inverse: np.ndarray) -> Float[np.ndarray, " features"]:
        """The gradient of the log determinant of the information, given its `inverse`."""
        sets, ties, pulls = self.sets, self.sets.ties, self.pulls(np.ones(len(self.jumps)))
        tied = binned(sets.event_step, self.mass[sets.events], sets.event_design, len(sets.times))
        means = (self._totals[ties.step] - ties.share[:, None] * tied[ties.step]) / self._denominators[
            :, None
        ]
        scaled, about = sets.design @ inverse, pulls + self.expected()[:, None] * sets.design
        of_means = (ties.size * (means @ inverse * means).sum(axis=1)) @ means
        of_rows = (scaled * about).sum(axis=1) @ sets.design
        return np.asarray(2 * (of_means - of_rows) - (scaled * sets.design).sum(axis=1) @ pulls)

    def residuals(self, trend: np.ndarray | None = None) -> Float[np.ndarray, "rows features"]:
        """Each row's share of the score."""
        sets, trend = self.sets, np.ones(len(self.jumps)) if trend is None else trend
        step, residuals = sets.event_step, self.pulls(trend)
        means = self._sums(0, 1) / self._moment(0, 0)[:, None] if len(sets.tied) else self.means
        observed = sets.weight[sets.events] * trend[step]
        residuals[sets.events] += observed[:, None] * (sets.event_design - means[step])
        return residuals

    @cached_property
    def _denominators(self) -> Float[np.ndarray, " terms"]:
        sets = self.sets
        failing = np.bincount(sets.event_step, self.mass[sets.events])
        at_risk = np.maximum(sets.over_steps(self.mass), failing)  # entries are subtracted, which can round
        return at_risk[sets.ties.step] - sets.ties.share * failing[sets.ties.step]

    @cached_property
    def _totals(self) -> Float[np.ndarray, "steps features"]:
        return self.sets.over_steps(self.mass, self.sets.design)

    @cached_property
    def _tie_totals(self) -> Float[np.ndarray, "tied features"]:
        sets = self.sets
        return binned(sets.event_step, self.mass[sets.events], sets.event_design, len(sets.times))[sets.tied]

    def _moment(self, shares: int, denominators: int) -> Float[np.ndarray, " steps"]:
        """The sum over a step's terms of a power of their share, over a power of their denominator."""
        ties = self.sets.ties
        return np.bincount(ties.step, ties.size * ties.share**shares / self._denominators**denominators)

    def _sums(self, shares: int, denominators: int) -> Float[np.ndarray, "steps features"]:
        """`_moment`, with each term times the covariates summed over its denominator's rows."""
        sums = self._totals * self._moment(shares, denominators)[:, None]
        if len(tied := self.sets.tied):
            sums[tied] -= self._tie_totals * self._moment(shares + 1, denominators)[tied, None]
        return sums


def binned(bins: np.ndarray, mass: np.ndarray, values: np.ndarray | None, size: int) -> np.ndarray:
    """For each of `size` bins, the sum of its rows' `mass`, or of that times their `values`."""
    if values is None:
        return np.bincount(bins, mass, size)
    return np.asarray(sparse.csc_array((mass, bins, np.arange(len(bins) + 1)), (size, len(bins))) @ values)


def running_sums(jumps: np.ndarray) -> np.ndarray:
    """Sums down the first axis, starting from 0."""
    sums = np.zeros((len(jumps) + 1, *jumps.shape[1:]))
    np.cumsum(jumps, axis=0, out=sums[1:])
    return sums


def along(vector: np.ndarray, array: np.ndarray) -> np.ndarray:
    """A vector, shaped to run along the first axis of an array."""
    return vector if array.ndim == 1 else vector[:, None]


def gram(rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The weighted sum of the rows' outer products, in blocks that stay in the processor's cache."""
    total = np.zeros((rows.shape[1],) * 2)
    for top in range(0, len(rows), _BLOCK_ROWS):
        block = rows[top : top + _BLOCK_ROWS]
        total += block.T @ (block * weights[top : top + _BLOCK_ROWS, None])
    return total
