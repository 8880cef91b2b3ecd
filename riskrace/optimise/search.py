"""The search for a posterior mode: restarts, the removal of parts that do not pay, and a final climb."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import PyTree

from riskrace.errors import FitError
from riskrace.notices import notify
from riskrace.optimise.ascent import RATE_CUT, ROUND_STEPS, Ascent, State
from riskrace.optimise.problem import Point, Prunable
from riskrace.optimise.settings import Settings
from riskrace.optimise.steps import Optimiser
from riskrace.runtime.checkpoint import NO_CHECKPOINTS, Checkpoints
from riskrace.runtime.progress import progress_bar
from riskrace.streaming import hosts
from riskrace.streaming.batches import Batches

_SEARCH_ROUNDS = 5
_MOST_ROUNDS = 50

Extension = Callable[[Point], tuple[Prunable, Point]]


@dataclass(frozen=True)
class Optimum:
    """The chosen problem, its mode, the log-likelihood there, and JSON-able facts about the search."""

    problem: Any
    point: Point
    log_likelihood: float
    info: dict[str, Any]
    history: np.ndarray


def maximise(
    problem: Prunable,
    batches: Batches,
    settings: Settings,
    seed: int,
    extend: Extension | None = None,
    checkpoints: Checkpoints = NO_CHECKPOINTS,
    start: Point | None = None,
) -> Optimum:
    """Find a mode of the log posterior.

    ``extend(mode)`` gives a problem with more free values, and its start. That is kept if it lowers BIC,
    or AIC if that selects.
    A `start` is near the mode and has the parts that are wanted, so that only the final climb is left.

    Raises
    ------
    FitError
        If every restart diverges.
    """
    n_rows, sample = batches.n_rows, batches.sample
    optimiser = Optimiser.of(settings.optimiser, settings.learning_rate)
    ascent = Ascent(problem, batches, settings.held_out(n_rows, batches.count), seed, checkpoints, optimiser)
    budget = settings.max_steps

    def finish(problem: Prunable, point: Point, until: int) -> tuple[Point, State]:
        if start is None:
            point = _simplify(problem, ascent, point, sample, settings.select, rate, until)
        cuts = 3 if batches.count <= ROUND_STEPS else 1  # the mean of a longer round needs no lower rate
        return ascent.climb(
            "final climb", point, rate * RATE_CUT**2, cuts=cuts, rounds=_MOST_ROUNDS, until=budget, final=True
        )

    with progress_bar(None, "step"):
        given: Any = start, settings.learning_rate, []
        point, rate, restarts = _search(problem, ascent, sample, settings) if start is None else given
        point, last = finish(problem, point, 2 * budget // 3)
        score = ascent.score(point, ascent.everything)
        if extend and ascent.steps < budget:
            (richer, first), until = hosts.from_lead(extend(point)), (2 * budget + ascent.steps) // 3
            ascent.problem = richer
            tried, _ = ascent.climb("extension", first, rate, cuts=1, rounds=_SEARCH_ROUNDS, until=until)
            added = richer.free(point.active).sum() - problem.free(point.active).sum()
            if ascent.score(tried, ascent.everything).total - score.total > added * _price(
                settings.select, score.rows
            ):
                problem, (point, last) = richer, finish(richer, tried, until)
                score = ascent.score(point, ascent.everything)
    info = {
        **account(ascent, last.settled, settings),
        "validation_rows": int(batches.weights[ascent.validation].sum()),
        "restart_scores": restarts,
        "settings": settings.on_record(),
    }
    return Optimum(problem, point, score.total, info, ascent.history)


def account(ascent: Ascent, settled: bool, settings: Settings) -> dict[str, Any]:
    """The facts that every fit records, with notices of what went wrong."""
    if ascent.divergences:
        notify(
            "diverged",
            f"The optimiser diverged at learning rate {settings.learning_rate:g}, went back, and went on "
            "with a lower one. Leave inference.learning_rate empty, or lower it.",
        )
    info: dict[str, Any] = {
        "converged": settled,
        "steps": ascent.steps,
        "devices": ascent.batches.mesh.size,
        "processes": hosts.count(),
    }
    if not settled:
        spent = ascent.steps >= settings.max_steps
        info["remedy"] = "Raise inference.max_steps." if spent else "Try another inference.learning_rate."
        notify(
            "not_converged",
            f"The optimiser had not settled at step {ascent.steps:,}. {info['remedy']}",
            level="warning",
        )
    return info


def _search(
    problem: Prunable, ascent: Ascent, sample: PyTree, settings: Settings
) -> tuple[Point, float, list[float]]:
    """The best of several short climbs, the rate that proved safe in it, and the scores of all."""
    found, until = [], -(-settings.max_steps // 3)
    for number in range(settings.restarts):
        if ascent.steps < until:
            ascent.start = number + 1
            start = hosts.from_lead(problem.start(np.random.default_rng([ascent.seed, number]), sample))
            point, state = ascent.climb(
                f"start {number + 1}",
                start,
                settings.learning_rate,
                cuts=0,
                rounds=_SEARCH_ROUNDS,
                until=until,
            )
            if state.gains or not state.setbacks:
                found.append(
                    (
                        float(state.score),
                        point,
                        settings.learning_rate / 10 ** int(state.setbacks),
                        ascent.start,
                    )
                )
    if not found:
        raise FitError(
            f"The optimiser diverged from every start, at rate {settings.learning_rate:g} and below. "
            "Leave inference.learning_rate empty, or try model.standardise=true or precision=float64."
        )
    _, point, rate, ascent.start = max(found, key=lambda one: one[0])
    return point, rate, [one[0] for one in found]


def _simplify(
    problem: Prunable, ascent: Ascent, point: Point, sample: PyTree, select: str, rate: float, until: int
) -> Point:
    """Drop the idle parts, then one part of a group at a time, for as long as the fit is no worse."""

    def settle(name: str, start: Point) -> Point:
        return ascent.climb(name, hosts.from_lead(start), rate, cuts=1, rounds=_MOST_ROUNDS, until=until)[0]

    def tried(simpler: Point) -> Point:
        simpler = settle("pruning", simpler)
        return simpler if _no_worse(problem, ascent, simpler, point, select) else point

    point = settle("climb", point)
    if (idle := hosts.from_lead(problem.idle(point, sample))).any():
        point = tried(problem.without(point, idle, sample))
    groups = [] if select == "none" else list(range(len(point.active)))
    while groups and ascent.steps < until:
        group = groups.pop(0)
        parts = np.flatnonzero(point.active[group])
        if len(parts) > 1:
            dropped = np.zeros((len(parts), *point.active.shape), bool)
            dropped[range(len(parts)), group, parts] = True
            options = hosts.from_lead([problem.without(point, one, sample) for one in dropped])
            point = tried(max(options, key=lambda option: ascent.merit(option)[0]))
            if point.active[group].sum() < len(parts):
                groups.append(group)
    return point


def _no_worse(problem: Prunable, ascent: Ascent, simpler: Point, point: Point, select: str) -> bool:
    """Whether the simpler point has no higher BIC or AIC, or validates within one standard error."""
    if select not in ("bic", "aic") and ascent.held_out:
        before, after = (ascent.row_values(one, ascent.validation) for one in (point, simpler))
        return bool((before - after).sum() <= np.sqrt(before.size) * (before - after).std())
    whole, less = (ascent.score(one, ascent.everything) for one in (point, simpler))
    saved = problem.free(point.active).sum() - problem.free(simpler.active).sum()
    return bool(whole.total - less.total <= saved * _price(select, whole.rows))


def _price(select: str, rows: float) -> float:
    """What a parameter must add to the log-likelihood."""
    return 1.0 if select == "aic" else float(np.log(rows) / 2)
