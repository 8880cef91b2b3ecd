"""What the racing estimators share under ``inference=map``."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from racing.map.problem import RacingProblem
from racing.map.score import PROPOSALS
from racing.model import Racing
from racing.priors import Priors
from riskrace.cohort import Cohort
from riskrace.errors import check_choice, check_flag, check_integer
from riskrace.posterior import Fit
from riskrace.scaling import hosts
from riskrace.scaling.batches import Batches, sample_of
from riskrace.scaling.laplace import PARAMETERS, laplace_steps
from riskrace.scaling.optimiser import maximise
from riskrace.scaling.problem import Point
from riskrace.scaling.settings import Settings

LAPLACE_DRAWS = 400


class Mode(NamedTuple):
    """The mode and then any Laplace draws along the first axis of `racing`, without the dropped sub-risks."""

    racing: Racing
    log_likelihood: float
    info: dict[str, Any]

    def fit(self, arrays: dict[str, np.ndarray]) -> Fit:
        """The fit that keeps these arrays."""
        draws = len(self.racing.shapes) - 1
        return Fit(arrays, draws=draws, approximate=draws > 0, info=self.info)


class MapFitting:
    """The settings of ``inference=map``, and the search for the mode.

    Attributes
    ----------
    gradient : {"exact", "score"}
        Differentiate the closed form, or use the score-function estimator.
    proposal : {"conditional", "prior"}
        Where the score-function estimator draws the rates from. ``prior`` is the papers', and biased.
    particles : int
        Its draws for each row.
    batch_size, learning_rate, max_steps, restarts : optional
        By default these follow from the number of rows.
    select : {"auto", "validation", "bic", "none"}
        What decides the number of sub-risks. ``none`` drops only the idle ones.
    laplace : bool
        Give approximate credible bands, from the curvature at the mode.
    """

    gradient: str
    proposal: str
    particles: int
    batch_size: int | None
    learning_rate: float | None
    max_steps: int | None
    restarts: int | None
    select: str
    laplace: bool
    max_subrisks: int
    device: str
    random_state: int

    def _check_map_settings(self) -> None:
        """Refuse wrong values of the optimiser's settings."""
        check_choice("inference.gradient", self.gradient, ("exact", "score"))
        check_choice("inference.proposal", self.proposal, PROPOSALS)
        check_integer("inference.particles", self.particles, 1, 10_000)
        check_flag("inference.laplace", self.laplace)
        Settings.check(self)

    def _map_settings(self) -> Mapping[str, Any]:
        """The optimiser's settings in force, once a fit has filled in those left empty."""
        return self.fit_.info.get("settings", {}) if hasattr(self, "fit_") else {}

    def _optimiser_settings(self, n_rows: int, sample: Cohort) -> Settings:
        """The settings for a table of `n_rows` rows like those of `sample`."""
        return Settings.of(self, n_rows)

    def _batches(self, cohort: Cohort) -> Batches:
        """A cohort in memory, dealt into batches."""
        size = self._optimiser_settings(cohort.n_rows, sample_of(cohort)).batch_size
        return Batches.of(cohort, size, hosts.mesh(self.device), self.random_state)

    def _mode(
        self, batches: Batches, priors: Priors, shape: str, kind: type[RacingProblem] = RacingProblem
    ) -> Mode:
        """Find the mode. A `kind` of problem may have its own likelihood of a row."""
        gradient = (
            {"proposal": self.proposal, "particles": self.particles} if self.gradient == "score" else {}
        )
        problem = kind.of(batches.sample, priors, self.max_subrisks, shape, **gradient)
        if self.laplace:
            PARAMETERS.check(problem.free(np.ones(problem.size, bool)).sum(), "The Laplace approximation")
        settings = self._optimiser_settings(batches.n_rows, batches.sample)
        optimum = maximise(problem, batches, settings, self.random_state)
        values, active = optimum.point
        steps = np.zeros((1, len(values)), values.dtype)
        if self.laplace:
            drawn = laplace_steps(problem, optimum.point, batches, LAPLACE_DRAWS, self.random_state)
            steps = np.concatenate([steps, drawn])
        racing = problem.moved(Point(values, active), steps)
        kept = np.argsort(~active, axis=1, kind="stable")[:, : active.sum(axis=1).max()]
        log_weights: Any = np.where(active, racing.log_weights, -np.inf)
        racing = Racing(log_weights, racing.coefficients, racing.shapes)
        racing = jax.tree.map(lambda leaf: leaf[:, np.arange(len(kept))[:, None], kept], racing)
        return Mode(racing, optimum.log_likelihood, {**optimum.info, "subrisks": active.sum(axis=1).tolist()})
