"""What the three models share: each cause has a latent time with a location, a noise and a warp."""

import copy
from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, PRNGKeyArray

from gp.model.curves import DRAW_CELLS, drawn_curves, expected_curves
from gp.model.event_times import hidden_times, moments
from gp.model.laws import Law
from gp.model.posterior import Posterior, Predictive
from gp.solver.fitting import FitInfo
from gp.solver.linear import LinearPosterior
from gp.solver.search import Loops
from gp.stepwise import stepwise
from gp.storage import to_arrays
from riskrace.cohort import OUTCOME_KINDS, Cohort
from riskrace.curves import Curves
from riskrace.errors import FitError, InputError, check_integer, check_number, suggest
from riskrace.estimator import SurvivalEstimator
from riskrace.estimator.model import chosen_draws, computing, design_of
from riskrace.notices import notify
from riskrace.numerics import padded_range
from riskrace.posterior import Fit, Replicate

_BLOCK_ROWS = 64
_IMPUTATION_DRAWS = 128

_drawn_curves, _expected_curves = eqx.filter_jit(drawn_curves), eqx.filter_jit(expected_curves)


@dataclass(kw_only=True, repr=False, eq=False)
class LatentTimeEstimator(SurvivalEstimator):
    """The fit and the predictions of `gp.GPSurvival`, `gp.GPHazard` and `gp.WeibullHazards`.

    Parameters
    ----------
    max_steps : int
        The most evaluations of the objective from each start.
    draws : int
        Draws of the approximate posterior, for the bands.
    """

    inferences = ("laplace",)
    outcome_kinds = frozenset(OUTCOME_KINDS)
    weightings = frozenset({"count"})
    _law: ClassVar[Law]
    #: The positions of the causes that have not been disabled; None for all.
    _enabled: tuple[int, ...] | None = field(init=False, default=None)

    inference: str = "laplace"
    max_steps: int = 200
    draws: int = 400

    def predict_time_moments(self, X: Any) -> pd.DataFrame:
        """The mean and variance of the time at which each cause would strike if no other came first.

        Both depend on the far tail, which censoring hides, so they lean on the model's form.

        Returns
        -------
        DataFrame
            Columns ``row``, ``cause``, ``mean`` and ``variance``, in the user's unit of time.
        """
        mean, variance = self._by_blocks(X, lambda latent, _: moments(self._law, latent))
        return self._per_cause(mean=mean * self.time_scale_, variance=variance * self.time_scale_**2)

    def impute_event_times(self, X: Any, y: Any, level: float = 0.95) -> pd.DataFrame:
        """When the first event is likely to have come, or to come, for rows that the model was fitted to.

        Parameters
        ----------
        X, y
            Training rows, as given to `fit`. Covariates are taken to stay as they are.
        level : float
            The probability between the bounds.

        Returns
        -------
        DataFrame
            Columns ``row``, ``mean``, ``median``, ``lower`` and ``upper``. They lie after a censoring time,
            inside a censoring interval, and at the time itself of an event that was seen.
        """
        check_number("level", level, below=1)
        with computing(self):
            X, outcomes = self._outcomes(X, y)
        self._check_kinds(outcomes.kinds)
        lower, upper = outcomes.time / self.time_scale_, outcomes.upper / self.time_scale_
        shares = np.array([0.5, (1 - level) / 2, (1 + level) / 2])

        def block(latent: Predictive, rows: np.ndarray) -> tuple[Array, Array]:
            return hidden_times(
                self._law, latent, lower[rows], upper[rows], outcomes.cause[rows], jnp.asarray(shares)
            )

        table = np.column_stack(self._by_blocks(X, block, _IMPUTATION_DRAWS)) * self.time_scale_
        table = table.clip(outcomes.time[:, None], outcomes.upper[:, None])
        return pd.DataFrame(table, columns=["mean", "median", "lower", "upper"]).reset_index(names="row")

    def predict_curves_without(
        self, X: Any, disabled: Any, times: Any = None, kind: str = "survival", level: float = 0.95
    ) -> pd.DataFrame:
        """`predict_curves` in a world where the `disabled` causes, one label or a list, cannot occur.

        No data can check this. It assumes that the causes' times are independent given the latent functions,
        and that removing a cause leaves the others as they are.
        """
        with computing(self):
            labels = list(disabled) if pd.api.types.is_list_like(disabled) else [disabled]
        for label in labels:
            if label not in self.causes_:
                raise InputError(
                    f"There is no cause {label!r} to disable. The causes are "
                    f"{', '.join(map(repr, self.causes_))}.{suggest(label, self.causes_)}"
                )
        world = copy.copy(self)
        world._enabled = tuple(j for j, cause in enumerate(self.causes_) if cause not in labels)
        world.causes_ = tuple(self.causes_[j] for j in world._enabled)
        if not world.causes_:
            raise InputError("Every cause is disabled, so nothing can happen. Leave at least one.")
        notify(
            "not_identifiable",
            "Curves with a cause disabled rest on assumptions that no data can check: that the causes' times "
            "are independent given the fitted functions, and that removing one leaves the others unchanged.",
        )
        return world.predict_curves(X, times, kind, level)

    # What a model supplies.

    @abstractmethod
    def _solve(
        self, cohort: Cohort, key: PRNGKeyArray, loops: Loops
    ) -> tuple[Posterior | LinearPosterior, FitInfo]:
        """The lower layer's fit."""

    @abstractmethod
    def _posterior(self) -> Posterior | LinearPosterior:
        """The posterior that `fit_` holds."""

    def _facts(self, cohort: Cohort, arrays: dict[str, np.ndarray]) -> dict[str, Any]:
        """The model's own entries of ``fit_.info``. This is also the place for its notices."""
        return {}

    # Fitting.

    def _check_settings(self) -> None:
        check_integer("inference.max_steps", self.max_steps, 1, 100_000)
        check_integer("inference.draws", self.draws, 2, 100_000)

    def _fit(self, cohort: Cohort, key: PRNGKeyArray) -> Fit:
        host = jax.tree.map(np.asarray, cohort)
        with stepwise() as loops:
            posterior, found = self._solve(cohort, key, loops)
        arrays = to_arrays(posterior)
        if not all(
            np.isfinite(array).all() for array in (np.asarray(found.log_likelihood), *arrays.values())
        ):
            remedy = "precision=float64" if self.precision == "float32" else "model.standardise=true"
            raise FitError(
                f"{self.title} reached values that are not finite in {self.precision}. Try {remedy}."
            )
        if not found.converged:
            remedy = ", or use precision=float64" if self.precision == "float32" else ""
            notify(
                "convergence",
                "The optimiser stopped before it had settled, so the fit may not be the best one. "
                f"Raise inference.max_steps from {self.max_steps}{remedy}.",
                level="warning",
            )
        if found.strayed:
            notify(
                "laplace_doubtful",
                "With so many censored times, the Laplace approximation favoured ever less noise where it "
                "is no longer accurate. The fit uses the best hyperparameters met before that. Check it "
                "against another model with task=compare.",
                level="warning",
            )
        exact = float(host.weight @ (host.time == host.upper).astype(float))
        info = {
            "converged": bool(found.converged),
            "draw_cells": DRAW_CELLS,
            "evaluations": int(found.evaluations),
            "log_likelihood": float(
                np.asarray(found.log_likelihood, float) - exact * np.log(self.time_scale_)
            ),
            **self._facts(host, arrays),
        }
        return Fit(arrays, draws=self.draws, approximate=True, info=info)

    def _fit_and_draw(self, cohort: Cohort, key: PRNGKeyArray, design: Array, times: Array) -> Replicate:
        posterior, found = self._solve(cohort, key, Loops())
        latent = posterior.predict(design, jnp.arange(self.draws))
        point = expected_curves(self._law, latent, times, isinstance(posterior, LinearPosterior))
        return Replicate(drawn_curves(self._law, latent, times), point, found.converged)

    # Predicting.

    @property
    def _has_point_curves(self) -> bool:
        return True

    def _draw_curves(self, design: np.ndarray, times: np.ndarray, draws: np.ndarray) -> Curves:
        cells = self.fit_.info["draw_cells"]
        return _drawn_curves(self._law, self._latent(design, draws), jnp.asarray(times), cells)

    def _point_curves(self, design: np.ndarray, times: np.ndarray) -> Curves:
        latent = self._latent(design, chosen_draws(self, 1))
        latent = latent._replace(draws=None, noise_draws=None, skew_draws=None, warp_draws=None)  # type: ignore[arg-type]
        return _expected_curves(
            self._law, latent, jnp.asarray(times), isinstance(self._posterior(), LinearPosterior)
        )

    def _latent(self, design: np.ndarray, draws: np.ndarray) -> Predictive:
        return _predict(self._posterior(), jnp.asarray(design), jnp.asarray(draws), self._enabled)

    def _by_blocks(
        self, X: Any, function: Callable[[Predictive, np.ndarray], Any], max_draws: int | None = None
    ) -> list[np.ndarray]:
        """The arrays that `function` makes of the latent values and positions of rows, in bounded memory."""
        with computing(self):
            design = design_of(self, X)
        if not len(design):
            raise InputError("X has no rows to predict.")

        def blocks() -> Iterator[Any]:
            for top in range(0, len(design), _BLOCK_ROWS):
                rows = padded_range(top, _BLOCK_ROWS, len(design))
                yield function(self._latent(design[rows], chosen_draws(self, max_draws)), rows)

        with computing(self):
            return [
                np.concatenate(parts, dtype=float)[: len(design)] for parts in zip(*blocks(), strict=True)
            ]

    def _per_cause(self, **columns: np.ndarray) -> pd.DataFrame:
        """Lay out arrays with axes (rows, causes), one line for each entry."""
        rows = len(next(iter(columns.values())))
        keys = {"row": np.repeat(np.arange(rows), len(self.causes_)), "cause": list(self.causes_) * rows}
        return pd.DataFrame(keys | {name: values.ravel() for name, values in columns.items()})


@eqx.filter_jit
def _predict(
    posterior: Posterior | LinearPosterior, design: Array, draws: Array, enabled: tuple[int, ...] | None
) -> Predictive:
    latent = posterior.predict(design, draws)
    return latent if enabled is None else latent.of_causes(enabled)
