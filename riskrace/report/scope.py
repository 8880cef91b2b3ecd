"""What the report's sections describe: which subjects, causes, times and draws."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from riskrace.curves import Band
from riskrace.data.cells import label_key, recode, spellings, to_numbers
from riskrace.data.columns import find_column
from riskrace.data.outcomes import Outcomes
from riskrace.metrics.life_table import LifeTable, first_rows
from riskrace.report.wording import cause_name, level_name

if TYPE_CHECKING:
    from riskrace.estimator import SurvivalEstimator

MOST_DRAWS = 200
MOST_CAUSES = 6
#: A number with no more values than this, such as a stage, is shown as categories are.
FEW_VALUES = 4
#: Every prediction is of this many times, so that a model compiles its curves at most once for a report.
TIMES_AT_ONCE = 16


@dataclass(frozen=True)
class Scope:
    """A fitted model with its cohort. `horizons` are sorted and distinct."""

    model: "SurvivalEstimator"
    X: pd.DataFrame
    outcomes: Outcomes
    level: float
    horizons: np.ndarray

    @cached_property
    def subjects(self) -> np.ndarray:
        """The position of the first row of each subject that informs the fit."""
        return np.unique(first_rows(self.outcomes)[self.outcomes.used])

    @cached_property
    def life_table(self) -> LifeTable:
        """The cohort's risk sets."""
        return LifeTable.of(self.outcomes)

    @cached_property
    def events(self) -> np.ndarray:
        """The number of events of each cause."""
        causes = self.outcomes.cause[self.outcomes.used]
        return np.bincount(causes[causes > 0] - 1, minlength=len(self.model.causes_))

    @property
    def drawn_causes(self) -> list[int]:
        """The positions of the causes that get a figure: the commonest, in their usual order."""
        return sorted(np.argsort(-self.events, kind="stable")[:MOST_CAUSES].tolist())

    @property
    def varying(self) -> list[str]:
        """The covariates whose value the model uses, which leaves out those that are constant."""
        features = self.model.encoder_.features
        return list(dict.fromkeys(feature.column for feature in features if feature.kind != "missing"))

    @property
    def main_horizon(self) -> float:
        """The horizon of the headline and the effects: the latest one within follow-up."""
        inside = self.horizons[(self.horizons > 0) & (self.horizons <= self.model.last_time_)]
        return float(inside[-1] if len(inside) else self.model.default_times_[-1])

    @property
    def has_bands(self) -> bool:
        """Whether the model's curves come with intervals."""
        return self.model.fit_.draws > 0

    @property
    def interval(self) -> str:
        """What the model's intervals are called: "95% credible interval"."""
        name = f"{level_name(self.level)} credible interval"
        return f"approximate {name}" if self.model.fit_.approximate else name

    def name(self, cause: int, *, capital: bool = False) -> str:
        """What to call the cause at this position. A lone cause with a bare code is "the event"."""
        label = self.model.causes_[cause]
        name = cause_name(label, capital=capital)
        if len(self.model.causes_) == 1 and name != label:
            return "The event" if capital else "the event"
        return name

    def covariate(self, column: str) -> pd.Series:
        """A covariate's value in each subject's first row, read as the encoder reads it."""
        cells = self.X[find_column(self.X, column)].iloc[self.subjects]
        if self.model.encoder_.is_numeric(column):
            return pd.Series(to_numbers(cells)[0])
        levels = self.model.encoder_.grid(column)
        positions = {label_key(level): position for position, level in enumerate(levels)}
        codes, texts = spellings(cells)
        codes = recode(codes, texts.to_pylist(), lambda key: positions.get(key, -1), -1)
        return pd.Series(pd.Categorical.from_codes(codes, levels))

    def risks(self, X: pd.DataFrame, times: np.ndarray, *, pooled: bool = False) -> Band:
        """The cumulative incidences of each row or, if `pooled`, of their average as a single row."""
        predict = self.model.predict_mean_curves if pooled else self.model.predict_curves
        groups = np.pad(times, (0, -len(times) % TIMES_AT_ONCE), mode="edge").reshape(-1, TIMES_AT_ONCE)
        curves = [predict(X, group, level=self.level, max_draws=MOST_DRAWS) for group in groups]
        shape = (3, -1, len(self.model.causes_), TIMES_AT_ONCE)
        parts = [frame[["cif", "lower", "upper"]].to_numpy().T.reshape(shape) for frame in curves]
        return Band(*np.concatenate(parts, axis=-1)[..., : len(times)])
