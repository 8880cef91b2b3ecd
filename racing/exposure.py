"""The exposure ``u = t^a - entry^a`` of a sub-risk, in logarithms, so that no power of a time is formed."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

#: Stands for the infinite span of a period that starts at 0, and keeps derivatives finite.
_ENDLESS = 1e6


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
        return shapes * self.log_time[lead] + jnp.log(-jnp.expm1(-shapes * span))
