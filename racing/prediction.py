"""Survival, hazard and cumulative incidence for many draws, rows and times.

Survival and hazard are closed forms. The incidence of a cause is the integral of its share of the hazard
over the probability of any event, ``F = 1 - S``. Each pair of a draw and a row marches through log time in
panels of its own, whose widths follow an error estimate. Within a panel the shares are quadratics in ``F``
that match the exact shares at both ends and the exact cumulative hazards, are never negative, and sum to one.
So incidences rise with time and add up to ``F``. The times asked for only decide when the march may stop.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from racing.model import Racing
from riskrace.curves import Curves

#: The error allowed within a panel. It tightens below `_SMALL_RISK`, so that rare events keep their digits.
_TOLERANCE = 3e-5
_SMALL_RISK = 0.03
#: The march starts where no sub-risk's cumulative hazard exceeds this.
_FIRST_HAZARD = 1e-7
_MOST_STEPS = 1000
#: Pairs of a draw and a row that march together on a CPU, few enough to stay in its cache.
CPU_LANES = 2048

Lanes = Float[Array, "draws rows"]
ByCause = Float[Array, "causes draws rows"]
BySubrisk = Float[Array, "subrisks causes #draws #rows"]


class _Race(NamedTuple):
    """The sub-risks of some draws and rows. `log_entry` is None when every row starts at time 0."""

    log_weights: BySubrisk
    shapes: BySubrisk
    predictors: BySubrisk
    log_entry: Float[Array, "1 1 1 rows"] | None


class _Node(NamedTuple):
    """The end of a panel. `rates` are the sub-risks' hazards per unit of `place`, log(t - entry)."""

    place: Lanes
    cumulative: ByCause
    rates: BySubrisk


@partial(jax.jit, static_argnames="lanes")
def curves(
    draws: Racing,
    design: Float[Array, "rows features"],
    times: Float[Array, " times"],
    entry: Float[Array, " rows"] | None = None,
    *,
    lanes: int | None = CPU_LANES,
) -> Curves:
    """The curves of rows that are event-free at `entry`, under each of `draws`.

    Nothing happens to a row before its entry. `lanes` bounds the pairs of a draw and a row that are worked on
    at once; None takes them all, as suits an accelerator.
    """
    n_draws, n_rows = draws.shapes.shape[0], design.shape[0]
    n_batches = 1 if lanes is None else -(-n_draws // max(lanes // n_rows, 1))
    size = -(-n_draws // n_batches)

    def split(leaf: Array) -> Array:
        widths = [(0, n_batches * size - n_draws)] + [(0, 0)] * (leaf.ndim - 1)
        return jnp.pad(leaf, widths, mode="edge").reshape(n_batches, size, *leaf.shape[1:])

    parts = jax.lax.map(lambda batch: _batch_curves(batch, design, times, entry), jax.tree.map(split, draws))
    return Curves(*(part.reshape(-1, *part.shape[2:])[:n_draws] for part in parts))


def _batch_curves(draws: Racing, design: Array, times: Array, entry: Array | None) -> Curves:
    coefficients = draws.coefficients.transpose(2, 1, 0, 3)
    race = _Race(
        log_weights=draws.log_weights.T[..., None],
        shapes=draws.shapes.T[..., None],
        predictors=coefficients[..., :1] + coefficients[..., 1:] @ design.T,
        log_entry=None if entry is None else jnp.log(entry)[None, None, None],
    )
    cumulative, hazard = jax.vmap(partial(_closed_forms, race, entry))(times)
    risk = -jnp.expm1(-cumulative)
    cif = risk[:, None] if hazard.shape[1] == 1 else _incidence(race, risk)
    return Curves(jnp.exp(-cumulative).transpose(1, 2, 0), *(x.transpose(2, 3, 1, 0) for x in (cif, hazard)))


def _closed_forms(race: _Race, entry: Array | None, time: Float[Array, ""]) -> tuple[Lanes, ByCause]:
    """The cumulative hazard of any event, and each cause's hazard."""
    elapsed = jnp.reshape(time if entry is None else time - entry, (1, 1, 1, -1))
    growth = _softplus(race.predictors + _log_exposure(race, jnp.log(jnp.maximum(elapsed, 0))))
    log_time = jnp.log(jnp.maximum(time, jnp.finfo(growth.dtype).tiny))
    log_baseline = race.log_weights + jnp.log(race.shapes) + (race.shapes - 1) * log_time
    hazard = _total(jnp.exp(log_baseline + (race.predictors - growth)))
    return _total(_total(jnp.exp(race.log_weights) * growth)), jnp.where(elapsed[0] < 0, 0, hazard)


def _incidence(
    race: _Race, risk: Float[Array, "times draws rows"]
) -> Float[Array, "times causes draws rows"]:
    """Divide the probability of any event among the causes."""
    goal = risk.max(axis=0)

    def unfinished(node: _Node) -> Bool[Array, "draws rows"]:
        return _risk(node) < goal

    def add(cif: Array, panel: tuple) -> Array:
        shares, floor, width = panel
        return cif + jax.vmap(partial(_integrate, shares, width))(risk - floor[None])

    # A panel is added one turn after it is made. Within one turn, XLA would work it out again for each time.
    def advance(state: tuple) -> tuple:
        start, step, cif, pending, count = state
        end = _node(race, start.place + step)
        shares, excess = _panel(race, start, end)
        active = unfinished(start)
        accepted = active & ~(excess > 1)
        width = jnp.where(accepted, jnp.maximum(_risk(end) - _risk(start), 0), 0)
        step = jnp.where(active, _next_step(start, end, step, excess), step)
        node = jax.tree.map(
            lambda new, old: jnp.where(jnp.broadcast_to(accepted, new.shape), new, old), end, start
        )
        return node, step, add(cif, pending), (shares, _risk(start), width), count + 1

    first = _node(race, _first_place(race))
    opening = (_normalise(first.cumulative),) * 3, jnp.zeros_like(goal), _risk(first)
    step = jnp.clip(4 * _growth_scale(first), 1e-2, 1e2)
    cif = jnp.zeros((len(risk), *first.cumulative.shape), risk.dtype)
    last, _, cif, pending, _ = jax.lax.while_loop(
        lambda state: unfinished(state[0]).any() & (state[-1] < _MOST_STEPS),
        advance,
        (first, step, cif, opening, 0),
    )
    return jnp.where((_risk(last) >= goal)[None, None], add(cif, pending), jnp.nan)


def _first_place(race: _Race) -> Lanes:
    """A place so early that next to nothing has happened, since ``r softplus(psi) <= r exp(psi)``."""
    log_exposure = jnp.log(_FIRST_HAZARD) - jnp.maximum(race.log_weights, -60) - race.predictors
    places = log_exposure / race.shapes
    if race.log_entry is not None:
        late = race.log_entry + _log_power_gain(log_exposure - race.shapes * race.log_entry, 1 / race.shapes)
        places = jnp.where(jnp.isfinite(race.log_entry), late, places)
    return jnp.where(race.log_weights > -jnp.inf, places, 1e4).min(axis=(0, 1))


def _node(race: _Race, place: Lanes) -> _Node:
    log_elapsed = place[None, None]
    log_exposure = _log_exposure(race, log_elapsed)
    psi = race.predictors + log_exposure
    weights = jnp.exp(race.log_weights)
    rates = weights * race.shapes * jax.nn.sigmoid(psi)
    if race.log_entry is not None:
        log_time = jnp.logaddexp(race.log_entry, log_elapsed)
        rates *= jnp.exp(race.shapes * log_time - log_exposure + (log_elapsed - log_time))
    return _Node(place, _total(weights * _softplus(psi)), rates)


def _panel(race: _Race, start: _Node, end: _Node) -> tuple[tuple[ByCause, ByCause, ByCause], Lanes]:
    """The Bernstein coefficients of the causes' shares in a panel, and its error over the error allowed."""
    gains = jnp.maximum(end.cumulative - start.cumulative, 0)
    gain, mean = _total(gains), _normalise(gains)
    before, after = (node.rates / _positive(_total(_total(node.rates)))[None, None] for node in (start, end))
    left, right = _total(before), _total(after)
    # `mean` averages over cumulative hazard. Probability leans towards the start, as survival falls.
    lean = (gain * jax.lax.rsqrt(144 + 4 * gain**2))[None]

    # A share that bends is hard to follow, and so is one that a steep sub-risk could move in a single jump.
    bend = jnp.abs(left + right - 2 * mean) + 2 * lean * jnp.abs(right - left)
    steepness = jnp.minimum(jnp.square(race.shapes * (end.place - start.place)[None, None] / 6), 1)
    jump = _total(_total(jnp.abs(after - before) * steepness))
    error = (_risk(end) - _risk(start)) * (0.04 * _total(bend) + 0.1 * jump)
    allowed = _TOLERANCE * jnp.sqrt(jnp.clip(_risk(end) / _SMALL_RISK, 1e-6, 1))

    damping = jnp.minimum(3 * mean / _positive(left + right), 1)  # keeps the middle coefficient positive
    left, right = _normalise(left * damping), _normalise(right * damping)
    middle = _normalise(jnp.maximum(3 * (mean - lean * (right - left)) - left - right, 0))
    return (left, middle, right), error / allowed


def _integrate(shares: tuple[ByCause, ByCause, ByCause], width: Lanes, reach: Lanes) -> ByCause:
    """The integral of a panel's shares over the first `reach` of its `width` in probability."""
    left, middle, right = shares
    covered = jnp.clip(reach, 0, width)[None]
    part = covered * (1 / _positive(width))[None]
    return covered * (left + part * (middle - left + part * ((left + right - 2 * middle) / 3)))


def _next_step(start: _Node, end: _Node, step: Lanes, excess: Lanes) -> Lanes:
    """Shorten a refused step. After an accepted one, aim at the gain in hazard that the error allows."""
    factor = 0.85 * jnp.exp(-jnp.log(jnp.maximum(excess, 1e-5)) / 3)
    reached = _positive(_total(end.cumulative))
    aim = _growth_scale(end) * jnp.log1p(factor * (1 - _total(start.cumulative) / reached))
    return jnp.where(
        excess > 1, step * jnp.clip(factor, 0.25, 0.7), jnp.fmin(jnp.fmax(aim, step / 3), 3 * step)
    )


def _growth_scale(node: _Node) -> Lanes:
    """The step that multiplies the cumulative hazard by e, if it grows as a power of time."""
    return _total(node.cumulative) / _positive(_total(_total(node.rates)))


def _risk(node: _Node) -> Lanes:
    return -jnp.expm1(-_total(node.cumulative))


def _log_exposure(race: _Race, log_elapsed: Array) -> BySubrisk:
    """``log(t^a - entry^a)`` from ``log(t - entry)``, which reaches times that no float could hold."""
    if race.log_entry is None:
        return race.shapes * log_elapsed
    late = race.shapes * race.log_entry + _log_power_gain(log_elapsed - race.log_entry, race.shapes)
    return jnp.where(jnp.isfinite(race.log_entry), late, race.shapes * log_elapsed)


def _log_power_gain(x: Array, power: Array) -> Array:
    """``log((1 + exp(x))^power - 1)``."""
    log_ratio = power * _softplus(x)
    return jnp.where(x < -40, x + jnp.log(power), log_ratio + jnp.log(-jnp.expm1(-log_ratio)))


def _softplus(x: Array) -> Array:
    return jnp.maximum(x, 0) + jnp.log1p(jnp.exp(-jnp.abs(x)))


def _total(values: Array) -> Array:
    """The sum over a short first axis, written out so that it fuses with its neighbours."""
    return sum(values[1:], values[0])


def _positive(values: Array) -> Array:
    return jnp.maximum(values, 1e-30)


def _normalise(values: ByCause) -> ByCause:
    values = _positive(values)
    return values / _total(values)[None]
