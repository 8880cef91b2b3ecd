"""The exposure ``u = t^a - entry^a`` of a sub-risk, in logarithms, so that no power of a time is formed.

With a ceiling tau, a cause reads both times from a clock of its own, ``(t^-s + tau^-s)^(-1/s)``, which keeps
time at first and never passes tau. Its hazard then dies away, and its incidence reaches a plateau.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from riskrace.numerics import computed_once, inverse_softplus, log1mexp, softplus

#: Stands for the infinite span of a period that starts at 0, and keeps derivatives finite.
_ENDLESS = 1e6
#: The power s in the clocks of a fit, and the lowest that the evidence may ask for instead. The higher it is,
#: the later and the more abruptly a clock slows.
SHARPNESS, GENTLEST = 12, 1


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

    def on_clock(self, log_ceilings: Any | None, power: Any) -> tuple["Period", Any]:
        """The period by the clocks with these ceilings, and the log of their speed at its end.

        The ceilings, and any array of powers, have more axes than the period. NumPy arrays will do.
        """
        if log_ceilings is None:
            return self, 0.0
        xp, lead = self.log_time.__array_namespace__(), (None,) * (log_ceilings.ndim - self.log_time.ndim)
        beyond = power * (self.log_time[lead] - log_ceilings)
        late = beyond > 0
        bend = softplus(xp.where(late, -beyond, beyond))
        reading = computed_once(xp.where(late, log_ceilings, self.log_time[lead]) - bend / power)
        lag = computed_once(xp.where(late, beyond, 0) + bend)
        log_speed = -(1 + 1 / power) * lag
        if self.span is None:
            return Period(reading, None), log_speed
        span = softplus(inverse_softplus(power * xp.maximum(self.span, 1e-30)[lead]) - lag) / power
        return Period(reading, computed_once(span)), log_speed

    def log_exposure(self, shapes: Array) -> Array:
        """log u, for shapes with more axes than the period. It is finite even for a period of no length."""
        lead = (None,) * (shapes.ndim - self.log_time.ndim)
        if self.span is None:
            return shapes * self.log_time[lead]
        span = self.span.clip(1e-30)[lead]
        return shapes * self.log_time[lead] + log1mexp(shapes * span)
