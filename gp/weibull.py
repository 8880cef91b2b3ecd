"""The Weibull proportional-hazards baseline as a scikit-learn estimator."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from gp import sizes
from gp.latent import LatentTimeEstimator
from gp.model.hyperparameters import LEAST_NOISE
from gp.model.laws import Extreme
from gp.predictor import LatentPredictor
from gp.solver.fitting import FitInfo
from gp.solver.linear import LinearPosterior, fit_linear
from gp.solver.search import Loops
from gp.storage import from_arrays
from riskrace.cohort import Cohort, bucket
from riskrace.errors import check_flag
from riskrace.estimator.fitting import Training
from riskrace.intervals import overfitted
from riskrace.notices import notify
from riskrace.posterior import Coefficients, Fit, Parameter
from riskrace.prediction.coding import Coding

#: A standardised coefficient with a larger standard error than this has not been estimated at all.
_UNBOUNDED = 20.0


@dataclass(kw_only=True, repr=False, eq=False)
class WeibullHazards(LatentTimeEstimator):
    """Weibull proportional hazards for each cause, by maximum likelihood.

    Estimates are plug-in values, and bands come from an approximate posterior about them, with the sandwich
    covariance if there are sampling weights or clusters. `standardise` is off,
    so that covariates enter as they stand. `max_steps` and `draws` are as in `GPSurvival`, and `firth` as
    in `CauseSpecificCox`.

    Examples
    --------
    >>> from riskrace.data import load_dataset
    >>> X, y = load_dataset("melanoma")
    >>> model = WeibullHazards().fit(X[["ulcer"]], y)
    >>> model.summary()["name"][1]
    'log_hazard_ratio[1, ulcer=present]'
    """

    title = "Weibull proportional hazards"
    weightings = frozenset({"count", "weight", "cluster"})
    law = Extreme

    max_steps: int = 1000
    standardise: bool = False
    firth: bool = True

    def check_settings(self) -> None:
        super().check_settings()
        check_flag("model.firth", self.firth)

    def solve(
        self, cohort: Cohort, key: PRNGKeyArray, loops: Loops, time_scale: float | None
    ) -> tuple[LinearPosterior, FitInfo]:
        sizes.COLUMNS.check(cohort.design.shape[1], "For a Weibull regression, this table")
        sizes.COEFFICIENTS.check(cohort.n_causes * (2 + cohort.design.shape[1]), "This Weibull regression")
        robust = not isinstance(cohort.weight, jax.core.Tracer) and (
            cohort.cluster is not None
            or bool(
                np.any(np.asarray(cohort.weight) != (1 if cohort.count is None else np.asarray(cohort.count)))
            )
        )
        few = overfitted(cohort)
        firth = few if self.firth and (isinstance(few, jax.core.Tracer) or few.any()) else None
        return fit_linear(
            key, cohort.padded(bucket(cohort.n_rows)), self.max_steps, self.draws, loops, robust, firth
        )

    def facts(self, training: Training, arrays: dict[str, np.ndarray]) -> dict[str, Any]:
        loose = np.diagonal(arrays["covariance"], axis1=1, axis2=2).max(axis=1) > _UNBOUNDED**2
        if loose.any():
            causes = ", ".join(
                str(cause) for cause, flag in zip(training.coding.causes, loose, strict=True) if flag
            )
            notify(
                "unbounded_estimate",
                f"The data do not determine some coefficients of cause {causes}: a group has no events, or "
                "covariates repeat each other. Merge rare categories, drop a column, or use model=gp_hazard.",
                level="warning",
            )
        return {"firth": (np.asarray(overfitted(training.cohort)) & self.firth).tolist()}

    def predictor(self, coding: Coding, fit: Fit) -> LatentPredictor:
        return _Regression(**vars(coding), fit=fit, law=self.law)


@dataclass(frozen=True, eq=False, kw_only=True)
class _Regression(LatentPredictor):
    def posterior(self) -> LinearPosterior:
        return from_arrays(LinearPosterior, self.fit.arrays)

    def coefficients(self) -> Coefficients:
        arrays = self.fit.arrays
        estimate, noise = (
            arrays["estimate"].astype(float),
            LEAST_NOISE + np.exp(arrays["estimate"][:, :1], dtype=float),
        )
        slopes = (
            np.eye(estimate.shape[1])[2 + np.argsort(arrays["frame_order"])] / arrays["frame_scale"][:, None]
        )
        ratios = -estimate @ slopes.T / noise
        gradients = -slopes[None] / noise[:, :, None]
        gradients[:, :, 0] = -ratios * (1 - LEAST_NOISE / noise)
        return Coefficients(ratios, covariance=gradients @ arrays["covariance"] @ gradients.swapaxes(1, 2))

    def parameters(self) -> list[Parameter]:
        parameters = [Parameter("total_log_likelihood", estimate=self.fit.info["log_likelihood"])]
        return parameters + [one for j in range(len(self.causes)) for one in self._parameters_of(j)]

    def _parameters_of(self, j: int) -> Iterator[Parameter]:
        """A cause's regression of log time, and the hazard ratios that it implies, by the delta method."""
        arrays, features, cause = self.fit.arrays, self.terms.features, self.causes[j]
        estimate, covariance = arrays["estimate"][j].astype(float), arrays["covariance"][j].astype(float)
        units, behind = self.intervals(0.95).units[1 + j], list(map(self.units_behind, np.eye(len(features))))
        spread, basis = float(arrays["warp_scale"][j]), np.eye(len(estimate))

        def described(
            name: str, value: float, gradient: np.ndarray, among: float = np.inf, log_scale: bool = False
        ) -> Parameter:
            sd = float(np.sqrt(gradient @ covariance @ gradient))
            return Parameter(name, estimate=float(value), sd=sd, log_scale=log_scale, units=min(units, among))

        noise = LEAST_NOISE + np.exp(estimate[0])
        shape, of_log_shape = 1 / (spread * noise), -basis[0] * (1 - LEAST_NOISE / noise)
        scale, centre = (np.array([getattr(one, name) for one in features]) for name in ("scale", "centre"))
        slopes = (
            spread * basis[2 + np.argsort(arrays["frame_order"])] / (arrays["frame_scale"] * scale)[:, None]
        )
        intercept = spread * basis[1] - (centre + scale * arrays["frame_centre"]) @ slopes
        origin = arrays["warp_centre"][j] + np.log(self.time_scale)
        for feature, slope, among in zip(features, slopes, behind, strict=True):
            ratio = -shape * slope @ estimate
            yield described(
                f"log_hazard_ratio[{cause}, {feature.name}]",
                ratio,
                ratio * of_log_shape - shape * slope,
                among,
            )
        yield described(f"shape[{cause}]", shape, of_log_shape, log_scale=True)
        yield described(
            f"scale[{cause}]", np.exp(min(origin + intercept @ estimate, 700)), intercept, log_scale=True
        )
        yield described(f"intercept[{cause}]", origin + intercept @ estimate, intercept)
        for feature, slope, among in zip(features, slopes, behind, strict=True):
            yield described(f"log_time_ratio[{cause}, {feature.name}]", slope @ estimate, slope, among)
