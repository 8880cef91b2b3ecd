"""The geometry that the joint moves use, measured on the host from where the chains stand in warm-up."""

import jax
import numpy as np
from scipy.special import expit, softmax

from racing.gibbs.state import Data, State, Tuning
from racing.model.exposure import SHARPNESS, Period
from racing.model.likelihood import ceilings_of
from riskrace.cohort import CENSORED
from riskrace.numerics import evenly_spaced, softplus

_MOST_EVENTS = 1000
#: The share of an event's information that is left when its winner is unknown, roughly.
_OVERLAP = 0.4
#: A ridge is as long as the root of the number of events, and a trajectory has this many steps for each unit.
_LEAPS = 0.7
_DIVISIONS = 4
#: Where the data see no ceiling, they still rule out an early one this abruptly.
_LEAST_CEILING_INFORMATION = 25.0


def tuned(states: State, data: Data, own_shapes: bool) -> Tuning:
    """Measure one event's information about its sub-risk's traits, averaged over each cause and the chains.

    Without `own_shapes` the shapes stay as they are.
    """
    racing, cohort, priors = jax.tree.map(
        np.float64, jax.device_get((states.racing, data.cohort, data.priors))
    )
    rows = np.flatnonzero(cohort.cause != CENSORED)
    count = int(cohort.weight[rows].sum())
    rows = rows[
        np.searchsorted(cohort.weight[rows].cumsum(), evenly_spaced(count, _MOST_EVENTS), side="right")
    ]
    time = np.where(np.isfinite(cohort.upper), (cohort.time + cohort.upper) / 2, cohort.entry + 1)[rows]
    period, log_speed = Period(np.log(time), None).on_clock(ceilings_of(racing))  # type: ignore[arg-type]
    terms, shapes = np.asarray(data.terms, float)[:, rows], racing.shapes[..., None]
    powers = shapes * period.log_time
    lead = racing.coefficients @ terms + powers
    with np.errstate(divide="ignore"):
        log_odds = lead + np.log(-np.expm1(shapes * np.log(cohort.entry[rows] / time)))
    log_hazards = racing.log_weights[..., None] + np.log(shapes) + lead - softplus(log_odds)
    wins = softmax(log_hazards + log_speed - period.log_time, axis=(1, 2)) + 1e-100 if len(rows) else lead
    spare = expit(-log_odds)

    n_chains, n_causes = racing.shapes.shape[:2]
    n_traits = len(terms) + own_shapes
    axes, inverse = np.zeros((2, n_causes, 1, len(terms) + 1, len(terms) + 1))
    information, of_ceilings = np.zeros((n_causes, 1, len(terms) + 1)), np.zeros((n_causes, 1))
    slowing = -np.expm1(log_speed * SHARPNESS / (1 + SHARPNESS)) * (SHARPNESS + shapes * spare)
    for cause in range(n_causes):
        scatter = np.zeros((len(terms) + 2,) * 2)
        for own in np.ndindex(n_chains, racing.shapes.shape[2]):
            at = own[0], cause, own[1]
            scores = np.vstack([spare[at] * terms, spare[at] * powers[at], slowing[at]])
            scores -= (scores @ wins[at])[:, None] / max(wins[at].sum(), 1e-100)
            scatter += (scores * wins[at]) @ scores.T
        variances = (1 - priors.slope_correlation) / np.mean(
            np.asarray(states.precisions)[:, cause, 0], axis=0
        )
        spreads = np.r_[priors.intercept_sd, np.sqrt(variances), priors.shape_log_sd][:n_traits]
        mean = np.nan_to_num(scatter[:n_traits, :n_traits]) / max(wins[:, cause].sum(), 1e-100)
        values, vectors = np.linalg.eigh(mean * np.outer(spreads, spreads))
        axes[cause, 0, :n_traits, :n_traits] = spreads[:, None] * vectors
        inverse[cause, 0, :n_traits, :n_traits] = vectors.T / spreads
        information[cause, 0, :n_traits] = np.maximum(values, 0) * _OVERLAP
        of_ceilings[cause] = scatter[-1, -1] * count / max(n_chains * len(rows), 1)
    ceiling_scale = (_LEAST_CEILING_INFORMATION + priors.ceiling_log_sd**-2 + of_ceilings) ** -0.5
    leaps = np.clip(_LEAPS * np.sqrt(count), 8, 100)
    floats = (np.asarray(x, data.terms.dtype) for x in (axes, inverse, information, ceiling_scale, leaps, 0))
    return Tuning(*floats, np.int32(_DIVISIONS * (racing.shapes.shape[2] > 1)))  # type: ignore[arg-type, call-arg]
