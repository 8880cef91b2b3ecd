"""Predicted against observed risk, in groups of similar prediction."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from riskrace.curves import check_times
from riskrace.errors import check_integer, check_number
from riskrace.metrics.censoring import CensoringWeights
from riskrace.metrics.inputs import as_outcomes, subject_risks
from riskrace.metrics.jackknife import standard_errors
from riskrace.metrics.life_table import LifeTable, first_rows

_COLUMNS = ["cause", "time", "group", "subjects", "predicted", "observed", "lower", "upper"]
_EVENTS_A_GROUP = 10


def calibration_curve(
    y: Any,
    predictions: Any,
    times: Any,
    *,
    groups: int | None = None,
    level: float = 0.95,
    censored: Any = 0,
    causes: Any = None,
) -> pd.DataFrame:
    """The mean predicted risk and the Aalen-Johansen risk of groups of subjects with similar predictions.

    Parameters
    ----------
    y, predictions, times, censored, causes
        As for `brier_score`.
    groups : int, optional
        How many groups of equal size. Equal predictions stay together, so there can be fewer. By default one
        for every ten events of the cause by the horizon, but from 2 to 10.
    level : float
        The confidence of the Wilson interval around the observed risk.

    Returns
    -------
    DataFrame
        Columns ``cause``, ``time``, ``group`` (from 1, by rising risk), ``subjects``, ``predicted``,
        ``observed``, ``lower`` and ``upper``. The last three are NaN if a group's follow-up ends too early.
    """
    if groups is not None:
        check_integer("groups", groups, 1, 1000)
    check_number("level", level, below=1)
    outcomes, times = as_outcomes(y, censored, causes), check_times(times)
    risks, whole = subject_risks(outcomes, predictions, times), LifeTable.of(outcomes)
    subjects = np.unique(first_rows(outcomes)[whole.rows])
    lines = []
    for cause, column in np.ndindex(risks.shape[1:]) if len(subjects) else ():
        time, risk = times[column], risks[:, cause, column]
        events = whole.shares[cause, whole.exit <= time].sum()
        count = groups or int(np.clip(events // _EVENTS_A_GROUP, 2, 10))
        edges = np.quantile(risk[subjects], np.arange(1, count) / count, method="inverted_cdf")
        # A cut above the highest prediction would leave all in one group, so it moves just below it.
        group = np.searchsorted(np.minimum(edges, np.nextafter(risk[subjects].max(), -np.inf)), risk)
        for number, code in enumerate(np.unique(group[subjects]), 1):
            members = risk[subjects][group[subjects] == code]
            observed = _observed(LifeTable.of(outcomes.take(group == code)), time, cause, level)
            lines.append((outcomes.causes[cause], time, number, len(members), members.mean(), *observed))
    return pd.DataFrame(lines, columns=_COLUMNS)


def _observed(table: LifeTable, time: float, cause: int, level: float) -> tuple[float, float, float]:
    """A group's risk, and Wilson's interval for the binomial sample that would have its standard error."""
    weight, _ = CensoringWeights.of(table).at(time)
    if np.isnan(weight).any():
        return np.nan, np.nan, np.nan
    risk = min(float(table.incidence[cause, table.steps_by(np.asarray(time))]), 1.0)
    variance, spread = standard_errors(table, np.array([time]))[1 + cause, 0] ** 2, risk * (1 - risk)
    size = spread / variance if min(spread, variance) > 1e-14 else 1 / (weight @ weight)
    pull = ndtri((1 + level) / 2) ** 2 / size
    centre, reach = (risk + pull / 2) / (1 + pull), np.sqrt(pull * (spread + pull / 4)) / (1 + pull)
    return risk, float(np.clip(centre - reach, 0, risk)), float(np.clip(centre + reach, risk, 1))
