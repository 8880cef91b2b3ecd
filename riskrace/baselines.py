"""The Aalen-Johansen estimator: cumulative incidence with no model and no covariates."""

from typing import Any

import numpy as np
from jaxtyping import Float

from riskrace.curves import check_times
from riskrace.data.outcomes import Outcomes
from riskrace.metrics.life_table import LifeTable


def aalen_johansen(outcomes: Outcomes, times: Any) -> Float[np.ndarray, "1+causes times"]:
    """Event-free survival, then the cumulative incidence of each cause, at horizons in any order.

    Ties, delayed entry and several rows of one subject are handled exactly. Intervals, unknown causes and
    unknown times are approximated, with a notice. The curves are right-continuous, and stay level after the
    last event.
    """
    table = LifeTable.of(outcomes)
    return np.vstack([table.survival, _incidence(table)])[:, table.steps_by(check_times(times))]


def aalen_johansen_se(outcomes: Outcomes, times: Any) -> Float[np.ndarray, "1+causes times"]:
    """The standard errors of `aalen_johansen`, by the infinitesimal jackknife over subjects."""
    table = LifeTable.of(outcomes)
    horizons = table.steps_by(check_times(times))
    errors = np.zeros((1 + len(outcomes.causes), len(horizons)))
    if not len(table.event_times):
        return errors

    # One more event at a step adds `gain` to its own cause, and takes the fraction `loss` from all that comes
    # later. A row's influence is that of its own event, less the expected one at each step it is at risk for.
    incidence, hazards = _incidence(table), table.events / table.at_risk
    hazard = hazards.sum(axis=0)
    gain = table.survival[:-1] / table.at_risk
    survivors = np.rint(table.at_risk * (1 - hazard))
    loss = np.where(survivors > 0, 1 / np.maximum(survivors, 1), 0.0)
    expected_gain = _accumulate(gain * hazards + loss * hazard * incidence[:, 1:])
    expected_loss = _accumulate(loss * hazard)

    entered, left = table.steps_by(table.entry), table.steps_by(table.exit)
    own_loss = table.shares.any(axis=0) * loss[left - 1]
    own_gain = table.shares * gain[left - 1] + own_loss * incidence[:, left]
    subject = outcomes.subject[table.rows]
    for column, horizon in enumerate(horizons):
        start, stop, seen = np.minimum(entered, horizon), np.minimum(left, horizon), left <= horizon
        gains = seen * own_gain - (expected_gain[:, stop] - expected_gain[:, start])
        losses = seen * own_loss - (expected_loss[stop] - expected_loss[start])
        influence = np.array([np.bincount(subject, row) for row in gains - incidence[:, [horizon]] * losses])
        errors[:, column] = np.linalg.norm(np.vstack([influence.sum(axis=0), influence]), axis=1)
    return errors


def _incidence(table: LifeTable) -> Float[np.ndarray, "causes steps+1"]:
    return _accumulate(table.survival[:-1] * table.events / table.at_risk)


def _accumulate(jumps: np.ndarray) -> np.ndarray:
    """Running sums along the last axis, starting from 0."""
    return np.cumsum(np.insert(jumps, 0, 0.0, axis=-1), axis=-1)
