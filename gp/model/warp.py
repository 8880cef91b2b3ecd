"""The map from an event time to the scale on which its noise is additive."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from gp.model.laws import bounded_exp, log_extreme_cdf
from riskrace.cohort import CENSORED, Cohort
from riskrace.numerics import log1mexp

#: The least distance between the log of the median event time and that of an outer landmark.
_LEAST_SPREAD = 0.05
#: A cause with fewer timed events than this takes the landmarks of all causes.
_FEW_EVENTS = 8
#: A fading warp goes on along its tangent from this many times gamma, if follow-up has not ended before.
_FADED = 12.0


class Warp(eqx.Module):
    """``(log(exp(t / gamma) - 1) - centre) / scale`` for each cause; without `log_gamma`, the same of log t.

    Where `sign` is negative, so is gamma, and the warp is ``log(1 - exp(-t / |gamma|))``: the hazard fades.
    From the log time `end` on, that warp follows its tangent in log time, so that every time is finite.

    Times go in and out as logarithms, because a nearly linear warp squeezes half of the real line into times
    too small to represent. They are the same for all causes, or have a row for each.
    """

    log_gamma: Float[Array, " causes"] | None
    centre: Float[Array, " causes"]
    scale: Float[Array, " causes"]
    sign: Float[Array, " causes"] | None = None
    end: Float[Array, " causes"] | None = None

    @classmethod
    def through(
        cls, landmarks: Array, n_causes: int, log_gamma: Array | None = None, **fading: Array
    ) -> "Warp":
        """The warp that sends the middle landmark to 0 and puts the outer ones 2 apart.

        The other hyperparameters then keep their meaning, and their priors, whatever `log_gamma` is.
        """
        early, middle, late = cls(log_gamma, jnp.zeros(n_causes), jnp.ones(n_causes), **fading)(landmarks).T
        return cls(log_gamma, middle, (late - early) / 2, **fading)

    def __call__(self, log_time: Float[Array, "... times"]) -> Float[Array, "causes times"]:
        warped = jnp.atleast_2d(log_time)
        if self.log_gamma is not None:
            relative = warped - self.log_gamma[:, None]
            if self.sign is None:
                warped = bounded_exp(relative) + log_extreme_cdf(relative)
            else:
                fades, end, slope = self._tangent()
                warped = jnp.where(fades, slope * jnp.maximum(relative - end, 0), bounded_exp(relative))
                warped += log_extreme_cdf(jnp.where(fades, jnp.minimum(relative, end), relative))
        return (warped - self.centre[:, None]) / self.scale[:, None]

    def log_slope(self, log_time: Float[Array, " times"]) -> Float[Array, "causes times"]:
        """The log of the derivative with respect to time: the Jacobian of an event's density."""
        if self.log_gamma is None:
            return -log_time[None] - jnp.log(self.scale)[:, None]
        relative, fall = log_time[None] - self.log_gamma[:, None], jnp.zeros(())
        if self.sign is not None:
            fades, end, _ = self._tangent()
            within = jnp.minimum(relative, end)
            fall = jnp.where(fades, jnp.exp(within) + relative - within, 0)
            relative = jnp.where(fades, within, relative)
        return -fall - log_extreme_cdf(relative) - (self.log_gamma + jnp.log(self.scale))[:, None]

    def inverse(self, warped: Float[Array, "causes times"]) -> Float[Array, "causes times"]:
        """The log times of warped values."""
        plain = self.centre[:, None] + self.scale[:, None] * warped
        if self.log_gamma is None:
            return plain
        if self.sign is None:
            return self.log_gamma[:, None] + jnp.where(plain < -30, plain, jnp.log(jax.nn.softplus(plain)))
        fades, end, slope = self._tangent()
        beyond = jnp.where(fades, jnp.maximum(plain - log_extreme_cdf(end), 0), 0)
        within = jnp.where(fades, jnp.minimum(plain, log_extreme_cdf(end)), plain)
        sign = self.sign[:, None]
        ratio = jnp.maximum(within, 0) + sign * jnp.log1p(sign * jnp.exp(-jnp.abs(within)))
        return self.log_gamma[:, None] + jnp.where(within < -30, within, jnp.log(ratio)) + beyond / slope

    def _tangent(self) -> tuple[Array, Array, Array]:
        """For each cause: whether it fades, the log of t / |gamma| at its tangent, and its slope."""
        assert self.sign is not None and self.end is not None and self.log_gamma is not None
        end = jnp.minimum(self.end - self.log_gamma, math.log(_FADED))[:, None]
        return self.sign[:, None] < 0, end, jnp.exp(end - jnp.exp(end) - log1mexp(jnp.exp(end)))


def event_times(cohort: Cohort) -> Float[Array, " rows"]:
    """Each event's time or the middle of its interval, else NaN. Without any such event, the other times."""
    counted = cohort.weight > 0
    event = counted & (cohort.cause != CENSORED) & jnp.isfinite(cohort.upper)
    times = jnp.where(event, (cohort.time + cohort.upper) / 2, jnp.where(cohort.time > 0, cohort.time, 1))
    return jnp.where(jnp.where(event.any(), event, counted), times, jnp.nan)


def landmarks(cohort: Cohort) -> Float[Array, " 3"]:
    """The logs of an early, the median and a late event time: one deviation each way, were they normal."""
    return _landmarks(cohort, cohort.weight[None])[0][0]


def own_landmarks(cohort: Cohort) -> Float[Array, "causes 3"]:
    """The `landmarks` of each cause's own events, if it has enough."""
    own = cohort.cause[None] == jnp.arange(1, cohort.n_causes + 1)[:, None]
    marks, events = _landmarks(
        cohort, cohort.weight[None] * jnp.pad(own, ((1, 0), (0, 0)), constant_values=1)
    )
    return jnp.where(events[1:, None] < _FEW_EVENTS, marks[:1], marks[1:])


def _landmarks(cohort: Cohort, weights: Float[Array, "sets rows"]) -> tuple[Array, Array]:
    """For each set of weights, the landmarks of the rows repeated that often, and their number."""
    logs = jnp.log(event_times(cohort))
    order = jnp.argsort(logs)
    counts = jnp.cumsum(jnp.where(jnp.isnan(logs)[None], 0, weights)[:, order], axis=1)
    ranks = jnp.array([[0.16, 0.5, 0.84]]) * jnp.maximum(counts[:, -1:] - 1, 0)
    below, above = (
        logs[order[((counts[:, None] <= rank[:, :, None]) & (counts < counts[:, -1:])[:, None]).sum(axis=2)]]
        for rank in (jnp.floor(ranks), jnp.ceil(ranks))
    )
    early, middle, late = (below + ranks % 1 * (above - below)).T
    marks = [jnp.minimum(early, middle - _LEAST_SPREAD), middle, jnp.maximum(late, middle + _LEAST_SPREAD)]
    return jnp.stack(marks, axis=1), counts[:, -1]
