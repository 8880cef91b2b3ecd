"""A fitted model as the truth of a scenario."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike, Float

from riskrace.curves import Curves
from riskrace.data.design.matrix import Expanded
from riskrace.data.simulated import Scenario
from riskrace.data.simulated.laws import Mixture, Piecewise, race_curves
from riskrace.errors import InputError
from riskrace.estimator import SurvivalEstimator
from riskrace.estimator.model import computing
from riskrace.notices import notify
from riskrace.numerics import evenly_spaced
from riskrace.prediction.paths import Paths

#: The times at which the model is read, as shares of the follow-up. Hazards are constant between them.
_GRID = np.linspace(0, 1, 129) ** 2
_MOST_ROWS, _MOST_DRAWS = 2000, 128


class FittedScenario(Scenario):
    """Subjects are drawn from the rows of `X`, and their outcomes from a fitted model's estimate.

    Its covariates are the model's features in their own units: a category becomes indicators, and a covariate
    that the model logged is that logarithm. Its causes are numbered in the order of the model's.

    Parameters
    ----------
    model : estimator
        Any fitted survival model.
    X : DataFrame
        Covariates like those it was fitted to. At most 2,000 rows are used, evenly spaced.
    follow_up : dict, optional
        As for `Scenario`. By default nobody drops out, and it ends when the model's own cohort did.
    times : list of float, optional
        By default the model's ``default_times_``.

    Examples
    --------
    >>> from riskrace.baselines import CauseSpecificCox
    >>> from riskrace.data import load_dataset
    >>> X, y = load_dataset("melanoma")
    >>> scenario = FittedScenario(CauseSpecificCox().fit(X[["ulcer"]], y), X, follow_up={"end": 5})
    >>> scenario.columns, len(scenario.simulate(1000)[1])
    (('ulcer=present',), 1000)
    """

    def __init__(
        self,
        model: SurvivalEstimator,
        X: Any,
        follow_up: Mapping[str, Any] | None = None,
        times: Sequence[float] | None = None,
    ) -> None:
        if not isinstance(model, SurvivalEstimator):
            raise InputError(f"{type(model).__name__} predicts no curves, so it cannot be a scenario.")
        with computing(model):
            self._model, features = model, model.terms_.features
        if (formula := model.terms_.formula) and formula.needs:
            raise InputError("A model with strata, offsets, groups or varying effects cannot be a scenario.")
        self._watch_with(len(model.causes_), follow_up, times)
        end = self.observation.end or model.last_time_
        if times is None:
            times = np.unique(np.minimum(model.default_times_, end)).tolist()
        self._watch_with(len(model.causes_), {**(follow_up or {}), "end": end}, times)
        if self.observation.unknown_time:
            raise InputError("A fitted model says nothing of late times. Leave follow_up.unknown_time out.")
        if end > model.last_time_:
            notify("extrapolation", f"The model saw no time after {model.last_time_:g}, so it extrapolates.")
        self.columns = tuple(feature.name for feature in features)
        self._centres, self._scales = (
            np.array([[getattr(feature, name) for feature in features]]) for name in ("centre", "scale")
        )
        pool = self.features_of(X)
        if not len(pool):
            raise InputError("X has no rows to draw subjects from.")
        self._pool, self._grid = pool[evenly_spaced(len(pool), _MOST_ROWS)], end * _GRID
        self._table = self._cumulative_hazards(self._pool)
        self.n_variates = 1 + 2 * self.n_causes
        self._recipe, self.spelt_out = f"{model.title} at {id(self):#x}", False

    def curves(
        self, design: Float[ArrayLike, "rows features"], times: Float[ArrayLike, " times"], start: Any = 0.0
    ) -> Curves:
        """The true curves, as a single draw. The model is read on the host, so `design` cannot be traced."""
        if np.max(times) > self._grid[-1]:
            raise InputError(
                f"This scenario ends at {self._grid[-1]:g}. Raise follow_up.end, or ask earlier."
            )
        table = self._cumulative_hazards(np.asarray(design, float))
        return _curves(self._grid, table, times, jnp.full(len(table), start, float))

    def as_design(self, X: Any) -> np.ndarray:
        original = isinstance(X, pd.DataFrame) and not set(self.columns) <= set(X.columns)
        return self.features_of(X) if original else super().as_design(X)

    def features_of(self, X: Any) -> np.ndarray:
        return self._model.terms_.expanded(self._model.terms_.design(X)).matrix * self._scales + self._centres

    def _cumulative_hazards(self, rows: np.ndarray) -> Float[np.ndarray, "rows causes times"]:
        """Each step of the cumulative hazard is shared among the causes as the risk is."""
        with computing(self._model):
            paths = Paths.of(Expanded((rows - self._centres) / self._scales))
            risks = self._model.predictor_.source(paths, "cif", _MOST_DRAWS, False).expected(self._grid[1:])
        total = np.maximum.accumulate(-np.log(np.clip(risks[:, :1], 1e-12, 1)), axis=2)
        gains = np.maximum(np.diff(risks[:, 1:], prepend=0), 1e-300)
        steps = np.diff(total, prepend=0) * gains / gains.sum(axis=1, keepdims=True)
        return np.pad(steps.cumsum(axis=2), [(0, 0), (0, 0), (1, 0)])

    def subject(self, variates: Array) -> tuple[Array, list[Mixture], Array]:
        place = jnp.minimum((variates[0] * len(self._pool)).astype(int), len(self._pool) - 1)
        row, table = (jnp.asarray(part, float)[place] for part in (self._pool, self._table))
        return row, _laws(jnp.asarray(self._grid, float), table), variates[1:].reshape(-1, 2)


def _laws(grid: Array, table: Float[Array, "causes times"]) -> list[Mixture]:
    return [Mixture([jnp.ones(())], [Piecewise(grid, values)]) for values in table]


@jax.jit
def _curves(grid: Array, table: Array, times: Array, start: Array) -> Curves:
    parts = jax.vmap(lambda own, start: race_curves(_laws(grid, own), times, start))(table, start)
    return Curves(*(part[None] for part in parts))
