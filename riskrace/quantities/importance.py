"""How much a model's predictions owe to each covariate, found by shuffling it."""

from typing import Any

import numpy as np
import pandas as pd

from riskrace.data.columns import find_column
from riskrace.data.design.matrix import Design
from riskrace.data.outcomes.validation import Outcomes
from riskrace.errors import InputError, check_integer
from riskrace.intervals import critical
from riskrace.metrics.brier import squared_error
from riskrace.metrics.censoring import CensoringWeights
from riskrace.metrics.life_table import LifeTable, first_rows
from riskrace.notices import collect_notices
from riskrace.prediction.paths import Paths
from riskrace.prediction.predictor import Predictor

COLUMNS = ["cause", "covariate", "importance", "lower", "upper"]
#: A small cohort is shuffled until about this many subjects have been predicted, but at most 10 times.
_PREDICTED = 2_000


def permutation_importance(
    model: Predictor,
    X: Any,
    y: Any,
    times: Any = None,
    level: float = 0.95,
    *,
    max_subjects: int = 5_000,
    max_draws: int | None = 64,
    seed: int = 0,
) -> pd.DataFrame:
    """The rise in each cause's Brier score, averaged over `times`, when a covariate is shuffled.

    A subject is predicted from its first row, from the cohort's earliest entry on. The interval allows for
    the sample of subjects, and takes the model as given.
    """
    times = model.horizons(times)
    check_integer("max_subjects", max_subjects, 2)
    random = np.random.default_rng(seed)
    frame, outcomes = (X, y) if isinstance(y, Outcomes) else model.read(X, y)
    if (count := outcomes.subject.max() + 1) > max_subjects:
        kept = (random.permutation(count) < max_subjects)[outcomes.subject]
        frame, outcomes = frame[kept], outcomes.take(kept)
    table = LifeTable.of(outcomes)
    weights = CensoringWeights.of(table)
    times = times[[np.isfinite(weights.at(time)[0]).all() for time in times]]
    if not len(times) or not len(table.rows):
        raise InputError("Nobody in y is under observation at these times. Choose earlier ones.")
    firsts, places, subject = np.unique(
        first_rows(outcomes)[table.rows], return_index=True, return_inverse=True
    )
    start, columns = table.entry.min(), model.terms.varied
    if not len(columns):
        return pd.DataFrame(columns=COLUMNS)

    def scores(*designs: Design) -> tuple[np.ndarray, np.ndarray]:
        """For each cause, the mean score of these designs, and each row's influence on it."""
        source = model.source(Paths.entering(Design.joined(designs), start), "cif", max_draws, False)
        risks = source.expected(np.maximum(times, start))[:, 1:].reshape(
            len(designs), len(firsts), -1, len(times)
        )
        values, influence = np.zeros(risks.shape[2]), np.zeros((len(subject), risks.shape[2]))
        for turn, cause, column in np.ndindex(len(designs), *risks.shape[2:]):
            score = squared_error(weights, risks[turn, subject, cause, column], times[column], cause)
            values[cause] += score.value
            influence[:, cause] += score.influence
        return values / (len(designs) * len(times)), influence / (len(designs) * len(times))

    people = table.weight[places]
    lines: list[tuple[Any, ...]] = []
    design = model.terms.typical(model.terms.design(rows := frame.iloc[firsts]))
    donors = [_donors(people, random) for _ in range(min(-(-_PREDICTED // len(design)), 10))]
    base, factor = scores(design), critical(level, table.cause_units)
    for name in columns:
        cells = rows[find_column(rows, name)].array
        with collect_notices():
            shuffled = scores(*(model.terms.what_if(rows, design, name, cells[order]) for order in donors))
        rise, reach = shuffled[0] - base[0], factor * table.units.error(shuffled[1] - base[1])
        lines += zip(model.causes, [name] * len(rise), rise, rise - reach, rise + reach, strict=True)
    lines.sort(key=lambda line: (model.causes.index(line[0]), -line[2]))
    return pd.DataFrame(lines, columns=COLUMNS)


def _donors(people: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """The rows in random order, each about as often as the people whom it stands for."""
    steps = (np.arange(len(people)) + random.uniform(0.01, 0.99)) * people.mean()
    return random.permutation(np.searchsorted(people.cumsum(), steps))
