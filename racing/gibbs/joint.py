"""Exact moves of all of a cause's sub-risks at once, with the winners summed out.

Given the winners, events pass between sub-risks by a random walk, which takes about as many sweeps as there
are events. `redivide` jumps between modes with different live sub-risks, and `travel` follows the ridges.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from racing.gibbs.conjugate import allocate_events, draw_precisions
from racing.gibbs.hidden_times import completed
from racing.gibbs.marginal import Marginal, Point, Value
from racing.gibbs.state import Data, State, Tuning
from racing.model.likelihood import BySubrisk, candidate_causes
from riskrace.numerics import inverse_softplus, matvec, softplus
from riskrace.sampling.philox import shifted, uniforms
from riskrace.sampling.variates import to_normal

_ACCEPTANCE = 0.7
#: The scale of the logistic law from which the logit of a new division is proposed.
_DIVISION_SCALE = 2.0
#: Below this size, softplus is the exponential to within the rounding of a float32.
_LINEAR = -20.0


def joint_moves(key: PRNGKeyArray, state: State, data: Data) -> State:
    """Both moves, given the hidden times and a draw of the unknown causes, and then new precisions."""
    tuning, racing = data.tuning, state.racing
    assert tuning is not None and state.log_steps is not None
    if data.hidden is not None and state.waits is not None:
        data = completed(data, data.hidden.anchors + jnp.sinh(state.waits))
    if "unknown_cause" in data.cohort.kinds:
        events = allocate_events(shifted(key, 2, 1), state, data).wins.sum(1, keepdims=True)
        events /= jnp.maximum(data.cohort.weight, 1)[None, None]
    else:
        events = candidate_causes(data.cohort)[:, None].astype(racing.shapes.dtype)
    marginal = Marginal(state, data, events)

    exposure = data.total(
        softplus(data.predict(racing.coefficients) + data.on_clock(racing).log_exposure(racing.shapes))
    )
    start = Point(
        jnp.concatenate([racing.coefficients, jnp.log(racing.shapes)[..., None]], axis=-1),
        jnp.where(state.active, racing.log_weights + jnp.log(exposure), 0),
        None if racing.log_ceilings is None else racing.log_ceilings[:, :1],
    )
    point, value = redivide(key, marginal, tuning, start)
    point, value, chance = travel(shifted(key, 1, 1), marginal, tuning, point, value, state.log_steps)
    moved = replace(
        racing,
        log_weights=jnp.where(state.active, point.log_events - value.log_exposure, -jnp.inf),
        coefficients=point.traits[..., :-1],
        shapes=racing.shapes * jnp.exp(point.traits[..., -1] - start.traits[..., -1]),
        log_ceilings=jax.tree.map(lambda one: jnp.broadcast_to(one, exposure.shape), point.log_ceilings),
    )
    log_steps = jnp.clip(state.log_steps + tuning.gain * (chance - _ACCEPTANCE), -6, 0)
    state = replace(state, racing=_chosen(jnp.isfinite(value.density), moved, racing), log_steps=log_steps)
    return draw_precisions(shifted(key, 3, 1), state, data)


def redivide(key: PRNGKeyArray, marginal: Marginal, tuning: Tuning, point: Point) -> tuple[Point, Value]:
    """Several times over, divide the events of two sub-risks of each cause between them afresh.

    The pair keeps its total and the mean of its traits. Its shares and the difference of its traits are
    proposed without regard to the old ones, so one move is a birth, a death, a split or a merger.
    """
    active, dtype = marginal.state.active, point.traits.dtype
    n_subrisks, n_traits = point.traits.shape[1:]

    def attempt(number: Array, carry: tuple[Point, Value]) -> tuple[Point, Value]:
        point, value = carry
        [uniform] = uniforms(key, (len(active), 2 + n_subrisks + n_traits), 1, dtype, number)
        lots = jnp.where(active, uniform[:, 2 : 2 + n_subrisks], jnp.nan)
        first, second = lots == jnp.nanmax(lots, 1, keepdims=True), lots == jnp.nanmin(lots, 1, keepdims=True)
        paired = (first != second).sum(1, keepdims=True) == 2
        logs = [jnp.where(one, point.log_events, 0).sum(1, keepdims=True) for one in (first, second)]
        traits = [jnp.where(one[..., None], point.traits, 0).sum(1, keepdims=True) for one in (first, second)]
        log_total, old_logit = jnp.logaddexp(*logs), logs[1] - logs[0]
        mean = traits[0] + jax.nn.sigmoid(old_logit)[..., None] * (traits[1] - traits[0])

        def precision(logit: Array) -> Array:
            """Of a difference that the events could hardly tell from none."""
            evidence = jnp.exp(log_total / 2) * jax.nn.sigmoid(logit) * jax.nn.sigmoid(-logit)
            return 0.5 + evidence[..., None] * tuning.information / 2

        logit = _DIVISION_SCALE * jnp.log(uniform[:, :1] / (1 - uniform[:, :1]))
        difference = to_normal(uniform[:, None, -n_traits:]) * jax.lax.rsqrt(precision(logit))
        difference *= tuning.axes.any(axis=-2)
        signed = jnp.where(first, -logit, logit)
        offsets = jnp.where(first, -1, 1) * jax.nn.sigmoid(-signed)
        changed = (first | second) & paired & (number > 0)  # turn 0 only looks
        proposal = point._replace(
            traits=jnp.where(
                changed[..., None] & tuning.axes.any(axis=-1),
                mean + offsets[..., None] * matvec(tuning.axes, difference),
                point.traits,
            ),
            log_events=jnp.where(changed, log_total - softplus(-signed), point.log_events),
        )
        tried, _ = marginal(proposal)
        back = _log_proposal(old_logit, precision(old_logit), matvec(tuning.inverse, traits[1] - traits[0]))
        gain = tried.density - value.density + back - _log_proposal(logit, precision(logit), difference)
        return _chosen((number == 0) | (jnp.log(uniform[:, 1:2]) < gain), (proposal, tried), carry)

    blank = Value(jnp.zeros_like(point.log_events[:, :1]), point.log_events)
    return jax.lax.fori_loop(0, 1 + tuning.divisions, attempt, (point, blank))


def travel(
    key: PRNGKeyArray, marginal: Marginal, tuning: Tuning, point: Point, value: Value, log_steps: Array
) -> tuple[Point, Value, Array]:
    """A Hamiltonian trajectory for each cause. Also gives its chance of acceptance.

    The `size` of a sub-risk, with ``m = softplus(size)^2 / 4``, has about unit information however many
    events it wins. The mass of its traits is the prior's precision plus `m` times the information of one
    event. That depends on the sizes alone, so each part of the energy has an exact flow (Zhang and Sutton,
    2014).
    """
    active, dtype = marginal.state.active, point.traits.dtype
    n_causes, n_subrisks, n_traits = point.traits.shape
    [uniform] = uniforms(key, (n_causes, n_subrisks + 1, n_traits + 2), 1, dtype)
    noise = to_normal(uniform)
    step = jnp.exp(log_steps) * (0.6 + 0.6 * uniform[:, -1, :1])
    leaps = (tuning.leaps * (0.5 + uniform[0, 0, -1])).astype(jnp.int32) + 1

    def masses(size: BySubrisk) -> Array:
        return 1 + jnp.exp(_log_events(size))[..., None] * tuning.information

    def energy(size: BySubrisk, momenta: Point) -> Array:
        """The kinetic energy, with its normaliser and less the log Jacobian of the sizes."""
        each = (momenta.traits**2 / masses(size) + jnp.log(masses(size))).sum(-1) + momenta.log_events**2
        total = jnp.where(active, each / 2 - jnp.log(_growth(size)), 0).sum(1, keepdims=True)
        return total if momenta.log_ceilings is None else total + momenta.log_ceilings**2 / 2

    def leap(number: Array, carry: tuple) -> tuple:
        point, size, momenta, _ = carry
        value, gradient = marginal(point)
        kick, drift = jnp.where((number == 0) | (number == leaps), 0.5, 1) * step, (number < leaps) * step
        growth = _growth(size)
        of_size = momenta.log_events + kick * (
            gradient.log_events * growth + jax.nn.sigmoid(-size) - growth / 2
        )
        of_traits = momenta.traits + kick[..., None] * matvec(tuning.axes.mT, gradient.traits)
        size += drift / 2 * of_size * active
        inverse = 1 / masses(size)
        of_size += drift / 2 * _growth(size) * ((1 - inverse) * (of_traits**2 * inverse - 1)).sum(-1)
        traits = point.traits + (drift * active)[..., None] * matvec(tuning.axes, of_traits * inverse)
        size += drift / 2 * of_size * active
        ceilings = of_ceilings = None
        if point.log_ceilings is not None:
            of_ceilings = momenta.log_ceilings + kick * tuning.ceiling_scale * gradient.log_ceilings  # type: ignore[operator]
            ceilings = point.log_ceilings + drift * tuning.ceiling_scale * of_ceilings
        return Point(traits, _log_events(size), ceilings), size, Point(of_traits, of_size, of_ceilings), value

    half = point.log_events / 2 + np.log(2).item()
    size = inverse_softplus(jnp.exp(jnp.maximum(half, _LINEAR))) + jnp.minimum(half - _LINEAR, 0)
    momenta = Point(
        noise[:, :-1, :-2] * jnp.sqrt(masses(size)),
        noise[:, :-1, -2],
        None if point.log_ceilings is None else noise[:, -1, 1:2],
    )
    proposal, end, last, tried = jax.lax.fori_loop(0, leaps + 1, leap, (point, size, momenta, value))
    gain = (tried.density - value.density) + (energy(size, momenta) - energy(end, last))
    chance = jnp.nan_to_num(jnp.exp(jnp.minimum(gain, 0)))
    return *_chosen(uniform[:, -1, 2:3] < chance, (proposal, tried), (point, value)), chance  # type: ignore[return-value]


def _log_proposal(logit: Array, precision: Array, difference: Array) -> Array:
    scaled = abs(logit) / _DIVISION_SCALE
    return (jnp.log(precision) - precision * difference**2).sum(-1) / 2 - scaled - 2 * softplus(-scaled)


def _log_events(size: BySubrisk) -> BySubrisk:
    return 2 * (jnp.log(softplus(jnp.maximum(size, _LINEAR)) / 2) + jnp.minimum(size - _LINEAR, 0))


def _growth(size: BySubrisk) -> BySubrisk:
    """The derivative of `_log_events`."""
    size = jnp.maximum(size, _LINEAR)
    return 2 * jax.nn.sigmoid(size) / softplus(size)


def _chosen(accept: Array, new: Any, old: Any) -> Any:
    """The new leaves for the causes that accept them."""
    return jax.tree.map(lambda a, b: jnp.where(accept.reshape(-1, *[1] * (a.ndim - 1)), a, b), new, old)
