"""The likelihood of censored and truncated outcomes, given the latent value of each cause in each row.

Cause j would strike at the time whose warp is ``mean_j + f_j + noise_j * z``, and the earliest is seen.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from gp.model.laws import Law
from gp.model.warp import Warp
from riskrace.cohort import Cohort

Latent = Float[Array, "causes rows"]

#: Gauss-Legendre nodes across an interval in which other causes compete, placed in the cube root of time.
_NODES = 32
#: This far below an interval's upper end, in units of the noise, no probability is left.
_FAR = 40.0


class Likelihood(eqx.Module):
    """The log-likelihood as a function of the latent values alone. Build it with `of`.

    `time`, `entry`, `upper` and `nodes` are warped, less the mean and divided by the noise. `exact`,
    `bracketed` and `late` are 1 for the cause of an event seen, for that of one in an interval, and for a row
    with delayed entry. What the cohort does not need is None.
    """

    law: Law = eqx.field(static=True)
    noise: Float[Array, "causes 1"]
    weight: Float[Array, "1 rows"]
    time: Latent
    exact: Latent
    log_slope: Latent
    entry: Latent | None = None
    late: Float[Array, "1 rows"] | None = None
    upper: Latent | None = None
    bracketed: Latent | None = None
    from_zero: Float[Array, "1 rows"] | None = None
    nodes: Float[Array, "causes nodes rows"] | None = None
    log_node_weights: Float[Array, "causes nodes rows"] | None = None

    @classmethod
    def of(cls, cohort: Cohort, law: Law, warp: Warp, mean: Array, noise: Array) -> "Likelihood":
        """The likelihood of a cohort, for a warp and for each cause's mean and noise."""

        def logged(time: Array) -> Array:
            return jnp.log(jnp.where((time > 0) & jnp.isfinite(time), time, cohort.time.max() + 1))

        def standard(time: Array) -> Array:
            return (warp(logged(time)) - mean[:, None]) / noise[:, None]

        won = cohort.cause[None] == jnp.arange(1, cohort.n_causes + 1)[:, None]
        seen = cohort.upper == cohort.time
        extra = {}
        if cohort.kinds & {"delayed_entry", "time_varying"}:
            late = cohort.entry > 0
            extra["entry"] = standard(jnp.where(late, cohort.entry, cohort.time))
            extra["late"] = late[None].astype(float)
        if "interval" in cohort.kinds:
            upper = jnp.where(jnp.isfinite(cohort.upper), cohort.upper, cohort.time)
            extra["upper"] = standard(upper)
            extra["bracketed"] = (won & ~seen[None]).astype(float)
            extra["from_zero"] = (cohort.time == 0)[None].astype(float)
            if cohort.n_causes > 1:
                places, weights = (jnp.asarray(part)[:, None] for part in _unit_legendre())
                roots = jnp.cbrt(cohort.time)[None] * (1 - places) + jnp.cbrt(upper)[None] * places
                times, shape = (roots**3).ravel(), (cohort.n_causes, *roots.shape)
                extra["nodes"] = standard(times).reshape(shape)
                slopes = warp.log_slope(logged(times)).reshape(shape)
                extra["log_node_weights"] = slopes + jnp.log(weights * roots**2)[None]
        return cls(
            law,
            noise[:, None],
            cohort.weight[None],
            standard(jnp.where(cohort.time > 0, cohort.time, cohort.upper)),
            (won & seen[None]).astype(float),
            warp.log_slope(logged(cohort.time)) - jnp.log(noise)[:, None],
            **extra,
        )

    @property
    def coupled(self) -> bool:
        """Whether a row's term fails to split into one for each cause."""
        return self.nodes is not None

    def __call__(self, latent: Latent) -> Float[Array, ""]:
        return self.terms(latent).sum()

    def terms(self, latent: Latent) -> Latent:
        """Each latent value's own term. That of a row which couples them stands with its cause."""
        shift = latent / self.noise
        z = self.time - shift
        terms = jnp.where(
            self.exact > 0, self.law.log_density(z) + self.log_slope, -self.law.cumulative_hazard(z)
        )
        if self.bracketed is not None:
            in_interval = self.bracketed.sum(axis=0, keepdims=True) > 0
            terms = jnp.where(in_interval, self._interval_terms(shift), terms)
        if self.entry is not None and self.late is not None:
            terms += self.late * self.law.cumulative_hazard(self.entry - shift)
        return self.weight * terms

    def _interval_terms(self, shift: Latent) -> Latent:
        """The chance that the winner's time falls in the interval, and that no other cause comes first."""
        assert self.upper is not None and self.bracketed is not None and self.from_zero is not None
        upper = self.upper - shift
        width = jnp.where(self.from_zero > 0, _FAR + jnp.maximum(upper, 0), self.upper - self.time)
        # The derivatives of a difference cancel in a narrow interval, where the midpoint rule is as good.
        eps = jnp.finfo(upper.dtype).eps
        narrow = width < eps**0.25
        terms = jnp.where(
            narrow,
            self.law.log_density(upper - width / 2) + jnp.log(jnp.maximum(width, eps)),
            self.law.log_between(upper - jnp.where(narrow, 1, width), upper),
        )
        if self.nodes is not None and self.log_node_weights is not None:
            z, winner = self.nodes - shift[:, None], self.bracketed[:, None]
            density = jnp.sum(winner * (self.law.log_density(z) + self.log_node_weights), axis=0)
            rivals = jnp.sum((1 - winner) * self.law.cumulative_hazard(z), axis=0)
            terms += jax.nn.logsumexp(jax.nn.log_softmax(density, axis=0) - rivals, axis=0)[None]
        return self.bracketed * terms


def _unit_legendre() -> tuple[np.ndarray, np.ndarray]:
    places, weights = np.polynomial.legendre.leggauss(_NODES)
    return (places + 1) / 2, weights / 2
