"""The laws of one subject's latent event times, and the curves of a race between them."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr, logsumexp, ndtri
from jax.scipy.stats import norm
from jaxtyping import Array, Float

from riskrace.numerics import inverse_softplus

#: No time is shorter than this, so that float32 can hold it.
SHORTEST = 1e-30
#: A time that has no closed form is sought where its logarithm is smaller than this.
_LOG_RANGE = 60.0
#: A component's cumulative hazards at the edges of the quadrature's panels.
_KNOTS = np.array(
    [1e-8, 1e-6, 1e-5, 1e-4, 1e-3, 5e-3, 0.02, 0.06, 0.15, 0.3, 0.6, 1, 1.7, 2.7, 4, 6, 9, 14, 22]
)
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(5)


def _capped(log_value: Array) -> Array:
    """Keep a logarithm where its exponential, and sums of a few, are finite."""
    limit = np.log(jnp.finfo(log_value.dtype).max) - 8
    return jnp.clip(log_value, -limit, limit)


def _normal_score(cumulative: Array) -> Array:
    """The z with P(Z > z) = exp(-cumulative), by its asymptotic series where that underflows."""
    twice = 2 * jnp.maximum(cumulative, 60)
    square = twice - jnp.log(2 * np.pi * twice)
    far = jnp.sqrt(twice - jnp.log(2 * np.pi * square) - 2 / square)
    near = jnp.where(cumulative < 0.7, ndtri(-jnp.expm1(-cumulative)), -ndtri(jnp.exp(-cumulative)))
    return jnp.where(cumulative > 60, far, near)


class Weibull(NamedTuple):
    """Survival exp(-rate (t - shift)^shape)."""

    rate: Array
    shape: Array = 1.0  # type: ignore[assignment]
    shift: Array = 0.0  # type: ignore[assignment]

    def cumulative(self, time: Array) -> Array:
        """The cumulative hazard."""
        log_value = _capped(jnp.log(self.rate)) + self.shape * jnp.log(time - self.shift)
        return jnp.where(time > self.shift, jnp.exp(_capped(log_value)), 0)

    def log_hazard(self, time: Array) -> Array:
        """The logarithm of the hazard."""
        level = _capped(jnp.log(self.rate)) + jnp.log(self.shape)
        return jnp.where(time > self.shift, level + (self.shape - 1) * jnp.log(time - self.shift), -jnp.inf)

    def time_at(self, cumulative: Array) -> Array:
        """The inverse of `cumulative`."""
        return self.shift + jnp.exp((jnp.log(cumulative) - _capped(jnp.log(self.rate))) / self.shape)


class Lomax(NamedTuple):
    """Survival (1 + rate t^shape)^-size: a Weibull time whose rate is a gamma variate."""

    rate: Array
    shape: Array = 1.0  # type: ignore[assignment]
    size: Array = 1.0  # type: ignore[assignment]

    def cumulative(self, time: Array) -> Array:
        """The cumulative hazard."""
        return self.size * jnp.log1p(Weibull(self.rate, self.shape).cumulative(time))

    def log_hazard(self, time: Array) -> Array:
        """The logarithm of the hazard."""
        inner = Weibull(self.rate, self.shape)
        return jnp.log(self.size) + inner.log_hazard(time) - jnp.log1p(inner.cumulative(time))

    def time_at(self, cumulative: Array) -> Array:
        """The inverse of `cumulative`."""
        return Weibull(self.rate, self.shape).time_at(jnp.expm1(cumulative / self.size))


class LogNormal(NamedTuple):
    """The logarithm of the time is normal."""

    mean: Array
    sd: Array

    def cumulative(self, time: Array) -> Array:
        """The cumulative hazard."""
        return -log_ndtr((self.mean - jnp.log(time)) / self.sd)

    def log_hazard(self, time: Array) -> Array:
        """The logarithm of the hazard."""
        return norm.logpdf(jnp.log(time), self.mean, self.sd) - jnp.log(time) + self.cumulative(time)

    def time_at(self, cumulative: Array) -> Array:
        """The inverse of `cumulative`."""
        return jnp.exp(self.mean + self.sd * _normal_score(cumulative))


class WarpedNormal(NamedTuple):
    """log(exp(t / scale) - 1) is normal, as in Barrett and Coolen (2014)."""

    mean: Array
    sd: Array
    scale: Array = 1.0  # type: ignore[assignment]

    def _warp(self, time: Array) -> Array:
        return inverse_softplus(time / self.scale)

    def cumulative(self, time: Array) -> Array:
        """The cumulative hazard."""
        return -log_ndtr((self.mean - self._warp(time)) / self.sd)

    def log_hazard(self, time: Array) -> Array:
        """The logarithm of the hazard."""
        log_slope = -jnp.log(-self.scale * jnp.expm1(-time / self.scale))
        return norm.logpdf(self._warp(time), self.mean, self.sd) + log_slope + self.cumulative(time)

    def time_at(self, cumulative: Array) -> Array:
        """The inverse of `cumulative`."""
        return self.scale * jax.nn.softplus(self.mean + self.sd * _normal_score(cumulative))


class Given(NamedTuple):
    """The user's own cumulative hazard, as a JAX function of one time."""

    function: Callable[[Array], Array]

    def cumulative(self, time: Array) -> Array:
        """The cumulative hazard."""
        values = jnp.vectorize(self.function)(jnp.maximum(time, SHORTEST))
        return jnp.where(time > 0, jnp.where(values >= 0, values, jnp.nan), 0)

    def log_hazard(self, time: Array) -> Array:
        """The logarithm of the hazard."""
        return jnp.log(jnp.maximum(jnp.vectorize(jax.grad(self.function))(time), SHORTEST))

    def time_at(self, cumulative: Array) -> Array:
        """The inverse of `cumulative`, by bisection in log time. It is infinite if a plateau comes first."""

        def halve(number: Array, middle: Array) -> Array:
            early = self.cumulative(jnp.exp(middle)) < cumulative
            return middle + jnp.where(early, 1, -1) * 0.5**number * _LOG_RANGE

        halvings = jnp.finfo(cumulative.dtype).nmant + 6
        found = jax.lax.fori_loop(1, halvings, halve, jnp.zeros_like(cumulative))
        time = jnp.where(found > _LOG_RANGE - 1, jnp.inf, jnp.exp(found))
        return jnp.where(self.cumulative(jnp.exp(found)) >= 0, time, jnp.nan)


class Piecewise(NamedTuple):
    """The cumulative hazard is `values` at `times`, which both start at 0, and linear between them."""

    times: Array
    values: Array

    def cumulative(self, time: Array) -> Array:
        """The cumulative hazard."""
        return jnp.interp(time, self.times, self.values)

    def log_hazard(self, time: Array) -> Array:
        """The logarithm of the hazard."""
        rates = jnp.diff(self.values) / jnp.diff(self.times)
        return jnp.log(jnp.maximum(rates[jnp.searchsorted(self.times[1:-1], time)], SHORTEST))

    def time_at(self, cumulative: Array) -> Array:
        """The inverse of `cumulative`."""
        return jnp.interp(cumulative, self.values, self.times, right=jnp.inf)


Law = Weibull | Lomax | LogNormal | WarpedNormal | Given | Piecewise
LAWS: dict[str, type[Weibull | Lomax | LogNormal | WarpedNormal]] = {
    "weibull": Weibull,
    "lomax": Lomax,
    "lognormal": LogNormal,
    "warped_normal": WarpedNormal,
}


class Mixture(NamedTuple):
    """The latent time of one cause: it follows one of `parts`, with chances in proportion to `weights`."""

    weights: Sequence[Array]
    parts: Sequence[Law]

    def _log_survivors(self, time: Array) -> Array:
        total = sum(self.weights)
        pairs = zip(self.weights, self.parts, strict=True)
        return jnp.stack([jnp.log(weight / total) - part.cumulative(time) for weight, part in pairs])

    def cumulative(self, time: Array) -> Array:
        """The cumulative hazard."""
        if len(self.parts) == 1:
            return self.parts[0].cumulative(time)
        return jnp.maximum(-logsumexp(self._log_survivors(time), axis=0), 0)

    def log_hazard(self, time: Array) -> Array:
        """The logarithm of the hazard."""
        if len(self.parts) == 1:
            return self.parts[0].log_hazard(time)
        own = jnp.stack([part.log_hazard(time) for part in self.parts])
        return logsumexp(jax.nn.log_softmax(self._log_survivors(time), axis=0) + own, axis=0)

    def draw(self, start: Array, uniforms: Float[Array, "2"]) -> Array:
        """A time, given that it is later than `start`."""
        times = [part.time_at(part.cumulative(start) - jnp.log(uniforms[0])) for part in self.parts]
        if len(times) == 1:
            return times[0]
        return jnp.stack(times)[choose(self._log_survivors(start), uniforms[1])]


def choose(log_weights: Float[Array, " options"], uniform: Array) -> Array:
    """An index, with chances in proportion to the weights."""
    return jnp.sum(jnp.cumsum(jax.nn.softmax(log_weights))[:-1] < uniform)


def race_curves(
    causes: Sequence[Mixture], times: Float[Array, " times"], start: Array
) -> tuple[Float[Array, " times"], Float[Array, "causes times"], Float[Array, "causes times"]]:
    """Survival, cumulative incidences and hazards of a subject who is event-free at `start`.

    Panels end at `times`, at quantiles of every component, and where a piecewise hazard steps. The exact fall
    of survival over a panel is shared among the causes by Gauss-Legendre quadrature in log time, so the
    curves sum to one.
    """
    times = jnp.maximum(times, start)
    parts = [part for cause in causes for part in cause.parts]
    knots = [part.time_at(part.cumulative(start) + _KNOTS) for part in parts]
    knots += [part.times for part in parts[:1] if isinstance(part, Piecewise)]
    edges = jnp.sort(jnp.clip(jnp.concatenate([*knots, times]), start, times.max()))
    ends = jnp.log(jnp.maximum(jnp.append(jnp.maximum(start, edges[0] / 10), edges), SHORTEST))
    nodes = jnp.exp(ends[:-1, None] + jnp.diff(ends)[:, None] * (_NODES[None] + 1) / 2)

    # Every law is evaluated once, at all the points together: that is what takes the time to compile.
    points = jnp.concatenate([nodes.ravel(), jnp.maximum(times, SHORTEST), edges, jnp.atleast_1d(start)])
    cuts = np.cumsum([nodes.size, len(times), len(edges)])
    each = jnp.stack([cause.cumulative(points) for cause in causes])
    passed, by_times, by_edges, _ = jnp.split(jnp.maximum(each - each[:, -1:], 0).sum(axis=0), cuts)
    at_nodes, at_times, *_ = jnp.split(
        jnp.stack([cause.log_hazard(points) for cause in causes]), cuts, axis=1
    )
    passed = passed.reshape(nodes.shape)
    log_measure = jnp.log(nodes * _WEIGHTS[None]) - (passed - passed[:, :1])
    masses = logsumexp(at_nodes.reshape(-1, *nodes.shape) + log_measure[None], axis=2)
    shares = jax.nn.softmax(jnp.maximum(masses, -1e30), axis=0)
    fall = jnp.maximum(jnp.diff(-jnp.expm1(-by_edges), prepend=0.0), 0)
    cif = jnp.cumsum(shares * fall[None], axis=1)[:, jnp.searchsorted(edges, times, method="compare_all")]
    return jnp.exp(-by_times), cif, jnp.exp(at_times)
