"""The class probabilities of delegate racing, with the gamma rates and the unseen time integrated out.

A class is a cause, a subtype is a sub-risk, and every shape is 1. At the log time s a subtype has the
log-odds ``psi = x'beta + s``, and it wins with probability::

    integral of  r sigmoid(psi) exp(-sum over all subtypes of r softplus(psi))  ds

The integrand is smooth on the scale of 1 whatever the parameters are, so the midpoint rule with a step near
1 converges geometrically. Both tails have closed forms.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from racing.exposure import softplus
from racing.model import BySubrisk, BySubriskAndRow, Design, Racing, Rows, log_scales
from riskrace.cohort import Cohort
from riskrace.sampling.philox import shifted, uniforms
from riskrace.sampling.variates import categorical

_STEP = 0.8
_MOST_NODES = 2000
#: A gradient needs a fixed number of nodes, so the likelihood adapts its step to them.
_LIKELIHOOD_NODES = 48
#: The rule runs between these cumulative hazards, or until every log-odds is above `_SATURATED`.
_FIRST_HAZARD, _LAST_HAZARD, _SATURATED = 3e-4, 16.0, 12.0
#: No probability is taken to be smaller than this, so that every logarithm is finite.
LEAST_PROBABILITY = 1e-30


def labelled(design: np.ndarray, classes: np.ndarray, n_classes: int) -> Cohort:
    """Rows and their classes, counted from 1, as events of known cause at unknown times."""
    zeros = np.zeros(len(classes))
    return Cohort.of(
        design, zeros, classes, n_classes, upper=zeros + np.inf, kinds=frozenset({"unknown_time"})
    )


def subtype_probabilities(racing: Racing, design: Design) -> BySubriskAndRow:
    """The probability that each subtype wins the race of each row. They sum to one."""
    predictors = log_scales(racing, design)
    start, length = _span(racing.log_weights, predictors)
    counts = jnp.clip(jnp.ceil(length / _STEP), 1, _MOST_NODES)
    return _integrate(racing.log_weights, predictors, start, length, counts, counts.max().astype(jnp.int32))


@partial(jax.jit, static_argnames="together")
def draw_probabilities(
    draws: Racing, design: Design, *, together: bool
) -> Float[Array, "draws causes subrisks rows"]:
    """`subtype_probabilities` under each of `draws`: all `together` on an accelerator, in turn on a CPU."""
    one = partial(subtype_probabilities, design=design)
    return jax.vmap(one)(draws) if together else jax.lax.map(one, draws)


def log_likelihood(racing: Racing, design: Design, classes: Int[Array, " rows"]) -> Rows:
    """The log probability of each row's class, counted from 1, in a form that can be differentiated."""
    predictors = log_scales(racing, design)
    start, length = _span(*jax.lax.stop_gradient((racing.log_weights, predictors)))
    counts = jnp.full_like(start, _LIKELIHOOD_NODES)
    chances = _integrate(racing.log_weights, predictors, start, length, counts, _LIKELIHOOD_NODES)
    return jnp.log(of_own_class(chances, classes).sum((0, 1)) + LEAST_PROBABILITY)


def draw_log_times(key: PRNGKeyArray, racing: Racing, design: Design, classes: Int[Array, " rows"]) -> Rows:
    """Each row's log time given its class: a node of the likelihood's rule, or a place in either tail."""
    predictors = log_scales(racing, design)
    start, length = _span(racing.log_weights, predictors)
    fractions = np.r_[0, (np.arange(_LIKELIHOOD_NODES) + 0.5) / _LIKELIHOOD_NODES, 1].tolist()
    nodes = start[None] + jnp.array(fractions, start.dtype)[:, None] * length[None]
    last = jax.nn.sigmoid(predictors + nodes[-1][None, None])
    decay = total(jnp.exp(racing.log_weights), last)
    widths = (
        jnp.broadcast_to(length[None] / _LIKELIHOOD_NODES, nodes.shape).at[0].set(1).at[-1].set(1 / decay)
    )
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
    return growth + jnp.log(-jnp.expm1(-growth))


def _span(log_weights: BySubrisk, predictors: BySubriskAndRow) -> tuple[Rows, Rows]:
    """The log time at which each row's integral starts, and its length."""

    def first_to_reach(hazard: float) -> Rows:
        return (log_odds_reaching(hazard, log_weights)[..., None] - predictors).min((0, 1))

    weights = jnp.exp(log_weights)
    saturated = _SATURATED - jnp.where(weights[..., None] > 0, predictors, jnp.inf).min((0, 1))
    jointly = (_LAST_HAZARD - total(weights, predictors)) / weights.sum()
    end = jnp.minimum(first_to_reach(_LAST_HAZARD), jnp.fmin(saturated, jointly))
    start = jnp.minimum(first_to_reach(_FIRST_HAZARD), end)
    return start, end - start


def _integrate(
    log_weights: BySubrisk,
    predictors: BySubriskAndRow,
    start: Rows,
    length: Rows,
    counts: Rows,
    most: int | Array,
) -> BySubriskAndRow:
    """The midpoint rule with `counts` nodes for each row, and the tails on both sides of it."""
    weights, step = jnp.exp(log_weights), length / counts
    origin = predictors + start[None, None]

    def add_node(node: Array, sums: BySubriskAndRow) -> BySubriskAndRow:
        log_odds = origin + ((node + 0.5) * step)[None, None]
        mass = jnp.where(node < counts, step, 0) * jnp.exp(-total(weights, softplus(log_odds)))
        return sums + jax.nn.sigmoid(log_odds) * mass[None, None]

    early, last = softplus(origin), origin + length[None, None]
    pace, first = jax.nn.sigmoid(last), jnp.maximum(total(weights, early), LEAST_PROBABILITY)
    late = jnp.exp(-total(weights, softplus(last))) / jnp.maximum(total(weights, pace), LEAST_PROBABILITY)
    tails = early * (-jnp.expm1(-first) / first)[None, None] + pace * late[None, None]
    sums = jax.lax.fori_loop(0, most, add_node, tails)
    return weights[..., None] * sums / total(weights, sums)[None, None]
