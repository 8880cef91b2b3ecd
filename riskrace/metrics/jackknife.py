"""Standard errors of the Aalen-Johansen curves."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Float

from riskrace.intervals import critical
from riskrace.metrics.life_table import LifeTable, accumulate, inverse


def standard_errors(table: LifeTable, times: np.ndarray) -> Float[np.ndarray, "1+causes times"]:
    """The infinitesimal jackknife over subjects or clusters, for survival and then each cause's incidence."""
    errors = [
        [table.units.error(one) for one in (rows.sum(axis=0), *rows)] for rows in influences(table, times)
    ]
    return np.reshape(errors, (len(times), 1 + len(table.shares))).T


def influences(table: LifeTable, times: np.ndarray) -> Iterator[Float[np.ndarray, "causes rows"]]:
    """At each time, how far each row moves the incidences."""
    if not len(table.event_times):
        yield from (0 * table.shares for _ in times)
        return

    # One more event at a step adds `gain` to its own cause, and takes the fraction `loss` from all that comes
    # later. A row's influence is that of its own event, less the expected one at each step it is at risk for.
    incidence, hazards = table.incidence, table.hazards
    hazard, gain, loss = (
        hazards.sum(axis=0),
        table.survival[:-1] * inverse(table.at_risk),
        inverse(table.survivors),
    )
    expected_gain = accumulate(gain * hazards + loss * hazard * incidence[:, 1:])
    expected_loss = accumulate(loss * hazard)

    entered, left = table.entered, table.left
    own_loss = table.ended * loss[left - 1]
    own_gain = table.shares * gain[left - 1] + own_loss * incidence[:, left]
    for horizon in table.steps_by(times):
        start, stop, seen = np.minimum(entered, horizon), np.minimum(left, horizon), left <= horizon
        gains = seen * own_gain - (expected_gain[:, stop] - expected_gain[:, start])
        losses = seen * own_loss - (expected_loss[stop] - expected_loss[start])
        yield table.weight * (gains - incidence[:, [horizon]] * losses)


def log_log_bounds(
    estimate: np.ndarray, error: np.ndarray, level: float, units: Any
) -> tuple[np.ndarray, np.ndarray]:
    """Confidence bounds that stay between 0 and 1; NaN where the estimate is at either end."""
    inner = np.where((estimate > 0) & (estimate < 1 - 1e-9), estimate, np.nan)
    reach = np.minimum(critical(level, units) * error / (inner * -np.log(inner)), 50)
    return inner ** np.exp(reach), inner ** np.exp(-reach)
