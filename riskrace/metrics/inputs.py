"""The arguments that all metrics share, checked."""

from typing import Any

import numpy as np
from jaxtyping import Float

from riskrace.data.outcomes import Outcomes, validate_outcomes
from riskrace.errors import InputError
from riskrace.metrics.life_table import first_rows


def as_outcomes(y: Any, censored: Any, causes: Any) -> Outcomes:
    """Validate a table of outcomes, unless that has been done."""
    return y if isinstance(y, Outcomes) else validate_outcomes(y, censored=censored, causes=causes)


def subject_risks(
    outcomes: Outcomes, predictions: Any, times: np.ndarray
) -> Float[np.ndarray, "rows causes times"]:
    """The predicted incidences, with every row given those of its subject's earliest row."""
    shape = (len(outcomes), 1 + len(outcomes.causes), len(times))
    needed = f"predictions must be an array of shape (rows, 1 + causes, times), here {shape}"
    try:
        values = np.asarray(predictions, np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{needed}, as predict_cumulative_incidence returns it.") from None
    if values.shape != shape:
        only_causes = values.ndim == 3 and values.shape[::2] == shape[::2]
        remedy = " Survival comes first. If y lacks a cause, pass causes=model.causes_." * only_causes
        raise InputError(f"{needed}, not {values.shape}.{remedy}")
    risks = values[first_rows(outcomes), 1:]
    if not np.isfinite(risks).all():
        raise InputError("predictions must be finite for every subject, cause and time.")
    return risks
