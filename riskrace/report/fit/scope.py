"""What the report's sections describe: which subjects, causes, times and draws."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from riskrace.analysis.fitted import MOST_DESCRIBED, Analysis
from riskrace.baselines.proportional import ProportionalHazards
from riskrace.curves import Band
from riskrace.data.design.matrix import Design
from riskrace.data.outcomes.validation import Outcomes
from riskrace.estimator import SurvivalEstimator
from riskrace.metrics.life_table import LifeTable, row_counts, subject_rows
from riskrace.numerics import largest
from riskrace.prediction.blocks import CurveSource
from riskrace.prediction.paths import Paths
from riskrace.quantities.effects import MOST_DRAWS
from riskrace.report.wording import Words, level_name

MOST_CAUSES = 6


@dataclass(frozen=True)
class Scope:
    """An analysis, as the report reads it."""

    analysis: Analysis
    words: Words

    @property
    def model(self) -> SurvivalEstimator:
        return self.analysis.model

    @property
    def outcomes(self) -> Outcomes:
        return self.analysis.outcomes

    @property
    def level(self) -> float:
        return self.analysis.level

    @property
    def horizons(self) -> np.ndarray:
        return self.analysis.horizons

    @property
    def events(self) -> np.ndarray:
        return self.analysis.events

    @property
    def origin(self) -> float:
        """The first entry. Nothing is known of the time before it, so risks count from there."""
        return self.analysis.population.origin

    @property
    def since(self) -> str:
        """Words to follow a risk, if it does not count from time 0."""
        return f", if event-free at {self.words.when(self.origin)}" if self.origin else ""

    @property
    def changing(self) -> bool:
        """Whether late entries or later rows change the mix of risks, so that no first rows describe it."""
        late = self.outcomes.entry[self.outcomes.used].max() > self.origin
        return bool(late and (self.model.terms_.features or self.model.predictor_.remembers_entry))

    @cached_property
    def subjects(self) -> np.ndarray:
        """The position of the first row of each subject that informs the fit."""
        return subject_rows(self.outcomes)

    @cached_property
    def n_subjects(self) -> int:
        """How many subjects those rows stand for."""
        return int(row_counts(self.outcomes)[self.subjects].sum())

    @cached_property
    def life_table(self) -> LifeTable:
        """The cohort's risk sets."""
        return LifeTable.of(self.outcomes)

    @property
    def drawn_causes(self) -> list[int]:
        """The positions of the causes that get a figure: the commonest, in their usual order."""
        return largest(self.events, MOST_CAUSES)

    @property
    def varying(self) -> list[str]:
        """The covariates whose value the model uses, which leaves out those that are constant."""
        return self.model.terms_.varied

    @cached_property
    def counts(self) -> dict[str, int]:
        """The subjects in each level of each category, the reference first."""
        terms, rows = self.model.terms_, self.analysis.X.iloc[self.subjects]
        count = row_counts(self.outcomes)[self.subjects]
        found: dict[str, int] = {}
        for name in (name for name in self.varying[:MOST_DESCRIBED] if not terms.is_numeric(name)):
            sizes = np.bincount(terms.read(rows, name).cat.codes + 1, count, len(terms.grid(name)) + 1)[1:]
            found |= {
                f"{name}={level}": int(size) for level, size in zip(terms.grid(name), sizes, strict=True)
            }
        return found

    @property
    def main_horizon(self) -> float:
        """The horizon of the headline: the latest one within follow-up, or else the nearest."""
        inside = self.horizons[(self.horizons > self.origin) & (self.horizons <= self.model.last_time_)]
        later = self.horizons[self.horizons > self.origin]
        return float(inside[-1] if len(inside) else later[0] if len(later) else self.horizons[-1])

    @property
    def has_bands(self) -> bool:
        """Whether the model's curves come with intervals."""
        return self.model.fit_.draws > 0

    @property
    def classical(self) -> bool:
        """Whether the model is one of the classical regressions."""
        return isinstance(self.model, ProportionalHazards)

    @property
    def interval(self) -> str:
        """What the model's intervals are called: "95% credible interval"."""
        name = f"{level_name(self.level)} {'confidence' if self.classical else 'credible'} interval"
        return f"approximate {name}" if self.model.fit_.approximate else name

    def name(self, cause: int, *, capital: bool = False) -> str:
        """What to call the cause at this position."""
        return self.words.cause(self.model.causes_[cause], capital=capital)

    def sample(self, most: int) -> np.ndarray:
        """The first rows of all subjects, or of a seeded sample that keeps the cohort's mix of outcomes."""
        subjects, outcomes = self.subjects, self.outcomes
        if len(subjects) <= most:
            return subjects
        rng = np.random.default_rng(self.model.seed)
        order = np.lexsort((rng.random(len(subjects)), outcomes.time[subjects], outcomes.cause[subjects]))
        return subjects[order[((np.arange(most) + rng.random()) * len(subjects) / most).astype(int)]]

    def source(self, paths: Paths, kind: str) -> CurveSource:
        """The curves of some subjects under the report's draws."""
        return self.model.predictor_.source(paths, kind, MOST_DRAWS)

    def band(self, design: Design, time: float, kind: str = "cif") -> Band:
        """One kind of curve at one time, with axes (rows, causes), for rows that enter at the origin."""
        paths, times = Paths.entering(design, self.origin), np.array([time])
        band = self.model.predictor_.band(paths, times, kind, self.level, MOST_DRAWS)
        return Band(*(part[..., 0] for part in band))
