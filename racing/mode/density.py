"""The posterior of one cause's sub-risks, with the winners, the precisions and the rate integrated out.

In place of a sub-risk's weight stands the number of events that it is expected to win, ``m = r Q``, so that
a change of anything else leaves the cause's total alone. The arrays are NumPy's on the host, where nothing
is compiled, or JAX's under a trace.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, Bool, Float

from racing.model.exposure import SHARPNESS, Period
from racing.model.likelihood import LEAST_DEPLETION
from racing.priors import LARGEST_SHAPE, Priors
from riskrace.numerics import computed_once, softplus

T = TypeVar("T")
Vector = Float[Array, " values"]
Matrix = Float[Array, "values values"]
#: The curvature that stands in for the prior of log m.
_EVENT_CURVATURE = 0.25
#: What an intercept and a ceiling weigh at least, so that a trajectory does not run into their walls at
#: speed.
_INTERCEPT_MASS, _CEILING_MASS = 0.5, 10.0


class Point(NamedTuple):
    """A cause's parameters. The last three have no entries in a model without them."""

    log_events: Float[Array, "subrisks 1"]
    log_shapes: Float[Array, "subrisks 1"]
    coefficients: Float[Array, "subrisks terms"]
    log_ratios: Float[Array, "subrisks _"]
    bends: Float[Array, " _"]
    log_ceiling: Float[Array, " _"]

    @property
    def flat(self) -> Vector:
        """Each sub-risk's values in turn, then the bends and the ceiling."""
        xp = self.bends.__array_namespace__()
        return xp.concatenate([xp.concatenate(self[:4], axis=1).ravel(), *self[4:]])

    def like(self, flat: Any) -> "Point":
        """Undo `flat`, for another vector of the same layout."""
        xp, shared = flat.__array_namespace__(), len(self.bends) + len(self.log_ceiling)
        own, bends, ceiling = xp.split(flat, [len(flat) - shared, len(flat) - len(self.log_ceiling)])
        ends = [1, 2, 2 + self.coefficients.shape[1]]
        return Point._make([*xp.split(own.reshape(len(self.log_events), -1), ends, axis=1), bends, ceiling])


class Value(NamedTuple):
    """The log density at a point, the part of it that is the prior of the weights, and log r."""

    density: Float[Array, ""]
    of_weights: Float[Array, ""]
    log_weights: Float[Array, "subrisks 1"]


class Rows(NamedTuple):
    """With axes (sub-risks, rows): each one's chance of being the winner, and its share of Q.

    `hazard` and `exposure` are the derivatives of its log hazard and of Q, over Q, in psi, log a and log tau.
    """

    winner: Array
    share: Array
    hazard: tuple[Array, Array, Array]
    exposure: tuple[Array, Array, Array]
    of_pace: Array


class Cause(NamedTuple):
    """The rows as one cause sees them, and its prior given the hyperparameters that are not integrated out.

    `terms` is the design under a row of ones, `events` is this cause's part of each row's `weight`, `share`
    is the shape of a weight's gamma prior, `spreads` are those of beta and gamma, and `sizes` are the prior
    deviations of the bends' coefficients. Shapes are free as `shape` says.
    """

    terms: Float[Array, "terms rows"]
    splines: Float[Array, "splines rows"]
    period: Period
    weight: Float[Array, " rows"]
    events: Float[Array, " rows"]
    priors: Priors
    active: Bool[Array, "subrisks 1"]
    share: Any
    spreads: Any
    sizes: Float[Array, " splines"]
    #: How many sub-risks have one shape between them, and so one prior.
    sharers: Any = 1.0
    #: `terms` and `splines` side by side, with rows first, in which XLA sums over them faster.
    columns: Any = None
    #: The rows whose event came at an unknown time within their period, which then starts at 0.
    early: Bool[Array, " rows"] | None = None
    #: What random effects add to the log weights.
    lifts: Float[Array, "1 rows"] | None = None
    sharpness: Any = float(SHARPNESS)

    def __call__(self, point: Point) -> tuple[Value, Point]:
        """The value and the gradient. XLA drops the work for whichever is not used."""
        xp, active, priors = point.bends.__array_namespace__(), self.active, self.priors
        rows, fit, log_weights = self.rows(point)
        expected, weights = (xp.where(active, xp.exp(x), 0) for x in (point.log_events, log_weights))
        count, rate = priors.rate_shape + self.share * active.sum(), priors.rate_rate + weights.sum()
        of_weights = self.share * xp.where(active, log_weights, 0).sum() - count * xp.log(rate)
        prior, pull, _ = self.prior(point)

        wins = rows.winner * self.events[None]
        excess = _total(wins) + xp.where(active, self.share - count * weights / rate, 0)
        lifts = wins - excess * rows.share
        odds, shapes, ceiling = (
            wins * a - excess * b for a, b in zip(rows.hazard, rows.exposure, strict=True)
        )
        both = xp.concatenate([odds, lifts])
        sums = (
            xp.concatenate([both @ self.terms.T, both @ self.splines.T], axis=1)
            if self.columns is None
            else both @ self.columns
        )
        (of_odds, of_lifts), width = xp.split(sums, 2), len(self.terms)
        gradient = Point(
            excess - expected,
            _total(shapes),
            of_odds[:, :width],
            of_lifts[:, 1 : 1 + point.log_ratios.shape[1]],
            of_lifts[:, width:].sum(axis=0),
            (_total(ceiling).sum() + rows.of_pace @ self.events)[None][: len(point.log_ceiling)],
        )
        density = fit - expected.sum() + of_weights + prior
        return Value(density, of_weights, log_weights), Point._make(map(xp.add, gradient, pull))

    def rows(self, point: Point) -> tuple[Rows, Array, Array]:
        """Also the sum of the events' log hazards, less a constant, and log r."""
        xp = point.bends.__array_namespace__()
        shapes, power = xp.exp(point.log_shapes), self.sharpness
        log_time, span = (None if part is None else part[None] for part in self.period)
        assert log_time is not None
        lag = slowed = 0 * log_time
        if len(point.log_ceiling):
            (log_time, span), log_speed = self.period.on_clock(point.log_ceiling[None], power)
            lag = -log_speed / (1 + 1 / power)
            slowed = xp.exp(power * (log_time - point.log_ceiling[None]))  # d log_time / d log tau
        slopes = [point.coefficients, xp.concatenate([0 * shapes, point.log_ratios], axis=1)]
        linear = xp.concatenate(slopes[: 1 + bool(point.log_ratios.size)]) @ self.terms
        log_odds, kept = linear[: len(shapes)] + shapes * log_time, 1.0
        if span is not None:  # `kept` is the share of the odds that delayed entry leaves
            kept = -xp.expm1(-shapes * span.clip(1e-30, np.inf))
            log_odds = log_odds + xp.log(kept)
        lift = (point.bends @ self.splines)[None]
        if self.lifts is not None:
            lift = lift + self.lifts
        if point.log_ratios.shape[1]:
            lift = lift + linear[len(shapes) :]
        lift, decay = xp.exp(lift), xp.exp(-abs(log_odds))
        chance, at_risk = xp.maximum(decay, log_odds > 0) / (1 + decay), lift * self.weight[None]
        depletion = computed_once(softplus(log_odds))
        exposure = xp.maximum(_total(used := at_risk * (depletion + LEAST_DEPLETION)), 1e-30)
        log_weights = point.log_events - xp.log(exposure)
        rates, of_odds, timed = shapes * chance / kept, 1 - chance, 1.0
        if self.early is not None:  # the cumulative hazard takes the place of the hazard
            rates = xp.where(self.early[None], depletion, rates)
            of_odds = xp.where(self.early[None], chance / xp.maximum(depletion, 1e-30), of_odds)
            timed = xp.where(self.early[None], 0 * lag, 1)
        rates = xp.where(self.active, xp.exp(log_weights), 0) * lift * rates
        total = xp.maximum(sum(rates[1:], rates[0]), 1e-35)
        fit = xp.log(total) - (timed * lag)[0]
        if self.early is not None:
            some = -xp.expm1(-total)
            fit, total = xp.where(self.early, total + xp.log(some), fit), xp.where(self.early, some, total)

        hazard, slope = of_odds * shapes, at_risk * chance * (shapes / exposure)
        of_hazard, of_exposure = [hazard * log_time, hazard * slowed], [slope * log_time, slope * slowed]
        if span is not None:
            tilt = (1 - kept) / kept
            for place, change in enumerate((span, -slowed * xp.expm1(-power * span))):
                of_hazard[place] = of_hazard[place] - chance * shapes * tilt * change
                of_exposure[place] = of_exposure[place] + slope * tilt * change
        found = Rows(
            rates / total[None],
            used / exposure,
            (of_odds, timed + of_hazard[0], of_hazard[1]),
            (slope / shapes, *of_exposure),
            power * (timed * slowed)[0],
        )
        return found, fit @ self.events, log_weights

    def prior(self, point: Point) -> tuple[Array, Point, list[Array]]:
        """Of all but the weights: the log density, which is 0 at its peak, and its gradient.

        Also the expected precisions of beta and gamma, for each feature.
        """
        xp, priors, active = point.bends.__array_namespace__(), self.priors, self.active
        count, density, pulls, precisions = active.sum(), 0 * point.bends.sum(), [], []
        for slopes, (correlation, rate) in zip(
            (point.coefficients[:, 1:], point.log_ratios), self._slope_priors, strict=True
        ):
            slopes = xp.where(active, slopes, 0)
            common = slopes.sum(axis=0, keepdims=True) * correlation / (1 + (count - 1) * correlation)
            scaled = xp.where(active, slopes - common, 0) / (1 - correlation)
            shape, squares = priors.precision_shape + count / 2, (scaled * slopes).sum(axis=0) / 2
            density -= shape * xp.log1p(squares / rate).sum()
            precisions.append(shape / (rate + squares))
            pulls.append(-scaled * precisions[-1][None])
        normals = [
            (
                active * (point.log_shapes - xp.log(priors.shape_median)),
                self.sharers * priors.shape_log_sd**2,
            ),
            (active * (point.coefficients[:, :1] - priors.intercept_mean), priors.intercept_sd**2),
            (point.bends, self.sizes**2),
            (point.log_ceiling - xp.log(priors.ceiling_median), priors.ceiling_log_sd**2),
        ]
        density -= sum((away**2 / variance).sum() for away, variance in normals) / 2
        shapes, intercepts, bends, ceiling = (-away / variance for away, variance in normals)
        density = xp.where(
            abs(active * point.log_shapes).max() <= np.log(LARGEST_SHAPE).item(), density, -np.inf
        )
        coefficients = xp.concatenate([intercepts, pulls[0]], axis=1)
        return density, Point(0 * shapes, shapes, coefficients, pulls[1], bends, ceiling), precisions

    def information(self, point: Point) -> Matrix:
        """The covariance of the gradients of the events' log hazards, times their number.

        It estimates the curvature of the log-likelihood, and is never negative. The part between rows is the
        expected one, since a few events cannot span many parameters. The events give the part within rows.
        """
        xp, rows = point.bends.__array_namespace__(), self.rows(point)[0]
        totals = [_total(part) for part in rows.exposure[1:]]
        means = rows.exposure[0] @ self.terms.T, rows.share @ self.terms.T, self.splines @ rows.share.T

        def scores(seen: Any, winner: Array, odds: Array, shapes: Array, ceiling: Array) -> Array:
            """From the derivatives of each sub-risk's log hazard, times its chance of being the `winner`."""
            terms, chance = self.terms[None, :, seen], winner[:, None]
            own = [
                chance,
                (shapes - winner * totals[0])[:, None],
                odds[:, None] * terms - chance * means[0][..., None],
                chance * (terms - means[1][..., None])[:, 1 : 1 + point.log_ratios.shape[1]],
            ]
            shared = [
                self.splines[:, seen] * winner.sum(axis=0, keepdims=True) - means[2] @ winner,
                (ceiling - winner * totals[1]).sum(axis=0, keepdims=True)[: len(point.log_ceiling)],
            ]
            return xp.concatenate([*xp.concatenate(own, axis=1), *shared])

        wins = xp.where(self.active, xp.exp(point.log_events), 0)
        expected = xp.maximum((wins * rows.share).sum(axis=0, keepdims=True), 1e-20)
        usual = [wins * part / expected for part in (rows.share, *rows.exposure)]
        found = [rows.winner * part for part in (1, *rows.hazard[:2], rows.hazard[2] + rows.of_pace[None])]
        seen = np.flatnonzero(self.events) if xp is np else slice(None)
        between = scores(slice(None), *(part * xp.sqrt(expected) for part in usual))
        roots = xp.sqrt(self.events)[None]
        within = scores(seen, *(((a - b) * roots)[:, seen] for a, b in zip(found, usual, strict=True)))
        return between @ between.T + within @ within.T

    def curvature(self, point: Point) -> Matrix:
        """That of the prior, given the expected precisions. A sub-risk that is not active has a unit one."""
        xp, priors, active = point.bends.__array_namespace__(), self.priors, self.active
        of_slopes, ones = self.prior(point)[2], xp.ones_like(point.log_events[0])
        scalars = _EVENT_CURVATURE, priors.shape_log_sd**-2 / self.sharers, priors.intercept_sd**-2
        precisions = xp.concatenate([*(one * ones for one in scalars), *of_slopes])
        ties = [own * xp.ones_like(x) for (own, _), x in zip(self._slope_priors, of_slopes, strict=True)]
        tie = xp.concatenate([0 * ones] * 3 + ties)
        pooled = precisions * tie / (1 - tie) / (1 + (active.sum() - 1) * tie)
        own = xp.where(active, (precisions / (1 - tie))[None], 1).ravel()
        shared = xp.concatenate([self.sizes**-2, 0 * point.log_ceiling + priors.ceiling_log_sd**-2])
        between = xp.kron((active & active.T).astype(own.dtype), xp.diag(pooled))
        return xp.diag(xp.concatenate([own, shared])) - xp.pad(between, (0, len(shared)))

    @property
    def _slope_priors(self) -> list[tuple[Any, Any]]:
        priors, (of_slopes, of_ratios) = self.priors, self.spreads
        return [
            (priors.slope_correlation, priors.precision_rate * of_slopes),
            (priors.ratio_correlation, priors.ratio_rate * of_ratios),
        ]


def freedom(point: Point, active: Array, shape: str) -> Matrix:
    """The projection on the directions in which a cause can move by itself."""
    xp, none = point.bends.__array_namespace__(), point.like(0 * point.flat)
    active = active.astype(point.bends.dtype)
    shapes = none._replace(log_shapes=active).flat
    free = Point._make([*(part + active for part in none[:4]), *(part + 1 for part in none[4:])]).flat
    together = xp.outer(shapes, shapes) / active.sum() * (shape == "per_cause")
    return xp.diag(free if shape == "per_subrisk" else free - shapes) + together


def in_turn(function: Callable[..., T]) -> Callable[..., T]:
    """A function of matrices that a CPU takes one at a time under `jax.vmap`.

    A batch of jaxlib's LAPACK calls waits for the pool that runs it, so two such batches can wait for ever.
    """

    def wrapped(*matrices: Matrix) -> T:
        if not any(isinstance(matrix, jax.Array) for matrix in matrices):
            return function(*matrices)
        return jax.lax.platform_dependent(*matrices, cpu=sequential_vmap(function), default=function)

    return wrapped


@in_turn
def whitened(precision: Matrix, free: Matrix) -> tuple[Matrix, Array]:
    """W, for which W'W is the covariance in the free directions; and the log determinant of the precision."""
    xp = precision.__array_namespace__()
    full = free @ precision @ free + (xp.eye(len(free), dtype=free.dtype) - free)
    root = xp.linalg.cholesky(full + xp.diag(16 * xp.finfo(full.dtype).eps * xp.diag(full)))
    return xp.linalg.solve(root, free), 2 * xp.log(xp.diag(root)).sum()


def geometry(cause: Cause, points: list[Point], shape: str) -> tuple[Array, Array, Array]:
    """The whitener under the mean curvature; how the rest follows a unit of all shapes; and its precision."""
    precision: Any = sum(cause.information(point) + cause.curvature(point) for point in points) / len(points)
    none = points[0].like(0 * precision[0])
    terms = none.coefficients + _INTERCEPT_MASS * (np.arange(none.coefficients.shape[1]) == 0)[None]
    masses = none._replace(
        coefficients=terms.astype(precision.dtype), log_ceiling=none.log_ceiling + _CEILING_MASS
    ).flat
    precision = precision + precision.__array_namespace__().diag(masses)
    whiten = whitened(precision, freedom(points[0], cause.active, shape))[0]
    shapes = none._replace(log_shapes=cause.active.astype(whiten.dtype)).flat
    along = shapes - whiten.T @ (whiten @ (precision @ shapes))
    return whiten, along, along @ precision @ along


def _total(values: Array) -> Array:
    """Sums over rows. On a CPU this product is several times faster than a reduction."""
    return (values @ values.__array_namespace__().ones(values.shape[1], dtype=values.dtype))[:, None]
