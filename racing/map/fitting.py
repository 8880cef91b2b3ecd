"""The search for the mode of either racing estimator, under ``inference=map``."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from racing.map.information import Information, is_weighted
from racing.map.levels import Spreads
from racing.map.problem import RacingProblem, gradient_of, weight_unit
from racing.map.warm import Warm
from racing.mode.causes import MOST_ROWS, Form, Modes, find_modes, racing_at
from racing.model.likelihood import Racing
from racing.priors import Priors
from racing.settings import RacingSettings
from riskrace.cohort import Cohort
from riskrace.data.design.covariates import Levels
from riskrace.optimise.ascent import history_table
from riskrace.optimise.laplace import PARAMETERS, affordable, laplace_steps, notify_no_bands
from riskrace.optimise.problem import Point
from riskrace.optimise.search import maximise
from riskrace.posterior import Fit
from riskrace.runtime.checkpoint import NO_CHECKPOINTS, Checkpoints
from riskrace.streaming import hosts
from riskrace.streaming.batches import Batches, Optimised, sample_of

LAPLACE_DRAWS = 400


class Mode(NamedTuple):
    """The mode and then any Laplace draws along the first axis of `racing`, without the dropped sub-risks."""

    racing: Racing
    log_likelihood: float
    info: dict[str, Any]
    levels: dict[str, np.ndarray]

    def fit(self, arrays: dict[str, np.ndarray]) -> Fit:
        """The fit that keeps these arrays."""
        draws = len(self.racing.shapes) - 1
        return Fit(arrays | self.levels, draws=draws, approximate=draws > 0, info=self.info)


def batches_of(model: Optimised, cohort: Cohort) -> Batches:
    """A cohort in memory, dealt into batches."""
    size = model.batch_rows(cohort.n_rows, sample_of(cohort))
    return Batches.of(cohort, size, hosts.mesh(model.device), model.seed)


def find_mode(
    model: RacingSettings,
    batches: Batches,
    priors: Priors,
    shape: str,
    kind: type[RacingProblem] = RacingProblem,
    checkpoints: Checkpoints = NO_CHECKPOINTS,
    form: Form | None = None,
    factors: Sequence[Levels] = (),
    warm: Warm | None = None,
) -> Mode:
    """Find the mode. A `kind` of problem may have its own likelihood of a row.

    Given a `form`, the search of `racing.mode` sets the bends' sizes and the clocks. With ``select=auto`` it
    also finds the sub-risks, if it can see all rows and there is no `warm` start.
    """
    sample, start, room = batches.sample, None, model.max_subrisks
    more: dict[str, Any] = {}
    whole = sample.n_rows >= batches.n_rows and batches.n_rows <= MOST_ROWS
    searched = (
        form is not None and whole and model.select == "auto" and not priors.separate_precisions and not warm
    )
    if form is not None and (searched or form.smooth):
        rows = jax.device_get(sample)
        rows = replace(rows, weight=rows.weight / weight_unit(rows))
        modes, bent = find_modes(rows, priors, form._replace(max_subrisks=room if searched else 1))
        more = {"bent": bent, **hosts.from_lead({"sizes": modes.sizes, "sharpness": modes.sharpness})}
        if searched:
            start = racing_at(rows, priors, Modes(modes, bent), shape)
            room = modes.active.shape[1]
    if warm and form:
        start = warm.racing(warm.best, form, more.get("bent", ()))
        room, form = start.shapes.shape[1], form._replace(plateau=start.log_ceilings is not None)
        more |= {} if start.sharpness is None else {"sharpness": start.sharpness[:, 0]}
    if spreads := hosts.from_lead(Spreads.of(sample, factors)):
        more["level_spreads"] = spreads.of_levels
    gradient = gradient_of(model.gradient, model.proposal, model.particles)
    problem = kind.of(
        sample, priors, room, shape, proportional=bool(form and form.proportional), **gradient, **more
    )
    problem = problem.suited(sample, start is not None if form and form.plateau else None)
    levels = spreads.of_levels.size if spreads else 0
    if model.laplace:
        PARAMETERS.check(
            problem.free(np.ones(problem.size, bool)).sum() - levels, "The Laplace approximation"
        )
    settings = model.optimiser_settings(batches.n_rows, batches.sample)

    def with_plateau(point: Point) -> tuple[RacingProblem, Point]:
        return replace(problem, levels_off=True), problem.with_ceilings(point, batches.sample)

    extend = with_plateau if problem.levels_off is False else None
    first = None if start is None else hosts.from_lead(problem.point_of(start, sample.time.dtype))
    optimum = maximise(problem, batches, settings, model.seed, extend, checkpoints, first)
    model.history_ = history_table(optimum.history)
    problem, (values, active) = optimum.problem, optimum.point
    steps = np.zeros((1, len(values)), values.dtype)
    parameters = int(problem.free(active).sum()) - levels
    laplace = (
        affordable(parameters, batches, optimum.info["steps"]) if model.laplace is None else model.laplace
    )
    if model.laplace is None and not laplace:
        notify_no_bands(parameters)
    optimum.info["settings"] |= {"laplace": laplace} | ({"select": "auto"} if searched else {})
    if laplace:
        excess = None
        if is_weighted(batches.sample):
            excess = Information.of(problem, optimum.point, batches.sample).excess * batches.weights.sum()
        drawn = laplace_steps(problem, optimum.point, batches, LAPLACE_DRAWS, model.seed, excess)
        steps = np.concatenate([steps, drawn])
    racing = problem.moved(Point(values, active), steps)
    kept = np.argsort(~active, axis=1, kind="stable")[:, : active.sum(axis=1).max()]
    log_weights: Any = np.where(active, racing.log_weights, -np.inf)
    racing = replace(racing, log_weights=log_weights)
    racing = racing if problem.levels_off else replace(racing, log_ceilings=None, sharpness=None)
    racing = jax.tree.map(lambda leaf: leaf[:, np.arange(len(kept))[:, None], kept], racing)
    info = {**optimum.info, "subrisks": active.sum(axis=1).tolist(), "parameters": parameters}
    return Mode(
        racing, optimum.log_likelihood, info, spreads.arrays(problem.effects(values)) if spreads else {}
    )
