"""Survival, cumulative incidence and hazard, for draws of the latent values and averaged over their law."""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import ndtri, roots_hermitenorm
from scipy.stats import qmc

from gp.model.laws import Law, Normal, shaped
from gp.model.posterior import Predictive
from gp.model.warp import Warp
from riskrace.curves import Curves

#: The cells into which time is cut for an estimate, and for a draw, whose error the band's own hides.
CELLS, DRAW_CELLS = 40, 16
#: Gauss-Hermite nodes along each axis, by the number of axes. Beyond these, quasi-random points.
_HERMITE_NODES = {0: 1, 1: 40, 2: 14, 3: 7}
_SOBOL_POINTS = 256
_ROWS_AT_ONCE = 8


class _Clock(NamedTuple):
    """What all rows share in one draw: its law and warp, and the times and levels on their scales."""

    noise: Float[Array, "causes 1"]
    skew: Array | None
    warp: Warp
    warped: Float[Array, "causes times"]
    log_slope: Float[Array, "causes times"]
    levels: Float[Array, "causes levels"]

    @classmethod
    def of(cls, law: Law, cells: int, times: Array, noise: Array, skew: Array | None, warp: Warp) -> "_Clock":
        noise, log_times = noise[:, None], _logged(times)
        levels = noise * jnp.atleast_2d(
            shaped(law, skew).reaching(14 * (np.arange(1, cells + 1) / cells) ** 4)
        )
        return cls(noise, skew, warp, warp(log_times), warp.log_slope(log_times) - jnp.log(noise), levels)


def drawn_curves(
    law: Law, latent: Predictive, times: Float[Array, " times"], cells: int = DRAW_CELLS
) -> Curves:
    """The curves of each draw."""
    clocks = jax.vmap(lambda *draw: _Clock.of(law, cells, times, *draw))(*latent.each_draw())

    def of_row(locations: Array) -> tuple[Array, Array, Array]:
        race = jax.vmap(lambda clock, location: _race(law, clock, location, times))
        survival, cif, log_hazard, _ = race(clocks, locations)
        return survival, cif, _bounded_rate(log_hazard)

    return Curves(*(part.swapaxes(0, 1) for part in over_rows(of_row, latent.draws)))


def expected_curves(law: Law, latent: Predictive, times: Float[Array, " times"], certain: bool) -> Curves:
    """The curves of the predictive law, as one draw. With `certain`, the latent values have no variance."""
    n_causes = len(latent.noise)
    noise = jnp.broadcast_to(latent.noise[None], latent.mean.shape)
    if certain:
        loadings = latent.covariance[..., :0]
    elif law is Normal and latent.skew is None:
        noise, loadings = _widest_noise(latent.covariance + jnp.diag(latent.noise**2)[None])
    else:
        values, vectors = _principal_axes(latent.covariance)
        loadings = vectors * jnp.sqrt(jnp.maximum(values, 0))[:, None]
    nodes, weights = (jnp.asarray(part) for part in _normal_rule(loadings.shape[-1], latent.skew is not None))

    def of_row(row: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        mean, noise, loading = row
        clock = _Clock.of(law, CELLS, times, noise, latent.skew, latent.warp)
        race = jax.vmap(lambda location: _race(law, clock, location, times))
        survival, cif, log_hazard, log_survival = race(mean.reshape(1, n_causes) + nodes @ loading.T)
        among_survivors = jax.nn.softmax(jnp.log(weights)[:, None] + log_survival, axis=0)
        hazard = jnp.sum(among_survivors[:, None] * _bounded_rate(log_hazard), axis=0)
        return jnp.minimum(weights @ survival, 1), jnp.tensordot(weights, cif, 1), hazard

    return Curves(*(part[None] for part in over_rows(of_row, (latent.mean, noise, loadings))))


def over_rows(function: Callable[[Any], Any], rows: Any) -> Any:
    """Map over the first axis, a few rows at a time, so that memory stays bounded."""
    return jax.lax.map(function, rows, batch_size=math.gcd(len(jax.tree.leaves(rows)[0]), _ROWS_AT_ONCE))


def _race(law: Law, clock: _Clock, location: Array, times: Array) -> tuple[Array, Array, Array, Array]:
    """Survival, incidences, log hazards and log survival of independent causes.

    Time is cut where the leading cause's cumulative hazard reaches the clock's levels, whatever times are
    asked for. Survival is exact at the cuts, and its fall across a cell is divided in proportion to the
    causes' cumulative hazards in it. Inside a cell each cause uses up its share at its own pace, so every
    incidence rises, and all add up with survival to one.

    With several causes, the law and the cuts are taken in float32, which is several times
    faster and far more accurate than the rule itself.
    """
    location, dtype, log_times = location[:, None], times.dtype, _logged(times)
    z, tiny = (clock.warped - location) / clock.noise, jnp.finfo(dtype).tiny
    rough, location = jax.tree.map(lambda leaf: leaf.astype(jnp.float32), (clock, location))
    own, z = (
        (shaped(law, clock.skew), z)
        if len(z) == 1
        else (shaped(law, rough.skew), _once(z.clip(-1e9, 1e9).astype(jnp.float32)))
    )
    reached = _once(jnp.where(times[None] > 0, own.cumulative_hazard(z), 0)).astype(dtype)
    log_hazard = own.log_hazard(z).astype(dtype) + clock.log_slope
    log_hazard = jnp.minimum(log_hazard, 40 - log_times[None])  # where nobody is left, a cap free of units
    if len(z) == 1:
        return jnp.exp(-reached[0]), -jnp.expm1(-reached), log_hazard, -reached[0]

    cuts = _once(_across(jnp.minimum, _once(rough.warp.inverse(location + rough.levels)))[0])
    at_cuts = _once((rough.warp(cuts) - location) / rough.noise)
    cuts, ends = cuts.astype(dtype), _once(own.cumulative_hazard(at_cuts)).astype(dtype)
    starts = jnp.pad(ends[:, :-1], ((0, 0), (1, 0)))
    gains = jnp.maximum(ends - starts, 0) + tiny**0.5
    total = _across(jnp.add, gains)
    shares, alive = gains / total, jnp.exp(-_across(jnp.add, starts))
    falls = shares * (alive * -jnp.expm1(-total))
    before = falls @ jnp.triu(jnp.ones((len(cuts),) * 2, falls.dtype), 1)

    cell = jnp.where(times > 0, jnp.sum(cuts[None, :-1] < log_times[:, None], axis=1), 0)
    share, spent = shares[:, cell], jnp.maximum(reached - starts[:, cell], 0)
    at_stake = alive[:, cell] * share
    survival = jnp.minimum(jnp.sum(at_stake * jnp.exp(-spent / share), axis=0), 1)
    cif = before[:, cell] - at_stake * jnp.expm1(-spent / share)
    return jnp.where(times > 0, survival, 1), jnp.minimum(cif, 1), log_hazard, -reached.sum(axis=0)


def _once(values: Array) -> Array:
    """XLA would compute these anew inside every kernel that reads them. It does not copy a division."""
    return values / jnp.where(values == -jnp.inf, 2, 1).astype(values.dtype)


def _across(join: Callable[[Array, Array], Array], values: Array) -> Array:
    """Reduce over the causes, keeping their axis. Written out, it fuses with its neighbours."""
    return functools.reduce(join, list(values))[None]


def _logged(times: Array) -> Array:
    return jnp.log(jnp.maximum(times, jnp.finfo(times.dtype).tiny ** 0.5))


def _bounded_rate(log_rate: Array) -> Array:
    return jnp.exp(jnp.minimum(log_rate, 60))


def _widest_noise(covariance: Array) -> tuple[Array, Array]:
    """Split the covariance of normal times into independent noise and common factors, one fewer than causes.

    The wider the noise, the smoother what is left to integrate. One cause, or independent ones, leave
    nothing.
    """
    deviation = jnp.sqrt(jnp.diagonal(covariance, axis1=1, axis2=2))
    values, vectors = _principal_axes(covariance / (deviation[:, :, None] * deviation[:, None]))
    least = jnp.maximum(values[:, -1:], jnp.finfo(values.dtype).eps)
    loadings = deviation[:, :, None] * vectors * jnp.sqrt(jnp.maximum(values - least, 0))[:, None]
    return deviation * jnp.sqrt(least), loadings[..., :-1]


def _principal_axes(matrices: Array) -> tuple[Array, Array]:
    """Eigenvalues from the largest down, and eigenvectors with signs that rounding does not decide."""
    values, vectors = jnp.linalg.eigh(matrices)
    lean = jnp.sqrt(jnp.arange(1.0, matrices.shape[-1] + 1)) @ vectors
    return values[:, ::-1], (vectors * jnp.where(lean < 0, -1, 1)[:, None])[..., ::-1]


def _normal_rule(axes: int, lean: bool) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights for the mean of a function of independent standard normals.

    A `lean` rule drops more of the far nodes.
    """
    if axes in _HERMITE_NODES:
        places, masses = roots_hermitenorm(_HERMITE_NODES[axes])
        index = np.array(list(itertools.product(range(len(places)), repeat=axes)), int)
        nodes, weights = places[index], (masses / masses.sum())[index].prod(axis=1)
        kept = weights > (1e-5 if lean else 1e-9)
        return nodes[kept], weights[kept] / weights[kept].sum()
    nodes = ndtri(qmc.Sobol(axes, scramble=False).random(_SOBOL_POINTS) + 0.5 / _SOBOL_POINTS)
    return np.concatenate([nodes, -nodes]) / nodes.std(), np.full(2 * _SOBOL_POINTS, 0.5 / _SOBOL_POINTS)
