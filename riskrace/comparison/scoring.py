"""The scores of pooled out-of-fold predictions, and the uncertainty of their differences."""

from collections.abc import Mapping
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from riskrace.comparison.held_out import CrossValidation, Risks
from riskrace.intervals import critical
from riskrace.metrics.brier import squared_error
from riskrace.metrics.censoring import CensoringWeights
from riskrace.metrics.ranking import area_under_curve, concordance

_METRICS = {"brier": squared_error, "auc": area_under_curve, "c_index": concordance}
_CELL = ["cause", "time", "metric"]


class Estimates(NamedTuple):
    """One metric of several models, and the influence of each subject or cluster on it."""

    value: Float[np.ndarray, " models"]
    influence: Float[np.ndarray, "models units"]


def score(
    risks: Mapping[str, Risks], trial: CrossValidation, weights: CensoringWeights, level: float
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Every model's scores, and the difference of every pair of models, with standard errors and intervals.

    Lines without a cause and a time hold the means over all causes and horizons at which a metric exists.
    """
    names, everyone = list(risks), [*risks.values(), trial.without_covariates()]
    subject, units = trial.subject_of_row[weights.table.rows], weights.table.units
    scores: list[tuple[Any, ...]] = []
    differences: list[tuple[Any, ...]] = []

    def write(cause: Any, time: float, found: dict[str, Estimates], behind: float) -> None:
        for metric, (value, influence) in {**found, "ipa": _ipa(found["brier"])}.items():
            for one, name in enumerate(names):
                scores.append((name, cause, time, metric, value[one], np.linalg.norm(influence[one]), behind))
            for one, other in combinations(range(len(names)), 2):
                gap = value[one] - value[other], np.linalg.norm(influence[one] - influence[other])
                differences.append((names[one], names[other], cause, time, metric, *gap, behind))

    totals = {
        metric: Estimates(np.zeros(len(everyone)), np.zeros((len(everyone), len(units))))
        for metric in _METRICS
    }
    counts = dict.fromkeys(_METRICS, 0)
    for cause, column in np.ndindex(len(trial.table.outcomes.causes), len(trial.times)):
        time, found = trial.times[column], {}
        for metric, function in _METRICS.items():
            each = [function(weights, risk[subject, 1 + cause, column], time, cause) for risk in everyone]
            influence = [units.gather(one.influence) for one in each]
            found[metric] = Estimates(np.array([one.value for one in each]), np.array(influence))
            if np.isfinite(found[metric].value).all():
                totals[metric] = Estimates(*map(np.add, totals[metric], found[metric]))
                counts[metric] += 1
        write(trial.table.outcomes.causes[cause], time, found, weights.units(time, cause))
    means = {key: Estimates(*(part / (counts[key] or np.nan) for part in totals[key])) for key in _METRICS}
    write(None, np.nan, means, max(line[-1] for line in scores))
    return (
        _with_intervals(scores, ["model", *_CELL, "value"], level),
        _with_intervals(differences, ["model", "reference", *_CELL, "difference"], level),
    )


def _ipa(brier: Estimates) -> Estimates:
    """The gain over the last model, which is Aalen-Johansen."""
    baseline = brier.value[-1] if brier.value[-1] > 1e-12 else np.nan
    ratio = brier.value / baseline
    return Estimates(1 - ratio, (np.outer(ratio, brier.influence[-1]) - brier.influence) / baseline)


def _with_intervals(lines: list[tuple[Any, ...]], columns: list[str], level: float) -> pd.DataFrame:
    table = pd.DataFrame(
        lines, columns=[*columns, "se", "units"], dtype=object
    )  # a cause keeps its type beside None
    table = table.astype(dict.fromkeys(["time", columns[-1], "se", "units"], float))
    reach = critical(level, table.pop("units")) * table["se"]
    return table.assign(lower=table[columns[-1]] - reach, upper=table[columns[-1]] + reach)
