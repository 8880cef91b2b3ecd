"""The likelihood of censored and truncated outcomes, given the latent value of each cause in each row.

Cause j would strike at the time whose warp is ``mean_j + f_j + noise_j * z``, and the earliest is seen.
"""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from gp.model.laws import Law, shaped
from gp.model.warp import Warp, landmarks
from riskrace.cohort import UNKNOWN_CAUSE, Cohort
from riskrace.numerics import log1mexp

Latent = Float[Array, "causes rows"]

#: Gauss-Legendre nodes across an interval in which other causes compete, placed in the cube root of time.
_NODES = 32
#: This far below an interval's upper end, in units of the noise, no probability is left.
_FAR = 40.0
_LEAST_CHANCE = 1e-9


class Likelihood(eqx.Module):
    """The log-likelihood as a function of the latent values alone. Build it with `of`.

    `time`, `entry`, `upper` and `nodes` are warped, less the mean and divided by the noise. `exact`,
    `bracketed` and `late` are 1 for the cause of an event seen, for that of one in an interval, and for a row
    with delayed entry. Among several causes, `unknown` is 1 for an event of unknown cause, `timed` for one
    that was seen, and `endless` for an event at an unknown time. What the cohort does not need is None.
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
    unknown: Float[Array, "1 rows"] | None = None
    timed: Float[Array, "1 rows"] | None = None
    endless: Float[Array, "1 rows"] | None = None
    skew: Float[Array, " causes"] | None = None

    @classmethod
    def of(
        cls, cohort: Cohort, law: Law, warp: Warp, mean: Array, noise: Array, skew: Array | None = None
    ) -> "Likelihood":
        """The likelihood of a cohort, for a warp and for each cause's mean, noise and skew."""

        def logged(time: Array) -> Array:
            return jnp.log(jnp.where((time > 0) & jnp.isfinite(time), time, cohort.time.max() + 1))

        def standard(time: Array) -> Array:
            return (warp(logged(time)) - mean[:, None]) / noise[:, None]

        won = cohort.cause[None] == jnp.arange(1, cohort.n_causes + 1)[:, None]
        seen = cohort.upper == cohort.time
        extra = {}
        if "unknown_cause" in cohort.kinds:
            unknown = (cohort.cause == UNKNOWN_CAUSE)[None]
            if cohort.n_causes == 1:
                won |= unknown
            else:
                extra["unknown"], extra["timed"] = unknown.astype(float), seen[None].astype(float)
        if cohort.kinds & {"delayed_entry", "time_varying"}:
            late = cohort.entry > 0
            extra["entry"] = standard(jnp.where(late, cohort.entry, cohort.time))
            extra["late"] = late[None].astype(float)
        if cohort.hides_times:
            bounded = jnp.isfinite(cohort.upper)
            upper = jnp.where(bounded, cohort.upper, cohort.time)
            extra["upper"] = standard(upper)
            extra["bracketed"] = (won & ~seen[None]).astype(float)
            extra["from_zero"] = (cohort.time == 0)[None].astype(float)
            if "unknown_time" in cohort.kinds:
                extra["endless"] = (~bounded)[None].astype(float)
            if cohort.n_causes > 1:
                times, log_weights = _nodes(cohort, upper)
                shape = (cohort.n_causes, *times.shape)
                extra["nodes"] = standard(times.ravel()).reshape(shape)
                slopes = warp.log_slope(logged(times.ravel())).reshape(shape) - jnp.log(noise)[:, None, None]
                extra["log_node_weights"] = slopes + log_weights[None]
        return cls(
            law,
            noise[:, None],
            cohort.weight[None],
            standard(jnp.where(cohort.time > 0, cohort.time, cohort.upper)),
            (won & seen[None]).astype(float),
            warp.log_slope(logged(cohort.time)) - jnp.log(noise)[:, None],
            skew=skew,
            **extra,
        )

    @property
    def coupled(self) -> bool:
        """Whether a row's term fails to split into one for each cause."""
        return self.nodes is not None or self.unknown is not None

    def apart(self) -> tuple["Likelihood", Float[Array, "1 rows"]]:
        """A likelihood that couples no causes, and 1 for the rows in which it equals this one."""
        same = jnp.ones_like(self.weight) - (0 if self.unknown is None else self.unknown)
        if self.nodes is not None and self.bracketed is not None:
            same -= self.bracketed.sum(axis=0, keepdims=True)
        return replace(self, nodes=None, unknown=None), same

    def __call__(self, latent: Latent) -> Float[Array, ""]:
        return self.terms(latent).sum()

    def terms(self, latent: Latent) -> Latent:
        """Each latent value's own term. That of a row which couples them stands with one of its causes."""
        shift, law = latent / self.noise, shaped(self.law, self.skew)
        z = self.time - shift
        reached = law.cumulative_hazard(z)
        if self.from_zero is not None:
            reached = jnp.where(self.from_zero > 0, 0, reached)
        terms = jnp.where(self.exact > 0, law.log_density(z) + self.log_slope, -reached)
        if self.bracketed is not None:
            in_interval = self.bracketed.sum(axis=0, keepdims=True) > 0
            terms = jnp.where(in_interval, self._interval_terms(law, shift, reached), terms)
        if self.unknown is not None and self.timed is not None:
            struck = jax.nn.logsumexp(law.log_hazard(z) + self.log_slope, axis=0, keepdims=True)
            if self.upper is not None:
                gained = (law.cumulative_hazard(self.upper - shift) - reached).sum(axis=0, keepdims=True)
                inside = self.unknown * (1 - self.timed) * (1 if self.endless is None else 1 - self.endless)
                chance = log1mexp(jnp.where(inside > 0, jnp.maximum(gained, _LEAST_CHANCE), 1))
                struck = jnp.where(self.timed > 0, struck, inside * chance)
            terms = terms.at[:1].add(jnp.where(self.unknown > 0, struck, 0))
        if self.entry is not None and self.late is not None:
            terms += self.late * law.cumulative_hazard(self.entry - shift)
        return self.weight * terms

    def _interval_terms(self, law: Law, shift: Latent, reached: Latent) -> Latent:
        """The chance that the winner's time falls in the interval, and that no other cause comes first."""
        assert self.upper is not None and self.bracketed is not None and self.from_zero is not None
        upper = self.upper - shift
        width = jnp.where(self.from_zero > 0, _FAR + jnp.maximum(upper, 0), self.upper - self.time)
        # The derivatives of a difference cancel in a narrow interval, where the midpoint rule is as good.
        eps = jnp.finfo(upper.dtype).eps
        narrow = width < eps**0.25
        terms = jnp.where(
            narrow,
            law.log_density(upper - width / 2) + jnp.log(jnp.maximum(width, eps)),
            law.log_between(upper - jnp.where(narrow, 1, width), upper),
        )
        onwards = -reached.sum(axis=0, keepdims=True)
        if self.nodes is not None and self.log_node_weights is not None:
            z, winner = self.nodes - shift[:, None], self.bracketed[:, None]
            at_nodes = law.cumulative_hazard(z)
            densities = law.log_density(z) + self.log_node_weights
            density, rivals = jnp.sum(winner * densities, axis=0), jnp.sum((1 - winner) * at_nodes, axis=0)
            terms += jax.nn.logsumexp(jax.nn.log_softmax(density, axis=0) - rivals, axis=0)[None]
            if self.endless is not None:  # some cause strikes for sure, so only the winner's share is summed
                firsts = jax.nn.logsumexp(densities + at_nodes - at_nodes.sum(axis=0, keepdims=True), axis=1)
                onwards += jax.nn.log_softmax(firsts, axis=0)
        return self.bracketed * (
            terms if self.endless is None else jnp.where(self.endless > 0, onwards, terms)
        )


def couples(cohort: Cohort) -> bool:
    """Whether the cohort's likelihood is `Likelihood.coupled`."""
    return cohort.n_causes > 1 and (cohort.hides_times or "unknown_cause" in cohort.kinds)


def _nodes(cohort: Cohort, upper: Array) -> tuple[Float[Array, "nodes rows"], Float[Array, "nodes rows"]]:
    """Times across each row's interval, and their log weights up to a constant for each row.

    An interval without an end has them at the quantiles of a log-logistic law, wider than the events' own.
    """
    places, weights = (jnp.asarray(part)[:, None] for part in np.polynomial.legendre.leggauss(_NODES))
    places = (places + 1) / 2
    roots = jnp.cbrt(cohort.time)[None] * (1 - places) + jnp.cbrt(upper)[None] * places
    times, log_weights = roots**3, jnp.log(weights * jnp.where(roots > 0, roots, 1) ** 2)
    if "unknown_time" not in cohort.kinds:
        return times, log_weights
    early, middle, late = landmarks(cohort)
    power = jnp.minimum(0.75 * (late - early), 4)
    ahead = middle / power + jnp.log(places / (1 - places))
    raised = jnp.logaddexp(jnp.log(cohort.time)[None] / power, ahead)
    stretch = (power - 1) * raised + ahead + jnp.log(weights / (places * (1 - places)))
    bounded = jnp.isfinite(cohort.upper)[None]
    return jnp.where(bounded, times, jnp.exp(power * raised)), jnp.where(bounded, log_weights, stretch)
