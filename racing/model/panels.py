"""The quadrature of the cumulative incidences, one panel at a time, on JAX or NumPy arrays alike.

The incidence of a cause is the integral of its share of the hazard over the probability of any event,
``F = 1 - S``. Each lane, a pair of a draw and a row, marches through log time in panels of its own, whose
widths follow an error estimate. Within a panel the shares are quadratics in ``F`` that match the exact shares
at both ends and the exact cumulative hazards, are never negative, and sum to one. So incidences rise with
time and add up to ``F``. The times asked for only decide when the march may stop.
"""

import math
from typing import Any, NamedTuple

from jaxtyping import Float

from racing.model.likelihood import Racing
from riskrace.numerics import inverse_softplus, softplus

#: The error allowed within a panel. It tightens below `_SMALL_RISK`, so that rare events keep their digits.
_TOLERANCE = 3e-5
_SMALL_RISK = 0.03
#: The march starts where no sub-risk's cumulative hazard exceeds this.
_FIRST_HAZARD = 1e-7
MOST_STEPS = 1000

Lanes = Float[Any, " lanes"]
ByCause = Float[Any, "causes lanes"]
BySubrisk = Float[Any, "subrisks causes lanes"]
#: The Bernstein coefficients of the causes' shares in a panel.
Shares = tuple[ByCause, ByCause, ByCause]


class LaneRace(NamedTuple):
    """The sub-risks of each lane. `log_entry` is None when every lane starts at time 0."""

    log_weights: BySubrisk
    weights: BySubrisk
    shapes: BySubrisk
    predictors: BySubrisk
    log_entry: Float[Any, "1 1 lanes"] | None


class Node(NamedTuple):
    """The end of a panel, at the `place` log(t - entry).

    `rate` is the hazard of any event per unit of place, and `split` the sub-risks' shares of it.
    """

    place: Lanes
    cumulative: ByCause
    risk: Lanes
    rate: Lanes
    split: BySubrisk


def race_of(draws: Racing, design: Any, entry: Any | None) -> LaneRace:
    """A lane for each draw and row, the rows of one draw together."""
    xp = design.__array_namespace__()
    coefficients = draws.coefficients.transpose(2, 1, 0, 3)
    predictors = coefficients[..., :1] + coefficients[..., 1:] @ design.T
    log_weights, weights, shapes = (
        xp.repeat(values.T, len(design), axis=-1)
        for values in (draws.log_weights, xp.exp(draws.log_weights), draws.shapes)
    )
    log_entry = None if entry is None else xp.tile(xp.log(entry), len(draws.shapes))[None, None]
    return LaneRace(log_weights, weights, shapes, predictors.reshape(shapes.shape), log_entry)


def after(race: LaneRace, elapsed: Lanes, time: Lanes) -> LaneRace:
    """The race among those still event-free at `time`, which is `elapsed` after their entry.

    Survival leaves each gamma rate with its shape and a smaller scale, so they run as if they entered then.
    """
    xp = time.__array_namespace__()
    depletion = softplus(race.predictors + _log_exposure(race, xp.log(elapsed)[None, None]))
    return race._replace(predictors=race.predictors - depletion, log_entry=xp.log(time)[None, None])


def closed_forms(race: LaneRace, elapsed: Lanes, time: Lanes) -> tuple[Lanes, ByCause]:
    """The cumulative hazard of any event, and each cause's hazard, at `time`: `elapsed` after entry."""
    xp = time.__array_namespace__()
    growth = softplus(race.predictors + _log_exposure(race, xp.log(xp.maximum(elapsed, 0))[None, None]))
    log_time = xp.log(xp.maximum(time, xp.finfo(growth.dtype).tiny))[None, None]
    log_baseline = race.log_weights + (race.shapes - 1) * log_time
    hazard = _total(race.shapes * xp.exp(log_baseline + (race.predictors - growth)))
    return _total(_total(race.weights * growth)), xp.where(elapsed[None] < 0, 0, hazard)


def opening(race: LaneRace) -> tuple[Node, Shares, Lanes]:
    """The first node, the shares of the little that happens before it, and the first step."""
    first = node_at(race, _first_place(race))
    shares = _normalise(first.cumulative)
    return first, (shares, shares, shares), (4 * _growth_scale(first)).clip(1e-2, 1e2)


def node_at(race: LaneRace, place: Lanes) -> Node:
    """The closed forms at a place."""
    xp = place.__array_namespace__()
    log_elapsed = place[None, None]
    log_exposure = _log_exposure(race, log_elapsed)
    psi = race.predictors + log_exposure
    growth = softplus(psi)
    log_pace = psi - growth
    if race.log_entry is not None:
        log_time = xp.maximum(race.log_entry, log_elapsed) + softplus(-abs(race.log_entry - log_elapsed))
        log_pace += race.shapes * log_time - log_exposure + (log_elapsed - log_time)
    rates = race.weights * race.shapes * xp.exp(log_pace)
    cumulative, rate = _total(race.weights * growth), _positive(_total(_total(rates)))
    return Node(place, cumulative, -xp.expm1(-_total(cumulative)), rate, rates * (1 / rate)[None, None])


def panel(race: LaneRace, start: Node, end: Node) -> tuple[Shares, Lanes]:
    """The causes' shares in a panel, and its error over the error allowed."""
    xp = end.place.__array_namespace__()
    gains = _positive(end.cumulative - start.cumulative)
    gain = _total(gains)
    mean, left, right = gains / gain[None], _total(start.split), _total(end.split)
    # `mean` averages over cumulative hazard. Probability leans towards the start, as survival falls.
    lean = (gain / xp.sqrt(144 + 4 * gain**2))[None]

    # A share that bends is hard to follow, and so is one that a steep sub-risk could move in a single jump.
    bend = abs(left + right - 2 * mean) + 2 * lean * abs(right - left)
    steepness = xp.square(race.shapes * ((end.place - start.place) / 6)[None, None]).clip(0, 1)
    jump = _total(_total(abs(end.split - start.split) * steepness))
    error = (end.risk - start.risk) * (0.04 * _total(bend) + 0.1 * jump)
    allowed = _TOLERANCE * xp.sqrt((end.risk / _SMALL_RISK).clip(1e-6, 1))

    damping = (3 * mean / _positive(left + right)).clip(0, 1)  # keeps the middle coefficient positive
    left, right = _normalise(left * damping), _normalise(right * damping)
    middle = _normalise(3 * (mean - lean * (right - left)) - left - right)
    return (left, middle, right), error / allowed


def integrate(shares: Shares, width: Lanes, reach: Lanes) -> ByCause:
    """The integral of a panel's shares over the first `reach` of its `width` in probability."""
    left, middle, right = shares
    covered = reach.clip(0, width)[None]
    part = covered * (1 / _positive(width))[None]
    return covered * (left + part * (middle - left + part * ((left + right - 2 * middle) / 3)))


def next_step(start: Node, end: Node, step: Lanes, excess: Lanes) -> Lanes:
    """Shorten a refused step. After an accepted one, aim at the gain in hazard that the error allows."""
    xp = step.__array_namespace__()
    factor = 0.85 * xp.exp(-xp.log(excess.clip(1e-5, 1e30)) / 3)
    reached = _positive(_total(end.cumulative))
    aim = _growth_scale(end) * xp.log1p(factor * (1 - _total(start.cumulative) / reached))
    return xp.where(excess > 1, step * factor.clip(0.25, 0.7), xp.fmin(xp.fmax(aim, step / 3), 3 * step))


def _first_place(race: LaneRace) -> Lanes:
    """A place so early that next to nothing has happened.

    ``softplus(psi)`` is below ``exp(psi)`` and ``psi + 1``. The second serves a sub-risk of tiny weight.
    """
    xp = race.predictors.__array_namespace__()
    room = math.log(_FIRST_HAZARD) - race.log_weights
    log_exposure = xp.minimum(room, 0) + xp.expm1(room.clip(0, 10)) - race.predictors
    places = log_exposure / race.shapes
    if race.log_entry is not None:
        late = race.log_entry + _log_power_gain(log_exposure - race.shapes * race.log_entry, 1 / race.shapes)
        places = xp.where(xp.isfinite(race.log_entry), late, places)
    return xp.where(race.log_weights > -math.inf, places, 1e4).min(axis=(0, 1))


def _growth_scale(node: Node) -> Lanes:
    """The step that multiplies the cumulative hazard by e, if it grows as a power of time."""
    return _positive(_total(node.cumulative)) / node.rate


def _log_exposure(race: LaneRace, log_elapsed: Any) -> BySubrisk:
    """``log(t^a - entry^a)`` from ``log(t - entry)``, which reaches times that no float could hold."""
    if race.log_entry is None:
        return race.shapes * log_elapsed
    xp = log_elapsed.__array_namespace__()
    late = race.shapes * race.log_entry + _log_power_gain(log_elapsed - race.log_entry, race.shapes)
    return xp.where(xp.isfinite(race.log_entry), late, race.shapes * log_elapsed)


def _log_power_gain(x: Any, power: Any) -> Any:
    """``log((1 + exp(x))^power - 1)``, which is linear in x far to the left."""
    xp = x.__array_namespace__()
    log_ratio = power * softplus(xp.maximum(x, -40))
    return inverse_softplus(log_ratio) + xp.minimum(x + 40, 0)


def _total(values: Any) -> Any:
    """The sum over a short first axis, written out so that it fuses with its neighbours."""
    return sum(values[1:], values[0])


def _positive(values: Any) -> Any:
    return values.clip(1e-30, math.inf)


def _normalise(values: ByCause) -> ByCause:
    values = _positive(values)
    return values / _total(values)[None]
