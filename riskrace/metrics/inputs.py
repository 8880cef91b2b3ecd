"""The arguments that all metrics share, checked."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from riskrace.curves import check_times
from riskrace.data.columns import listing
from riskrace.data.design.terms import Terms, paired_frame
from riskrace.data.labels import positions
from riskrace.data.outcomes.validation import Outcomes, validate_outcomes
from riskrace.errors import InputError
from riskrace.metrics.censoring import CensoringWeights, CovariateWeights
from riskrace.metrics.life_table import LifeTable, first_rows


class Judged(NamedTuple):
    """The risks of some `causes`, given by position, for each row of a life table."""

    outcomes: Outcomes
    weights: CensoringWeights
    risks: Float[np.ndarray, "rows causes times"]
    times: np.ndarray
    causes: list[int]

    @classmethod
    def of(
        cls,
        y: Any,
        predictions: Any,
        times: Any,
        censored: Any,
        causes: Any,
        cause: Any,
        censoring: Any = None,
    ) -> "Judged":
        """Check the arguments of a metric."""
        outcomes, times = as_outcomes(y, censored, causes), check_times(times)
        risks, table = subject_risks(outcomes, predictions, times, cause), LifeTable.of(outcomes)
        weights = CensoringWeights.of(table)
        if censoring is not None:
            terms = Terms.learn(frame := paired_frame(censoring, len(outcomes)))
            weights = CovariateWeights.given(table, terms.design(frame).matrix[table.rows])
        for column in np.flatnonzero(~np.isfinite(risks).all(axis=(0, 1))):
            if np.isfinite(weights.at(times[column])[0]).all():
                raise InputError(
                    f"predictions must be finite for every subject and cause, as at {times[column]:.6g} they "
                    "are not. A model that steps at events has none after its follow-up."
                )
        return cls(outcomes, weights, np.nan_to_num(risks[table.rows]), times, chosen_causes(outcomes, cause))

    def cells(self) -> Iterator[tuple[np.ndarray, float, int]]:
        """The risks, the horizon and the cause, for each cause and then each horizon."""
        for place, column in np.ndindex(self.risks.shape[1:]):
            yield self.risks[:, place, column], self.times[column], self.causes[place]


def as_outcomes(y: Any, censored: Any, causes: Any) -> Outcomes:
    """Validate a table of outcomes, unless that has been done."""
    return y if isinstance(y, Outcomes) else validate_outcomes(y, censored=censored, causes=causes)


def chosen_causes(outcomes: Outcomes, cause: Any) -> list[int]:
    """The position of the cause with this label, or those of all."""
    if cause is None:
        return list(range(len(outcomes.causes)))
    if (found := positions([cause], outcomes.causes)) == [-1]:
        raise InputError(f"cause={cause!r} is none of the causes in y: {listing(outcomes.causes)}.")
    return found


def subject_risks(
    outcomes: Outcomes, predictions: Any, times: np.ndarray, cause: Any = None
) -> Float[np.ndarray, "rows causes times"]:
    """The predicted incidences of the `chosen_causes`, each row's being its subject's earliest."""
    shape = (len(outcomes), 1 + len(outcomes.causes), len(times))
    needed = f"predictions must be an array of shape (rows, 1 + causes, times), here {shape}"
    try:
        values = np.asarray(predictions, np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{needed}, as predict_cumulative_incidence returns it.") from None
    chosen, flat = chosen_causes(outcomes, cause), values.ndim < 3
    if flat and cause is not None and values.shape in (shape[::2], shape[:1] * (len(times) == 1) or None):
        risks = values.reshape(len(outcomes), 1, -1)[first_rows(outcomes)]
        if ((risks < 0) | (risks > 1.01)).any():
            raise InputError("predictions must be risks from 0 to 1, not percentages or linear predictors.")
    elif values.shape == shape:
        risks = values[first_rows(outcomes)[:, None], 1 + np.array(chosen)]
    else:
        only_causes = values.ndim == 3 and values.shape[::2] == shape[::2]
        remedy = " Survival comes first. If y lacks a cause, pass causes=model.causes_." * only_causes
        remedy += f" For the risks of one cause, pass cause= and the shape {shape[::2]}." * flat
        raise InputError(f"{needed}, not {values.shape}.{remedy}")
    return risks
