"""Survival, hazard and cumulative incidence for many draws, rows and times.

Survival and the cumulative hazards ``H_j`` are closed forms, so only the division of the risk among the
causes needs a quadrature. It works back from each time to the one before, in panels of log time that all
draws and rows share. The odds then factor, and a node costs one division for each sub-risk. Gauss-Legendre
collocation gives survival at the nodes, and the closed forms at a panel's ends give its true error in ``H_j``
and in survival, which sets the width. The gains are never negative and are scaled to the exact fall in
survival, so incidences rise with time and add up to the risk.
"""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import legendre

from racing.model.exposure import Period
from racing.model.likelihood import LARGEST_LOG_WEIGHT, Racing, clocks_of, log_weights_of
from riskrace.curves import Curves
from riskrace.numerics import padded_range, select_tree, softplus, varying

#: Pairs of a draw and a row that are worked on together on a CPU, few enough to stay in its cache.
CPU_LANES = 2048
#: The error that a panel may have in its worst lane. Most lanes have far less.
_TOLERANCE = 5e-6
_NODES = 6
_MOST_PANELS = 5000

_POINTS, _WEIGHTS = legendre.leggauss(_NODES)
#: From a function's values at the nodes to its integrals up to each of them, on a panel of width 1.
_PARTIAL = (
    legendre.legval(
        _POINTS, legendre.legint(np.linalg.inv(legendre.legvander(_POINTS, _NODES - 1)), lbnd=-1)
    ).T
    / 2
)

#: Every array has these axes, most of them of length 1: XLA does not vectorise a kernel that reshapes.
Cells = Float[Array, "#nodes #subrisks #causes #rows #draws"]
_NODE, _SUBRISK, _CAUSE = range(3)


class Lanes(eqx.Module):
    """The sub-risks of each pair of a draw and a row, and when the rows start: all at 0 if `start` is None.

    No shape here tells of the features, so one program gives the curves of any table.
    """

    weights: Cells
    shapes: Cells
    predictors: Cells
    log_ceilings: Cells | None
    sharpness: Cells | None
    start: Cells | None = None

    @classmethod
    def of(cls, draws: Racing, design: Float[Array, "rows features"]) -> "Lanes":
        def by_draw(values: Array) -> Cells:
            return values.T[None, :, :, None]

        slopes = jnp.einsum("djkv,nv->kjnd", draws.coefficients[..., 1:], design)[None]
        log_weights = log_weights_of(draws, design).transpose(2, 1, 3, 0)[None]
        # Under so large a weight the odds are tiny while anyone survives, so only the product counts.
        excess = jnp.maximum(log_weights - LARGEST_LOG_WEIGHT, 0)
        return cls(
            jnp.exp(log_weights.clip(max=LARGEST_LOG_WEIGHT)),
            by_draw(draws.shapes),
            by_draw(draws.coefficients[..., 0]) + slopes + excess,
            *jax.tree.map(lambda part: by_draw(part[..., 0]), clocks_of(draws)),
        )

    def entering(self, entry: Array | None, landmark: Array | None) -> "Lanes":
        """See `curves`."""
        if entry is None:
            return self
        race = replace(self, start=entry[None, None, None, :, None])
        if landmark is None:
            return race
        # Survival leaves each gamma rate with its shape and a smaller scale, as if its row entered then.
        survived = (landmark - entry)[None, None, None, :, None]
        depletion = softplus(race.predictors + race.exposure(jnp.log(_positive(survived)))[0])
        return replace(self, predictors=race.predictors - jnp.where(survived > 0, depletion, 0)).entering(
            landmark, None
        )

    def exposure(self, log_wait: Cells) -> tuple[Cells, Cells]:
        """log u, and its derivative in the log wait since the start."""
        period = Period(log_wait, None) if self.start is None else Period.after(self.start, log_wait)
        period, log_speed = period.on_clock(self.log_ceilings, self.sharpness)
        slope = self.shapes * jnp.exp(log_speed + (log_wait - period.log_time))
        if period.span is not None:
            slope /= -jnp.expm1(-self.shapes * _positive(period.span))
        return period.log_exposure(self.shapes), slope

    def cumulative(self, log_odds: Cells) -> Cells:
        """Each cause's cumulative hazard."""
        return _total(self.weights * softplus(log_odds), _SUBRISK)


def curves(
    draws: Racing,
    design: Float[Array, "rows features"],
    times: Float[Array, "*rows times"],
    entry: Float[Array, " rows"] | None = None,
    landmark: Float[Array, " rows"] | None = None,
    *,
    lanes: int | None = CPU_LANES,
) -> Curves:
    """The curves of rows that draw their rates at `entry`, under each of `draws`.

    With a `landmark`, which needs an `entry` that is no later, the rows are known to be event-free by then.
    Nothing happens to a row before either. `times` are shared, or each row's own. `lanes` bounds the pairs of
    a draw and a row that are worked on at once; None takes them all, as suits an accelerator.
    """
    n_draws, order = len(draws.shapes), jnp.argsort(times, axis=-1)
    n_batches = 1 if lanes is None else -(-n_draws // max(lanes // max(len(design), 1), 1))
    chosen = padded_range(0, n_batches * -(-n_draws // n_batches), n_draws).reshape(n_batches, -1)
    rising = jnp.take_along_axis(times, order, axis=-1)
    batches = jax.tree.map(lambda leaf: leaf[chosen], draws)
    parts = jax.lax.map(lambda some: block_curves(Lanes.of(some, design), rising, entry, landmark), batches)
    places = jnp.array(jnp.argsort(order, axis=-1), ndmin=2)[None]

    def arranged(part: Array) -> Array:
        part = jax.vmap(jnp.transpose)(part)
        part = part.reshape(chosen.size, *part.shape[2:])[:n_draws]
        return jnp.take_along_axis(part, places if part.ndim == 3 else places[:, :, None], axis=-1)

    return Curves(*map(arranged, parts))


def block_curves(
    lanes: Lanes,
    times: Float[Array, "*rows times"],
    entry: Float[Array, " rows"] | None = None,
    landmark: Float[Array, " rows"] | None = None,
    n_times: Any = None,
) -> Curves:
    """`curves` at the first `n_times` of some sorted times, with the axes reversed."""
    race = lanes.entering(entry, landmark)
    times = jnp.array(times, ndmin=2).T[:, None, None, None, :, None]
    waits = times if race.start is None else times - race.start[None]
    # A rate may be infinite at the start, so there it is taken just after.
    log_waits = jnp.log(jnp.maximum(waits, jnp.maximum(1e-10 * times, 1e-30)))
    origin = jnp.full_like(waits[0], -jnp.inf) if race.start is None else jnp.log(race.start) - 60

    def advance(carry: tuple, wait: Cells, log_wait: Cells) -> tuple[tuple, tuple]:
        earlier, floor, cif = carry
        log_exposure, slope = race.exposure(log_wait)
        log_odds = race.predictors + log_exposure
        cumulative = (wait > 0) * race.cumulative(log_odds)
        heights = race.weights * slope * jnp.where(wait < 0, 0, jnp.exp(-log_wait))
        if cif.shape[_CAUSE] == 1:
            cif = -jnp.expm1(-cumulative)
        else:
            cif += _gains(race, earlier, log_wait, floor, cumulative)
        hazard = _total(heights / (1 + jnp.exp(-log_odds)), _SUBRISK)
        return varying(((jnp.where(wait > 0, log_wait, origin), cumulative, cif), (cumulative, cif, hazard)))

    # The condition also keeps XLA from fusing the work into the storing of its result, which is far slower.
    def turn(carry: tuple, number: Array) -> tuple[tuple, tuple]:
        wanted = number < (len(times) if n_times is None else n_times)
        skip = lambda old, *_: (old, (old[1],) * 3)  # noqa: E731
        return jax.lax.cond(wanted, advance, skip, carry, waits[number], log_waits[number])

    zeros = jnp.zeros_like(race.predictors[:, :1])
    found = jax.lax.scan(turn, varying((origin, zeros, zeros)), jnp.arange(len(times)))[1]
    cumulative, cif, hazard = (part[:, 0, 0] for part in found)
    return Curves(jnp.exp(-_total(cumulative, 1))[:, 0], cif, hazard)


def _gains(race: Lanes, low: Cells, high: Cells, floor: Cells, top: Cells) -> Cells:
    """What the incidences gain between two log waits, where the cumulative hazards are `floor` and `top`."""
    steepest = jnp.nanmax(jnp.where(race.weights > 1e-8, race.shapes, 1))
    steepest = jnp.maximum(steepest, 0 if race.sharpness is None else race.sharpness.max() / 4)
    narrowest = 0.5 / steepest  # always accurate, so rounding cannot stall the march
    alive = jnp.exp(-_total(floor))

    def unfinished(carry: tuple) -> Array:
        place, _, right, _, count = carry
        rest = _total(right - floor)  # dividing it by the cumulative hazards errs by under an eighth of this
        doubt = alive * rest * jnp.minimum(rest, 1)
        return (jnp.where((doubt > 8 * _TOLERANCE) & (place > low), 1.0, 0).max() > 0) & (
            count < _MOST_PANELS
        )

    def advance(carry: tuple) -> tuple:
        place, step, right, gains, count = carry
        width = jnp.minimum(step, place - low)
        left, gained, error = _panel(race, place, width, floor, right)
        moved = jnp.where(width < step, low, place - width), left, gains + gained
        accepted = (error <= _TOLERANCE) | (step <= narrowest)
        place, right, gains = select_tree(accepted, moved, (place, right, gains))
        factor = jnp.clip(0.85 * (_TOLERANCE / _positive(error)) ** (1 / 7), 0.2, 3)
        return place, jnp.maximum(width.max() * factor, narrowest), right, gains, count + 1

    first = high, jnp.clip(12 / steepest, narrowest, 2.0), top, jnp.zeros_like(top), 0
    _, _, right, gains, count = jax.lax.while_loop(unfinished, advance, varying(first))
    rest = jnp.maximum(right - floor, 0)
    gains += rest * (-alive * jnp.expm1(-_total(rest)) / _positive(_total(rest)))
    return jnp.where(count < _MOST_PANELS, gains, jnp.nan)


def _panel(race: Lanes, end: Cells, width: Cells, floor: Cells, right: Cells) -> tuple[Cells, Cells, Array]:
    """The cumulative hazards at a panel's start, the incidences' gains across it, and the largest error."""

    def by_node(values: np.ndarray) -> np.ndarray:
        return values.astype(width.dtype)[:, None, None, None, None]

    log_exposures, slopes = race.exposure(end - by_node(np.r_[(1 - _POINTS) / 2, 1, 0]) * width)
    inner, first, last = log_exposures[:-2], log_exposures[-2:-1], log_exposures[-1:]
    left = jnp.clip(race.cumulative(race.predictors + first), floor, right)
    rise = jnp.maximum(right - left, 0)

    odds = jnp.exp(jnp.minimum(race.predictors + last, 60))
    shrinkage = jnp.exp(jnp.minimum(last - inner, 80))
    rates = _total(race.weights * slopes[:-2] * width * odds / (odds + shrinkage), _SUBRISK)
    passed = jnp.tensordot(_PARTIAL.astype(width.dtype), rates, axes=1)
    weighted = by_node(_WEIGHTS / 2) * rates
    summed, gains = _total(weighted, _NODE), _total(weighted * jnp.exp(-_total(passed).clip(0)), _NODE)

    alive, growth = jnp.exp(-_total(left)), _total(rise)
    fall = -alive * jnp.expm1(-growth)
    error = _total(abs(summed - rise)) * fall / jnp.maximum(growth, 1)
    error += abs(_total(gains) * alive - fall) * jnp.minimum(growth, 1)
    # Scaling each cause by its own error in the cumulative hazard keeps the digits of a rare one.
    gains = rise * (_positive(gains) / _positive(summed))
    return left, gains * (fall / _positive(_total(gains))), jnp.where(jnp.isnan(error), 0, error).max()


def _total(values: Array, axis: int = _CAUSE) -> Array:
    """The sum over a short axis, which stays. It is written out so that it fuses with its neighbours."""
    parts = [jax.lax.slice_in_dim(values, at, at + 1, axis=axis) for at in range(values.shape[axis])]
    return sum(parts[1:], parts[0])


def _positive(values: Array) -> Array:
    return jnp.maximum(values, 1e-30)
