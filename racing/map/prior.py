"""The prior whose mode is sought: a density of log weights, coefficients and log shapes.

The joint density of the slopes and their precisions has no mode, so precisions and the rate of the weights
are integrated out. The spread of the slopes and the mass of the weights stay at their prior means.
"""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from racing.model.likelihood import BySubrisk
from racing.priors import Priors

Active = Bool[Array, "causes subrisks"]
Scalar = Float[Array, ""]


def log_weight_prior(priors: Priors, log_weights: BySubrisk, active: Active) -> Scalar:
    """The density of log r. That of r itself has no mode when its shape is below 1."""
    total = jnp.where(active, jnp.exp(log_weights), 0).sum(axis=1)
    logs, truncation = jnp.where(active, log_weights, 0).sum(), active.shape[1]
    if priors.separate_precisions:  # the papers' Gamma(0.01 / K, 0.01)
        return logs * (priors.mass_shape / truncation) - total.sum() * priors.rate_rate
    shape = priors.mass_shape / priors.mass_rate / truncation
    return logs * shape - (priors.rate_shape + shape * active.sum(axis=1)) @ jnp.log(priors.rate_rate + total)


def log_coefficient_prior(
    priors: Priors, coefficients: Float[Array, "causes subrisks terms"], active: Active
) -> Scalar:
    """Normal intercepts, and a multivariate t law for the slopes of one feature within a cause."""
    coefficients = jnp.where(active[..., None], coefficients, 0)
    if priors.separate_precisions:
        squares = coefficients**2 / (2 * priors.precision_rate)
        return -jnp.log1p(squares).sum() * (priors.precision_shape + 0.5)
    offsets = jnp.where(active, coefficients[..., 0] - priors.intercept_mean, 0) / priors.intercept_sd
    own = priors.slope_correlation, priors.precision_rate
    return -(offsets**2).sum() / 2 + log_slope_prior(priors, coefficients[..., 1:], active, *own)


def log_slope_prior(priors: Priors, slopes: Array, active: Active, tie: Any, rate: Any) -> Scalar:
    """The t law of slopes or of log ratios, whose correlation is `tie`."""
    slopes, count = jnp.where(active[..., None], slopes, 0), active.sum(axis=1, keepdims=True)
    squares = ((slopes**2).sum(axis=1) - tie / (1 + (count - 1) * tie) * slopes.sum(axis=1) ** 2) / (1 - tie)
    return -((priors.precision_shape + count / 2) * jnp.log1p(squares / (2 * rate))).sum()


def log_shape_prior(priors: Priors, log_shapes: Float[Array, "..."], used: Bool[Array, "..."]) -> Scalar:
    """A normal law for each log shape that is in use."""
    offsets = (log_shapes - jnp.log(priors.shape_median)) / priors.shape_log_sd
    return -jnp.where(used, offsets**2, 0).sum() / 2


def log_ceiling_prior(priors: Priors, log_ceilings: Float[Array, "..."], used: Bool[Array, "..."]) -> Scalar:
    """A normal law for each log ceiling that is in use."""
    offsets = (log_ceilings - jnp.log(priors.ceiling_median)) / priors.ceiling_log_sd
    return -jnp.where(used, offsets**2, 0).sum() / 2
