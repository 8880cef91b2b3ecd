"""The updates that a classifier needs beside those of racing, because nobody saw the time of a race."""

from dataclasses import fields, replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from racing.classifier.model import LEAST_PROBABILITY, log_joint, log_odds_reaching, of_own_class, total
from racing.gibbs.conjugate import DAMPING
from racing.gibbs.state import Allocation, Data, Normal, State
from racing.model.likelihood import BySubrisk, BySubriskAndRow, Rows
from riskrace.numerics import diagonal, select_tree, whitener
from riskrace.sampling.hamiltonian import leapfrog
from riskrace.sampling.philox import uniforms
from riskrace.sampling.variates import categorical, to_normal

_TIME_TRIES = 2
_LEAPFROG_STEPS = 8
_ACCEPTANCE = 0.7
_STRETCH = 0.4


class Chain(State):
    """A racing state, each row's log time, and the tuning of `hmc_coefficients_and_times`.

    `tuning` counts the sweeps for which `log_inertia` will still adapt.
    """

    log_times: Rows = eqx.field(kw_only=True)
    log_inertia: Float[Array, ""] = eqx.field(kw_only=True)
    tuning: Float[Array, ""] = eqx.field(kw_only=True)

    @classmethod
    def of(cls, state: State, log_times: Any, log_inertia: Any, tuning: Any) -> "Chain":
        """Extend a racing state."""
        own = {field.name: getattr(state, field.name) for field in fields(State)}
        return cls(**own, log_times=log_times, log_inertia=log_inertia, tuning=tuning)


def walk_times(key: PRNGKeyArray, state: Chain, data: Data) -> tuple[Chain, Rows]:
    """Metropolis steps for each row's log time, with its subtype summed out. Also gives the log density."""
    log_weights, classes = state.racing.log_weights, data.cohort.cause
    predictors = data.predict(state.racing.coefficients)
    reach = 1 + 1 / (0.05 + jnp.exp(log_weights).sum())  # small weights give a long tail

    def attempt(number: Array, carry: tuple[Rows, Rows]) -> tuple[Rows, Rows]:
        old, density = carry
        jump, height = uniforms(key, old.shape, 2, old.dtype, number)
        new = old + jnp.where(number > 0, reach, 0) * jnp.log(jump / (1 - jump))  # the first only looks
        tried = log_joint(log_weights, predictors + new[None, None], classes)
        accept = jnp.log(height) < tried - density
        return jnp.where(accept, new, old), jnp.where(accept, tried, density)

    first = state.log_times, jnp.full_like(state.log_times, -jnp.inf)
    log_times, density = jax.lax.fori_loop(0, 1 + _TIME_TRIES, attempt, first)
    return replace(state, log_times=log_times), density


def allocate_rows(key: PRNGKeyArray, state: Chain, data: Data) -> Allocation:
    """Draw the subtype of each row, in proportion to its hazard."""
    racing, cohort = state.racing, data.cohort
    log_odds = data.predict(racing.coefficients) + state.log_times[None, None]
    own = jnp.maximum(cohort.cause - 1, 0)
    paces = jax.nn.log_sigmoid(jnp.take_along_axis(log_odds, own[None, None], axis=0)[0])
    subtype = categorical(key, racing.log_weights[own].T + paces, axis=0)
    chosen = subtype[None, None] == np.indices((*racing.shapes.shape, 1), np.int32)[1]
    wins = of_own_class(jnp.where(chosen, cohort.weight[None, None], 0), cohort.cause)
    return Allocation(wins, data.total(wins))


def hmc_coefficients_and_times(key: PRNGKeyArray, state: Chain, data: Data, prior: Normal) -> Chain:
    """A Hamiltonian trajectory for all coefficients, along which each row's time keeps pace with them.

    Given the times, every row pins the coefficients, though only the rows near a boundary say anything about
    the classes. Here each time keeps its lag behind the typical time of its race, and the subtypes are summed
    out, so the other rows hardly resist. The mass matrix is the prior's precision plus the scatter of the
    covariates times an inertia, which warm-up tunes.
    """
    racing, cohort, old = state.racing, data.cohort, state.racing.coefficients
    [uniform] = uniforms(key, (2 + old.size,), 1, old.dtype)
    noise = to_normal(uniform[2:]).reshape(old.shape)
    step = (0.45 + 1.05 * uniform[0]) * max(old.size, 50) ** -0.25
    scatter = data.gram(cohort.weight[None, None] / cohort.weight.sum())
    scatter *= 1 + DAMPING * jnp.finfo(old.dtype).eps * diagonal(jnp.ones_like(scatter[..., 0]))
    # Reading the new weights also makes this factorisation wait for the earlier ones, as a CPU needs.
    inertia = jnp.exp(state.log_inertia) * jax.nn.sigmoid(racing.log_weights / 2)
    whiten = whitener(inertia[..., None, None] * scatter + diagonal(prior.precision))

    lags = state.log_times - _typical_times(racing.log_weights, data.predict(old))[0]

    def evaluate(position: Array) -> tuple[Array, Rows]:
        predictors = data.predict(position)
        typical, influence = _typical_times(racing.log_weights, predictors)
        pull = _pull(racing.log_weights, predictors + (typical + lags)[None, None], cohort.cause)
        pull -= influence * total(jnp.ones_like(racing.shapes), pull)[None, None]
        score = data.project(pull * cohort.weight[None, None]) - prior.precision * (position - prior.mean)
        return score, typical + lags

    proposal, log_times, lost = leapfrog(evaluate, old, noise, whiten, step, _LEAPFROG_STEPS)
    new = replace(state, racing=replace(racing, coefficients=proposal), log_times=log_times[-1])
    gain = (prior.log_density(proposal) - prior.log_density(old)).sum() + lost.sum()
    state, chance = _metropolis(uniform[1], state, new, gain, data)
    log_inertia = state.log_inertia + jnp.minimum(state.tuning / 300, 0.5) * (_ACCEPTANCE - chance)
    return replace(state, log_inertia=jnp.clip(log_inertia, -3, 25), tuning=jnp.maximum(state.tuning - 1, 0))


def stretch_coefficients(key: PRNGKeyArray, state: Chain, data: Data) -> Chain:
    """Propose to multiply all coefficients, and the scales of the slopes' prior, by one factor.

    That moves no boundary, but changes how sharp they all are, which separable classes leave to the prior.
    The common slopes are integrated out, and the times keep their lags as in `hmc_coefficients_and_times`.
    """
    racing, priors = state.racing, data.priors
    [uniform] = uniforms(key, (2,), 1, state.log_times.dtype)
    shift = _STRETCH * (2 * uniform[0] - 1)
    factor, predictors = jnp.exp(shift), data.predict(racing.coefficients)
    before, after = (_typical_times(racing.log_weights, size * predictors)[0] for size in (1, factor))
    new = replace(
        state,
        racing=replace(racing, coefficients=factor * racing.coefficients),
        log_times=state.log_times + after - before,
        precisions=state.precisions / factor**2,
        spreads=state.spreads * factor**2,
    )
    offsets = [
        (one.racing.coefficients[..., 0] - priors.intercept_mean) / priors.intercept_sd
        for one in (state, new)
    ]
    gain = jnp.where(state.active, shift + (offsets[0] ** 2 - offsets[1] ** 2) / 2, 0).sum()
    gain += priors.spread_shape * (2 * shift + state.spreads - new.spreads).sum()
    return _metropolis(uniform[1], state, new, gain, data)[0]


def _typical_times(log_weights: BySubrisk, predictors: BySubriskAndRow) -> tuple[Rows, BySubriskAndRow]:
    """A soft minimum of the log times at which the cumulative hazards reach 1, and each one's part."""
    leads = predictors - log_odds_reaching(1.0, log_weights)[..., None]
    first = leads.max((0, 1))
    shares = jnp.exp(leads - first[None, None])
    size = total(jnp.ones_like(log_weights), shares)
    return -first - jnp.log(size), shares / size[None, None]


def _pull(log_weights: BySubrisk, log_odds: BySubriskAndRow, classes: Array) -> BySubriskAndRow:
    """The derivative of `log_joint` in the log-odds, for less than automatic differentiation costs."""
    weights, paces = jnp.exp(log_weights), jax.nn.sigmoid(log_odds)
    hazard = total(weights, of_own_class(paces, classes)) + LEAST_PROBABILITY
    return weights[..., None] * paces * (of_own_class((1 - paces) / hazard[None, None], classes) - 1)


def _metropolis(uniform: Array, old: Chain, new: Chain, gain: Array, data: Data) -> tuple[Chain, Array]:
    """One of two states with equal weights, and the chance of the new. `gain` lacks the rows' part."""
    before, after = (
        log_joint(
            old.racing.log_weights,
            data.predict(one.racing.coefficients) + one.log_times[None, None],
            data.cohort.cause,
        )
        for one in (old, new)
    )
    chance = jnp.nan_to_num(jnp.exp(jnp.minimum(gain + (after - before) @ data.cohort.weight, 0)))
    return select_tree(uniform < chance, new, old), chance
