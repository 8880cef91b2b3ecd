"""Delegate racing as pure functions of arrays, for your own ``jit``, ``vmap``, ``scan`` and ``grad``.

Nothing is scaled here. The default priors suit standardised covariates, and event times near 1.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.base import SamplingAlgorithm
from jax.typing import ArrayLike
from jaxtyping import Array, Float, PRNGKeyArray

from racing.gibbs.state import prepare
from racing.gibbs.sweep import Sweep
from racing.map.problem import RacingProblem
from racing.model import likelihood
from racing.model.curves import curves
from racing.model.likelihood import SHAPES, Racing
from racing.priors import Priors
from riskrace.arrays import checked, cohort_of, over_draws, two_word_key
from riskrace.cohort import Cohort
from riskrace.curves import select
from riskrace.errors import InputError, check_choice, check_integer
from riskrace.numerics import varying
from riskrace.optimise.problem import Point
from riskrace.runtime.devices import precise
from riskrace.sampling.variates import POLYA_GAMMA_METHODS

__all__ = ["Objective", "Racing", "cumulative_incidence", "gibbs", "log_likelihood", "map_objective"]


class Objective(NamedTuple):
    """What an optimiser needs.

    Attributes
    ----------
    init
        ``init(key)`` gives random parameters to start from: one unconstrained vector.
    loss
        ``loss(parameters, rows=None)`` is minus the log posterior for each row. Positions in `rows` estimate
        it from a minibatch.
    position
        ``position(parameters)`` gives the `Racing` that they stand for.

    Examples
    --------
    >>> objective = map_objective(jnp.zeros((3, 0)), [1.0, 2.0, 3.0], [1, 0, 1], causes=1)
    >>> objective.position(objective.init(jax.random.key(0))).shapes.shape
    (1, 5)
    """

    init: Callable[[PRNGKeyArray], Array]
    loss: Callable[..., Array]
    position: Callable[[Array], Racing]


@precise
def gibbs(
    x: ArrayLike,
    time: ArrayLike,
    cause: ArrayLike,
    causes: int,
    *,
    entry: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    weight: ArrayLike | None = None,
    unknown_causes: bool = False,
    priors: Priors | None = None,
    max_subrisks: int = 5,
    shape: str = "per_subrisk",
    polya_gamma: str = "inverse_gaussian",
    plateau: bool = False,
) -> SamplingAlgorithm:
    """The Gibbs sampler: ``init(key)`` gives a state, and ``step(key, state)`` the next and a record.

    ``state.position`` is a `Racing`. The record has the ``log_likelihood`` of the position from which the
    step started, with hidden times as drawn, and the ``events`` that each sub-risk won there. Nothing is
    pruned.

    Parameters
    ----------
    x : array of shape (rows, features)
        The covariates, without an intercept.
    time, cause : arrays of shape (rows,)
        When each row ends, and how: 0 if censored, and otherwise a cause from 1 to `causes`.
    causes : int
        The number of causes. It is static, as are the other arguments that are not arrays or priors.
    entry : array of shape (rows,), optional
        When each row starts to be at risk (left truncation).
    upper : array of shape (rows,), optional
        For an event in (`time`, `upper`], that bound, which may be inf. For an event that was seen, its
        `time`.
    weight : array of shape (rows,), optional
        0 for a row that only pads the arrays, and otherwise 1.
    unknown_causes : bool
        Whether `cause` may be -1, for an event of unknown cause.
    priors, max_subrisks, shape, polya_gamma, plateau
        As for `racing.DelegateRacing`, but by default without a plateau. The numbers of a `Priors` may be
        traced.
    """
    _check_model(max_subrisks, shape)
    check_choice("polya_gamma", polya_gamma, POLYA_GAMMA_METHODS)
    cohort = cohort_of(x, time, cause, causes, entry, upper, weight, unknown_causes)
    data, sweep = prepare(cohort, priors or Priors(), max_subrisks), Sweep(shape, polya_gamma, plateau)
    return SamplingAlgorithm(
        precise(lambda key: varying(sweep.init(two_word_key(key), data, max_subrisks))),  # type: ignore[arg-type]
        precise(lambda key, state: sweep(two_word_key(key), state, data)),  # type: ignore[arg-type]
    )


@precise
def log_likelihood(
    position: Racing,
    x: ArrayLike,
    time: ArrayLike,
    cause: ArrayLike,
    *,
    entry: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    weight: ArrayLike | None = None,
    unknown_causes: bool = False,
) -> Float[Array, "*draws rows"]:
    """Each row's log-likelihood times its `weight`, which may be any that is not negative. See `gibbs`."""
    x, causes = _covariates(position, x), position.shapes.shape[-2]
    cohort = cohort_of(x, time, cause, causes, entry, upper, weight, unknown_causes, any_weight=True)
    each = partial(jax.lax.map, lambda racing: likelihood.log_likelihood(racing, cohort))
    return over_draws(each, position, position.shapes.shape[:-2])


@precise
def map_objective(
    x: ArrayLike,
    time: ArrayLike,
    cause: ArrayLike,
    causes: int,
    *,
    entry: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    weight: ArrayLike | None = None,
    unknown_causes: bool = False,
    priors: Priors | None = None,
    max_subrisks: int = 5,
    shape: str = "per_subrisk",
) -> Objective:
    """The objective of ``inference=map``, in coordinates that suit Adam. `weight` may be any. See `gibbs`."""
    _check_model(max_subrisks, shape)
    cohort = cohort_of(x, time, cause, causes, entry, upper, weight, unknown_causes, any_weight=True)
    problem = RacingProblem.of(cohort, priors or Priors(), max_subrisks, shape, jnp)
    active = np.ones(problem.size, bool)

    def init(key: PRNGKeyArray) -> Array:
        for_rows, for_normals = jax.random.split(two_word_key(key))
        rows = jax.random.choice(for_rows, cohort.n_rows, problem.size, p=cohort.weight)
        return problem.start_from(
            cohort, rows, jax.random.normal(for_normals, (2 * active.size,)), jnp
        ).values

    def point(parameters: Array) -> Point:
        return Point(checked("parameters", parameters, problem.free(active).shape), active)

    def loss(parameters: Array, rows: ArrayLike | None = None) -> Array:
        batch = cohort if rows is None else cohort.take(checked("rows", rows, ("batch",), whole=True))
        fit = problem.log_likelihood(point(parameters), batch).mean() * cohort.n_rows
        return -(fit + problem.log_prior(point(parameters))) / cohort.weight.sum()

    return Objective(
        precise(init), precise(loss), precise(lambda parameters: problem.racing(point(parameters)))
    )


@precise
def cumulative_incidence(
    position: Racing, x: ArrayLike, times: ArrayLike
) -> Float[Array, "*draws rows causes times"]:
    """The probability of each cause by each time, from time 0. A position's leading axes come first."""
    design, times = _covariates(position, x), checked("times", times, ("times",))
    return over_draws(lambda draws: _incidence(draws, design, times), position, position.shapes.shape[:-2])


@jax.custom_jvp
def _incidence(draws: Racing, design: Array, times: Array) -> Array:
    return curves(draws, design, times).cif


@_incidence.defjvp
def _incidence_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """The adaptive rule has no reverse mode. An incidence is also the likelihood of an interval from 0."""
    draws, design, times = primals
    found = curves(*primals)
    row, cause, column = np.indices(found.cif.shape[1:]).reshape(3, -1)
    ends = times[column]

    def as_intervals(draws: Racing, design: Array) -> Array:
        cohort = Cohort.of(
            design[row],
            0 * ends,
            cause + 1,
            found.cif.shape[2],
            upper=jnp.where(ends > 0, ends, 1),
            kinds=frozenset({"interval"}),
        )
        return jax.lax.map(lambda racing: likelihood.log_likelihood(racing, cohort), draws)

    relative = jax.jvp(as_intervals, (draws, design), tangents[:2])[1].reshape(found.cif.shape)
    return found.cif, found.cif * relative + select(found, "incidence") * tangents[2][None, None, None]


def _check_model(max_subrisks: int, shape: str) -> None:
    check_integer("max_subrisks", max_subrisks, 1)
    check_choice("shape", shape, (*SHAPES, "fixed"))


def _covariates(position: Racing, x: ArrayLike) -> Array:
    if not isinstance(position, Racing):
        raise InputError(f"position must be a Racing, such as state.position, not {type(position).__name__}.")
    return checked("x", x, ("rows", position.coefficients.shape[-1] - 1))
