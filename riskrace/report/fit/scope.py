"""What the report's sections describe: which subjects, causes, times and draws."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from riskrace.curves import Band, Curves
from riskrace.data.cells import label_key, recode, spellings, to_numbers
from riskrace.data.columns import find_column
from riskrace.data.outcomes import Outcomes
from riskrace.estimator.blocks import CurveSource
from riskrace.estimator.model import design_of
from riskrace.estimator.paths import Paths, Periods
from riskrace.estimator.survival import SurvivalEstimator
from riskrace.metrics.life_table import LifeTable, first_rows
from riskrace.numerics import largest
from riskrace.report.wording import cause_name, level_name, number

MOST_DRAWS = 200
MOST_CAUSES = 6
#: A number with no more values than this, such as a stage, is shown as categories are.
FEW_VALUES = 4
#: Every prediction is of this many times, so that a model compiles its curves at most once for a report.
_TIMES_AT_ONCE = 4


@dataclass(frozen=True)
class Scope:
    """A fitted model with its cohort. `horizons` are sorted and distinct."""

    model: SurvivalEstimator
    X: pd.DataFrame
    outcomes: Outcomes
    level: float
    horizons: np.ndarray

    @cached_property
    def design(self) -> np.ndarray:
        """The encoded covariates of every row."""
        return design_of(self.model, self.X)

    @cached_property
    def origin(self) -> float:
        """The first entry. Nothing is known of the time before it, so risks count from there."""
        return float(self.outcomes.entry[self.outcomes.used].min())

    @property
    def since(self) -> str:
        """Words to follow a risk, if it does not count from time 0."""
        return f", if event-free at time {number(self.origin, 4)}" if self.origin else ""

    @property
    def changing(self) -> bool:
        """Whether late entries or later rows change the mix of risks, so that no first rows describe it."""
        late = self.outcomes.entry[self.outcomes.used].max() > self.origin
        return bool(late and (self.model.encoder_.features or self.model._remembers_entry))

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
        return largest(self.events, MOST_CAUSES)

    @property
    def varying(self) -> list[str]:
        """The covariates whose value the model uses, which leaves out those that are constant."""
        features = self.model.encoder_.features
        return list(dict.fromkeys(feature.column for feature in features if feature.kind != "missing"))

    @property
    def main_horizon(self) -> float:
        """The horizon of the headline and the effects: the latest one within follow-up."""
        inside = self.horizons[(self.horizons > self.origin) & (self.horizons <= self.model.last_time_)]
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

    def sample(self, most: int) -> np.ndarray:
        """The first rows of all subjects, or of a seeded sample that keeps the cohort's mix of outcomes."""
        subjects, outcomes = self.subjects, self.outcomes
        if len(subjects) <= most:
            return subjects
        rng = np.random.default_rng(self.model.random_state)
        order = np.lexsort((rng.random(len(subjects)), outcomes.time[subjects], outcomes.cause[subjects]))
        return subjects[order[((np.arange(most) + rng.random()) * len(subjects) / most).astype(int)]]

    def source(self, paths: Paths, kind: str) -> CurveSource:
        """The curves of some subjects under the report's draws."""
        return replace(self.model._source(paths, kind, MOST_DRAWS), width=_TIMES_AT_ONCE)

    def band(self, design: np.ndarray, time: float, kind: str = "cif") -> Band:
        """One kind of curve at one time, with axes (rows, causes), for rows that enter at the origin."""
        band = self.source(self._entering(design), kind).band(np.array([time]), kind, self.level)
        return Band(*(part[..., 0] for part in band))

    def pooled(self, design: np.ndarray, times: np.ndarray) -> tuple[Curves | None, Curves | None]:
        """The draws and the point curves of the average of rows that enter at the origin."""
        return self.source(self._entering(design), "cif").pooled(times)

    def _entering(self, design: np.ndarray) -> Paths:
        return Paths.of(design, Periods(np.full(len(design), self.origin), np.arange(len(design))), "entry")
