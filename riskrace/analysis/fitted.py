"""The tables that follow from a fit. Each is computed once, for its file and for the report."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import chdtrc, fdtrc

from riskrace.analysis.characteristics import SUBJECTS, describe_cohort
from riskrace.analysis.groups import TEST_COLUMNS, gray_test, group_curves
from riskrace.analysis.treatment import Treatment
from riskrace.baselines.proportional import ProportionalHazards
from riskrace.data.columns import listing
from riskrace.data.outcomes.validation import Outcomes
from riskrace.errors import InputError
from riskrace.estimator import SurvivalEstimator
from riskrace.estimator.model import computing
from riskrace.intervals import FEWEST_UNITS
from riskrace.metrics.life_table import row_counts
from riskrace.notices import collect_notices, notify
from riskrace.prediction.predictor import Predictor
from riskrace.privacy import FEWEST_SUBJECTS
from riskrace.quantities.effects import Population, effects_table
from riskrace.quantities.importance import permutation_importance

MOST_DESCRIBED, _MOST_SHUFFLED = 200, 50


@dataclass(frozen=True, eq=False)
class Analysis:
    """A fitted model with its cohort. `horizons` are sorted, and `groups` is from `read_groups`."""

    model: SurvivalEstimator
    X: pd.DataFrame
    outcomes: Outcomes
    horizons: np.ndarray
    level: float = 0.95
    groups: pd.Series | None = None
    max_draws: int | None = None
    treated_by: str | None = None

    @cached_property
    def comparison(self) -> Treatment | None:
        """Of the arms of the treatment, if there is one."""
        if self.treated_by is None:
            return None
        return Treatment.of(self.model, self.X, self.outcomes, self.treated_by, self.horizons, self.level)

    @cached_property
    def treatment(self) -> pd.DataFrame:
        """The table of ``treatment.csv``."""
        with computing(self.model):
            return self.comparison.table if self.comparison else pd.DataFrame()

    @cached_property
    def balance(self) -> pd.DataFrame:
        """The table of ``balance.csv``."""
        return (
            self.comparison.balance
            if self.comparison and "time_varying" not in self.outcomes.kinds
            else pd.DataFrame()
        )

    @cached_property
    def population(self) -> Population:
        """The subjects that risks are averaged over."""
        return Population.of(self.model.predictor_, self.X, self.outcomes)

    @cached_property
    def events(self) -> np.ndarray:
        """The number of events of each cause."""
        outcomes = self.outcomes
        known = outcomes.used & (outcomes.cause > 0)
        return np.bincount(
            outcomes.cause[known] - 1, row_counts(outcomes)[known], len(outcomes.causes)
        ).astype(int)

    @cached_property
    def effects(self) -> pd.DataFrame:
        """The table of ``effects.csv``."""
        with computing(self.model):
            return effects_table(self.population, self.horizons, self.level, self.max_draws)

    @cached_property
    def hazard_ratios(self) -> pd.DataFrame:
        """The table of ``hazard_ratios.csv``, which is empty if hazards are proportional."""
        with computing(self.model):
            return self.population.hazard_ratios(self.level)

    @cached_property
    def random_effects(self) -> pd.DataFrame:
        """The table of ``random_effects.csv``, which is empty without pooled levels."""
        return self.model.random_effects(self.level)

    @cached_property
    def importance(self) -> pd.DataFrame:
        """The table of ``importance.csv``. It is empty where it cannot be had, or would take long."""
        if 1 < len(self.model.terms_.columns) <= _MOST_SHUFFLED:
            with (
                computing(self.model),
                collect_notices(),
                suppress(InputError),
            ):  # nobody may be under observation at the horizons
                return permutation_importance(
                    self.model.predictor_,
                    self.X,
                    self.outcomes,
                    self.horizons,
                    self.level,
                    max_subjects=1000,
                    max_draws=32,
                    seed=self.model.seed,
                )
        return pd.DataFrame()

    @cached_property
    def curves(self) -> pd.DataFrame:
        """The table of ``groups.csv``. The curve of a small group would be its subjects' records."""
        assert self.groups is not None
        sizes = self.characteristics[self.characteristics["variable"] == SUBJECTS].set_index("group")[
            "subjects"
        ]
        if small := list(sizes.index[sizes < FEWEST_SUBJECTS]):
            notify(
                "small_group",
                f"Groups of fewer than {FEWEST_SUBJECTS} subjects are counted but not described, so that "
                f"nobody's record is shown: {listing(small)}.",
                sizes[small].sum(),
            )
        curves = group_curves(self.outcomes, self.groups, self.horizons, self.level, whole=True)
        return curves[~curves["group"].isin(small)].reset_index(drop=True)

    @cached_property
    def characteristics(self) -> pd.DataFrame:
        """The table of ``characteristics.csv``."""
        return describe_cohort(self.X.iloc[:, :MOST_DESCRIBED], self.outcomes, self.groups)

    @cached_property
    def tests(self) -> pd.DataFrame:
        """The table of ``tests.csv``, which may be empty."""
        tables = []
        if self.groups is not None:
            try:
                tables.append(gray_test(self.outcomes, self.groups))
            except InputError as error:
                notify("no_gray_test", str(error))
        tables.append(wald_tests(self.model.predictor_))
        if isinstance(self.model, ProportionalHazards):
            tables.append(self.model.proportional_hazards())
        tables = [table for table in tables if len(table)]
        return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame(columns=TEST_COLUMNS)


def wald_tests(model: Predictor) -> pd.DataFrame:
    """For each term of a formula, the test that all its coefficients are zero, where they have a law."""
    found, lines = model.pooled_coefficients() if model.terms.formula else None, []
    if found is None or (found.covariance is None and found.draws is None):
        return pd.DataFrame(columns=TEST_COLUMNS)
    for j, cause in enumerate(model.causes):
        covariance = (
            np.atleast_2d(np.cov(found.draws[:, j].T))
            if found.covariance is None and found.draws is not None
            else np.asarray(found.covariance)[j]
        )
        for term, own in model.terms.named_terms.items():
            units = min(
                model.units_behind(np.isin(np.arange(len(covariance)), own)),
                model.intervals(0.95).units[1 + j],
            )
            if len(own) and units >= FEWEST_UNITS and np.isfinite(estimate := found.estimate[j, own]).all():
                statistic = estimate @ np.linalg.solve(covariance[np.ix_(own, own)], estimate)
                p = (
                    chdtrc(len(own), statistic)
                    if np.isinf(units)
                    else fdtrc(len(own), units - 1, statistic / len(own) / (1 + 2 / (units - 1)))
                )
                lines.append(("wald", cause, term, statistic, len(own), p))
    return pd.DataFrame(lines, columns=TEST_COLUMNS)
