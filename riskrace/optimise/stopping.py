"""Training that held-out likelihood stops: first a simple model, then a flexible one that contains it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from riskrace.errors import FitError
from riskrace.optimise.ascent import RATE_CUT, ROUND_STEPS, Ascent, State
from riskrace.optimise.problem import Point, Problem
from riskrace.optimise.search import account
from riskrace.optimise.settings import MOST_HELD_OUT, Settings
from riskrace.optimise.steps import Optimiser
from riskrace.runtime.checkpoint import NO_CHECKPOINTS, Checkpoints
from riskrace.runtime.progress import progress_bar
from riskrace.streaming.batches import Batches

#: The first round takes two passes within these bounds, and each that gains makes the next this much longer.
_FIRST_STEPS, _GROWTH, _LONGEST = (20, ROUND_STEPS), 1.3, 5 * ROUND_STEPS
_CUTS, _MOST_ROUNDS = 2, 1000
#: A network takes some rounds to find anything.
_FREE_ROUNDS = 2
#: A round has stalled if it adds less than this share to what the climb has gained.
_LEAST_SHARE = 0.003
#: The simple model takes steps this many times as large.
_SIMPLE_RATE = 1.5


@dataclass
class _Training(Ascent):
    """Climbs on all batches, for a problem that holds rows out by itself. `floor` is where a climb began."""

    floor: float = np.inf

    @property
    def validation(self) -> range:
        return self.everything[: max(MOST_HELD_OUT * self.batches.count // self.batches.n_rows, 1)]

    def _round_steps(self, state: State, final: bool) -> int:
        gainful = min(int(state.rounds) - (_CUTS - int(state.cuts)), 20)
        return min(round(np.clip(2 * self.batches.count, *_FIRST_STEPS) * _GROWTH**gainful), _LONGEST)

    def _stalled(self, state: State, gain: float, tolerance: float) -> bool:
        least = max(tolerance, _LEAST_SHARE * (state.score - self.floor))
        return state.rounds > _FREE_ROUNDS and gain < least


@dataclass
class _LastPass(_Training):
    """One round over every row. Its mean stands unless it is a setback, which a sample can tell."""

    def _round_steps(self, state: State, final: bool) -> int:
        return self.batches.count

    def _judge(self, state: State, active: np.ndarray, final: bool) -> State:
        judged = super()._judge(state, active, final)
        return judged if judged.setbacks else judged._replace(best=state.walk.mean)


def train(
    problem: Problem,
    start: np.ndarray,
    batches: Batches,
    settings: Settings,
    seed: int,
    checkpoints: Checkpoints = NO_CHECKPOINTS,
    warm: bool = False,
) -> tuple[Point, dict[str, Any], np.ndarray]:
    """The best point, JSON-able facts about the search, and its history.

    The problem's `surrogate` must leave out the rows that its `log_likelihood` is tested on. A point's
    ``active`` says whether the flexible part is on. It stays on if it gains more than a standard error. A
    `warm` start has it on already, and keeps it.

    Raises
    ------
    FitError
        If the simple model diverges.
    """
    optimiser, budget = Optimiser.of(settings.optimiser, settings.learning_rate), settings.max_steps
    ascent = _Training(problem, batches, 0, seed, checkpoints, optimiser)
    rates = {False: settings.learning_rate * _SIMPLE_RATE, True: settings.learning_rate * RATE_CUT**warm}

    def climb(name: str, values: np.ndarray, flexible: bool, until: int) -> tuple[Point, State]:
        point = Point(values, np.array(flexible))
        ascent.floor = ascent.merit(point)[0]
        return ascent.climb(name, point, rates[flexible], cuts=_CUTS, rounds=_MOST_ROUNDS, until=until)

    with progress_bar(None, "step"):
        simple, first = climb("linear", start, False, 0 if warm else -(-budget // 3))
        if first.setbacks and not first.gains:
            raise FitError(
                f"The optimiser diverged at rate {settings.learning_rate:g} and below. Leave "
                "inference.learning_rate empty, or try model.standardise=true or precision=float64."
            )
        flexible, second = climb("network", simple.values, True, budget)
        gains = np.subtract(*(ascent.row_values(one, ascent.validation) for one in (flexible, simple)))
        rows, error = batches.weights[ascent.validation].sum(), np.sqrt(gains.size) * gains.std()
        point, last = (flexible, second) if warm or gains.sum() > error else (simple, first)
        if batches.count > ROUND_STEPS and ascent.steps < budget:
            ascent = _LastPass(**vars(ascent))
            rate = rates[bool(point.active)] * RATE_CUT**_CUTS
            point, _ = ascent.climb("last pass", point, rate, cuts=0, rounds=1, until=budget)
    return (
        point,
        {
            **account(ascent, ascent.steps < budget and (last.settled or bool(last.gains)), settings),
            "validation_rows": int(rows),
            "network": bool(point.active),
            "network_gain": float(gains.sum() / rows),
            "network_gain_se": float(error / rows),
        },
        ascent.history,
    )
