"""Delegate racing as pure functions of arrays, for your own ``jit``, ``vmap``, ``scan`` and ``grad``.

`fit` and `predict` scale for you. Nothing else does: the priors suit standardised covariates and times
near 1.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.base import SamplingAlgorithm
from jax.typing import ArrayLike
from jaxtyping import Array, Float, PRNGKeyArray

from racing.gibbs.start import Start
from racing.gibbs.state import prepare
from racing.gibbs.sweep import Draw
from racing.map.problem import RacingProblem, gradient_of
from racing.method import LENGTHS, Adapting, Chain, Gibbs
from racing.mode.causes import FIRST_SIZE, Form
from racing.model import likelihood
from racing.model.curves import curves
from racing.model.likelihood import Racing
from racing.priors import Priors
from riskrace.arrays import checked, cohort_of, over_draws, two_word_key
from riskrace.cohort import Cohort
from riskrace.curves import select
from riskrace.errors import InputError, check_choice, check_integer
from riskrace.numerics import varying
from riskrace.optimise.problem import Point
from riskrace.pure import Posterior, fitted, predict
from riskrace.runtime.devices import precise
from riskrace.sampling.lengths import Lengths, check_lengths
from riskrace.sampling.variates import POLYA_GAMMA_METHODS

__all__ = [
    "Objective",
    "Racing",
    "cumulative_incidence",
    "fit",
    "gibbs",
    "log_likelihood",
    "map_objective",
    "predict",
]

_MODEL = {"max_subrisks": 5, "shape": "per_subrisk", "plateau": True, "proportional": True, "smooth": True}


class Objective(NamedTuple):
    """What an optimiser needs.

    Attributes
    ----------
    init
        ``init(key)`` gives random parameters to start from: one unconstrained vector.
    loss
        ``loss(parameters, rows=None, key=None)`` is minus the log posterior for each row. `rows` estimates it
        from a minibatch: positions, or a dict of ``x``, ``time``, ``cause`` and any of ``entry``, ``upper``
        and ``weight``. The score gradient needs a `key`.
    position
        ``position(parameters)`` gives the `Racing` that they stand for, which
        `racing.DelegateRacing.from_position` makes a model of.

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
def fit(
    key: PRNGKeyArray,
    x: ArrayLike,
    time: ArrayLike,
    cause: ArrayLike,
    causes: int,
    *,
    entry: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    weight: ArrayLike | None = None,
    unknown_causes: bool = False,
    standardise: bool = True,
    priors: Priors | None = None,
    warmup: int | None = None,
    draws: int | None = None,
    thin: int | None = None,
    chains: int | None = None,
    **settings: Any,
) -> Posterior:
    """A whole fit: scale, find the sub-risks, warm up, sample and judge. Pass the result to `predict`.

    It has the draws as ``position``, on the scale of its ``scaling``; whether it ``converged`` by the
    estimator's verdict; and the ``max_rhat`` and ``min_ess`` behind that.

    Parameters
    ----------
    key : key
        One key from ``jax.random.key``.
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
    standardise : bool
        Centre and scale the covariates, and divide times by the median event time. Unlike an estimator, it
        logs and caps nothing.
    priors : racing.priors.Priors, optional
        Its numbers may be traced.
    warmup, draws, thin, chains : int, optional
        As for `racing.DelegateRacing`, but chains end where that first judges them.
    **settings
        `max_subrisks`, `shape`, `plateau`, `proportional`, `smooth`, `prune` and `polya_gamma`, as for
        `racing.DelegateRacing`.
    """
    check_lengths(dict(zip(Lengths._fields, lengths := (warmup, draws, thin, chains, 0), strict=True)))
    cohort = cohort_of(x, time, cause, causes, entry, upper, weight, unknown_causes)
    return fitted(_method(priors, settings, lengths), key, cohort, standardise)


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
    warmup: int = LENGTHS[1][0],
    **settings: Any,
) -> SamplingAlgorithm:
    """The kernel of `fit`: ``init(key)`` gives a state, and ``step(key, state)`` the next and a record.

    ``state.position`` is a `Racing`, in which a sub-risk that a cause lacks has a log weight of -inf. The
    record has the ``log_likelihood`` of the position from which the step started, and the ``events`` that
    each sub-risk won there. Step sizes adapt for `warmup` steps, so discard at least those. Under the papers'
    priors every sub-risk stays. The other arguments are those of `fit`.
    """
    check_integer("warmup", warmup, 0)
    method, cohort = (
        _method(priors, settings),
        cohort_of(x, time, cause, causes, entry, upper, weight, unknown_causes),
    )
    form, sweep = method.form, method.sweep
    start = None if method.priors.separate_precisions else _search(cohort, method.priors, form)
    data = prepare(cohort, method.priors, form.max_subrisks) if start is None else start.data

    def init(key: PRNGKeyArray) -> Chain:
        key = two_word_key(key)
        state = sweep.init(key, data, form.max_subrisks) if start is None else start.state(key, form.shape)
        return varying(Chain(state, jnp.zeros((), jnp.int32)))

    def step(key: PRNGKeyArray, chain: Chain) -> tuple[Chain, Draw]:
        return Adapting(sweep, warmup)(two_word_key(key), chain, data)

    return SamplingAlgorithm(precise(init), precise(step))  # type: ignore[arg-type]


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
    """Each row's log-likelihood times its `weight`, which may be any that is not negative. See `fit`."""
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
    gradient: str = "exact",
    proposal: str = "conditional",
    particles: int | None = None,
    total: int | None = None,
    **settings: Any,
) -> Objective:
    """The objective of ``inference=map``, in coordinates that suit Adam. `weight` may be any.

    The rows given may be a sample of a table of `total` rows, whose batches go to the ``loss``. `gradient`,
    `proposal` and `particles` are as for `racing.DelegateRacing`, and the other arguments as for `fit`.
    Every sub-risk stays, and bends have a fixed prior size.
    """
    check_choice("gradient", gradient, ("exact", "score"))
    check_choice("proposal", proposal, ("conditional", "prior"))
    check_integer("particles", 1 if particles is None else particles, 1, 10_000)
    method = _method(priors, settings)
    form, cohort = (
        method.form,
        cohort_of(x, time, cause, causes, entry, upper, weight, unknown_causes, any_weight=True),
    )
    check_integer("total", total := cohort.n_rows if total is None else total, 1)
    problem = RacingProblem.of(
        cohort,
        method.priors,
        form.max_subrisks,
        form.shape,
        jnp,
        **gradient_of(gradient, proposal, particles),
        proportional=form.proportional,
        bent=tuple(range(cohort.design.shape[1] * form.smooth)),
        sizes=FIRST_SIZE,
        levels_off=form.plateau or None,
        log_horizon=jnp.log(4 * cohort.time.max()),
    )
    active = np.ones(problem.size, bool)

    def init(key: PRNGKeyArray) -> Array:
        for_rows, for_normals = jax.random.split(two_word_key(key))
        rows = jax.random.choice(for_rows, cohort.n_rows, problem.size, p=cohort.weight)
        return problem.start_from(
            cohort, rows, jax.random.normal(for_normals, (2 * active.size,)), jnp
        ).values

    def point(parameters: Array) -> Point:
        return Point(checked("parameters", parameters, problem.free(active).shape), active)

    def loss(parameters: Array, rows: Any = None, key: PRNGKeyArray | None = None) -> Array:
        if isinstance(rows, Mapping):
            given: dict[str, Any] = {"entry": None, "upper": None, "weight": None} | dict(rows)
            batch = cohort_of(**given, causes=causes, unknown_causes=unknown_causes, any_weight=True)
        else:
            batch = cohort if rows is None else cohort.take(checked("rows", rows, ("batch",), whole=True))
        at = point(parameters)
        if gradient == "exact":
            each = problem.log_likelihood(at, batch)
        else:
            estimate = problem.surrogate(at, batch, two_word_key(key))  # type: ignore[arg-type]
            each = estimate + jax.lax.stop_gradient(problem.log_likelihood(at, batch) - estimate)
        return -(each.mean() + problem.log_prior(at) / total) / cohort.weight.mean()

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


_search = jax.jit(Start.of, static_argnums=2)


def _method(priors: Priors | None, settings: dict[str, Any], lengths: tuple[Any, ...] = ()) -> Gibbs:
    defaults: dict[str, Any] = _MODEL | {"prune": True, "polya_gamma": "inverse_gaussian"}
    for name in settings:
        check_choice("Each setting", name, defaults)
    (*parts, polya_gamma), priors = (defaults | settings).values(), priors or Priors()
    check_choice("polya_gamma", polya_gamma, POLYA_GAMMA_METHODS)
    return Gibbs(priors, Form(*parts).under(priors), polya_gamma, lengths)


def _covariates(position: Racing, x: ArrayLike) -> Array:
    if not isinstance(position, Racing):
        raise InputError(f"position must be a Racing, such as state.position, not {type(position).__name__}.")
    return checked("x", x, ("rows", position.coefficients.shape[-1] - 1))
