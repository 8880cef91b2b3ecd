"""What the three models share: each cause has a latent time with a location, a noise and a warp."""

import copy
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, PRNGKeyArray

from gp.method import latent_curves
from gp.model.curves import DRAW_CELLS
from gp.model.event_times import hidden_times, moments
from gp.model.laws import Law
from gp.model.posterior import Posterior, Predictive
from gp.predictor import LatentPredictor
from gp.solver.fitting import FitInfo
from gp.solver.linear import LinearPosterior
from gp.solver.search import Loops
from gp.stepwise import stepwise
from gp.storage import to_arrays
from riskrace.cohort import OUTCOME_KINDS, Cohort
from riskrace.errors import FitError, InputError, check_integer, suggest
from riskrace.estimator import SurvivalEstimator
from riskrace.estimator.fitting import Training
from riskrace.estimator.model import computing
from riskrace.notices import notify
from riskrace.posterior import Fit, Replicate

_IMPUTATION_DRAWS = 128


@dataclass(kw_only=True, repr=False, eq=False)
class LatentTimeEstimator(SurvivalEstimator):
    """The fit and the predictions of `gp.GPSurvival`, `gp.GPHazard` and `gp.WeibullHazards`."""

    inferences = ("laplace",)
    outcome_kinds = frozenset(OUTCOME_KINDS)
    weightings = frozenset({"count"})
    law: ClassVar[Law]

    inference: str = "laplace"
    max_steps: int = 200
    draws: int = 400

    predictor_: LatentPredictor = field(init=False)

    def predict_time_moments(self, X: Any) -> pd.DataFrame:
        """The mean and variance of the time at which each cause would strike if no other came first.

        Both depend on the far tail, which censoring hides, so they lean on the model's form.

        Returns
        -------
        DataFrame
            Columns ``row``, ``cause``, ``mean`` and ``variance``, in the user's unit of time.
        """
        with computing(self):
            model = self.predictor_
            mean, variance = model.by_blocks(X, lambda latent, _: moments(self.law, latent))
        return model.per_cause(mean=mean * model.time_scale, variance=variance * model.time_scale**2)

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
        with computing(self, level):
            (X, outcomes), scale = self.predictor_.read(X, y), self.predictor_.time_scale
        self.check_outcomes(outcomes.kinds)
        lower, upper = outcomes.time / scale, outcomes.upper / scale
        shares = np.array([0.5, (1 - level) / 2, (1 + level) / 2])

        def block(latent: Predictive, rows: np.ndarray) -> tuple[Array, Array]:
            return hidden_times(
                self.law, latent, lower[rows], upper[rows], outcomes.cause[rows], jnp.asarray(shares)
            )

        with computing(self):
            table = np.column_stack(self.predictor_.by_blocks(X, block, _IMPUTATION_DRAWS)) * scale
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
        world, kept = copy.copy(self), {j: one for j, one in enumerate(self.causes_) if one not in labels}
        world.predictor_ = replace(self.predictor_, enabled=tuple(kept), causes=tuple(kept.values()))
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
    def solve(
        self, cohort: Cohort, key: PRNGKeyArray, loops: Loops, time_scale: float | None
    ) -> tuple[Posterior | LinearPosterior, FitInfo]:
        """The lower layer's fit. A study scales times by itself, and gives no `time_scale`."""

    @abstractmethod
    def facts(self, training: Training, arrays: dict[str, np.ndarray]) -> dict[str, Any]:
        """The model's own entries of ``fit_.info``. This is also the place for its notices."""

    # Fitting.

    def check_settings(self) -> None:
        check_integer("inference.max_steps", self.max_steps, 1, 100_000)
        check_integer("inference.draws", self.draws, 2, 100_000)

    def infer(self, training: Training) -> Fit:
        scale = training.coding.time_scale
        with stepwise(training.checkpoints) as loops:
            posterior, found = self.solve(training.cohort, training.key, loops, scale)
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
        info = {
            "converged": bool(found.converged),
            "draw_cells": DRAW_CELLS,
            "evaluations": int(found.evaluations),
            "log_likelihood": float(
                np.asarray(found.log_likelihood, float) - training.n_exact * np.log(scale)
            ),
            **self.facts(training, arrays),
        }
        return Fit(arrays, draws=self.draws, approximate=True, info=info)

    def pure_fit(self) -> Callable[..., Replicate]:
        return self._replicate

    def _replicate(self, cohort: Cohort, key: PRNGKeyArray, design: Array, times: Array) -> Replicate:
        posterior, found = self.solve(cohort, key, Loops(), None)
        return Replicate(*latent_curves(self.law, posterior, design, times, self.draws), found.converged)
