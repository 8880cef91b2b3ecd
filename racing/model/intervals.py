"""The probability that an event of a given cause falls in a window of time, which may have no end.

It is the integral of ``exp(-H)`` over ``G``, with ``H`` the cumulative hazard of all causes and ``G`` that
of the row's own. Both are closed forms. Between two nodes ``H`` is taken as linear in ``G``, which is exact
for a single cause and stays bounded however steep a sub-risk is. The nodes are moved a few times to where
that line can be most wrong, and Richardson's extrapolation removes the leading error. Four fixed
nodes are tried first, and serve for most short windows and for every event of unknown cause.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from racing.model.exposure import Period
from riskrace.numerics import inverse_softplus, softplus, varying

_PANELS = 32
_ROUNDS = 2
#: The nodes run from where the cumulative hazard is about this small to where it is this large.
_FIRST_HAZARD, _LAST_HAZARD = 1e-4, 60.0
_LEAST_RANGE = 10.0
#: Beyond this log-odds softplus is a straight line, and below its negative an exponential.
_STRAIGHT = 16.0
#: A clock has all but stopped this far beyond its ceiling, in log time times its power.
_STOPPED = 16.0
#: The quick rule's nodes, as shares of a window that starts late, and the error in a logarithm that it may
#: have.
_QUARTERS = np.array([[0.25], [0.5], [0.75], [1.0]])
_QUICK_ERROR = 1e-3
_BLOCK_ROWS, _QUICK_BLOCK_ROWS = 32, 256

Rows = Float[Array, " rows"]
Nodes = Float[Array, "nodes rows"]
BySubrisk = Float[Array, "causes subrisks #rows"]


class Race(NamedTuple):
    """The sub-risks that each row meets: log r, a, x'beta and any clocks, of which a cause has one."""

    log_weights: BySubrisk
    shapes: BySubrisk
    log_scales: Float[Array, "causes subrisks rows"]
    log_ceilings: Float[Array, "causes 1 #rows"] | None = None
    sharpness: Float[Array, "causes 1 #rows"] | None = None


class Window(NamedTuple):
    """The event came within `width` after `start`, from one of the `causes`."""

    start: Rows
    width: Rows
    causes: Bool[Array, "causes rows"]


class Panels(NamedTuple):
    """The law of the cause and of the wait after `start`, in panels that end at `log_waits`.

    `masses` are their probabilities, and `gains` the growth of ``H`` across them.
    """

    log_waits: Nodes
    masses: Float[Array, "causes nodes rows"]
    gains: Nodes

    def distribution(self, log_wait: Float[Array, "#causes #rows"]) -> Float[Array, "causes rows"]:
        """The probability of each cause with a wait up to this. The first panel's lies at its end."""
        starts = jnp.concatenate([self.log_waits[:1], self.log_waits[:-1]])[None]
        part = jnp.clip((log_wait[:, None] - starts) / _positive(self.log_waits[None] - starts), 0, 1)
        gains = jnp.maximum(self.gains, 1e-6)[None]
        return (self.masses * jnp.expm1(-gains * part) / jnp.expm1(-gains)).sum(1)


def log_window_probability(race: Race, window: Window, wanted: Bool[Array, " rows"]) -> Rows:
    """The log probability of each `wanted` row's window, and 0 for the rest. Differentiable in `race`."""
    return _log_probabilities(_by_row(race), window, wanted)


def window_winners(race: Race, window: Window, wanted: Bool[Array, " rows"]) -> BySubrisk:
    """The probability that each sub-risk fired first, given the window."""

    def winners(race: Race, window: Window) -> BySubrisk:
        own, total, _ = _cumulative(race, window, _nodes(race, window))
        won = (_steps(own) * _mean_survival(total)[None, None]).sum(2)
        return won / _positive(won.sum((0, 1), keepdims=True))

    return _in_blocks(winners, _by_row(race), window, wanted)


def window_panels(race: Race, window: Window) -> Panels:
    """The law of the cause and the time of the event, given the window."""
    log_waits = _nodes(race, window)
    own, total, _ = _cumulative(race, window, log_waits)
    masses = jnp.maximum(_steps(own.sum(1)), 0) * _mean_survival(total)[None]
    return Panels(log_waits, masses / _positive(masses.sum((0, 1), keepdims=True)), _steps(total))


def invert(distribution: Callable[[Array], Array], levels: Array, low: Array, high: Array) -> Array:
    """The log waits between `low` and `high` at which a distribution function reaches `levels`."""

    def halve(_: int, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bounds[0] + bounds[1]) / 2
        short = distribution(jnp.sinh(middle)) < levels
        return jnp.where(short, middle, bounds[0]), jnp.where(short, bounds[1], middle)

    return jnp.sinh(jax.lax.fori_loop(0, 22, halve, varying((jnp.arcsinh(low), jnp.arcsinh(high))))[0])


@jax.custom_jvp
def _log_probabilities(race: Race, window: Window, wanted: Array) -> Rows:
    return _by_either_rule(lambda rule, *rows: rule(*rows), race, window, wanted)


@_log_probabilities.defjvp
def _log_probabilities_jvp(primals: tuple, tangents: tuple) -> tuple[Rows, Rows]:
    """Rows are independent, so one pass gives all their gradients, and no node need be remembered."""

    def with_gradient(rule: Callable, race: Race, window: Window) -> tuple[tuple[Rows, Race], Array]:
        values, pull_back, doubtful = jax.vjp(lambda race: rule(race, window), race, has_aux=True)
        return (values, pull_back(jnp.ones_like(values))[0]), doubtful

    values, gradient = _by_either_rule(with_gradient, *primals)
    changes = jax.tree.map(lambda slope, step: (slope * step).sum((0, 1)), gradient, tangents[0])
    return values, jax.tree.reduce(jnp.add, changes)


def _by_either_rule(apply: Callable, race: Race, window: Window, wanted: Array) -> Any:
    """What ``apply(rule, race, window)`` gives by the quick rule, or where in doubt by the adapted one."""
    quick, doubtful = _in_blocks(partial(apply, _quick_rule), race, window, wanted, _QUICK_BLOCK_ROWS)
    if len(window.causes) == 1:
        return quick
    adapted, _ = _in_blocks(partial(apply, _adapted_rule), race, window, doubtful)
    return jax.tree.map(
        lambda one, other: jnp.where(jnp.broadcast_to(doubtful, one.shape), one, other), adapted, quick
    )


def _quick_rule(race: Race, window: Window) -> tuple[Rows, Array]:
    """The log probability from four panels, and whether to doubt it. With one cause, one is exact."""
    if len(window.causes) == 1:
        parts, total, log_unit = _cumulative(
            race, window, _last_wait(jax.lax.stop_gradient(race), window)[None]
        )
        return log_unit + _log_sum(parts.sum((0, 1)), total), jnp.zeros_like(window.causes[0])
    ends = jnp.isfinite(window.width)
    powers = jnp.where(window.start > 0, 1, 2)[
        None
    ]  # from time 0 the hazards are powers, and need early nodes
    log_waits = jnp.log(jnp.where(ends, window.width, 1))[None] + powers * np.log(_QUARTERS).astype(
        window.width.dtype
    )
    parts, total, log_unit = _cumulative(race, window, log_waits)
    own = parts.sum((0, 1))
    fine, coarse = _log_sum(own, total), _log_sum(own[1::2], total[1::2])
    # The two levels may agree by chance if all happens in one panel. Its part of the gap between the upper
    # and the lower sum says how much that could matter.
    gaps = _steps(own) / own[-1:] * _steps(total)
    resolved = (gaps.max(0) < 0.4 * total[-1]) & (gaps.max(0) < 0.1) & (abs(fine - coarse) < _QUICK_ERROR)
    sure = resolved | (gaps.sum(0) < _QUICK_ERROR / 4) | (window.causes.all(0) & (total[-1] < _LAST_HAZARD))
    return log_unit + fine + (fine - coarse) / 3, ~(ends & sure)


def _adapted_rule(race: Race, window: Window) -> tuple[Rows, Array]:
    parts, total, log_unit = _cumulative(race, window, _nodes(jax.lax.stop_gradient(race), window))
    own = parts.sum((0, 1))
    fine, coarse = (
        _log_sum(own, total),
        _log_sum(*(jnp.concatenate([x[:-1:2], x[-1:]]) for x in (own, total))),
    )
    return log_unit + fine + (fine - coarse) / 3, jnp.zeros_like(window.causes[0])


def _log_sum(own: Nodes, total: Nodes) -> Rows:
    return jnp.log(_positive((_steps(own) * _mean_survival(total)).sum(0)))


def _cumulative(race: Race, window: Window, log_waits: Nodes) -> tuple[Array, Nodes, Rows]:
    """Each own sub-risk's part of ``G`` in a unit that keeps it from underflow, ``H``, and the unit's log."""
    period = Period.after(window.start[None], log_waits)
    period, _ = period.on_clock(*jax.tree.map(lambda x: x[:, :, None], (race.log_ceilings, race.sharpness)))
    log_odds = race.log_scales[:, :, None] + period.log_exposure(race.shapes[:, :, None])
    last = jax.lax.stop_gradient(log_odds[:, :, -1])
    lift = jnp.maximum(-_STRAIGHT - last, 0)
    growth = softplus(log_odds + lift[:, :, None])
    log_weights = race.log_weights - lift
    log_own = jnp.where(window.causes[:, None], log_weights, -jnp.inf)
    log_unit = jax.lax.stop_gradient(log_own + jnp.log(softplus(last + lift))).max((0, 1))
    own = jnp.exp(log_own - log_unit[None, None])[:, :, None] * growth
    return own, (jnp.exp(log_weights)[:, :, None] * growth).sum((0, 1)), log_unit


def _nodes(race: Race, window: Window) -> Nodes:
    """Logs of waits: adapted panels in two halves each, then the end of the window."""
    end = _last_wait(race, window)
    straight = jnp.where(race.log_weights > -jnp.inf, _wait_until(race, window, _STRAIGHT), -jnp.inf)
    high = jnp.minimum(straight.max((0, 1)), end)
    low = jnp.minimum(_first_to_reach(race, window, _FIRST_HAZARD), high - _LEAST_RANGE)
    even = np.linspace(0, 1, _PANELS + 1, dtype=end.dtype)[:, None]

    def adapt(_: int, edges: Nodes) -> Nodes:
        own, total, _unit = _cumulative(race, window, edges)
        # The gap between the upper and the lower sum bounds a panel's error. The width has a say too, since
        # halving a wide panel may leave all that happens in one half.
        fall = -jnp.exp(-total[:-1]) * jnp.expm1(total[:-1] - total[1:])
        gap, widths = _positive(jnp.diff(own.sum((0, 1)), axis=0) * fall), jnp.diff(edges, axis=0)
        need = jnp.sqrt(_positive(jnp.sqrt(gap) * widths))
        need = 0.95 * need / need.sum(0, keepdims=True) + 0.05 / _PANELS
        before = jnp.tri(_PANELS, k=-1, dtype=need.dtype) @ need
        covered = jnp.clip((even[:, None] - before[None]) / need[None], 0, 1)
        return low[None] + (covered * widths[None]).sum(1)

    edges = jax.lax.fori_loop(0, _ROUNDS, adapt, varying(low[None] + even * (high - low)[None]))
    inner = jnp.stack([edges[:-1], (edges[:-1] + edges[1:]) / 2], axis=1)
    return jnp.concatenate([inner.reshape(2 * _PANELS, -1), high[None], end[None]])


def _last_wait(race: Race, window: Window) -> Rows:
    return jnp.minimum(jnp.log(window.width), _first_to_reach(race, window, _LAST_HAZARD))


def _first_to_reach(race: Race, window: Window, hazard: float) -> Rows:
    """The log wait at which the cumulative hazard of some sub-risk is `hazard`."""
    growth = jnp.exp(jnp.clip(math.log(hazard) - race.log_weights, -70, 60))
    return _wait_until(race, window, inverse_softplus(growth)).min((0, 1))


def _wait_until(race: Race, window: Window, log_odds: Array | float) -> BySubrisk:
    """The log wait at which each sub-risk has these log-odds."""
    late = (window.start > 0)[None, None]
    log_start = jnp.log(jnp.where(late, window.start[None, None], 1))
    log_exposure = log_odds - race.log_scales
    reading = Period(log_start, None).on_clock(race.log_ceilings, race.sharpness)[0].log_time
    span = _positive(softplus(log_exposure - race.shapes * reading) / race.shapes)
    log_time = log_exposure / race.shapes
    if race.log_ceilings is None or (power := race.sharpness) is None:
        return jnp.where(late, log_start + inverse_softplus(span), log_time)
    log_used = power * (jnp.where(late, log_start, log_time) - race.log_ceilings)
    log_used += jnp.where(late, inverse_softplus(power * span), 0)
    delay = -jnp.log1p(-jnp.exp(jnp.minimum(log_used, -1e-6))) / power
    never = (jnp.maximum(race.log_ceilings, log_start) + _STOPPED / power.clip(max=4)).max(0, keepdims=True)
    reached = jnp.where(late, log_start + inverse_softplus(span + delay), log_time + delay)
    return jnp.where(log_used < 0, reached, never)


def _mean_survival(total: Nodes) -> Nodes:
    """The mean of exp(-H) in the panel that ends at each node."""
    gain = _steps(total)
    small = gain < 0.1
    near, far = jnp.where(small, gain, 0), jnp.where(small, 1, gain)
    series = 1 - near / 2 * (1 - near / 3 * (1 - near / 4 * (1 - near / 5)))
    return jnp.exp(-_previous(total)) * jnp.where(small, series, -jnp.expm1(-far) / far)


def _in_blocks(
    function: Callable[[Race, Any], Any], race: Race, window: Any, wanted: Array, most: int = _BLOCK_ROWS
) -> Any:
    """Apply a function to the wanted rows only, a few at a time. The others get zeros."""
    n_rows = len(wanted)
    size = min(most, n_rows)
    [order] = jnp.nonzero(wanted, size=-(-n_rows // size) * size, fill_value=n_rows)
    order = order.reshape(-1, size)
    function = jax.jit(function, inline=True)  # traced once for both uses

    def block(rows: Array) -> Any:
        return function(*jax.tree.map(lambda leaf: jnp.take(leaf, rows, -1, mode="clip"), (race, window)))

    def advance(carry: tuple[Array, Any]) -> tuple[Array, Any]:
        number, results = carry
        rows = order[number]
        put = lambda whole, part: whole.at[..., rows].set(part, mode="drop")  # noqa: E731
        return number + 1, jax.tree.map(put, results, block(rows))

    blank = jax.tree.map(
        lambda part: jnp.zeros_like(race.log_scales, part.dtype, (*part.shape[:-1], n_rows)),
        jax.eval_shape(block, order[0]),
    )
    count = wanted.sum()
    return jax.lax.while_loop(lambda carry: carry[0] * size < count, advance, varying((0 * count, blank)))[1]


def _by_row(race: Race) -> Race:
    rows = race.log_scales.shape[-1]
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (*leaf.shape[:2], rows)), race)


def _previous(values: Array) -> Array:
    """The values at the node before, which are 0 at the start of the window."""
    return jnp.concatenate([jnp.zeros_like(values[..., :1, :]), values[..., :-1, :]], axis=-2)


def _steps(values: Array) -> Array:
    return values - _previous(values)


def _positive(values: Array) -> Array:
    return jnp.maximum(values, 1e-35)
