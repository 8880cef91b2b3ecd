"""Summaries of event times: the moments of each cause's own time, and the time behind a censored outcome."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, logsumexp
from jaxtyping import Array, Float, Int

from gp.model.curves import over_rows
from gp.model.laws import Law, Normal, Skewed, shaped
from gp.model.posterior import Predictive
from gp.model.warp import Warp

#: Standard normal values for the trapezoid rule. They reach far to the right, for a skewed time's square.
_GRID = np.linspace(-9, 21, 601)
_HERMITE_NODES = 12
_STRATA = 8
_BISECTIONS = 36
#: Times are sought within this many powers of e of the median of the earliest cause.
_REACH = 50.0


@eqx.filter_jit
def medians(
    law: Law, latent: Predictive
) -> tuple[Float[Array, "rows causes"], Float[Array, "rows draws causes"]]:
    """The median time of each cause, were it alone: at the latent mean, and in each draw."""

    def of_draw(locations: Array, noise: Array, skew: Array | None, warp: Warp) -> Array:
        middle = jnp.atleast_2d(shaped(law, skew).reaching(np.log([2.0])))
        return jnp.exp(warp.inverse(locations.T + middle * noise[:, None])).T

    draws = jax.vmap(of_draw, (1, 0, 0, 0), 1)(latent.draws, *latent.each_draw())
    return of_draw(latent.mean, latent.noise, latent.skew, latent.warp), draws


@eqx.filter_jit
def moments(law: Law, latent: Predictive) -> tuple[Float[Array, "rows causes"], Float[Array, "rows causes"]]:
    """The mean and variance of the time at which each cause would strike, were it alone."""
    variance, warp = jnp.diagonal(latent.covariance, axis1=1, axis2=2), latent.warp
    if latent.skew is not None:
        return _skewed_moments(Skewed(latent.skew), latent, variance)
    if law is not Normal:  # a log-normal times a Weibull
        centre, scale = warp.centre[None] + warp.scale[None] * latent.mean, warp.scale[None]
        first, second = (
            k * centre + (k * scale) ** 2 * variance / 2 + gammaln(1 + k * scale * latent.noise[None])
            for k in (1, 2)
        )
        return jnp.exp(first), jnp.exp(2 * first) * jnp.expm1(second - 2 * first)
    grid = jnp.asarray(_GRID)
    weights = jax.nn.softmax(Normal.log_density(grid))

    def of_row(row: tuple[Array, Array]) -> tuple[Array, Array]:
        times = jnp.exp(
            warp.inverse(row[0][:, None] + jnp.sqrt(row[1] + latent.noise**2)[:, None] * grid[None])
        )
        mean = times @ weights
        return mean, (times - mean[:, None]) ** 2 @ weights

    return over_rows(of_row, (latent.mean, variance))


def _skewed_moments(law: Skewed, latent: Predictive, variance: Array) -> tuple[Array, Array]:
    """`moments` by a rule over the latent value and the noise. It sums in logs, as a time can be vast."""
    places, masses = np.polynomial.hermite_e.hermegauss(_HERMITE_NODES)
    z = jnp.broadcast_to(jnp.asarray(np.sinh(np.linspace(-4, 4, 161))), (len(law.skew), 161))
    log_weights = (law.log_density(z) + jnp.log1p(z**2) / 2)[:, None] + np.log(masses)[None, :, None]
    log_weights = jax.nn.log_softmax(log_weights.reshape(len(z), -1), axis=1)

    def of_row(row: tuple[Array, Array]) -> tuple[Array, Array]:
        locations = row[0][:, None] + jnp.sqrt(row[1])[:, None] * places[None]
        warped = locations[:, :, None] + (latent.noise[:, None] * z)[:, None]
        logs = latent.warp.inverse(warped.reshape(len(z), -1))
        first, second = (logsumexp(log_weights + k * logs, axis=1) for k in (1, 2))
        return jnp.exp(first), jnp.exp(2 * first) * jnp.expm1(jnp.maximum(second - 2 * first, 0))

    return over_rows(of_row, (latent.mean, variance))


@eqx.filter_jit
def hidden_times(
    law: Law,
    latent: Predictive,
    lower: Float[Array, " rows"],
    upper: Float[Array, " rows"],
    cause: Int[Array, " rows"],
    quantiles: Array,
) -> tuple[Float[Array, " rows"], Float[Array, "rows quantiles"]]:
    """The mean and quantiles of the first event's time, given bounds on it and, if positive, its cause.

    Every draw counts equally, because the posterior of a training row already reflects its outcome.
    """
    n_draws = len(latent.noise_draws)
    offsets = (0.5 + np.arange(n_draws) * (np.sqrt(5) - 1) / 2) % 1
    uniforms = jnp.asarray((np.arange(_STRATA)[None] + offsets[:, None]) / _STRATA)

    def of_draw(
        location: Array, draw: tuple, uniform: Array, bounds: Array, cause: Array
    ) -> tuple[Array, Array]:
        noise, own, warp = draw[0], shaped(law, draw[1]), draw[2]

        def standard(log_times: Array) -> Array:
            return (warp(log_times) - location[:, None]) / noise[:, None]

        def total(log_times: Array) -> Array:
            return own.cumulative_hazard(standard(log_times)).sum(axis=0)

        typical = jnp.minimum(warp.inverse(location[:, None]).min(), _REACH / 2)
        first = jnp.where(
            bounds[0] > 0, jnp.log(bounds[0]), jnp.minimum(typical, jnp.log(bounds[1])) - _REACH
        )
        last = jnp.minimum(jnp.log(bounds[1]), jnp.maximum(typical, first) + _REACH)
        start, end = total(jnp.stack([first, last]))
        target = start - jnp.log1p(uniform * jnp.expm1(start - end))

        def bisect(step: Array, low: Array) -> Array:
            middle = low + (last - first) * 0.5 ** (step + 1.0)
            return jnp.where(total(middle) <= target, middle, low)

        found = jax.lax.fori_loop(0, _BISECTIONS, bisect, jnp.full_like(uniform, first))
        rates = own.log_hazard(standard(found)) + warp.log_slope(found) - jnp.log(noise)[:, None]
        share = jnp.where(cause > 0, jax.nn.log_softmax(rates, axis=0)[cause - 1], 0)
        return jnp.exp(found), jax.nn.softmax(share) / n_draws

    def of_row(row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        each = jax.vmap(of_draw, (0, 0, 0, None, None))
        times, weights = (part.ravel() for part in each(row[0], latent.each_draw(), uniforms, *row[1:]))
        times, weights = jax.lax.sort_key_val(times, weights)
        return weights @ times, jnp.interp(quantiles, jnp.cumsum(weights) - weights / 2, times)

    return over_rows(of_row, (latent.draws, jnp.stack([lower, upper], axis=1), cause))
