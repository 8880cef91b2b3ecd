"""The Brier score for competing risks, with IPCW (Gerds, Cai and Schumacher, 2008)."""

import numpy as np
from jaxtyping import Float

from riskrace.metrics.censoring import CensoringWeights, Score


def squared_error(
    weights: CensoringWeights, risk: Float[np.ndarray, " rows"], time: float, cause: int
) -> Score:
    """The Brier score of the cause at this position, from 0, for a risk in each row of the life table."""
    weight, happened = weights.at(time)
    errors = happened * weights.table.shares[cause] * (1 - 2 * risk) + risk**2
    value = float(weight @ errors) if len(risk) else np.nan
    return Score(value, weight * (errors - value))
