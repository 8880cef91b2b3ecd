"""The likelihood of delegate racing, with the gamma rates integrated out.

A sub-risk with weight r, coefficients beta and shape a has exposure ``u = t^a - entry^a`` and log-odds
``psi = x'beta + log u``. It adds ``r softplus(psi)`` to the cumulative hazard.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from riskrace.cohort import UNKNOWN_CAUSE, Cohort

#: Who shares a Weibull shape. Lomax racing has the shape ``"fixed"`` at 1.
SHAPES = ("shared", "per_cause", "per_subrisk")

Rows = Float[Array, " rows"]
Design = Float[Array, "rows features"]
BySubrisk = Float[Array, "causes subrisks"]
BySubriskAndRow = Float[Array, "causes subrisks rows"]


class Racing(eqx.Module):
    """The parameters of the model, with leading axes when it holds draws.

    Attributes
    ----------
    log_weights
        log r, which is -inf for a pruned sub-risk.
    coefficients
        beta: the intercept, then one slope for each feature.
    shapes
        a, repeated where it is shared.
    """

    log_weights: BySubrisk
    coefficients: Float[Array, "causes subrisks terms"]
    shapes: BySubrisk


@jax.custom_jvp
def softplus(x: Array) -> Array:
    """log(1 + exp(x)). In float32 a short series for the logarithm is as accurate as `log1p`, and faster."""
    if x.dtype != jnp.float32:
        return jax.nn.softplus(x)
    decay = jnp.exp(-jnp.abs(x))
    ratio = decay / (2 + decay)  # log(1 + decay) = 2 artanh(ratio), and ratio <= 1/3
    series = 2 / 13 * ratio**2
    for odd in (11, 9, 7, 5, 3):
        series = (series + 2 / odd) * ratio**2
    return jnp.maximum(x, 0) + ratio * (2 + series)


softplus.defjvps(lambda tangent, _, x: tangent * jax.nn.sigmoid(x))


def log_scales(racing: Racing, design: Design) -> BySubriskAndRow:
    """The linear predictors x'beta."""
    return racing.coefficients[..., :1] + jnp.einsum("jkv,nv->jkn", racing.coefficients[..., 1:], design)


def log_exposure(shapes: BySubrisk, entry: Rows | None, time: Rows) -> BySubriskAndRow:
    """log u, without forming a power that could overflow. An `entry` of None stands for 0 and costs less."""
    shapes, time = shapes[..., None], time[None, None]
    if entry is None:
        return shapes * jnp.log(time)
    entry = entry[None, None]
    at_risk = time > entry
    late = at_risk & (entry > 0)
    log_ratio = -jnp.log1p(jnp.where(late, time - entry, 1) / jnp.where(late, entry, 1))
    fraction = jnp.where(late, jnp.log(-jnp.expm1(shapes * log_ratio)), 0)
    return jnp.where(at_risk, shapes * jnp.log(jnp.where(at_risk, time, 1)) + fraction, -jnp.inf)


def delayed_entry(cohort: Cohort) -> Rows | None:
    """The entry times of a cohort, or None if its kinds say that they are all 0."""
    return cohort.entry if cohort.kinds & {"delayed_entry", "time_varying"} else None


def log_survival(racing: Racing, design: Design, entry: Rows | None, time: Rows) -> Rows:
    """The log probability of no event in (entry, time]."""
    log_odds = log_scales(racing, design) + log_exposure(racing.shapes, entry, time)
    return -jnp.einsum("jk,jkn->n", jnp.exp(racing.log_weights), softplus(log_odds))


def log_subrisk_hazards(racing: Racing, design: Design, entry: Rows | None, time: Rows) -> BySubriskAndRow:
    """The log hazard of each sub-risk at a positive time."""
    scales = log_scales(racing, design)
    depletion = softplus(scales + log_exposure(racing.shapes, entry, time))
    pace = (racing.shapes[..., None] - 1) * jnp.log(time)[None, None]
    return (racing.log_weights + jnp.log(racing.shapes))[..., None] + (scales + pace - depletion)


def log_hazards(
    racing: Racing, design: Design, entry: Rows | None, time: Rows
) -> Float[Array, "causes rows"]:
    """The log hazard of each cause at a positive time."""
    return jax.nn.logsumexp(log_subrisk_hazards(racing, design, entry, time), axis=1)


def log_likelihood(racing: Racing, cohort: Cohort) -> Rows:
    """Each row's log-likelihood times its weight, for exact and right-censored times."""
    arguments = racing, cohort.design, delayed_entry(cohort), cohort.time
    hazards = log_hazards(*arguments)
    observed = cohort.cause[None] == jnp.arange(1, cohort.n_causes + 1)[:, None]
    event = jnp.where(observed, hazards, 0).sum(0)
    if "unknown_cause" in cohort.kinds:
        event = jnp.where(cohort.cause == UNKNOWN_CAUSE, jax.nn.logsumexp(hazards, axis=0), event)
    return cohort.weight * (log_survival(*arguments) + event)
