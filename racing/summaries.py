"""What can be said of a racing posterior although its sub-risks have no fixed labels."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from scipy.optimize import linear_sum_assignment

from racing.model import Racing, log_hazards
from riskrace.cohort import CENSORED, Cohort
from riskrace.data.encoding import Feature

_REFERENCE_ROWS = 64
_ALIGNMENT_ROUNDS = 3
#: The share of its cause's events that a sub-risk must win to be described on its own.
MAIN_SHARE = 0.05


def log_hazard_ratios(
    draws: Racing, cohort: Cohort, features: Sequence[Feature]
) -> Float[np.ndarray, "draws causes features"]:
    """The change in each cause's log hazard per unit of each feature, on the user's scale.

    A feature moves from its 10th to its 90th percentile, or from the reference level to its own. The change
    is averaged over events spread evenly through follow-up, each at its own time and other covariates.
    """
    if not features:
        return np.empty((*draws.shapes.shape[:2], 0))
    design, entry, time, upper = map(np.asarray, (cohort.design, cohort.entry, cohort.time, cohort.upper))
    time = np.where(np.isfinite(upper), (time + upper) / 2, time)
    time = np.where(time > entry, time, entry + 1)  # an unknown time stands at one typical event time
    events = np.flatnonzero(np.asarray(cohort.cause) != CENSORED)
    places = ((np.arange(_REFERENCE_ROWS) + 0.5) * len(events) / _REFERENCE_ROWS).astype(int)
    rows = events[np.argsort(time[events], kind="stable")[places]]

    least, low, high, most = np.quantile(design, [0, 0.1, 0.9, 1], axis=0, method="nearest")
    flat = high == low
    low[flat], high[flat] = least[flat], most[flat]
    contrasts = np.tile(design[rows], (len(features), 2, 1, 1))
    for index, feature in enumerate(features):
        if feature.kind == "level":
            levels = [
                i for i, one in enumerate(features) if one.kind == "level" and one.column == feature.column
            ]
            contrasts[index][..., levels] = least[levels]
        contrasts[index, :, :, index] = [[low[index]], [high[index]]]
    changes = np.asarray(_mean_changes(draws, contrasts, entry[rows], time[rows]), np.float64)
    spans = (high - low) * [feature.scale for feature in features]
    return np.moveaxis(changes, 0, -1) / np.where(spans > 0, spans, np.inf)


@jax.jit
def _mean_changes(
    draws: Racing, contrasts: Float[Array, "features 2 rows features"], entry: Array, time: Array
) -> Float[Array, "features draws causes"]:
    def mean_log_hazard(design: Array) -> Array:
        return jax.vmap(lambda racing: log_hazards(racing, design, entry, time))(draws).mean(axis=-1)

    means = jax.lax.map(mean_log_hazard, jnp.reshape(contrasts, (-1, *contrasts.shape[2:])))
    return means[1::2] - means[::2]


def alignment(
    draws: Racing, events: Float[np.ndarray, "draws causes subrisks"]
) -> Int[np.ndarray, "draws causes subrisks"]:
    """The order of each draw's sub-risks that gives like ones the same place, the busiest first.

    Sub-risks start ranked by the events they win. They are then matched, a few times over, to the mean shape
    and coefficients of each place, with weight in proportion to those events.
    """
    traits = np.concatenate([np.log(draws.shapes)[..., None], draws.coefficients], axis=-1)
    traits[..., 1] /= np.maximum(draws.shapes, 1)  # a steep sub-risk's intercept would outweigh all else
    order = np.argsort(-events, axis=-1, kind="stable")
    for cause in range(events.shape[1]):
        won, own, places = events[:, cause], traits[:, cause], order[:, cause]
        for _ in range(_ALIGNMENT_ROUNDS):
            weights = np.take_along_axis(won, places, axis=1)[..., None] + 1e-9
            centres = (weights * np.take_along_axis(own, places[..., None], axis=1)).sum(0) / weights.sum(0)
            distances = np.square(centres).sum(axis=1)[:, None] - 2 * centres @ own.transpose(0, 2, 1)
            costs = won[:, None] * (distances + np.square(own).sum(axis=2)[:, None] - np.log(weights.mean(0)))
            places = np.array([linear_sum_assignment(cost)[1] for cost in costs])
        busiest = np.argsort(-np.take_along_axis(won, places, axis=1).mean(axis=0), kind="stable")
        order[:, cause] = places[:, busiest]
    return order


def event_shares(
    events: Float[np.ndarray, "draws causes subrisks"],
) -> Float[np.ndarray, "draws causes subrisks"]:
    """The share of its cause's events that each sub-risk wins."""
    return events / np.maximum(events.sum(axis=-1, keepdims=True), 1)


def main_subrisks(events: Float[np.ndarray, "draws causes subrisks"]) -> Bool[np.ndarray, "causes subrisks"]:
    """Which aligned sub-risks matter: each cause's first, and those that win `MAIN_SHARE` of its events."""
    main = event_shares(events).mean(axis=0) >= MAIN_SHARE
    main[:, 0] = True
    return main
