"""The hCRM sweep as a plain NumPy loop: the baseline of `experiments.benchmarks.hcrm`.

It takes the same steps as `hcrm.gibbs.sweep.Sweep`, for the paper's clinical model only: the
Ornstein-Uhlenbeck kernel, the paper's priors, and one covariate with a shared coefficient. Only events and
pairs of slots are looped over. All else is done on whole arrays.
"""

import math

import numpy as np
from scipy.special import betaln, gammaln

from hcrm.gibbs.state import CELLS

DISCOUNT = 0.25
#: The step sizes that warm-up would arrive at.
_DECAY_STEP, _SLOPE_STEP = 0.17, 0.13


def _exponent(rate: np.ndarray) -> np.ndarray:
    return (rate**DISCOUNT - 1) / DISCOUNT


class Chain:
    """One chain, started with all events at one location. Causes count from 1, and 0 means censored."""

    def __init__(self, time: np.ndarray, cause: np.ndarray, covariate: np.ndarray, capacity: int) -> None:
        order = np.argsort(time)
        self.exits, self.covariate, seen = time[order], covariate[order], cause[order] > 0
        self.times, self.causes, self.total = (
            self.exits[seen],
            cause[order][seen] - 1,
            self.covariate[seen].sum(),
        )
        self.edges = np.append(0, np.quantile(time, np.arange(1, CELLS + 1) / CELLS))
        self.widths = np.diff(self.edges)
        self.nodes = np.concatenate(
            [self.edges[:-1] + self.widths * (0.5 + side / 12**0.5) for side in (-1, 1)]
        )
        self.log_stirling = np.full((len(self.times) + 1,) * 2, -np.inf)
        self.log_stirling[0, 0] = 0
        for n in range(len(self.times)):
            joined = self.log_stirling[n, 1:] + np.log(
                np.maximum(n - DISCOUNT * np.arange(1, len(self.times) + 1), 1e-300)
            )
            self.log_stirling[n + 1, 1:] = np.logaddexp(self.log_stirling[n, :-1], joined)

        self.rng, self.decay, self.slope = np.random.default_rng(0), 2.0, 0.0
        self.slots, self.locations = np.zeros(len(self.times), int), np.full(capacity, self.times[0] / 2)
        self.events = np.zeros((self.causes.max() + 1, capacity), int)
        self.events[:, 0] = np.bincount(self.causes)
        self.tables = np.minimum(self.events, 1)

    def sweep(self) -> tuple[int, float, float]:
        """Update everything. Returns the number of locations, the decay and the coefficient."""
        self._update_slope()
        integral = self._update_decay()
        self._move_locations()
        used = np.count_nonzero(self.events.sum(axis=0))
        share = self.rng.beta(1 + used, len(self.locations) - used + 1)
        for _ in range(6):
            self._regroup(math.log(share / (1 - share) / (0.1 + integral)))
        self._allocate(integral)
        return int(np.count_nonzero(self.events.sum(axis=0))), self.decay, self.slope

    def _exposure(self, x: np.ndarray, decay: float, weights: np.ndarray) -> np.ndarray:
        plain = np.append(np.cumsum(weights[::-1])[::-1], 0)
        decayed = np.append(np.cumsum((weights * np.exp(-decay * self.exits))[::-1])[::-1], 0)
        after = np.searchsorted(self.exits, x, side="right")
        return math.sqrt(2 / decay) * (plain[after] - np.exp(decay * x) * decayed[after])

    def _rates(self, x: np.ndarray, decay: float, slope: float) -> tuple[np.ndarray, np.ndarray]:
        leaf = 1 + self._exposure(x, decay, np.exp(slope * self.covariate))
        return leaf, 1 + len(self.events) * _exponent(leaf)

    def _powers(self) -> tuple[np.ndarray, np.ndarray]:
        served = self.tables.sum(axis=0)
        return DISCOUNT * served - self.events.sum(axis=0), np.where(served > 0, DISCOUNT - served, 0)

    def _log_density(self, decay: float, slope: float, gradient: bool = False) -> tuple[float, float]:
        """The log posterior, and either its gradient in the slope or the integral of the root's exponent."""
        size, points = len(self.locations), np.append(self.locations, self.nodes)
        (leaf, root), (leaf_power, root_power) = self._rates(points, decay, slope), self._powers()
        weights, shape = np.tile(self.widths / 2, 2), 1 + np.count_nonzero(root_power)
        integral = weights @ _exponent(root[size:])
        value = (
            leaf_power @ np.log(leaf[:size])
            + root_power @ np.log(root[:size])
            - shape * math.log(0.1 + integral)
        )
        value += (len(self.times) / 2 + 1) * math.log(decay) + slope * self.total - slope**2 / 200
        value -= decay * (0.1 + (self.times - self.locations[self.slots]).sum())
        if not gradient:
            return value, integral
        d_leaf = self._exposure(points, decay, self.covariate * np.exp(slope * self.covariate))
        d_root = len(self.events) * leaf ** (DISCOUNT - 1) * d_leaf
        seated = leaf_power @ (d_leaf / leaf)[:size] + root_power @ (d_root / root)[:size]
        d_integral = weights @ (root ** (DISCOUNT - 1) * d_root)[size:]
        return value, seated - shape * d_integral / (0.1 + integral) + self.total - slope / 100

    def _update_slope(self) -> None:
        slope, momentum, step = self.slope, self.rng.normal(), _SLOPE_STEP * self.rng.uniform(0.7, 1.3)
        value, gradient = self._log_density(self.decay, slope, True)
        level = value - momentum**2 / 2
        for _ in range(2):
            momentum += step / 2 * gradient
            slope += step * momentum
            value, gradient = self._log_density(self.decay, slope, True)
            momentum += step / 2 * gradient
        if math.log(self.rng.random()) < value - momentum**2 / 2 - level:
            self.slope = slope

    def _update_decay(self) -> float:
        current = self._log_density(self.decay, self.slope)
        for _ in range(2):
            decay = self.decay * math.exp(_DECAY_STEP * self.rng.normal())
            proposal = self._log_density(decay, self.slope)
            if math.log(self.rng.random()) < proposal[0] - current[0]:
                self.decay, current = decay, proposal
        return current[1]

    def _move_locations(self) -> None:
        sizes, first = self.events.sum(axis=0), np.full(len(self.locations), self.exits[-1])
        np.minimum.at(first, self.slots, self.times)
        shortest = first / (1 + self.decay * first) / (2 * sizes + 1)
        gaps = shortest * np.expm1(self.rng.random((4, len(first))) * np.log1p(first / shortest))
        gaps = np.vstack([first - self.locations, gaps])
        (leaf, root), (leaf_power, root_power) = (
            self._rates(first - gaps, self.decay, self.slope),
            self._powers(),
        )
        scores = leaf_power * np.log(leaf) + root_power * np.log(root) + np.log(gaps + shortest)
        scores += self.rng.gumbel(size=gaps.shape) - self.decay * sizes * gaps
        self.locations = first - gaps[scores.argmax(axis=0), np.arange(len(first))]

    def _sites(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        cells = np.searchsorted(self.edges[1:-1], self.locations, side="right")
        return *self._rates(self.locations, self.decay, self.slope), CELLS * self.widths[cells]

    def _regroup(self, log_odds: float) -> None:
        empty = self.events.sum(axis=0) == 0
        self.locations[empty] = np.interp(
            CELLS * self.rng.random(empty.sum()), np.arange(CELLS + 1), self.edges
        )
        sites, order, distance = np.log(self._sites()), np.argsort(self.locations), self.rng.integers(1, 4)
        phase = self.rng.integers(4) * distance // 2
        for rank in range(len(order) - distance):
            if (rank + phase) // distance % 2 == 0 and not (
                empty[order[rank]] and empty[order[rank + distance]]
            ):
                pair = order[np.array([rank, rank + distance])]
                self._trade(pair, sites[:, pair], log_odds)

    def _trade(self, pair: np.ndarray, log_sites: np.ndarray, log_odds: float) -> None:
        (early, late), n_causes, mode = pair, len(self.events), self.rng.random()
        free = np.flatnonzero(
            ((self.slots == early) | (self.slots == late)) & (self.times >= self.locations[late])
        )
        if not len(free):
            return
        shares = np.full(n_causes, mode < 0.2) if mode < 0.4 else self.rng.random(n_causes)
        later = self.rng.random(len(free)) < shares[self.causes[free]]
        movable = np.bincount(self.causes[free], minlength=n_causes)
        events, tables = self.events[:, pair], self.tables[:, pair]
        moved, both = np.bincount(self.causes[free[later]], minlength=n_causes), tables.sum(axis=1)
        proposal = np.column_stack([events.sum(axis=1) - moved, moved])

        def table_range(events: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            fewest = np.maximum(events[:, 0] > 0, both - events[:, 1])
            return fewest, np.minimum(events[:, 0], both - (events[:, 1] > 0)) - fewest + 1

        def log_weight(events: np.ndarray, tables: np.ndarray, ways: np.ndarray) -> float:
            sizes, served = events.sum(axis=0), tables.sum(axis=0)
            terms = (
                (DISCOUNT * served - sizes) * log_sites[0] + (DISCOUNT - served) * log_sites[1] + log_sites[2]
            )
            terms += (
                gammaln(served - DISCOUNT)
                - math.lgamma(1 - DISCOUNT)
                + self.decay * sizes * self.locations[pair]
            )
            chance = 0.6 * math.exp(betaln(events[:, 1] + 1, movable - events[:, 1] + 1).sum())
            chance += 0.2 * (sizes[1] in (0, len(free)))
            return (
                (terms + log_odds)[served > 0].sum()
                + self.log_stirling[events, tables].sum()
                + math.log(ways.prod() / chance)
            )

        fewest, ways = table_range(proposal)
        if ways.min() < 1:
            return
        kept = fewest + (self.rng.random(n_causes) * ways).astype(int)
        divided = np.column_stack([kept, both - kept])
        change = log_weight(proposal, divided, ways) - log_weight(events, tables, table_range(events)[1])
        if math.log(self.rng.random()) < change:
            self.events[:, pair], self.tables[:, pair] = proposal, divided
            self.slots[free] = np.where(later, late, early)

    def _allocate(self, integral: float) -> None:
        events, tables, (leaf, root, spreads) = self.events, self.tables, self._sites()
        births, opening = root ** (DISCOUNT - 1) * spreads / (0.1 + integral), leaf ** (DISCOUNT - 1)
        for i, (time, cause, slot) in enumerate(zip(self.times, self.causes, self.slots, strict=True)):
            n, r = events[cause, slot], tables[cause, slot]
            if self.rng.random() < math.exp(self.log_stirling[n - 1, r - 1] - self.log_stirling[n, r]):
                tables[cause, slot] -= 1
            events[cause, slot] -= 1
            served = tables.sum(axis=0)
            used = int(np.count_nonzero(served))
            fresh = (1 + used) / max(len(served) - used, 1)
            new = opening * np.where(served > 0, (served - DISCOUNT) / root, fresh * births)
            weights = new + (events[cause] - DISCOUNT * tables[cause]) / leaf
            lags = time - self.locations
            running = np.cumsum(weights * np.exp(-self.decay * lags) * (lags >= 0))
            self.slots[i] = slot = np.searchsorted(running, self.rng.random() * running[-1])
            events[cause, slot] += 1
            tables[cause, slot] += self.rng.random() * weights[slot] <= new[slot]
