"""Survival, cumulative incidence and hazard: of a draw of the measures, and in closed form."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from hcrm.model.kernels import Kernel
from hcrm.model.priors import Priors
from riskrace.curves import Curves

#: Log relative risks are cut off here, so that their product with any mass is a finite float32.
_MOST_LOG_RISK = 30.0
#: Draws are taken in batches of about this many values.
_BATCH_VALUES = 1 << 17
_LATE_KNOTS = 6


class Draw(NamedTuple):
    """A latent state and one draw of the measures given it.

    The atoms are the slots' locations, then one for each cell which carries all the cell's other jumps. The
    rates of a cell are those at its middle. In the blocked sampler each cell is a slot, and there are no
    other atoms, no tables and no rates.
    """

    events: Float[Array, "causes slots"]
    tables: Float[Array, "causes slots"]
    kernel: Float[Array, " parameters"]
    coefficients: Float[Array, "sets features"]
    concentration: Float[Array, ""]
    atoms: Float[Array, " atoms"]
    rates: Float[Array, "causes atoms"]
    root_rates: Float[Array, " atoms"]
    masses: Float[Array, "causes atoms"]


def measure_curves(draws: Draw, edges: Array, design: Array, times: Array, *, kernel: str) -> Curves:
    """The curves of each draw of the measures, with axes (draws, rows, ...)."""
    knots = _knots(edges)

    def curves(draw: Draw) -> Curves:
        shape = Kernel(kernel, draw.kernel)
        risks = _relative_risks(draw, design)
        at_knots, at_times = (
            draw.masses @ shape.integral(grid[None] - draw.atoms[:, None]) for grid in (knots, times)
        )
        steps = risks[:, :, None] * jnp.maximum(jnp.diff(at_knots), 0)[None]
        total = risks @ at_times
        hazard = risks[:, :, None] * (draw.masses @ shape(times[None] - draw.atoms[:, None]))[None]
        return Curves(jnp.exp(-total), _share_out(knots, risks @ at_knots, steps, times, total), hazard)

    size = (len(design) * draws.masses.shape[1] + draws.masses.shape[2]) * (len(knots) + len(times))
    return jax.lax.map(curves, draws, batch_size=_batch(len(draws.masses), size))


def expected_curves(
    draws: Draw, edges: Array, priors: Priors, row: Array, times: Array, *, kernel: str
) -> Curves:
    """The posterior mean curves of one row, from the paper's Propositions 8 and 9, without any axis of draws.

    The hazard is the mean incidence over the mean survival, so its shares are the prediction curve.
    """
    knots = _knots(edges)
    grid, cut = jnp.append(knots, times), len(knots)

    def curves(draw: Draw) -> tuple[Array, Array, Array]:
        shape = Kernel(kernel, draw.kernel)
        slots = draw.events.shape[1]
        # Only the part of a cell before a time counts, and it counts at its own middle.
        starts = jnp.append(draw.atoms[:slots], edges[:-1])[None]
        lengths = jnp.clip(grid[:, None] - starts, 0, jnp.pad(jnp.diff(edges), (slots, 0))[None])
        lags = grid[:, None] - starts - lengths / 2
        exposure = shape.integral(lags)
        total, masses = _given_survival(draw, priors, _relative_risks(draw, row[None])[0], exposure, lengths)

        gained = exposure[1:cut] - shape.integral(lags[1:cut] - jnp.diff(knots)[:, None])
        steps = (masses[:, 1:cut] * jnp.maximum(gained, 0)[None]).sum(axis=2)
        lags, lengths = lags[cut:], lengths[cut:]
        across = shape.integral(lags + lengths / 2) - shape.integral(lags - lengths / 2)
        values = jnp.where(
            lengths > 0, jnp.maximum(across, 0) / jnp.where(lengths > 0, lengths, 1), shape(lags)
        )
        hazard = (masses[:, cut:] * values[None]).sum(axis=2)
        return total[cut:], _share_out(knots, total[:cut], steps, times, total[cut:]), hazard

    total, cif, hazard = jax.lax.map(curves, draws)
    survivors = jax.nn.softmax(-total, axis=0)[:, None]
    return Curves(jnp.exp(-total).mean(axis=0), cif.mean(axis=0), (survivors * hazard).sum(axis=0))


def _given_survival(
    draw: Draw, priors: Priors, risks: Array, exposure: Float[Array, "times atoms"], lengths: Array
) -> tuple[Float[Array, " times"], Float[Array, "causes times atoms"]]:
    """Minus the log of mean survival, and each atom's mean mass times relative risk among the survivors."""
    leaf_shapes, root_shapes = seated_shapes(
        priors, draw.events, draw.tables, len(draw.atoms) - draw.events.shape[1]
    )
    rates, leaf_shapes, risks = draw.rates[:, None], leaf_shapes[:, None], risks[:, None, None]
    exposure, base = risks * exposure[None], draw.concentration * lengths
    growth, gain, power = priors.leaf.exposed(rates, exposure)
    root_exposure = gain.sum(axis=0)
    root_growth, root_gain, root_power = priors.root.exposed(draw.root_rates[None], root_exposure)
    total = (leaf_shapes * growth).sum(axis=0) + root_shapes[None] * root_growth + base * root_gain
    root = (root_shapes[None] + base * root_power) / (draw.root_rates[None] + root_exposure)
    return total.sum(axis=1), risks * (leaf_shapes + root[None] * power) / (rates + exposure)


def _share_out(knots: Array, at_knots: Array, steps: Array, times: Array, at_times: Array) -> Array:
    """Cumulative incidences that rise with time and add up to one minus the exact survival.

    `at_knots` and `at_times` hold minus the log of survival. What is lost between two knots is divided in
    proportion to `steps`, each cause's hazard integrated between them.
    """
    total = steps.sum(axis=-2, keepdims=True)
    shares = jnp.where(total > 0, steps / jnp.where(total > 0, total, 1), 1 / steps.shape[-2])
    lost = -jnp.expm1(-at_knots)[..., None, :]
    piece = (knots[None, 1:-1] <= times[:, None]).sum(axis=1)
    before = (jnp.arange(len(knots) - 1)[:, None] < piece[None]).astype(steps.dtype)
    since = jnp.maximum(-jnp.expm1(-at_times)[..., None, :] - lost[..., piece], 0)
    return (shares * jnp.diff(lost)) @ before + shares[..., piece] * since


def _knots(edges: Array) -> Array:
    return jnp.append(edges, edges[-1] * 1.5 ** jnp.arange(1.0, _LATE_KNOTS + 1))


def _relative_risks(draw: Draw, design: Array) -> Float[Array, "rows causes"]:
    risks = jnp.exp(jnp.clip(design @ draw.coefficients.T, -_MOST_LOG_RISK, _MOST_LOG_RISK))
    return jnp.broadcast_to(risks, (len(design), len(draw.masses)))


def _batch(draws: int, size: int) -> int | None:
    """A divisor of `draws`, since a remainder would be compiled apart."""
    batch = max(one for one in range(1, max(_BATCH_VALUES // size, 1) + 1) if draws % one == 0)
    return batch if batch > 1 else None


def seated_shapes(priors: Priors, events: Array, tables: Array, cells: int) -> tuple[Array, Array]:
    """The gamma shapes of the jumps that events sit on, at every atom: for each cause, and for the root."""
    leaf = jnp.pad(events - priors.discount * tables, ((0, 0), (0, cells)))
    return leaf, jnp.pad(jnp.maximum(tables.sum(axis=0) - priors.root_discount, 0), (0, cells))
