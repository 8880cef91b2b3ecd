"""What a comparison found, as its report and its summary read it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from riskrace.comparison.held_out import CrossValidation
from riskrace.numerics import largest

_MOST_CAUSES = 6


@dataclass(frozen=True, eq=False)
class Findings:
    """The tables of a comparison.

    Attributes
    ----------
    titles
        Each model's name in words.
    without_covariates
        The models that ignore the covariates.
    scores, differences
        From `riskrace.comparison.scoring.score`.
    """

    trial: CrossValidation
    titles: Mapping[str, str]
    without_covariates: Sequence[str]
    scores: pd.DataFrame
    differences: pd.DataFrame
    calibration: pd.DataFrame
    weights: pd.DataFrame | None
    level: float
    #: Each model's observed over expected and calibration slope, as `riskrace.metrics.validate` gives them.
    recalibration: pd.DataFrame

    @cached_property
    def overall(self) -> pd.DataFrame:
        """The mean of each metric, in a line for each model, the best first."""
        means = self.scores[self.scores["time"].isna()].pivot(index="model", columns="metric", values="value")
        return means.loc[list(self.titles)].sort_values("brier", kind="stable")

    @property
    def with_covariates(self) -> list[str]:
        """The models that use the covariates."""
        return [name for name in self.titles if name not in self.without_covariates]

    @property
    def causes(self) -> list[Any]:
        """The causes that get a figure: the commonest, in their usual order."""
        outcomes = self.trial.table.outcomes
        events = np.bincount(np.maximum(outcomes.cause, 0), minlength=1 + len(outcomes.causes))[1:]
        return [outcomes.causes[j] for j in largest(events, _MOST_CAUSES)]

    def ipa(self, name: str) -> np.ndarray:
        """A model's overall IPA and its bounds."""
        lines = _overall_ipa(self.scores)
        return lines.loc[lines["model"] == name, ["value", "lower", "upper"]].to_numpy()[0]

    def behind(self, name: str) -> np.ndarray:
        """How far a model's overall IPA lies below the best, and the bounds of that gap."""
        lines = _overall_ipa(self.differences).set_index(["model", "reference"])[
            ["difference", "lower", "upper"]
        ]
        best = self.overall.index[0]
        if (best, name) in lines.index:
            return lines.loc[best, name].to_numpy()
        return -lines.loc[name, best].to_numpy()[[0, 2, 1]]


def _overall_ipa(table: pd.DataFrame) -> pd.DataFrame:
    return table[table["time"].isna() & (table["metric"] == "ipa")]
