"""L-BFGS with restarts, for an objective that carries a warm start from one evaluation to the next.

optax supplies the direction. Its line searches cannot carry that state, so the backtracking is done here,
with exactly one evaluation for each turn of the loop.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, PyTree

from gp.model.hyperparameters import Vector
from riskrace.numerics import select_tree, varying

_LBFGS = optax.scale_by_lbfgs(memory_size=20)
#: A descent ends after this many steps in a row that gain less than the tolerance.
_PATIENCE = 3
#: A descent has strayed when its value, with the doubt added, is this much worse than it has been.
_STRAYED = 8.0


class Evaluation(NamedTuple):
    """An objective at a point. `doubt` estimates how much too low an approximate `value` is."""

    point: Vector
    value: Array
    gradient: Vector
    doubt: Array
    warm: PyTree


#: From a point and the warm start that an earlier evaluation left.
Objective = Callable[[Vector, PyTree], Evaluation]


class Search(NamedTuple):
    """The state of one descent. The next point to try is `trial`, at `length` along `direction` from `at`.

    `soundest` is the point with the lowest value and doubt so far. A descent that has `strayed` from it, by
    following the error of the approximation, goes back there and ends.
    """

    at: Evaluation
    soundest: Evaluation
    memory: Any
    direction: Vector
    length: Array
    trial: Vector
    small_gains: Array
    evaluations: Array
    done: Array
    converged: Array
    strayed: Array


class Loops:
    """Control flow that can be jitted and vmapped. A subclass may run it from Python instead."""

    def call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return function(*arguments)

    def until_done(self, step: Callable[[Search], Search], search: Search) -> Search:
        return jax.lax.while_loop(lambda search: ~search.done, step, varying(search))

    def each(self, function: Callable[[Vector], Any], points: Float[Array, "points parameters"]) -> Any:
        return jax.lax.map(function, points)


def minimise(
    objective: Objective,
    starts: Float[Array, "starts parameters"],
    warm: PyTree,
    units: Vector,
    tolerance: float,
    max_steps: int,
    loops: Loops,
) -> Search:
    """The best descent, with the evaluations of all. `units` are changes that matter about equally."""

    limits = np.asarray(tolerance, starts.dtype), np.int32(max_steps)  # as arrays, they cause no compilation

    def step(search: Search) -> Search:
        return loops.call(
            _advance, search, loops.call(objective, search.trial, search.at.warm), units, *limits
        )

    return loops.call(
        _best, loops.each(lambda start: loops.until_done(step, loops.call(_begin, start, warm)), starts)
    )


def curvature(
    objective: Objective, at: Evaluation, units: Vector, step: float, loops: Loops
) -> tuple[Array, PyTree]:
    """In the first ``len(units)`` parameters, by differences: the Hessian and the warm start's slope."""
    near = loops.each(
        lambda point: loops.call(objective, point, at.warm), loops.call(_neighbours, at.point, units, step)
    )
    return loops.call(_differences, at, near, units, step)


def _begin(start: Vector, warm: PyTree) -> Search:
    zero, no, count = jnp.zeros_like(start), jnp.zeros((), bool), jnp.zeros((), jnp.int32)
    one = jnp.ones((), start.dtype)
    nowhere = Evaluation(start, jnp.inf * one, zero, 0 * one, warm)
    return Search(nowhere, nowhere, _LBFGS.init(start), zero, one, start, count, count, no, no, no)


def _advance(old: Search, tried: Evaluation, units: Vector, tolerance: float, max_steps: int) -> Search:
    """Accept the trial and turn, or reject it and try a shorter step."""
    rounding = 4 * jnp.finfo(tried.value.dtype).eps * jnp.abs(jnp.nan_to_num(old.at.value, posinf=0))
    enough = jnp.maximum(tolerance, rounding)
    slope = old.length * jnp.vdot(old.at.gradient * units, old.direction)
    finite = jnp.isfinite(tried.value + tried.doubt) & jnp.isfinite(tried.gradient).all()
    parabola = jnp.nan_to_num(-slope / (2 * (tried.value - old.at.value - slope)), nan=0.1)
    stalled = -slope < 0.1 * enough
    shortened = old._replace(
        length=old.length * jnp.clip(parabola, 0.1, 0.5),
        done=stalled,
        converged=stalled & finite & (-slope / old.length < 10 * jnp.sqrt(enough)),
    )
    accepted = finite & (tried.value <= old.at.value + 1e-4 * slope)
    new = select_tree(accepted, _turn(old, tried, units, enough), shortened)
    return new._replace(
        trial=new.at.point + new.length * new.direction * units,
        evaluations=old.evaluations + 1,
        done=new.done | (old.evaluations + 1 >= max_steps),
    )


def _turn(old: Search, at: Evaluation, units: Vector, enough: Array) -> Search:
    gradient, before = at.gradient * units, old.at.gradient * units
    # Powell's damping keeps the curvature of each remembered step positive.
    change, expected = gradient - before, -old.length * before
    found, assumed = jnp.vdot(old.direction, change), jnp.vdot(old.direction, expected)
    share = jnp.where(found < 0.2 * assumed, 0.8 * assumed / (assumed - found), 1)
    memory = old.memory._replace(updates=gradient - share * change - (1 - share) * expected)
    ascent, memory = _LBFGS.update(gradient, memory, at.point / units)

    small_gains = jnp.where(old.at.value - at.value < enough, old.small_gains + 1, 0)
    worse_by = at.value + at.doubt - old.soundest.value - old.soundest.doubt
    strayed = worse_by > _STRAYED
    settled = strayed | (small_gains >= _PATIENCE) | (jnp.vdot(gradient, gradient) < enough)
    return old._replace(
        at=select_tree(strayed, old.soundest, at),
        soundest=select_tree(worse_by < 0, at, old.soundest),
        memory=memory,
        direction=-ascent,
        length=jnp.minimum(1, 1 / jnp.abs(ascent * units).max()),
        small_gains=small_gains,
        done=settled,
        converged=settled,
        strayed=strayed,
    )


def _best(searches: Search) -> Search:
    # A later start must win by more than the tolerance of the search could explain.
    handicap = 0.05 * jnp.arange(len(searches.done))
    index = jnp.argmin(searches.at.value + searches.at.doubt + handicap)
    return jax.tree.map(lambda leaf: leaf[index], searches)._replace(evaluations=searches.evaluations.sum())


def _neighbours(point: Vector, units: Vector, step: float) -> Array:
    return point[None] + jnp.pad(jnp.diag(step * units), ((0, 0), (0, len(point) - len(units))))


def _differences(at: Evaluation, near: Evaluation, units: Vector, step: float) -> tuple[Array, PyTree]:
    def slope(here: Array, there: Array) -> Array:
        return jax.vmap(lambda value, unit: (value - here) / (step * unit))(there, units)

    hessian = slope(at.gradient, near.gradient)[:, : len(units)]
    return (hessian + hessian.T) / 2, jax.tree.map(slope, at.warm, near.warm)


def covariance_root(hessian: Array, least: float) -> Array:
    """The symmetric root of the inverse of a Hessian whose eigenvalues are first raised to `least`."""
    values, vectors = jnp.linalg.eigh(hessian)
    return (vectors / jnp.sqrt(jnp.maximum(values, least))[None]) @ vectors.T
