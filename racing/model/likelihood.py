"""The likelihood of delegate racing, with the gamma rates integrated out.

A sub-risk with weight r, coefficients beta and shape a has exposure ``u = t^a - entry^a`` and log-odds
``psi = x'beta + log u``. It adds ``r exp(eta) softplus(psi)`` to the cumulative hazard, where the lift
``eta = x'gamma + bends(x)`` is 0 in the papers. Under a ceiling the times are read from the cause's clock:
see `racing.model.exposure`.
"""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from racing.model.bends import splines
from racing.model.exposure import Period
from racing.model.intervals import Race, Window, log_window_probability, window_winners
from riskrace.cohort import UNKNOWN_CAUSE, Cohort
from riskrace.numerics import softplus

#: Who shares a Weibull shape. Lomax racing has the shape ``"fixed"`` at 1.
SHAPES = ("shared", "per_cause", "per_subrisk")
#: The log weight of a sub-risk that a cause lacks, while gradients are taken, which -inf would spoil.
ABSENT = -1e4
#: Data can ask for ever larger weights with ever smaller odds. A floor under softplus(psi) makes a weight
#: cost more than it can gain from about here on, where float32 still holds it.
LARGEST_LOG_WEIGHT = 60.0
LEAST_DEPLETION = math.exp(-LARGEST_LOG_WEIGHT)

Rows = Float[Array, " rows"]
Design = Float[Array, "rows features"]
BySubrisk = Float[Array, "causes subrisks"]
BySubriskAndRow = Float[Array, "causes subrisks rows"]


class Racing(eqx.Module):
    """The parameters of the model, with leading axes when it holds draws.

    Attributes
    ----------
    log_weights
        log r, which is -inf for a pruned sub-risk.
    coefficients
        beta: the intercept, then one slope for each feature.
    shapes
        a, repeated where it is shared.
    log_ceilings
        log tau, the time about which a cause's hazard dies away, repeated for each of its sub-risks. None, as
        in the papers, stands for no ceiling.
    log_ratios
        gamma, by which each feature scales a sub-risk's weight. None, as in the papers, stands for 0.
    bends, bent
        The coefficients of a cause's splines, three for each of the features at the positions `bent`, and
        repeated for each of its sub-risks. None stands for no bends. `bent` is static.
    sharpness
        s, how abruptly a cause's hazard dies away, repeated for each of its sub-risks. None stands for 4.
    lifts
        What random effects add to the log weights of the rows at hand, if there are any.

    Examples
    --------
    >>> from racing.functional import cumulative_incidence
    >>> lomax = Racing(jnp.zeros((1, 1)), jnp.zeros((1, 1, 1)), jnp.ones((1, 1)))
    >>> round(cumulative_incidence(lomax, jnp.zeros((1, 0)), jnp.array([3.0])).item(), 3)  # t / (1 + t)
    0.75
    """

    log_weights: BySubrisk
    coefficients: Float[Array, "causes subrisks terms"]
    shapes: BySubrisk
    log_ceilings: BySubrisk | None = None
    log_ratios: Float[Array, "causes subrisks features"] | None = None
    bends: Float[Array, "causes subrisks splines"] | None = None
    bent: tuple[int, ...] = eqx.field(static=True, default=())
    sharpness: BySubrisk | None = None
    lifts: Float[Array, "causes 1 rows"] | None = None


def log_weights_of(racing: Racing, design: Any, basis: Any = None) -> Float[Array, "... subrisks #rows"]:
    """log r + eta, under any leading axes. `basis` spares working out the splines. NumPy arrays will do."""
    found = racing.log_weights[..., None]
    if racing.lifts is not None:
        found = found + racing.lifts
    if racing.log_ratios is not None:
        found = found + _products(racing.log_ratios, design.T)
    if racing.bends is not None:
        found = found + _products(
            racing.bends[..., :1, :], splines(design, racing.bent) if basis is None else basis
        )
    return found


def lifts_of(effects: Float[Array, "causes levels"], cohort: Cohort) -> Float[Array, "causes 1 rows"]:
    """What the effects of their levels add to the log weights of a cohort's rows. NumPy arrays will do."""
    padded, places = effects.__array_namespace__().pad(effects, ((0, 0), (0, 1))), cohort.places.T
    return sum((padded[:, own] for own in places[1:]), padded[:, places[0]])[:, None]


def _products(coefficients: Array, columns: Array) -> Array:
    flat = coefficients.reshape(math.prod(coefficients.shape[:-1]), len(columns))
    return (flat @ columns).reshape(*coefficients.shape[:-1], columns.shape[1])


def log_scales(racing: Racing, design: Design) -> BySubriskAndRow:
    """The linear predictors x'beta."""
    return racing.coefficients[..., :1] + jnp.einsum("jkv,nv->jkn", racing.coefficients[..., 1:], design)


def race_of(racing: Racing, design: Design, basis: Any = None) -> Race:
    """The sub-risks as each row meets them."""
    scales = log_scales(racing, design)
    return Race(
        log_weights_of(racing, design, basis),
        racing.shapes[..., None],
        scales,
        *clocks_of(racing),
    )


def clocks_of(racing: Racing) -> tuple[Any, Any]:
    """Each cause's log ceiling and power, if any, with axes to spare for its sub-risks and for rows."""
    if racing.log_ceilings is None:
        return None, None
    ceilings, powers = racing.log_ceilings[..., :1, None], racing.sharpness
    return ceilings, ceilings.__array_namespace__().full_like(ceilings, 4) if powers is None else powers[
        ..., :1, None
    ]


def log_exposure(shapes: BySubrisk, entry: Rows | None, time: Rows) -> BySubriskAndRow:
    """log u, without forming a power that could overflow. An `entry` of None stands for 0 and costs less."""
    if entry is None:
        return Period.between(None, time).log_exposure(shapes[..., None])
    at_risk = time > entry
    values = Period.between(entry, jnp.where(at_risk, time, 1)).log_exposure(shapes[..., None])
    return jnp.where(at_risk[None, None], values, -jnp.inf)


def delayed_entry(cohort: Cohort) -> Rows | None:
    """The entry times of a cohort, or None if its kinds say that they are all 0."""
    return cohort.entry if cohort.kinds & {"delayed_entry", "time_varying"} else None


def left_censored(cohort: Cohort) -> Bool[Array, " rows"]:
    """The rows whose event is only known to have come by a time. NumPy arrays will do."""
    return (cohort.time == 0) & (cohort.upper < math.inf) & (cohort.weight > 0)


def log_survival(racing: Racing, design: Design, entry: Rows | None, time: Rows) -> Rows:
    """The log probability of no event in (entry, time]."""
    race, at_risk = race_of(racing, design), time > (0 if entry is None else entry)
    depletion = depletion_and_hazards(race, Period.between(entry, jnp.where(at_risk, time, 1)))[0]
    return jnp.where(at_risk, -_cumulative_hazard(race, depletion), 0)


def depletion_and_hazards(race: Race, period: Period) -> tuple[BySubriskAndRow, BySubriskAndRow]:
    """Each sub-risk's softplus(psi) and log hazard at the end of a period."""
    period, log_speed = period.on_clock(race.log_ceilings, race.sharpness)
    depletion = softplus(race.log_scales + period.log_exposure(race.shapes))
    pace = (race.shapes - 1) * jnp.array(period.log_time, ndmin=3) + log_speed
    return depletion, race.log_weights + jnp.log(race.shapes) + (race.log_scales + pace - depletion)


def log_subrisk_hazards(racing: Racing, design: Design, entry: Rows | None, time: Rows) -> BySubriskAndRow:
    """The log hazard of each sub-risk at a positive time."""
    return depletion_and_hazards(race_of(racing, design), Period.between(entry, time))[1]


def log_hazards(
    racing: Racing, design: Design, entry: Rows | None, time: Rows
) -> Float[Array, "causes rows"]:
    """The log hazard of each cause at a positive time."""
    return jax.nn.logsumexp(log_subrisk_hazards(racing, design, entry, time), axis=1)


def log_likelihood(racing: Racing, cohort: Cohort) -> Rows:
    """Each row's log-likelihood times its weight, for every kind of outcome.

    A subject's is the sum over its rows. An event whose time is hidden takes a quadrature, which the other
    rows do not pay for.
    """
    return race_log_likelihood(race_of(racing, cohort.design), cohort)


def race_log_likelihood(race: Race, cohort: Cohort) -> Rows:
    """`log_likelihood` for sub-risks that may differ from row to row in any way. The design is not read."""
    if not cohort.hides_times:
        period = Period.between(delayed_entry(cohort), cohort.time)
        return cohort.weight * seen_log_likelihood(race, period, cohort)
    depletion, hazards = _until_last_seen(race, cohort)
    hidden = cohort.hidden
    within = log_window_probability(*window_of(race, cohort), hidden)
    event = jnp.where(hidden, within, _log_own_hazard(hazards, cohort))
    return cohort.weight * (event - _cumulative_hazard(race, depletion))


def seen_log_likelihood(race: Race, period: Period, cohort: Cohort) -> Rows:
    """The log-likelihood of rows that end, with the cohort's causes, exactly when `period` does."""
    depletion, hazards = depletion_and_hazards(race, period)
    return _log_own_hazard(hazards, cohort) - _cumulative_hazard(race, depletion)


def winner_probabilities(racing: Racing, cohort: Cohort) -> BySubriskAndRow:
    """The probability that each sub-risk won each row's event, given all that is known. 0 if censored."""
    race = race_of(racing, cohort.design)
    candidates = candidate_causes(cohort)[:, None]
    hazards = _until_last_seen(race, cohort)[1]
    shares = jnp.where(candidates, jax.nn.softmax(jnp.where(candidates, hazards, -jnp.inf), axis=(0, 1)), 0)
    if cohort.hides_times:
        within = window_winners(*window_of(race, cohort), cohort.hidden)
        shares = jnp.where(cohort.hidden[None, None], within, shares)
    return shares * cohort.weight[None, None]


def candidate_causes(cohort: Cohort) -> Bool[Array, "causes rows"]:
    """The causes that a row's event may have: its own, all if it is unknown, and none if it is censored."""
    cause = cohort.cause[None]
    return (cause == jnp.arange(1, cohort.n_causes + 1)[:, None]) | (cause == UNKNOWN_CAUSE)


def window_of(race: Race, cohort: Cohort) -> tuple[Race, Window]:
    """The race of the rows that are event-free at `time`, and the window in which their event then falls.

    Surviving only lowers the scale of each gamma rate, by the factor exp(softplus(psi)).
    """
    survivors = race._replace(log_scales=race.log_scales - _until_last_seen(race, cohort)[0])
    return survivors, Window(cohort.time, cohort.upper - cohort.time, candidate_causes(cohort))


def _until_last_seen(race: Race, cohort: Cohort) -> tuple[BySubriskAndRow, BySubriskAndRow]:
    """`depletion_and_hazards` at `time`, which is `entry`, and perhaps 0, for some hidden events."""
    period = Period.between(delayed_entry(cohort), jnp.where(cohort.time > 0, cohort.time, 1))
    depletion, hazards = depletion_and_hazards(race, period)
    return jnp.where((cohort.time > cohort.entry)[None, None], depletion, 0), hazards


def _cumulative_hazard(race: Race, depletion: BySubriskAndRow) -> Rows:
    weights = jnp.exp(race.log_weights)
    if weights.shape[-1] == 1:
        return jnp.einsum("jk,jkn->n", weights[..., 0], depletion)
    return (weights * (depletion + LEAST_DEPLETION)).sum((0, 1))


def _log_own_hazard(hazards: BySubriskAndRow, cohort: Cohort) -> Rows:
    top = jax.lax.stop_gradient(jnp.nan_to_num(hazards.max(1, keepdims=True)))
    sums = jnp.einsum("k,jkn->jn", jnp.ones_like(hazards[0, :, 0]), jnp.exp(hazards - top))
    by_cause = top[:, 0] + jnp.log(sums)  # a product with ones is several times faster than a reduction
    observed = cohort.cause[None] == jnp.arange(1, cohort.n_causes + 1)[:, None]
    own = jnp.ones_like(by_cause[:, 0]) @ jnp.where(observed, by_cause, 0)
    if "unknown_cause" not in cohort.kinds:
        return own
    return jnp.where(cohort.cause == UNKNOWN_CAUSE, jax.nn.logsumexp(by_cause, axis=0), own)


def take(draws: Racing, chosen: Any) -> Racing:
    """Some of the draws."""
    return jax.tree.map(lambda leaf: leaf[chosen], draws)
