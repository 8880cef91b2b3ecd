"""The class probabilities of delegate racing, with the gamma rates and the unseen time integrated out.

A class is a cause, a subtype is a sub-risk, and every shape is 1. At the log time s a subtype has the
log-odds ``psi = x'beta + s``, and it wins with probability::

    integral of  r sigmoid(psi) exp(-sum over all subtypes of r softplus(psi))  ds

The integrand is smooth on the scale of 1 whatever the parameters are, so the midpoint rule with a step near
1 converges geometrically. Both tails have closed forms.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from racing.model.likelihood import BySubrisk, BySubriskAndRow, Design, Racing, Rows, log_scales
from riskrace.cohort import Cohort
from riskrace.numerics import inverse_softplus, softplus
from riskrace.sampling.philox import shifted, uniforms
from riskrace.sampling.variates import categorical

_STEP = 0.8
_MOST_NODES = 2000
#: A time is drawn from this many nodes, however long the integral is.
_DRAWN_NODES = 48
#: The rule runs between these cumulative hazards, or until every log-odds is above `_SATURATED`.
_FIRST_HAZARD, _LAST_HAZARD, _SATURATED = 3e-4, 16.0, 12.0
#: No probability is taken to be smaller than this, so that every logarithm is finite.
LEAST_PROBABILITY = 1e-30
#: The floors under what is differentiated twice, whose squares float32 must hold.
_LEAST_HAZARD, _LEAST_LIKELIHOOD = 1e-12, 1e-18


class _Rule(NamedTuple):
    """Each row's midpoint rule: the log time at which it starts, its length, and its number of nodes."""

    start: Rows
    length: Rows
    counts: Rows


def labelled(design: np.ndarray, classes: np.ndarray, n_classes: int) -> Cohort:
    """Rows and their classes, counted from 1, as events of known cause at unknown times."""
    zeros = np.zeros(len(classes))
    return Cohort.of(
        design, zeros, classes, n_classes, upper=zeros + np.inf, kinds=frozenset({"unknown_time"})
    )


def subtype_probabilities(racing: Racing, design: Design) -> BySubriskAndRow:
    """The probability that each subtype wins the race of each row. They sum to one."""
    weights, predictors = jnp.exp(racing.log_weights), log_scales(racing, design)
    rule = _rule(racing.log_weights, predictors)

    def add(sums: BySubriskAndRow, paces: BySubriskAndRow, _: BySubriskAndRow, mass: Rows) -> BySubriskAndRow:
        return sums + paces * mass[None, None]

    sums = _over_nodes(add, _tails(weights, predictors, rule), weights, predictors, rule)
    return weights[..., None] * sums / total(weights, sums)[None, None]


@partial(jax.jit, static_argnames="together")
def draw_probabilities(
    draws: Racing, design: Design, *, together: bool
) -> Float[Array, "draws causes subrisks rows"]:
    """`subtype_probabilities` under each of `draws`: all `together` on an accelerator, in turn on a CPU."""
    one = partial(subtype_probabilities, design=design)
    return jax.vmap(one)(draws) if together else jax.lax.map(one, draws)


def log_likelihood(racing: Racing, design: Design, classes: Int[Array, " rows"]) -> Rows:
    """The log probability of each row's class, counted from 1, for an optimiser to differentiate."""
    weights, predictors = jnp.exp(racing.log_weights), log_scales(racing, design)
    rule = _rule(*jax.lax.stop_gradient((racing.log_weights, predictors)))
    tails = total(weights, of_own_class(_tails(weights, predictors, rule), classes))
    return jnp.log(tails + _between_tails(weights, predictors, rule, classes) + _LEAST_LIKELIHOOD)


def draw_log_times(key: PRNGKeyArray, racing: Racing, design: Design, classes: Int[Array, " rows"]) -> Rows:
    """Each row's log time given its class: a node of a midpoint rule, or a place in either tail."""
    predictors = log_scales(racing, design)
    start, length, _ = _rule(racing.log_weights, predictors)
    fractions = np.r_[0, (np.arange(_DRAWN_NODES) + 0.5) / _DRAWN_NODES, 1].tolist()
    nodes = start[None] + jnp.array(fractions, start.dtype)[:, None] * length[None]
    last = jax.nn.sigmoid(predictors + nodes[-1][None, None])
    decay = total(jnp.exp(racing.log_weights), last)
    widths = jnp.broadcast_to(length[None] / _DRAWN_NODES, nodes.shape).at[0].set(1).at[-1].set(1 / decay)
    densities = jax.lax.map(
        lambda s: log_joint(racing.log_weights, predictors + s[None, None], classes), nodes
    )
    chosen = categorical(key, densities + jnp.log(widths), axis=0)
    beyond = -jnp.log(uniforms(shifted(key, 1, 1), start.shape, 1, start.dtype)[0])
    return jnp.take_along_axis(nodes.at[0].add(-beyond).at[-1].add(beyond / decay), chosen[None], axis=0)[0]


def log_joint(log_weights: BySubrisk, log_odds: BySubriskAndRow, classes: Int[Array, " rows"]) -> Rows:
    """The log density of each row's class and log time."""
    weights = jnp.exp(log_weights)
    hazard = total(weights, of_own_class(jax.nn.sigmoid(log_odds), classes))
    return jnp.log(hazard + LEAST_PROBABILITY) - total(weights, softplus(log_odds))


def of_own_class(
    values: BySubriskAndRow, classes: Int[Array, " rows"], others: float = 0.0
) -> BySubriskAndRow:
    """The values of each row's own class, with `others` in place of the rest."""
    return jnp.where(classes[None, None] == jnp.arange(1, len(values) + 1)[:, None, None], values, others)


def total(weights: BySubrisk, values: BySubriskAndRow) -> Rows:
    """A weighted sum over all subtypes. On a CPU this product is several times faster than a reduction."""
    return weights.ravel() @ values.reshape(weights.size, -1)


def log_odds_reaching(hazard: float, log_weights: BySubrisk) -> BySubrisk:
    """The log-odds at which each subtype's cumulative hazard is `hazard`: vast if it has no weight."""
    growth = jnp.exp(jnp.clip(jnp.log(hazard) - log_weights, -60, 30))
    return inverse_softplus(growth)


def _rule(log_weights: BySubrisk, predictors: BySubriskAndRow) -> _Rule:
    def first_to_reach(hazard: float) -> Rows:
        return (log_odds_reaching(hazard, log_weights)[..., None] - predictors).min((0, 1))

    weights = jnp.exp(log_weights)
    saturated = _SATURATED - jnp.where(weights[..., None] > 0, predictors, jnp.inf).min((0, 1))
    jointly = (_LAST_HAZARD - total(weights, predictors)) / weights.sum()
    end = jnp.minimum(first_to_reach(_LAST_HAZARD), jnp.fmin(saturated, jointly))
    start = jnp.minimum(first_to_reach(_FIRST_HAZARD), end)
    return _Rule(start, end - start, jnp.clip(jnp.ceil((end - start) / _STEP), 1, _MOST_NODES))


def _tails(weights: BySubrisk, predictors: BySubriskAndRow, rule: _Rule) -> BySubriskAndRow:
    """For a weight of 1, the probability that each subtype wins before the rule starts or after it ends."""
    early = softplus(predictors + rule.start[None, None])
    last = predictors + (rule.start + rule.length)[None, None]
    paces, first = jax.nn.sigmoid(last), jnp.maximum(total(weights, early), _LEAST_HAZARD)
    late = jnp.exp(-total(weights, softplus(last))) / jnp.maximum(total(weights, paces), _LEAST_HAZARD)
    return early * (-jnp.expm1(-first) / first)[None, None] + paces * late[None, None]


def _over_nodes(
    add: Callable, sums: Any, weights: BySubrisk, predictors: BySubriskAndRow, rule: _Rule
) -> Any:
    """Fold ``add(sums, sigmoid(psi), softplus(psi), survival times step)`` over the nodes."""
    step = rule.length / rule.counts

    def visit(node: Array, sums: Any) -> Any:
        log_odds = predictors + (rule.start + (node + 0.5) * step)[None, None]
        growth = softplus(log_odds)
        mass = jnp.where(node < rule.counts, step, 0) * jnp.exp(-total(weights, growth))
        return add(sums, jax.nn.sigmoid(log_odds), growth, mass)

    return jax.lax.fori_loop(0, rule.counts.max().astype(jnp.int32), visit, sums)


def _with_derivatives(weights: BySubrisk, predictors: BySubriskAndRow, rule: _Rule, classes: Array) -> tuple:
    """The rule's sum for each row's class, and its derivatives in r and, divided by r, in psi."""

    def add(sums: tuple, paces: BySubriskAndRow, growth: BySubriskAndRow, mass: Rows) -> tuple:
        own = of_own_class(paces, classes)
        hazard = total(weights, own)
        by_weight = own - hazard[None, None] * growth
        by_odds = own * (1 - paces) - hazard[None, None] * paces
        return (
            sums[0] + mass * hazard,
            sums[1] + mass[None, None] * by_weight,
            sums[2] + mass[None, None] * by_odds,
        )

    return _over_nodes(add, (0 * rule.start, 0 * predictors, 0 * predictors), weights, predictors, rule)


@jax.custom_jvp
def _between_tails(weights: BySubrisk, predictors: BySubriskAndRow, rule: _Rule, classes: Array) -> Rows:
    return _with_derivatives(weights, predictors, rule, classes)[0]


@_between_tails.defjvp
def _between_tails_jvp(primals: tuple, tangents: tuple) -> tuple[Rows, Rows]:
    """One pass gives the gradient too, where reverse mode would need a fixed number of nodes, all stored."""
    value, by_weight, by_odds = _with_derivatives(*primals)
    return value, total(tangents[0], by_weight) + total(primals[0], by_odds * tangents[1])
