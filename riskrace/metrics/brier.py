"""The Brier score for competing risks."""

from typing import Any

import numpy as np
from jaxtyping import Float

from riskrace.curves import check_times
from riskrace.data.outcomes import Outcomes
from riskrace.errors import InputError, check_integer
from riskrace.metrics.censoring import CensoringWeights
from riskrace.metrics.life_table import LifeTable, first_rows


def brier_score(outcomes: Outcomes, risk: Any, times: Any, cause: int) -> Float[np.ndarray, " times"]:
    """The mean squared error of predicted risks, weighted for censoring and delayed entry. Lower is better.

    Parameters
    ----------
    outcomes
        What happened. The censoring weights are estimated from these same rows.
    risk : array of shape (rows, times)
        The predicted probability of having had the cause by each time. A subject with several rows is
        judged on the prediction of its earliest one.
    times : array-like
        Horizons in any order. An event exactly at a horizon counts.
    cause : int
        The position of the cause in ``outcomes.causes``, counting from 1.

    Returns
    -------
    ndarray of shape (times,)
        NaN at a horizon where some would be event-free but nobody is under observation.
    """
    times, risk = check_times(times), np.asarray(risk, np.float64)
    check_integer("cause", cause, 1, len(outcomes.causes))
    if risk.shape != (len(outcomes), len(times)):
        raise InputError(
            f"risk must have one row for each outcome and one column for each time, "
            f"{(len(outcomes), len(times))}, not {risk.shape}."
        )
    if not np.isfinite(risk).all():
        raise InputError("risk must be finite in every row and at every time.")
    table = LifeTable.of(outcomes)
    if not len(table.rows):
        return np.full(len(times), np.nan)
    weights, left = CensoringWeights.of(table).at(times)
    risk = risk[first_rows(outcomes)[table.rows]]
    happened = left * table.shares[cause - 1, :, None]
    return (weights * (happened * (1 - 2 * risk) + risk**2)).sum(axis=0)
