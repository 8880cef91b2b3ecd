"""The public metrics. `brier_score` describes the arguments that they share."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float

from riskrace.curves import check_times
from riskrace.errors import InputError
from riskrace.metrics.brier import squared_error
from riskrace.metrics.censoring import CensoringWeights, Score
from riskrace.metrics.inputs import Judged
from riskrace.metrics.ranking import area_under_curve, concordance

#: Scores one cause at one horizon, from a risk for each row of the life table.
Metric = Callable[[CensoringWeights, np.ndarray, float, int], Score]


def brier_score(
    y: Any,
    predictions: Any,
    times: Any,
    *,
    censored: Any = 0,
    causes: Any = None,
    cause: Any = None,
    censoring: Any = None,
) -> Float[np.ndarray, "causes times"]:
    """The mean squared error of predicted risks, weighted for censoring and delayed entry. Lower is better.

    Parameters
    ----------
    y : DataFrame, dict or structured array
        What happened, as for ``fit``. The censoring weights are estimated from these same rows.
    predictions : array of shape (rows, 1 + causes, times)
        What ``predict_cumulative_incidence`` returns. A subject with several rows is judged on its earliest.
    times : array-like
        The horizons of `predictions`, in any order. An event exactly at a horizon counts.
    censored, causes
        The label that means censored, and the causes in the order of `predictions`, such as a model's
        ``causes_``. By default those in `y`, sorted.
    cause : label, optional
        Score this cause alone. `predictions` may then be its risks from any program, of shape (rows, times).
    censoring : DataFrame or array, optional
        Covariates on which censoring may depend, through a Cox model. By default it depends on none.

    Returns
    -------
    ndarray of shape (causes, times)
        NaN at a horizon beyond follow-up, where some would be event-free but nobody is under observation.
    """
    return _evaluate(squared_error, Judged.of(y, predictions, times, censored, causes, cause, censoring))


def integrated_brier_score(
    y: Any,
    predictions: Any,
    times: Any,
    *,
    censored: Any = 0,
    causes: Any = None,
    cause: Any = None,
    censoring: Any = None,
) -> Float[np.ndarray, " causes"]:
    """The mean of `brier_score` from the first of `times` to the last, by the trapezoidal rule."""
    times = check_times(times)
    if not np.ptp(times):
        raise InputError("An integrated Brier score needs at least two different times.")
    order = np.argsort(times)
    scores = brier_score(
        y, predictions, times, censored=censored, causes=causes, cause=cause, censoring=censoring
    )
    return np.trapezoid(scores[:, order], times[order]) / np.ptp(times)


def ipa(
    y: Any,
    predictions: Any,
    times: Any,
    *,
    censored: Any = 0,
    causes: Any = None,
    cause: Any = None,
    censoring: Any = None,
) -> Float[np.ndarray, "causes times"]:
    """The index of prediction accuracy: 1 less the Brier score over that of `y`'s Aalen-Johansen curves.

    1 is perfect, 0 is no better than ignoring the covariates, and less is worse. It is NaN before a cause's
    first event. The arguments are those of `brier_score`.
    """
    judged = Judged.of(y, predictions, times, censored, causes, cause, censoring)
    table = judged.weights.table
    weights = np.array([np.multiply(*judged.weights.at(time)) for time in judged.times])
    marginal = table.shares[judged.causes] @ weights.T
    baseline = marginal * (1 - marginal)
    return 1 - _evaluate(squared_error, judged) / np.where(baseline > 1e-12, baseline, np.nan)


def auc(
    y: Any,
    predictions: Any,
    times: Any,
    *,
    censored: Any = 0,
    causes: Any = None,
    cause: Any = None,
    censoring: Any = None,
) -> Float[np.ndarray, "causes times"]:
    """The chance that a subject who had the cause by a horizon was given a higher risk than one who had not.

    Equal risks count one half. It is NaN where there is no such pair. The arguments are those of
    `brier_score`.
    """
    return _evaluate(area_under_curve, Judged.of(y, predictions, times, censored, causes, cause, censoring))


def concordance_index(
    y: Any, predictions: Any, times: Any, *, censored: Any = 0, causes: Any = None, cause: Any = None
) -> Float[np.ndarray, "causes times"]:
    """Wolbers' concordance: like `auc`, but of two subjects with the cause the earlier must rank higher too.

    The arguments are those of `brier_score`, but for `censoring`.
    """
    return _evaluate(concordance, Judged.of(y, predictions, times, censored, causes, cause))


def _evaluate(metric: Metric, judged: Judged) -> np.ndarray:
    values = [metric(judged.weights, *cell).value for cell in judged.cells()]
    return np.reshape(values, (len(judged.causes), len(judged.times)))
