"""The exposure ``u = t^a - entry^a`` of a sub-risk, in logarithms, so that no power of a time is formed."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from riskrace.numerics import log1mexp, softplus

#: Stands for the infinite span of a period that starts at 0, and keeps derivatives finite.
_ENDLESS = 1e6


class Period(NamedTuple):
    """Stretches (entry, t] as log t and the `span` log(t / entry). No span says that all start at 0."""

    log_time: Float[Array, "..."]
    span: Float[Array, "..."] | None

    @classmethod
    def between(cls, entry: Array | None, time: Array) -> "Period":
        """From `entry` to a positive `time`."""
        if entry is None:
            return cls(jnp.log(time), None)
        late = entry > 0
        span = jnp.log1p(jnp.maximum(time - entry, 0) / jnp.where(late, entry, 1))
        return cls(jnp.log(time), jnp.where(late, span, _ENDLESS))

    @classmethod
    def after(cls, start: Array, log_wait: Array) -> "Period":
        """From `start` to ``start + exp(log_wait)``, which may be beyond any float."""
        late = start > 0
        log_start = jnp.log(jnp.where(late, start, 1))
        span = softplus(log_wait - log_start)
        return cls(jnp.where(late, log_start + span, log_wait), jnp.where(late, span, _ENDLESS))

    def log_exposure(self, shapes: Array) -> Array:
        """log u, for shapes with more axes than the period. It is finite even for a period of no length."""
        lead = (None,) * (shapes.ndim - self.log_time.ndim)
        if self.span is None:
            return shapes * self.log_time[lead]
        span = jnp.maximum(self.span, 1e-30)[lead]
        return shapes * self.log_time[lead] + log1mexp(shapes * span)
