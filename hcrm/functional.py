"""Mixture hazards as pure functions of arrays, for your own ``jit``, ``vmap`` and ``scan``.

`fit` and `predict` scale for you. Nothing else does: the priors suit standardised covariates and times
near 1.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from blackjax.base import SamplingAlgorithm
from jax.typing import ArrayLike
from jaxtyping import Array, Float, PRNGKeyArray

from hcrm.blocked import state as blocked
from hcrm.blocked.sweep import Sweep as BlockedSweep
from hcrm.gibbs import state as marginal
from hcrm.gibbs.posterior import keep_latent
from hcrm.gibbs.start import with_measures
from hcrm.gibbs.sweep import Sweep
from hcrm.method import Mixture, Position
from hcrm.model.curves import measure_curves
from hcrm.model.priors import Priors
from hcrm.plan import Choices
from riskrace.arrays import checked, cohort_of, over_draws, two_word_key
from riskrace.errors import InputError, check_choice
from riskrace.numerics import varying
from riskrace.pure import Posterior, fitted, predict
from riskrace.runtime.devices import precise
from riskrace.sampling.philox import shifted

__all__ = ["cumulative_incidence", "fit", "gibbs", "predict"]

_DEFAULTS: dict[str, Any] = {
    "kernel": "ornstein_uhlenbeck",
    "coefficients": "per_cause",
    "sampler": "auto",
    "cells": blocked.CELLS,
    "estimate": "auto",
    "capacity": None,
    "warmup": None,
    "draws": 250,
    "thin": None,
    "chains": 4,
}


class Chain(NamedTuple):
    """The state of a sampler, and the measures that go with it."""

    position: Position
    latent: Any


class Info(NamedTuple):
    """How many latent locations are in use, and whether the capacity has sufficed in every step so far."""

    locations: Array
    ok: Array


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
    **settings: Any,
) -> Posterior:
    """A whole fit: scale, warm up, sample and judge. Pass the result to `predict`.

    It has not ``converged`` either if the marginal sampler ran out of `capacity`.

    Parameters
    ----------
    key, x, time, cause, causes, entry, upper, weight, unknown_causes, standardise
        As for `racing.functional.fit`.
    priors : hcrm.priors.Priors, optional
        Its numbers may be traced.
    **settings
        `kernel`, `coefficients`, `sampler`, `cells`, `estimate`, `capacity`, `warmup`, `draws`, `thin` and
        `chains`, as for `hcrm.MixtureHazards`. All are static. ``auto`` picks the sampler by the rows.
    """
    method = Mixture(priors := priors or Priors(), _choices(priors, settings))
    return fitted(
        method, key, cohort_of(x, time, cause, causes, entry, upper, weight, unknown_causes), standardise
    )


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
    warmup: int = 500,
    **settings: Any,
) -> SamplingAlgorithm:
    """The Gibbs sampler: ``init(key)`` gives a state, and ``step(key, state)`` the next and a record.

    ``state.position.draw`` has the ``coefficients``, the ``kernel`` parameters, the ``atoms`` and their
    ``masses``. The record counts the ``locations``, and is ``ok`` for as long as `capacity` has sufficed.

    Parameters
    ----------
    x, time, cause, causes, entry, upper, weight, unknown_causes, priors, **settings
        As for `fit`. Arrays cannot grow under a trace, so check ``ok``.
    warmup : int
        The steps during which step sizes adapt. Discard at least these.
    """
    cohort, priors = (
        cohort_of(x, time, cause, causes, entry, upper, weight, unknown_causes),
        priors or Priors(),
    )
    plan = _choices(priors, settings).plan(cohort)
    kernel, data = plan.kernel, None
    if plan.blocked:
        grid = blocked.prepare(cohort, priors, shared=plan.shared, warmup=warmup, cells=plan.cells)
    else:
        data = marginal.prepare(cohort, priors, shared=plan.shared, capacity=plan.capacity, warmup=warmup)

    def completed(key: PRNGKeyArray, state: Any) -> Chain:
        if data is None:
            return Chain(
                Position(blocked.keep_draw(state, blocked.middles(grid.edges)), grid.edges[::2], kernel),
                state,
            )
        record = jax.tree.map(lambda leaf: leaf[None], keep_latent(state, None))
        draws, edges = with_measures(shifted(key, 16, 1), record, data, kernel)
        return Chain(Position(jax.tree.map(lambda leaf: leaf[0], draws), edges, kernel), state)

    def init(key: PRNGKeyArray) -> Chain:
        key = two_word_key(key)
        if data is None:
            return varying(completed(key, blocked.initial_state(key, grid, kernel)))
        return varying(completed(key, marginal.initial_state(key, data, kernel, causes, plan.capacity)))

    def step(key: PRNGKeyArray, chain: Chain) -> tuple[Chain, Info]:
        key = two_word_key(key)
        sweep: Any = (
            partial(BlockedSweep(kernel), data=grid) if data is None else partial(Sweep(kernel), data=data)
        )
        chain = varying(completed(key, sweep(key, chain.latent)[0]))
        roomy = jnp.array(True) if data is None else chain.latent.fullness < 1
        return chain, Info(chain.position.draw.events.any(axis=0).sum(), roomy)

    return SamplingAlgorithm(precise(init), precise(step))  # type: ignore[arg-type]


@precise
def cumulative_incidence(
    position: Position, x: ArrayLike, times: ArrayLike
) -> Float[Array, "*draws rows causes times"]:
    """The probability of each cause by each time. A position's leading axes come first."""
    if not isinstance(position, Position):
        raise InputError(f"position must be state.position, not {type(position).__name__}.")
    design = checked("x", x, ("rows", position.draw.coefficients.shape[-1]))
    times = checked("times", times, ("times",))

    def of_draw(one: Position) -> Array:
        draws = jax.tree.map(lambda leaf: leaf[None], one.draw)
        return measure_curves(draws, one.edges, design, times, kernel=one.kernel).cif[0]

    return over_draws(partial(jax.lax.map, of_draw), position, position.edges.shape[:-1])


def _choices(priors: Priors, settings: dict[str, Any]) -> Choices:
    for name in settings:
        check_choice("Each setting", name, _DEFAULTS)
    return Choices.of(_DEFAULTS | settings | {"max_seconds": 0}, priors)
