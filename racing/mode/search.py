"""The search for a cause's mode, which adds one sub-risk at a time for as long as the evidence grows.

On the host the arrays grow with the sub-risks. Under a trace they have room for all, and a mask.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Array, Float

from racing.mode.density import Cause, Matrix, Point, Vector, freedom, in_turn, whitened
from racing.model.bends import SIZE
from racing.model.exposure import GENTLEST, SHARPNESS
from riskrace.numerics import select_tree, varying

T = TypeVar("T")

#: What a further sub-risk must add to the log evidence, from Kass and Raftery's "positive" to their "very
#: strong". Laplace's method errs in inverse proportion to the events, by about 1 for this many.
_LEAST_PRICE, _MOST_PRICE, _ROUGH_EVENTS = 1.0, 5.0, 1000
#: A cause stops growing where its sub-risks would have more values than this, which chains cannot explore.
_MOST_VALUES = 150
#: A climb renews its geometry and the bends' sizes in at most so many rounds, of so many quasi-Newton steps.
_ROUNDS, _STEPS = 6, 25
#: A round ends when less than the first is left to gain, and a climb when a round has gained less than the
#: second.
_SETTLED, _STALLED = 0.01, 0.5
#: A sub-risk is divided by the times of its events, by their covariates, or by their spread in time.
_BY_TIME, _BY_COVARIATES, _BY_SHAPE = _WAYS = range(3)
_CLOCK = -1
#: The sizes that a bend may have, in prior deviations of their logarithm, and the size of no bend.
_GRID, NO_BEND = np.linspace(-2.5, 4, 27), 1e-4


class Mode(NamedTuple):
    """A cause's mode, the sub-risks that it has, the sizes of its bends, its clock and its log evidence."""

    point: Point
    active: Array
    sizes: Float[Array, " splines"]
    sharpness: Any
    evidence: Any

    def cause(self, like: Cause, shape: str) -> Cause:
        """The posterior that this is a mode of."""
        count = self.active.sum(dtype=self.sizes.dtype)
        share, sharers = like.priors.mass_shape / like.priors.mass_rate / count, 1 + 0 * count
        sharers = sharers if shape == "per_subrisk" else count
        return like._replace(
            active=self.active, share=share, sizes=self.sizes, sharers=sharers, sharpness=self.sharpness
        )


def first_mode(cause: Cause, shape: str, proportional: bool, plateau: bool, room: int = 1) -> Mode:
    """The mode with one sub-risk, in arrays with `room` for more. A bend of size `NO_BEND` keeps that."""
    xp, priors, terms = cause.terms.__array_namespace__(), cause.priors, cause.terms
    mean, spread, last = _times(cause, cause.events + 1e-6 * cause.weight / cause.weight.sum())
    ones = xp.ones((room, 1), dtype=terms.dtype)
    shapes = ones if shape == "fixed" else ones * (1 / spread).clip(0.5, 3)
    point = Point(
        xp.log(cause.events.sum() + 0.5) * ones,
        xp.log(shapes),
        xp.concatenate([-1 - shapes * mean, 0 * ones * terms[None, 1:, 0]], axis=1),
        (0 * ones * terms[None, 1:, 0])[:, : len(terms) * proportional],
        0 * cause.sizes,
        xp.minimum(last + 0.2, xp.log(priors.ceiling_median))[None][: int(plateau)],
    )
    return climbed(
        cause, Mode(point, xp.arange(room)[:, None] == 0, cause.sizes, SHARPNESS * ones[0, 0], -np.inf), shape
    )


def grown(cause: Cause, first: Mode, shape: str, most: int, *, always: bool = False) -> Mode:
    """At each size, take gentler clocks while they gain. Then try each way of dividing a sub-risk.

    The best is kept if it pays its price, or `always`. So must the first gentler clock. One loop serves
    both, to compile one climb.
    """
    xp = first.sizes.__array_namespace__()
    price = (_LEAST_PRICE + _ROUGH_EVENTS / (cause.events.sum() + 1)).clip(0, _MOST_PRICE)
    each = sum(part.shape[1] for part in first.point[:4])
    most = most if always else min(most, _MOST_VALUES // each)

    def first_way(base: Mode, clock: Any) -> Any:
        enough = always | (cause.events.sum() >= 10 * base.active.sum())
        way = xp.where((base.active.sum() < most) & enough, _WAYS[0], len(_WAYS))
        return xp.where(clock & (base.sharpness > GENTLEST) & bool(len(base.point.log_ceiling)), _CLOCK, way)

    def turn(state: tuple[Any, Mode, Mode]) -> tuple[Any, Mode, Mode]:
        way, base, best = state
        clock, forced = way == _CLOCK, always & (way != _CLOCK)
        start = _choose(clock, _gentler(cause, base), _divided(cause, base, shape, way))
        tried = climbed(cause, start, shape, xp.where(forced, -np.inf, base.evidence))
        best = _choose((tried.evidence > best.evidence) | (forced & (way == _WAYS[0])), tried, best)
        pays = forced | (best.evidence > base.evidence + price * ~(clock & (base.sharpness < SHARPNESS)))
        kept, last = _choose(pays, best, base), way == _WAYS[-1]
        return _choose(clock | (last & pays), (first_way(kept, pays), kept, kept), (way + 1, base, best))

    return _while(lambda state: state[0] < len(_WAYS), turn, (first_way(first, True), first, first))[1]


def _gentler(cause: Cause, mode: Mode) -> Mode:
    """A start with the next clock, whose ceiling is where the events can move it."""
    near = mode.point.log_ceiling.clip(-np.inf, _times(cause, cause.events + 1e-30)[2] + 0.2)
    power = (mode.sharpness / 2).clip(GENTLEST, 2 * GENTLEST)
    return mode._replace(point=mode.point._replace(log_ceiling=near), sharpness=power)


def climbed(cause: Cause, start: Mode, shape: str, rival: Any = -np.inf) -> Mode:
    """The mode near a start. A climb that gains too slowly to pass the evidence of a `rival` gives up."""
    xp = cause.terms.__array_namespace__()
    free = freedom(start.point, start.active, shape)

    def turn(state: tuple[Any, Mode, Any]) -> tuple[Any, Mode, Any]:
        number, mode, _ = state
        own, point = mode.cause(cause, shape), mode.point
        curvature, (value, _) = own.curvature(point), own(point)
        whiten, log_det = whitened(own.information(point) + curvature, free)
        sizes, doubt = _bend_sizes(own, point.bends, point.like((whiten**2).sum(axis=0)).bends)
        evidence = value.density - value.of_weights - (log_det - whitened(curvature, free)[1]) / 2 + doubt
        evidence = xp.where(xp.isnan(evidence), -np.inf, evidence)
        # The first round has only a start to judge the bends by.
        own = own._replace(sizes=xp.where(number > 0, sizes, mode.sizes))
        point, gain = _quasi_newton(own, point, whiten.T @ whiten)
        hopeless = (number > 0) & (evidence + 3 * gain + _MOST_PRICE < rival)
        return (
            number + 1,
            mode._replace(point=point, sizes=own.sizes, evidence=evidence),
            (gain > _STALLED) & ~hopeless,
        )

    start = start._replace(evidence=0 * start.sizes.sum() - np.inf)
    with np.errstate(all="ignore"):
        return _while(lambda s: (s[0] < 2) | ((s[0] < _ROUNDS) & s[2]), turn, (0, start, start.active.any()))[
            1
        ]


def _quasi_newton(cause: Cause, point: Point, covariance: Matrix) -> tuple[Point, Array]:
    """BFGS with backtracking, from a first guess of the covariance. Also gives what was gained."""
    xp = covariance.__array_namespace__()

    def evaluate(flat: Vector) -> tuple[Vector, Array, Vector]:
        value, gradient = cause(point.like(flat))
        return flat, value.density, gradient.flat

    def step(state: tuple) -> tuple:
        number, rate, inverse, (flat, density, gradient) = state
        move = inverse @ gradient
        move = move * xp.minimum(rate, 2 / (abs(move).max() + 1e-30))
        tried = evaluate(flat + move)
        better, change = tried[1] >= density + 1e-4 * (move @ gradient), gradient - tried[2]
        curved, image = move @ change, inverse @ change
        factor = (1 + change @ image / curved) * move / 2 - image
        learnt = inverse + (xp.outer(factor, move) + xp.outer(move, factor)) / curved
        inverse = _choose(better & (curved > 1e-6), learnt, inverse)
        return (
            number + 1,
            xp.where(better, xp.minimum(3 * rate, 1), rate / 4),
            inverse,
            _choose(better, tried, state[3]),
        )

    def going(state: tuple) -> Any:
        return (state[0] < _STEPS) & (state[3][2] @ state[2] @ state[3][2] > 2 * _SETTLED)

    first = evaluate(point.flat)
    flat, density, _ = _while(going, step, (0, xp.ones((), dtype=covariance.dtype), covariance, first))[3]
    return point.like(flat), density - first[1]


def _bend_sizes(cause: Cause, bends: Array, variances: Array) -> tuple[Array, Array]:
    """The root mean square of each bend's size, and what averaging over sizes changes in the log evidence.

    Both take the likelihood of a coefficient as normal, with the prior divided out of its posterior.
    """
    xp, priors = bends.__array_namespace__(), cause.priors
    precision = xp.maximum(1 / variances - cause.sizes**-2, 0).reshape(1, -1, SIZE)
    pull, old = (bends / variances).reshape(1, -1, SIZE), cause.sizes.reshape(1, -1, SIZE)

    def evidence(sizes: Array) -> Array:
        return (pull**2 / (precision + sizes**-2) - xp.log1p(precision * sizes**2)).sum(axis=2) / 2

    grid = xp.asarray(_GRID, dtype=bends.dtype)[:, None]
    sizes, prior = priors.bend_median * xp.exp(priors.bend_log_sd * grid), xp.exp(-(grid**2) / 2)
    top = (logs := evidence(sizes[..., None])).max(axis=0, keepdims=True)
    total = (chances := xp.exp(logs - top) * prior / prior.sum()).sum(axis=0)
    bent = old[0, :, 0] > 2 * NO_BEND
    doubt = xp.where(bent, xp.log(total) + top[0] - evidence(old)[0], 0).sum()
    return xp.repeat(xp.where(bent, xp.sqrt((chances * sizes**2).sum(axis=0) / total), NO_BEND), SIZE), doubt


def _divided(cause: Cause, mode: Mode, shape: str, way: Any) -> Mode:
    """A start with one sub-risk more: the two halves of the one that has most to gain."""
    xp, count = mode.sizes.__array_namespace__(), mode.active.sum()
    mode = with_room(mode, int(count) + 1) if xp is np else mode
    # Without the bends, which may have swallowed a second mechanism, its traces are in the residuals.
    point = mode.point._replace(bends=mode.point.bends * (way != _BY_COVARIATES))
    rows = mode.cause(cause, shape).rows(point)[0]
    wins, terms = rows.winner * cause.events[None], cause.terms[1:]
    residuals, won = wins - xp.exp(point.log_events) * rows.share, wins.sum(axis=1)
    directions, gains = 0 * point.coefficients[:, 1:], won
    if len(terms):
        directions, signals = map(
            xp.stack, zip(*map(lambda *own: _widest(terms, *own), wins, residuals), strict=True)
        )
        gains = xp.where(way == _BY_COVARIATES, signals, won)
    old = xp.argmax(xp.where(mode.active[:, 0], gains, -np.inf))
    places = xp.arange(len(won))[:, None]
    sign = (places == old).astype(won.dtype) - (places == count)
    point = Point._make(
        [*(xp.where(places == count, part[old][None], part) for part in point[:4]), *point[4:]]
    )

    weights = wins[old] + 1e-6 * cause.weight / cause.weight.sum()
    centre, log_time = terms @ weights / weights.sum(), _times(cause, weights)[0]
    level = (
        point.coefficients[:, 0]
        + point.coefficients[:, 1:] @ centre
        + xp.exp(point.log_shapes[:, 0]) * log_time
    )
    steeper = xp.where(way == _BY_SHAPE, 0.8 * sign + 0.2, 0.3 * (way == _BY_TIME)) * (shape == "per_subrisk")
    log_shapes = (point.log_shapes + steeper * abs(sign)).clip(-4, 4)
    slopes = point.coefficients[:, 1:] + sign * (way == _BY_COVARIATES) * directions[old][None]
    level = xp.maximum(level, -1.5)[:, None] + 1.5 * sign * ((way == _BY_TIME) + 0.3 * (way == _BY_SHAPE))
    intercepts = level - (slopes @ centre)[:, None] - xp.exp(log_shapes) * log_time
    point = point._replace(
        log_events=point.log_events - np.log(2).item() * abs(sign),
        log_shapes=log_shapes,
        coefficients=xp.concatenate(
            [xp.where(sign != 0, intercepts, point.coefficients[:, :1]), slopes], axis=1
        ),
    )
    sizes = xp.where(way == _BY_COVARIATES, xp.minimum(mode.sizes, cause.priors.bend_median), mode.sizes)
    return mode._replace(point=point, active=places <= count, sizes=sizes)


def _widest(terms: Array, wins: Array, residuals: Array) -> tuple[Array, Array]:
    """The direction, with unit variance among some events, at both ends of which there are too many."""
    xp, count = terms.__array_namespace__(), wins.sum() + 1
    terms = terms - (terms @ wins / count)[:, None]
    unit = xp.eye(len(terms), dtype=terms.dtype)
    whiten = whitened(((terms * wins[None]) @ terms.T + 5 * unit) / (count + 4), unit)[0]
    values, axes = in_turn(lambda matrix: tuple(xp.linalg.eigh(matrix)))(
        whiten @ ((terms * residuals[None]) @ terms.T) @ whiten.T
    )
    return axes[:, -1] @ whiten, values[-1] / xp.sqrt(count)


def with_room(mode: Mode, room: int) -> Mode:
    """A mode on the host, in arrays with room for so many sub-risks. The spare ones repeat the first."""
    places = np.where(np.arange(room) < len(mode.active), np.arange(room), 0)
    point = Point._make([*(part[places] for part in mode.point[:4]), *mode.point[4:]])
    active: Any = np.arange(room)[:, None] < mode.active.sum()
    return mode._replace(point=point, active=active)


def _times(cause: Cause, weights: Array) -> tuple[Array, Array, Array]:
    """The mean, the deviation and the last of some events' log times."""
    xp, share, log_time = weights.__array_namespace__(), weights / weights.sum(), cause.period.log_time
    mean, last = share @ log_time, xp.where(weights >= weights.max() / 1e3, log_time, -np.inf).max()
    return mean, xp.sqrt(share @ (log_time - mean) ** 2) + 1e-3, last


def _traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(tree))


def _choose(condition: Any, first: T, second: T) -> T:
    return select_tree(condition, first, second) if _traced(condition) else first if condition else second


def _while(going: Callable[[T], Any], step: Callable[[T], T], state: T) -> T:
    if _traced(state):
        return jax.lax.while_loop(going, lambda state: varying(step(state)), varying(state))
    while going(state):
        state = step(state)
    return state
