"""Each pooled level's effect, with its interval."""

import numpy as np
import pandas as pd

from riskrace.curves import banded
from riskrace.intervals import critical
from riskrace.prediction.levels import Pooled
from riskrace.prediction.predictor import Predictor

COLUMNS = ["cause", "factor", "level", "subjects", "estimate", "lower", "upper"]


def level_table(model: Predictor, level: float) -> pd.DataFrame:
    """The table of ``random_effects.csv``, on the scale of the log hazard."""
    each = [pooled for one in model.each if (pooled := Pooled.of(one.fit.arrays, model.terms))]
    if not each:
        return pd.DataFrame(columns=COLUMNS)
    effects = np.concatenate([one.effects for one in each]).astype(np.float64)
    estimate, lower, upper = banded(effects.mean(axis=0), effects, level)
    if errors := [one.errors for one in each if one.errors is not None]:
        reach = critical(level) * np.sqrt(np.square(errors).mean(axis=0) + effects.var(axis=0))
        lower, upper = estimate - reach, estimate + reach
    names = [(one.column, *own) for one in each[0].factors for own in zip(one.levels, one.sizes, strict=True)]
    table = pd.DataFrame([(cause, *name) for cause in model.causes for name in names], columns=COLUMNS[:4])
    return table.assign(estimate=estimate.ravel(), lower=lower.ravel(), upper=upper.ravel())
