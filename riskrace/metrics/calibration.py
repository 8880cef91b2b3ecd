"""Predicted against observed risk, in groups of similar prediction."""

from typing import Any

import numpy as np
import pandas as pd

from riskrace.errors import check_integer, check_number
from riskrace.intervals import critical
from riskrace.metrics.censoring import CensoringWeights
from riskrace.metrics.inputs import Judged
from riskrace.metrics.jackknife import standard_errors
from riskrace.metrics.life_table import LifeTable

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
    cause: Any = None,
) -> pd.DataFrame:
    """The mean predicted risk and the Aalen-Johansen risk of groups of subjects with similar predictions.

    Parameters
    ----------
    y, predictions, times, censored, causes, cause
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
    judged = Judged.of(y, predictions, times, censored, causes, cause)
    outcomes, whole = judged.outcomes, judged.weights.table
    first, lines = np.unique(whole.subject, return_index=True)[1], []
    for risk, time, j in judged.cells() if len(first) else ():
        events = (whole.shares[j] * whole.count)[whole.exit <= time].sum()
        count = groups or int(np.clip(events // _EVENTS_A_GROUP, 2, 10))
        own, weight = risk[first], whole.weight[first]
        edges = np.quantile(own, np.arange(1, count) / count, method="inverted_cdf", weights=weight)
        # A cut above the highest prediction would leave all in one group, so it moves just below it.
        group = np.searchsorted(np.minimum(edges, np.nextafter(own.max(), -np.inf)), risk)
        for number, code in enumerate(np.unique(group), 1):
            members = first[group[first] == code]
            observed = _observed(LifeTable.of(outcomes.take(whole.rows[group == code])), time, j, level)
            predicted = np.average(risk[members], weights=whole.weight[members])
            lines.append((outcomes.causes[j], time, number, whole.count[members].sum(), predicted, *observed))
    return pd.DataFrame(lines, columns=_COLUMNS)


def _observed(table: LifeTable, time: float, cause: int, level: float) -> tuple[float, float, float]:
    """A group's risk, and Wilson's interval for the binomial sample that would have its standard error."""
    weight, _ = CensoringWeights.of(table).at(time)
    if np.isnan(weight).any():
        return np.nan, np.nan, np.nan
    risk = min(float(table.incidence[cause, table.steps_by(np.asarray(time))]), 1.0)
    variance, spread = standard_errors(table, np.array([time]))[1 + cause, 0] ** 2, risk * (1 - risk)
    size = spread / variance if min(spread, variance) > 1e-14 else 1 / (weight @ (weight / table.count))
    pull = critical(level, table.units_among(np.ones(len(weight)))) ** 2 / size
    centre, reach = (risk + pull / 2) / (1 + pull), np.sqrt(pull * (spread + pull / 4)) / (1 + pull)
    return risk, float(np.clip(centre - reach, 0, risk)), float(np.clip(centre + reach, risk, 1))
