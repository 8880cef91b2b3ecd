"""The search for the mode of either racing estimator, under ``inference=map``."""

from typing import Any, NamedTuple

import jax
import numpy as np

from racing.map.problem import RacingProblem
from racing.model.likelihood import Racing
from racing.priors import Priors
from racing.settings import RacingSettings
from riskrace.cohort import Cohort
from riskrace.optimise.laplace import PARAMETERS, affordable, laplace_steps, notify_no_bands
from riskrace.optimise.problem import Point
from riskrace.optimise.search import maximise
from riskrace.posterior import Fit
from riskrace.streaming import hosts
from riskrace.streaming.batches import Batches, sample_of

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


def batches_of(model: Any, cohort: Cohort) -> Batches:
    """A cohort in memory, dealt into batches."""
    size = model._optimiser_settings(cohort.n_rows, sample_of(cohort)).batch_size
    return Batches.of(cohort, size, hosts.mesh(model.device), model.random_state)


def gradient_of(model: Any) -> dict[str, Any]:
    """The arguments of a `RacingProblem` that say how its gradient is taken."""
    return {"proposal": model.proposal, "particles": model.particles} if model.gradient == "score" else {}


def find_mode(
    model: RacingSettings,
    batches: Batches,
    priors: Priors,
    shape: str,
    kind: type[RacingProblem] = RacingProblem,
) -> Mode:
    """Find the mode. A `kind` of problem may have its own likelihood of a row."""
    problem = kind.of(batches.sample, priors, model.max_subrisks, shape, **gradient_of(model))
    if model.laplace:
        PARAMETERS.check(problem.free(np.ones(problem.size, bool)).sum(), "The Laplace approximation")
    settings = model._optimiser_settings(batches.n_rows, batches.sample)
    optimum = maximise(problem, batches, settings, model.random_state)
    values, active = optimum.point
    steps = np.zeros((1, len(values)), values.dtype)
    parameters = int(problem.free(active).sum())
    laplace = (
        affordable(parameters, batches, optimum.info["steps"]) if model.laplace is None else model.laplace
    )
    if model.laplace is None and not laplace:
        notify_no_bands(parameters)
    optimum.info["settings"]["laplace"] = laplace
    if laplace:
        drawn = laplace_steps(problem, optimum.point, batches, LAPLACE_DRAWS, model.random_state)
        steps = np.concatenate([steps, drawn])
    racing = problem.moved(Point(values, active), steps)
    kept = np.argsort(~active, axis=1, kind="stable")[:, : active.sum(axis=1).max()]
    log_weights: Any = np.where(active, racing.log_weights, -np.inf)
    racing = Racing(log_weights, racing.coefficients, racing.shapes)
    racing = jax.tree.map(lambda leaf: leaf[:, np.arange(len(kept))[:, None], kept], racing)
    return Mode(racing, optimum.log_likelihood, {**optimum.info, "subrisks": active.sum(axis=1).tolist()})
