"""One climb: rounds of steps, with a falling learning rate, until the score stops rising."""

import time
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from riskrace.optimise.problem import Point, Problem
from riskrace.optimise.steps import ADAM, Optimiser, StepRange, Walk, advance, evaluate
from riskrace.runtime.checkpoint import NO_CHECKPOINTS, Checkpoints
from riskrace.runtime.devices import on_cpu
from riskrace.runtime.progress import progress_bar
from riskrace.streaming import hosts
from riskrace.streaming.batches import Batches

ROUND_STEPS = 200
RATE_CUT = 0.3
#: The gain in a round, per row, that counts as none. It shrinks with the variance of rows below 1.
_TOLERANCE = 1e-4
#: A round that loses this much per row is undone; and this much, is said to have diverged.
_SETBACK, _DIVERGENCE = 0.05, 1.0
_MOST_SETBACKS = 3
#: The loss on record is that of the first batches, up to so many rows.
_RECORDED_ROWS = 1 << 14
#: The host waits for the devices after so many blocks, to show progress and save.
_BLOCKS_AT_ONCE = 16
HISTORY = ("start", "step", "seconds", "loss", "held_out_loss")


def history_table(history: np.ndarray) -> pd.DataFrame:
    """An estimator's ``history_``."""
    return pd.DataFrame(history, columns=list(HISTORY)).astype({"start": int, "step": int})


class Score(NamedTuple):
    """The log-likelihood of some batches, as its sum and the sum of its squares over rows; and the prior."""

    total: float
    squares: float
    prior: float
    rows: float


class State(NamedTuple):
    """All that a climb needs in order to go on. `steps` counts from the start of the whole fit."""

    walk: Walk
    best: Any
    score: Any
    rate: Any
    cuts: Any
    steps: Any
    rounds: Any = 0
    gains: Any = 0
    setbacks: Any = 0
    divergences: Any = 0
    history: Any = 0

    @property
    def settled(self) -> bool:
        """Whether the score has stopped rising at the lowest learning rate."""
        return bool(self.cuts < 0)


@dataclass
class Ascent:
    """Climbs on one problem and table. The last `held_out` batches judge the climbs that leave them out.

    `steps` counts what all climbs have taken, and `history` has a line of `HISTORY` for each of their rounds.
    `start` is the number of the start from which they go on.
    """

    problem: Problem
    batches: Batches
    held_out: int
    seed: int
    checkpoints: Checkpoints = NO_CHECKPOINTS
    optimiser: Optimiser = ADAM
    steps: int = 0
    divergences: int = 0
    start: int = 1
    history: np.ndarray = field(default_factory=lambda: np.empty((0, len(HISTORY))))
    began: float = field(default_factory=time.monotonic)

    @property
    def everything(self) -> range:
        return range(self.batches.count)

    @property
    def validation(self) -> range:
        return self.everything[self.batches.count - self.held_out :]

    def row_values(self, point: Point, batches: range) -> np.ndarray:
        """The log-likelihood in each place of a few batches."""
        return np.concatenate([self._evaluate(point, *part)[0] for part in self.batches.blocks(batches)])

    def score(self, point: Point, batches: range, problem: Problem | None = None) -> Score:
        """The log-likelihood of any number of batches."""
        total = squares = prior = 0.0
        with np.errstate(all="ignore"):
            for part in self.batches.blocks(batches):
                values, prior = self._evaluate(point, *part, problem)
                total, squares = total + values.sum(), squares + np.square(values).sum()
        rows = max(self.batches.weights[batches.start : batches.stop].sum(), 1)
        return Score(total, squares, prior, rows * self.problem.row_weight)

    def merit(self, point: Point, final: bool = False) -> tuple[float, float]:
        """The validation log-likelihood per row, or else the log posterior; and the gain that is none."""
        validating = bool(self.validation) and not final
        score = self.score(point, self.validation if validating else self.everything)
        mean = (score.total + (0 if validating else score.prior)) / score.rows
        if not np.isfinite(mean):
            return -np.inf, 0.0
        variance = score.squares / score.rows - (score.total / score.rows) ** 2
        return float(mean), _TOLERANCE * float(np.clip(variance, 0.01, 1))

    def climb(
        self, name: str, point: Point, rate: float, *, cuts: int, rounds: int, until: int, final: bool = False
    ) -> tuple[Point, State]:
        """The best mean position of a round.

        The rate is cut after each round without gain, and the climb ends at the first such round after `cuts`
        cuts, after `rounds` rounds, or at step `until` of the fit. A `final` climb takes every row, and its
        rounds are whole passes, so that the noise of the batches cancels in their mean. It cancels fully only
        once the walk has found its orbit, so there every other cut leaves the rate as it is.
        """
        period = self.batches.count - (0 if final else self.held_out)
        saved = self.checkpoints.next("optimisation")
        state = State(Walk.at(point.values, self.optimiser), point.values, -np.inf, rate, cuts, self.steps)
        resumed = hosts.from_lead(saved.load(state))
        state = resumed or state._replace(score=self.merit(point, final)[0], history=self.history)
        self.began = min(self.began, time.monotonic() - state.history[:, 2].max(initial=0))
        with progress_bar(None, "step", name) as bar:
            bar.update(int(state.steps) - self.steps)
            try:
                while (
                    not state.settled
                    and state.rounds < rounds
                    and state.steps < until
                    and state.setbacks <= _MOST_SETBACKS
                ):
                    length = self._round_steps(state, final)
                    wanted = int(min(length - state.walk.averaged, until - state.steps))
                    moved = self._advance(state, point.active, period, wanted)
                    bar.update(int(moved.steps - state.steps))
                    ended = moved.walk.averaged == length or moved.steps == until
                    state = self._judge(moved, point.active, final) if ended else moved
                    if len(state.history):
                        bar.set_postfix_str(f"loss {state.history[-1, 3]:.5g}", refresh=False)
                    if saved.due():
                        saved.save(state)
            finally:
                saved.save(state)
        self.steps, self.divergences = int(state.steps), self.divergences + int(state.divergences)
        self.history = state.history
        return Point(state.best, point.active), state

    def _round_steps(self, state: State, final: bool) -> int:
        return -(-ROUND_STEPS // self.batches.count) * self.batches.count if final else ROUND_STEPS

    def _stalled(self, state: State, gain: float, tolerance: float) -> bool:
        return gain < tolerance

    def _evaluate(
        self, point: Point, block: Any, start: int, stop: int, problem: Problem | None = None
    ) -> tuple[np.ndarray, float]:
        batches = self.batches
        values, prior = evaluate(
            batches.mesh, batches.packing, block, problem or self.problem, point, start, stop
        )
        return np.asarray(values)[start:stop].astype(np.float64), float(np.asarray(prior))

    def _advance(self, state: State, active: np.ndarray, period: int, most: int) -> State:
        """Go round the first `period` batches for at most `most` steps, through some blocks."""
        batches, start, walk = self.batches, int(state.steps), state.walk
        end, share = start + most, float(batches.weights[:period].mean() / batches.weights.sum())
        for _ in range(_BLOCKS_AT_ONCE):
            number, place = divmod(start % period, batches.height)
            height = min(batches.height, period - number * batches.height)
            stop = end if height == period else min(end, start + height - place)
            steps = StepRange(
                start,
                stop,
                (place - start) % height,
                height,
                float(state.rate),
                share,
                self.seed,
                self.optimiser,
            )
            walk = advance(
                batches.mesh, batches.packing, batches.block(number), self.problem, active, walk, steps
            )
            if (start := stop) == end or on_cpu():  # where a wait costs nothing
                break
        return state._replace(walk=jax.device_get(walk), steps=start)

    def _recorded(self, state: State, point: Point, held_out: float) -> State:
        """The loss is minus the log posterior for each row, and the held-out one minus the log-likelihood."""
        batches = self.batches
        first = self.everything[: max(_RECORDED_ROWS * batches.count // batches.n_rows, 1)][
            : batches.count - self.held_out
        ]
        score = self.score(point, first, self.problem.trained())
        loss = -score.total / score.rows - score.prior / (batches.weights.sum() * self.problem.row_weight)
        line = self.start, state.steps, time.monotonic() - self.began, loss, held_out
        return state._replace(history=np.vstack([state.history, line]))

    def _judge(self, state: State, active: np.ndarray, final: bool) -> State:
        """End a round: keep its mean if that is the best yet, and lower the rate if it gained nothing."""
        walk, state = state.walk, state._replace(rounds=state.rounds + 1)
        score, tolerance = self.merit(Point(walk.mean, active), final)
        state = self._recorded(
            state, Point(walk.mean, active), -score if self.validation and not final else np.nan
        )
        gain = score - state.score if score > -np.inf and 2 * walk.skipped < walk.averaged else -np.inf
        if gain < -_SETBACK:
            return state._replace(
                walk=Walk.at(state.best, self.optimiser),
                rate=state.rate / 10,
                setbacks=state.setbacks + 1,
                divergences=state.divergences + (gain < -_DIVERGENCE),
            )
        if gain > 0:
            state = state._replace(best=walk.mean, score=score, gains=state.gains + 1)
        if self._stalled(state, gain, tolerance):
            cut = 1.0 if final and state.cuts % 2 else RATE_CUT
            state = state._replace(rate=state.rate * cut, cuts=state.cuts - 1)
        zero = np.zeros_like(walk.averaged)
        return state._replace(walk=walk._replace(averaged=zero, skipped=zero))
