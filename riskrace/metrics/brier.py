"""The Brier score for competing risks."""

from typing import Any

import numpy as np
from jaxtyping import Float

from riskrace.data.outcomes import Outcomes
from riskrace.metrics.censoring import CensoringWeights, Score
from riskrace.metrics.life_table import LifeTable, first_rows


def squared_error(
    weights: CensoringWeights, risk: Float[np.ndarray, " rows"], time: float, cause: int
) -> Score:
    """The Brier score of the cause at this position, from 0, for a risk in each row of the life table."""
    weight, happened = weights.at(time)
    errors = happened * weights.table.shares[cause] * (1 - 2 * risk) + risk**2
    value = float(weight @ errors) if len(risk) else np.nan
    return Score(value, weight * (errors - value))


def brier_score(outcomes: Outcomes, risk: Any, times: Any, cause: int) -> Float[np.ndarray, " times"]:
    """`riskrace.metrics.brier_score` for one cause, counted from 1."""
    weights = CensoringWeights.of(LifeTable.of(outcomes))
    risk = np.asarray(risk, np.float64)[first_rows(outcomes)[weights.table.rows]]
    return np.array([squared_error(weights, risk[:, k], t, cause - 1).value for k, t in enumerate(times)])
