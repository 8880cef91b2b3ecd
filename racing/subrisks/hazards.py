"""The hazards of the sub-risks under many draws, on the host: hazard ratios, and who won an event."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from scipy.special import softmax

from racing.model.exposure import Period
from racing.model.likelihood import Racing, clocks_of, log_weights_of
from riskrace.cohort import CENSORED, Cohort
from riskrace.data.design.terms import Feature
from riskrace.numerics import softplus

_REFERENCE_ROWS = 64


def log_hazard_ratios(
    draws: Racing, cohort: Cohort, features: Sequence[Feature]
) -> Float[np.ndarray, "draws causes features"]:
    """The change in each cause's log hazard per unit of each feature, on the user's scale.

    A feature moves from its 10th to its 90th percentile, or from the reference level to its own. The change
    is averaged over events spread evenly through follow-up, each at its own time and other covariates.
    """
    if not features:
        return np.empty((*draws.shapes.shape[:2], 0))
    rows, entry, time = _typical_events(cohort, _REFERENCE_ROWS)
    design, baselines = np.asarray(cohort.design), _baselines(draws, entry, time)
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
            rates = _log_rates(draws, changed, *baselines)
            largest = rates.max(axis=2)
            log_hazards = largest + np.log(np.exp(rates - largest[:, :, None]).sum(axis=2))
            changes[..., index] += sign * log_hazards.mean(axis=-1, dtype=np.float64)
    spans = (high - low) * [feature.scale for feature in features]
    return changes / np.where(spans > 0, spans, np.inf)


def winning_shares(
    draws: Racing, design: np.ndarray, entry: np.ndarray, time: np.ndarray, cause: np.ndarray
) -> Float[np.ndarray, "draws causes subrisks rows"]:
    """The probability that each sub-risk won an event at a known time, whose cause may be unknown."""
    rates = _log_rates(draws, design, *_baselines(draws, entry, time))
    possible = (cause == np.arange(1, rates.shape[1] + 1)[:, None]) | (cause <= CENSORED)
    return softmax(np.where(possible[:, None], rates, -np.inf), axis=(1, 2))


def _typical_events(cohort: Cohort, most: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The design, entry and time of events spread evenly through follow-up."""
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
    return design[rows], entry[rows], time[rows]


def _predictors(draws: Racing, design: np.ndarray) -> np.ndarray:
    slopes = draws.coefficients[..., 1:].reshape(draws.shapes.size, design.shape[1])
    return np.asarray(
        draws.coefficients[..., :1] + (slopes @ design.T).reshape(*draws.shapes.shape, len(design))
    )


def _baselines(draws: Racing, entry: np.ndarray, time: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What the covariates leave alone: log u, and the log hazard where the odds are small and x'beta is 0."""
    with np.errstate(divide="ignore"):
        span = np.minimum(np.log1p((time - entry) / entry), 1e6) if entry.any() else None
    period, log_speed = Period(np.log(time), span).on_clock(*clocks_of(draws))  # type: ignore[arg-type]
    shapes = draws.shapes[..., None]
    pace = np.log(shapes) + (shapes - 1) * period.log_time + log_speed
    return np.asarray(period.log_exposure(shapes)), np.asarray(pace)


def _log_rates(draws: Racing, design: np.ndarray, log_exposure: np.ndarray, pace: np.ndarray) -> np.ndarray:
    """`racing.model.likelihood.log_subrisk_hazards` for many draws, with nothing to compile."""
    predictors = _predictors(draws, design)
    return (
        np.asarray(log_weights_of(draws, design)) + pace + (predictors - softplus(predictors + log_exposure))
    )
