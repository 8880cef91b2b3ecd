"""From the replicates' estimates to bias, error and coverage, each with its Monte Carlo error."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from riskrace.study.replicate import ReplicateResult

#: A truth this near to a band is inside it, so that a risk of 0 or 1 is not missed by rounding.
_ROUNDING = 1e-6


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """The result of `run_study`. Failed replicates are listed in `replicates`, and count in no score.

    Attributes
    ----------
    subjects : DataFrame
        The covariates at which the curves were scored. ``row`` in the other tables counts these from 0.
    replicates : DataFrame
        Each replicate's ``data_seed``, ``seed``, ``events``, ``rhat``, ``ess``, whether it ``converged`` as
        a single fit must, and whether it is ``ok``, and so in the scores.
    summary : dict
        The size of the study, its failures, and how it was batched.

    Examples
    --------
    >>> from gp import WeibullHazards
    >>> from riskrace.study import run_study
    >>> run_study(WeibullHazards(), "gp_weibull", replicates=12)
    <Study of 12 replicates, 0 failed>
    """

    subjects: pd.DataFrame
    replicates: pd.DataFrame
    summary: dict[str, Any]
    curves: list[tuple[str, int | None]]
    times: np.ndarray
    truth: np.ndarray
    outcome: ReplicateResult

    def __repr__(self) -> str:
        return f"<Study of {self.summary['replicates']:,} replicates, {self.summary['failed']:,} failed>"

    @cached_property
    def scores(self) -> pd.DataFrame:
        """Each measure over all subjects and times: kind, cause, measure, value and ``mc_error``.

        The points of one replicate err together, so the Monte Carlo error is that of a mean of replicates.
        """
        rows = [
            (kind, cause, name, *mean_and_error(name, values[:, place]))
            for place, (kind, cause) in enumerate(self.curves)
            for name, values in self.by_replicate.items()
        ]
        table = pd.DataFrame(rows, columns=["kind", "cause", "measure", "value", "mc_error"])
        return table.astype({"cause": "Int64", "value": float, "mc_error": float})

    @cached_property
    def pointwise(self) -> pd.DataFrame:
        """The ``truth`` and each measure, with its ``_mc_error``, for every kind, subject, cause and time."""
        table = self._points().assign(truth=self.truth.ravel())
        for name, values in self._measures():
            table[name], table[f"{name}_mc_error"] = map(np.ravel, mean_and_error(name, values))
        return table

    @cached_property
    def estimates(self) -> pd.DataFrame:
        """Every replicate's ``estimate``, ``lower`` and ``upper`` at the points of `pointwise`."""
        points, count = self._points(), len(self.replicates)
        table = points.take(np.tile(points.index, count)).reset_index(drop=True)
        table.insert(0, "replicate", np.repeat(np.arange(count), len(points)))
        for name in ("estimate", "lower", "upper"):
            table[name] = np.where(
                self.outcome.ok[:, None], self._array(name).reshape(count, -1), np.nan
            ).ravel()
        return table

    @cached_property
    def by_replicate(self) -> dict[str, np.ndarray]:
        """What each score averages, with axes (replicates that did not fail, curves)."""
        measures = {name: values.mean(axis=(1, 3)) for name, values in self._measures()}
        return measures | {"max_error": np.abs(self.errors).max(axis=3).mean(axis=1)}

    @cached_property
    def by_time(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """Each measure over all subjects, and its error, with axes (curves, times)."""
        return {name: mean_and_error(name, values.mean(axis=1)) for name, values in self._measures()}

    def _array(self, name: str) -> np.ndarray:
        return np.asarray(getattr(self.outcome, name), np.float64)

    @cached_property
    def errors(self) -> np.ndarray:
        return self._array("estimate")[self.outcome.ok] - self.truth

    def _measures(self) -> Iterator[tuple[str, np.ndarray]]:
        """What each measure averages, with axes (replicates, subjects, curves, times)."""
        lower, upper = (self._array(name)[self.outcome.ok] for name in ("lower", "upper"))
        slack = (
            _ROUNDING * np.array([kind not in ("hazard", "incidence") for kind, _ in self.curves])[:, None]
        )
        covered = (lower - slack <= self.truth) & (self.truth <= upper + slack)
        yield "bias", self.errors
        yield "rmse", self.errors**2
        yield "coverage", np.where(np.isnan(lower), np.nan, covered)
        yield "width", upper - lower

    def _points(self) -> pd.DataFrame:
        row, curve, time = np.indices(self.truth.shape).reshape(3, -1)
        kinds, causes = zip(*self.curves, strict=True)
        return pd.DataFrame(
            {
                "kind": pd.Categorical(kinds, categories=list(dict.fromkeys(kinds)))[curve],
                "row": row,
                "cause": pd.array(causes, "Int64")[curve],
                "time": self.times[time],
            }
        )


def mean_and_error(measure: str, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean over replicates and its standard error. For ``rmse``, their root, by the delta method.

    A band that was left empty does not count.
    """
    count = (~np.isnan(values)).sum(axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        mean = np.nansum(values, axis=0) / count
        error = np.sqrt(np.nansum((values - mean) ** 2, axis=0) / (count - 1) / count)
    if measure != "rmse":
        return mean, error
    return np.sqrt(mean), error / (2 * np.sqrt(np.where(mean > 0, mean, 1)))
