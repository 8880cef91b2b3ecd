"""Standard errors of the Aalen-Johansen curves."""

import numpy as np
from jaxtyping import Float

from riskrace.metrics.life_table import LifeTable, accumulate


def standard_errors(table: LifeTable, times: np.ndarray) -> Float[np.ndarray, "1+causes times"]:
    """The infinitesimal jackknife over subjects, for survival and then each cause's incidence."""
    errors = np.zeros((1 + len(table.shares), len(times)))
    if not len(table.event_times):
        return errors

    # One more event at a step adds `gain` to its own cause, and takes the fraction `loss` from all that comes
    # later. A row's influence is that of its own event, less the expected one at each step it is at risk for.
    incidence, hazards = table.incidence, table.events / table.at_risk
    hazard = hazards.sum(axis=0)
    gain = table.survival[:-1] / table.at_risk
    survivors = np.rint(table.at_risk * (1 - hazard))
    loss = np.where(survivors > 0, 1 / np.maximum(survivors, 1), 0.0)
    expected_gain = accumulate(gain * hazards + loss * hazard * incidence[:, 1:])
    expected_loss = accumulate(loss * hazard)

    entered, left = table.steps_by(table.entry), table.steps_by(table.exit)
    own_loss = table.ended * loss[left - 1]
    own_gain = table.shares * gain[left - 1] + own_loss * incidence[:, left]
    for column, horizon in enumerate(table.steps_by(times)):
        start, stop, seen = np.minimum(entered, horizon), np.minimum(left, horizon), left <= horizon
        gains = seen * own_gain - (expected_gain[:, stop] - expected_gain[:, start])
        losses = seen * own_loss - (expected_loss[stop] - expected_loss[start])
        rows = gains - incidence[:, [horizon]] * losses
        influence = np.array([np.bincount(table.subject, row) for row in rows])
        errors[:, column] = np.linalg.norm(np.vstack([influence.sum(axis=0), influence]), axis=1)
    return errors
