"""The exposure K_d(x): the kernel at a location, integrated over everybody's time at risk of a cause."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from hcrm.model.kernels import Kernel
from riskrace.cohort import Cohort
from riskrace.numerics import varying


class RiskSets(NamedTuple):
    """The sorted times at which a row leaves (sign 1) or enters (sign -1), and the covariates of that row.

    The last time is repeated with sign 0, to stand for all that comes after.
    """

    times: Float[Array, " knots"]
    signs: Float[Array, " knots"]
    design: Float[Array, "features knots"]

    @classmethod
    def of(cls, cohort: Cohort) -> "RiskSets":
        """Sort a cohort's exits and, if it has them, its entries."""
        times, signs = cohort.time * cohort.weight, cohort.weight
        if cohort.kinds & {"delayed_entry", "time_varying"}:
            times, signs = jnp.append(times, cohort.entry), jnp.append(signs, -signs * (cohort.entry > 0))
        order = jnp.argsort(times)
        order = jnp.append(order, order[-1])
        return cls(times[order], signs[order].at[-1].set(0), cohort.design[order % cohort.n_rows].T)

    def at_risk(self, coefficients: Float[Array, "sets features"]) -> Float[Array, "sets knots"]:
        """The sum of the relative risks of those who are at risk just before each time."""
        changes = self.signs[None] * jnp.exp(coefficients @ self.design)
        return jnp.maximum(jax.lax.cumsum(changes, axis=1, reverse=True), 0)

    def place(self, locations: Array) -> Int[Array, "..."]:
        """The index of the first time after each location."""
        return jnp.minimum(jnp.searchsorted(self.times, locations, side="right"), len(self.times) - 1)


class Exposure(NamedTuple):
    """What gives the exposure at any location in constant time.

    `ahead` integrates `at_risk` from each of the times onwards, against the kernel's decay. All its terms
    are positive and all its exponents negative, so it neither cancels nor overflows.
    """

    kernel: Kernel
    at_risk: Float[Array, "sets knots"]
    ahead: Float[Array, "sets knots"]

    @classmethod
    def of(cls, risk_sets: RiskSets, kernel: Kernel, at_risk: Array) -> "Exposure":
        """Sum from the last time backwards."""
        times = risk_sets.times
        steps = jnp.pad(at_risk[:, 1:] * kernel.area(jnp.diff(times))[None], ((0, 0), (0, 1)))
        if not kernel.decays:
            return cls(kernel, at_risk, jax.lax.cumsum(steps, axis=1, reverse=True))
        size = len(times)
        padded_times = jnp.pad(times, (0, size), mode="edge")

        def double(level: Array, sums: Array) -> Array:
            """From sums over 2^level steps to sums over twice as many."""
            later = jax.lax.dynamic_slice_in_dim(jnp.pad(sums, ((0, 0), (0, size))), 1 << level, size, axis=1)
            lags = jax.lax.dynamic_slice_in_dim(padded_times, 1 << level, size) - times
            return sums + kernel.remaining(lags)[None] * later

        return cls(kernel, at_risk, jax.lax.fori_loop(0, (size - 1).bit_length(), double, varying(steps)))

    def at(self, risk_sets: RiskSets, locations: Array, places: Array) -> Float[Array, "sets ..."]:
        """The exposure at locations, given their `RiskSets.place`."""
        kernel = self.kernel

        def onwards(start: Array, place: Array) -> Array:
            lag = jnp.maximum(risk_sets.times[place] - start, 0)[None]
            return self.at_risk[:, place] * kernel.area(lag) + self.ahead[:, place] * kernel.remaining(lag)

        total = onwards(locations, places)
        if kernel.bounded:
            ends = locations + kernel.bandwidth
            total = jnp.maximum(total - onwards(ends, risk_sets.place(ends)), 0)
        return kernel.height * total
