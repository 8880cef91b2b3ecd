"""The map from an event time to the scale on which its noise is additive."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from gp.model.laws import bounded_exp, log_extreme_cdf
from riskrace.cohort import CENSORED, Cohort

#: The least distance between the log of the median event time and that of an outer landmark.
_LEAST_SPREAD = 0.05


class Warp(eqx.Module):
    """``(log(exp(t / gamma) - 1) - centre) / scale`` for each cause; without `log_gamma`, the same of log t.

    Times go in and out as logarithms, because a nearly linear warp squeezes half of the real line into times
    too small to represent.
    """

    log_gamma: Float[Array, " causes"] | None
    centre: Float[Array, " causes"]
    scale: Float[Array, " causes"]

    @classmethod
    def through(cls, landmarks: Float[Array, " 3"], n_causes: int, log_gamma: Array | None = None) -> "Warp":
        """The warp that sends the middle landmark to 0 and puts the outer ones 2 apart.

        The other hyperparameters then keep their meaning, and their priors, whatever `log_gamma` is.
        """
        early, middle, late = cls(log_gamma, jnp.zeros(n_causes), jnp.ones(n_causes))(landmarks).T
        return cls(log_gamma, middle, (late - early) / 2)

    def __call__(self, log_time: Float[Array, " times"]) -> Float[Array, "causes times"]:
        warped = log_time[None]
        if self.log_gamma is not None:
            relative = warped - self.log_gamma[:, None]
            warped = bounded_exp(relative) + log_extreme_cdf(relative)
        return (warped - self.centre[:, None]) / self.scale[:, None]

    def log_slope(self, log_time: Float[Array, " times"]) -> Float[Array, "causes times"]:
        """The log of the derivative with respect to time: the Jacobian of an event's density."""
        if self.log_gamma is None:
            return -log_time[None] - jnp.log(self.scale)[:, None]
        relative = log_time[None] - self.log_gamma[:, None]
        return -log_extreme_cdf(relative) - (self.log_gamma + jnp.log(self.scale))[:, None]

    def inverse(self, warped: Float[Array, "causes times"]) -> Float[Array, "causes times"]:
        """The log times of warped values."""
        plain = self.centre[:, None] + self.scale[:, None] * warped
        if self.log_gamma is None:
            return plain
        return self.log_gamma[:, None] + jnp.where(plain < -30, plain, jnp.log(jax.nn.softplus(plain)))


def event_times(cohort: Cohort) -> Float[Array, " rows"]:
    """Each event's time or the middle of its interval, else NaN. Without any event, the censoring times."""
    counted, event = cohort.weight > 0, (cohort.cause != CENSORED) & (cohort.weight > 0)
    times = jnp.where(event, (cohort.time + cohort.upper) / 2, cohort.time)
    return jnp.where(jnp.where(event.any(), event, counted), times, jnp.nan)


def landmarks(cohort: Cohort) -> Float[Array, " 3"]:
    """The logs of an early, the median and a late event time: one deviation each way, were they normal."""
    early, middle, late = jnp.nanquantile(jnp.log(event_times(cohort)), jnp.array([0.16, 0.5, 0.84]))
    return jnp.stack(
        [jnp.minimum(early, middle - _LEAST_SPREAD), middle, jnp.maximum(late, middle + _LEAST_SPREAD)]
    )
