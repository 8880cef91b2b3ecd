"""The external validation of predicted risks, with intervals, as van Geloven and others (2022) lay it out."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import least_squares

from riskrace.errors import check_number
from riskrace.intervals import critical
from riskrace.metrics.brier import squared_error
from riskrace.metrics.censoring import CensoringWeights, CovariateWeights, Score
from riskrace.metrics.inputs import Judged
from riskrace.metrics.life_table import LifeTable, accumulate, inverse
from riskrace.metrics.ranking import area_under_curve, concordance

METRICS = ("auc", "c_index", "brier", "ipa", "oe_ratio", "calibration_intercept", "calibration_slope")
_RANGES = {"auc": (0, 1), "c_index": (0, 1), "brier": (0, 1), "ipa": (-np.inf, 1)}
#: On the complementary log-log scale, risks are kept this far from 0 and 1.
_MARGIN = 1e-8


def validate(
    y: Any,
    predictions: Any,
    times: Any,
    *,
    level: float = 0.95,
    censored: Any = 0,
    causes: Any = None,
    cause: Any = None,
    censoring: Any = None,
) -> pd.DataFrame:
    """Discrimination, overall accuracy and calibration of predicted risks, with confidence intervals.

    The other arguments are those of `brier_score`. With `censoring` there is no ``c_index``.

    Returns
    -------
    DataFrame
        Columns ``cause``, ``time``, ``metric``, ``value``, ``lower`` and ``upper``. The metrics are ``auc``,
        ``c_index``, ``brier``, ``ipa``, ``oe_ratio`` (the observed risk over the mean prediction), and
        ``calibration_intercept`` and ``calibration_slope`` on the complementary log-log scale. A metric is
        NaN where it does not exist, as before a cause's first event or after the end of follow-up. Its
        bounds are NaN if fewer than five subjects have had the cause, or fewer than five have not.
    """
    check_number("level", level, below=1)
    judged, lines = Judged.of(y, predictions, times, censored, causes, cause, censoring), []
    table = judged.weights.table
    for risk, time, j in judged.cells():
        with np.errstate(divide="ignore", invalid="ignore"):
            scores = _scores(judged.weights, risk, time, j)
        reach = critical(level, judged.weights.units(time, j))
        for metric in METRICS:
            value, influence = scores.get(metric, Score(np.nan, risk * np.nan))
            bounds = value + reach * table.units.error(influence) * np.array([0, -1, 1])
            bounds[0] = value
            bounds = (
                np.exp(bounds)
                if metric == "oe_ratio"
                else bounds.clip(*_RANGES.get(metric, (-np.inf, np.inf)))
            )
            lines.append((judged.outcomes.causes[j], time, metric, *bounds))
    return pd.DataFrame(lines, columns=["cause", "time", "metric", "value", "lower", "upper"])


def net_benefit(
    y: Any,
    predictions: Any,
    times: Any,
    *,
    thresholds: Any = None,
    censored: Any = 0,
    causes: Any = None,
    cause: Any = None,
) -> pd.DataFrame:
    """The decision curve: the net benefit of acting on all whose predicted risk is above a threshold.

    That is the share of subjects who are picked and have the cause, less the share who are picked in vain
    times the odds of the threshold. The risk of those picked is their Aalen-Johansen estimate. `thresholds`
    are by default 0.01, 0.02, ..., 0.99. The other arguments are those of `brier_score`.

    Returns
    -------
    DataFrame
        Columns ``cause``, ``time``, ``threshold``, ``strategy`` (``model``, ``all`` or ``none``) and
        ``net_benefit``.
    """
    thresholds = np.arange(1, 100) / 100 if thresholds is None else np.ravel(thresholds)
    for threshold in thresholds.tolist():
        check_number("Each of thresholds", threshold, below=1)
    judged, lines = Judged.of(y, predictions, times, censored, causes, cause), []
    table = judged.weights.table
    people = _subject_shares(table)
    for risk, time, j in judged.cells():
        step, known = table.steps_by(np.asarray(time)), not np.isnan(judged.weights.at(time)[0]).any()
        for threshold in thresholds:
            picked, odds = risk > threshold, threshold / (1 - threshold)
            group = table if picked.all() or not picked.any() else table.reweighted(picked)
            strategies = {"model": (people @ picked, group), "all": (1, table), "none": (0, table)}
            for strategy, (share, own) in strategies.items():
                benefit = share * (own.incidence[j, step] * (1 + odds) - odds) + 0.0 if known else np.nan
                lines.append((judged.outcomes.causes[j], time, threshold, strategy, benefit))
    return pd.DataFrame(lines, columns=["cause", "time", "threshold", "strategy", "net_benefit"])


def _subject_shares(table: LifeTable) -> np.ndarray:
    """The share of the population that each subject stands for, given to one of its rows."""
    shares, first = np.zeros(len(table.rows)), np.unique(table.subject, return_index=True)[1]
    shares[first] = table.weight[first]
    return shares / (shares.sum() or 1)


def _scores(weights: CensoringWeights, risk: np.ndarray, time: float, cause: int) -> dict[str, Score]:
    """The metrics that exist for one cause and horizon. That of ``oe_ratio`` is its logarithm."""
    table, (weight, happened) = weights.table, weights.at(time)
    if np.isnan(weight).any() or not len(risk):
        return {}
    case, people = happened * table.shares[cause], _subject_shares(table)
    brier = weights.estimated(squared_error(weights, risk, time, cause), time)
    if not 1e-12 < (share := weight @ case) < 1 - 1e-12:
        return {"brier": brier}
    observed, expected = weights.estimated(Score(share, weight * (case - share)), time), people @ risk
    null = share * (1 - share)
    scores = {
        "auc": weights.estimated(area_under_curve(weights, risk, time, cause), time),
        "brier": brier,
        "ipa": Score(
            1 - brier.value / null,
            (brier.value / null * (1 - 2 * share) * observed.influence - brier.influence) / null,
        ),
    }
    if not (adjusted := isinstance(weights, CovariateWeights)):
        scores["c_index"] = concordance(weights, risk, time, cause)
    if expected > 0:
        scores["oe_ratio"] = Score(
            np.log(share / expected), observed.influence / share - people * (risk / expected - 1)
        )
    if (
        adjusted or table.entered.any() or np.count_nonzero(people) < len(people)
    ):  # pseudo-values are then biased
        outcome, mass = case, weight
    else:
        outcome, mass = _pseudo_values(weights, observed, time, cause), people
    link = np.log(-np.log1p(-risk.clip(_MARGIN, 1 - _MARGIN)))
    scores["calibration_intercept"] = _recalibrate(outcome, mass, link, np.ones((len(link), 1)))
    if np.ptp(link) > 1e-9:
        extra, influence = _recalibrate(
            outcome, mass, link, np.column_stack([np.ones(len(link)), link - mass @ link])
        )
        scores["calibration_slope"] = Score(1 + extra, influence)
    return scores


def _pseudo_values(weights: CensoringWeights, observed: Score, time: float, cause: int) -> np.ndarray:
    """The jackknife pseudo-values of the Aalen-Johansen risk: infinitesimal ones under sampling weights."""
    table = weights.table
    size, horizon = table.weight.sum(), int(table.steps_by(np.asarray(time)))
    if (table.weight != table.count).any():
        return observed.value + size * observed.influence / table.weight
    # Without a subject, the steps that it outlives have one fewer at risk. After its exit nothing changes.
    fewer, events = inverse(table.at_risk - 1), table.events.sum(axis=0)
    survival = np.cumprod(np.append(1, 1 - events * fewer))
    incidence = accumulate(survival[:-1] * table.events[cause] * fewer)
    own = table.ended & (table.left <= horizon)
    before = np.minimum(table.left, horizon) - own
    step, after = np.minimum(before, len(events) - 1), before + own
    risk = (
        incidence[before]
        + own * survival[before] * (table.events[cause, step] - table.shares[cause]) * fewer[step]
    )
    left = survival[before] * (1 - own * (events[step] - 1) * fewer[step])
    risk += left * (observed.value - table.incidence[cause, after]) * inverse(table.survival[after])
    return size * observed.value - (size - 1) * risk


def _recalibrate(outcome: np.ndarray, mass: np.ndarray, offset: np.ndarray, design: np.ndarray) -> Score:
    """The last coefficient of a least-squares fit of risks with the complementary log-log link."""
    root = np.sqrt(mass)

    def errors(coefficients: np.ndarray) -> np.ndarray:
        return root * (-np.expm1(-np.exp(np.minimum(offset + design @ coefficients, 30))) - outcome)

    def slopes(coefficients: np.ndarray) -> np.ndarray:
        link = np.minimum(offset + design @ coefficients, 30)
        return (root * np.exp(link - np.exp(link)))[:, None] * design

    fit = least_squares(errors, np.zeros(design.shape[1]), slopes, ftol=1e-13, gtol=1e-13)
    if not fit.success or np.abs(fit.x).max() > 30:
        return Score(np.nan, mass * np.nan)
    return Score(fit.x[-1], -fit.fun * (fit.jac @ np.linalg.pinv(fit.jac.T @ fit.jac)[-1]))
