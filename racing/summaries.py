"""What can be said of a racing posterior although its sub-risks have no fixed labels."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.optimize import linear_sum_assignment
from scipy.special import softmax

from racing.model import Racing
from racing.panels import softplus
from riskrace.cohort import CENSORED, Cohort
from riskrace.data.encoding import Feature

_REFERENCE_ROWS = 64
_COUNTED_EVENTS = 1024
_VALUES_AT_ONCE = 1 << 20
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
    rows, entry, time, _, _ = _typical_events(cohort, _REFERENCE_ROWS)
    design, log_exposure = np.asarray(cohort.design), _log_exposure(draws, entry, time)
    least, low, high, most = np.quantile(design, [0, 0.1, 0.9, 1], axis=0, method="nearest")
    flat = high == low
    low[flat], high[flat] = least[flat], most[flat]
    changes = np.zeros((*draws.shapes.shape[:2], len(features)))
    for index, feature in enumerate(features):
        changed = rows.copy()
        if feature.kind == "level":
            levels = [
                i for i, one in enumerate(features) if one.kind == "level" and one.column == feature.column
            ]
            changed[:, levels] = least[levels]
        for sign, value in ((-1, low[index]), (1, high[index])):
            changed[:, index] = value
            rates = _log_rates(draws, _predictors(draws, changed), log_exposure, time)
            largest = rates.max(axis=2)
            log_hazards = largest + np.log(np.exp(rates - largest[:, :, None]).sum(axis=2))
            changes[..., index] += sign * log_hazards.mean(axis=-1, dtype=np.float64)
    spans = (high - low) * [feature.scale for feature in features]
    return changes / np.where(spans > 0, spans, np.inf)


def winning_shares(
    draws: Racing, design: np.ndarray, entry: np.ndarray, time: np.ndarray, cause: np.ndarray
) -> Float[np.ndarray, "draws causes subrisks rows"]:
    """The probability that each sub-risk won an event at a known time, whose cause may be unknown."""
    rates = _log_rates(draws, _predictors(draws, design), _log_exposure(draws, entry, time), time)
    possible = (cause == np.arange(1, rates.shape[1] + 1)[:, None]) | (cause <= CENSORED)
    return softmax(np.where(possible[:, None], rates, -np.inf), axis=(1, 2))


def expected_events(draws: Racing, cohort: Cohort) -> Float[np.ndarray, "draws causes subrisks"]:
    """The events that each sub-risk is expected to win. A hidden time stands at a typical one."""
    design, entry, time, cause, n_events = _typical_events(cohort, _COUNTED_EVENTS)
    size = max(_VALUES_AT_ONCE // (draws.shapes[0].size * len(time)), 1)
    parts = [
        winning_shares(take(draws, slice(top, top + size)), design, entry, time, cause).sum(axis=-1)
        for top in range(0, len(draws.shapes), size)
    ]
    return np.concatenate(parts) * np.float32(n_events / len(time))


def take(draws: Racing, chosen: Any) -> Racing:
    """Some of the draws."""
    return Racing(draws.log_weights[chosen], draws.coefficients[chosen], draws.shapes[chosen])


def _typical_events(cohort: Cohort, most: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, int]:
    """The design, entry, time and cause of events spread evenly through follow-up, and how many there are."""
    design, entry, time, upper, cause = map(
        np.asarray, (cohort.design, cohort.entry, cohort.time, cohort.upper, cohort.cause)
    )
    time = np.where(np.isfinite(upper), (time + upper) / 2, time)
    time = np.where(time > entry, time, entry + 1)  # an unknown time stands at one typical event time
    events = np.flatnonzero(cause != CENSORED)
    pool = events if len(events) else np.arange(len(cause))  # a sample of a large cohort may have none
    count = min(len(pool), most)
    rows = pool[
        np.argsort(time[pool], kind="stable")[((np.arange(count) + 0.5) * len(pool) / count).astype(int)]
    ]
    return design[rows], entry[rows], time[rows], cause[rows], len(events)


def _predictors(draws: Racing, design: np.ndarray) -> np.ndarray:
    slopes = draws.coefficients[..., 1:].reshape(draws.shapes.size, design.shape[1])
    return np.asarray(
        draws.coefficients[..., :1] + (slopes @ design.T).reshape(*draws.shapes.shape, len(design))
    )


def _log_exposure(draws: Racing, entry: np.ndarray, time: np.ndarray) -> np.ndarray:
    log_exposure = draws.shapes[..., None] * np.log(time)
    if not entry.any():
        return log_exposure
    with np.errstate(divide="ignore"):
        return log_exposure + np.log(-np.expm1(-draws.shapes[..., None] * np.log1p((time - entry) / entry)))


def _log_rates(
    draws: Racing, predictors: np.ndarray, log_exposure: np.ndarray, time: np.ndarray
) -> np.ndarray:
    """`racing.model.log_subrisk_hazards` for many draws, with nothing to compile."""
    pace = (draws.log_weights + np.log(draws.shapes))[..., None] + (draws.shapes[..., None] - 1) * np.log(
        time
    )
    return pace + (predictors - softplus(predictors + log_exposure))


def alignment(
    draws: Racing, events: Float[np.ndarray, "draws causes subrisks"]
) -> Int[np.ndarray, "draws causes subrisks"]:
    """The order of each draw's sub-risks that gives like ones the same place, the busiest first.

    Sub-risks start ranked by the events they win. They are then matched, a few times over, to the mean shape
    and coefficients of each place, with weight in proportion to those events.
    """
    traits = traits_of(draws)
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


def traits_of(draws: Racing) -> Float[np.ndarray, "draws causes subrisks traits"]:
    """What tells sub-risks apart: the log shape, the intercept and the slopes."""
    traits = np.concatenate([np.log(draws.shapes)[..., None], draws.coefficients], axis=-1)
    traits[..., 1] /= np.maximum(draws.shapes, 1)  # a steep sub-risk's intercept would outweigh all else
    return traits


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
