"""What the two Gaussian-process estimators share: the solver, the fitted functions and the kernel."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from jaxtyping import PRNGKeyArray

from gp.latent import LatentTimeEstimator
from gp.method import Laplace
from gp.model.event_times import medians
from gp.model.kernels import KERNELS
from gp.model.posterior import Posterior
from gp.predictor import LatentPredictor
from gp.solver.fitting import FitInfo, Plan, fit
from gp.solver.search import Loops
from gp.storage import from_arrays, to_arrays
from gp.synthetic import moved
from riskrace.cohort import Cohort, bucket
from riskrace.errors import check_choice, check_integer
from riskrace.estimator.fitting import Training
from riskrace.estimator.model import computing
from riskrace.notices import notify
from riskrace.posterior import Parameter
from riskrace.runtime.devices import compute

#: Inducing points that miss more than this share of the prior variance, on average, get a notice.
_MISSED_SHARE = 0.1
#: The Monte Carlo error of the end of a 95% band from 400 draws, in posterior deviations.
_BAND_ERROR = 0.13


@dataclass(frozen=True, eq=False, kw_only=True)
class Process(LatentPredictor):
    """A fitted Gaussian process."""

    kernel: str
    seed: int

    @abstractmethod
    def function_scale(self, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The origin and unit, for each cause, that turn a location into the paper's f."""

    def posterior(self) -> Posterior:
        return _posterior(self.fit.arrays, self.kernel)

    @property
    def holds_rows(self) -> bool:
        """A process rests on its training rows, or on means of a few of them."""
        return bool(self.terms.features) and "synthetic_error" not in self.fit.info

    def without_rows(self, times: Any = None) -> Self:
        with compute("cpu", "float64"):
            found, error = moved(self.posterior(), np.random.default_rng(self.seed))
        if error > _BAND_ERROR:
            notify(
                "saved_process_smoothed",
                f"The process has detail that only its training rows can carry. Stored without them, it "
                f"moves some by {error:.2g} posterior deviations. model.keep_rows=true keeps it whole.",
            )
        info = self.fit.info | {"synthetic_error": error}
        return replace(self, fit=replace(self.fit, arrays=to_arrays(found), info=info))

    def median_times(self, X: Any) -> np.ndarray:
        """The fitted functions as median times, with axes (estimate and 95% bounds, rows, causes)."""
        estimate, draws = self.by_blocks(X, lambda latent, _: medians(self.law, latent))
        bounds = np.quantile(draws, [0.025, 0.975], axis=1, method="nearest")  # a median may be infinite
        return self.time_scale * np.stack([estimate, *bounds])

    def length_scales(self) -> np.ndarray:
        """The length scales in standard deviations, with axes (1 or causes, the encoder's features)."""
        return self.fit.arrays["kernel_lengths"][:, np.argsort(self.fit.arrays["frame_order"])].astype(float)

    def kernel_parameters(self) -> Iterator[Parameter]:
        """The evidence, and the mean and kernel of f."""
        arrays = self.fit.arrays
        origin, unit = self.function_scale(arrays["noise"])
        origins, units = self.function_scale(arrays["noise_draws"])
        yield Parameter("log_evidence", estimate=self.fit.info["log_likelihood"])
        yield from self.each_cause(
            "mean", origin + unit * arrays["mean"], origins + units * arrays["mean_draws"]
        )
        yield from self.each_cause("own_amplitude", np.abs(unit) * arrays["kernel_own"])
        features = self.terms.features
        if "kernel_shared" in arrays:
            sign = -1 if arrays["kernel_shared"][0] < 0 else 1
            yield from self.each_cause("shared_amplitude", sign * unit * arrays["kernel_shared"])
            yield from self.each_cause("shift", arrays["kernel_shift"])[1:]
        lengths = self.length_scales() * arrays["frame_scale"] * [feature.scale for feature in features]
        for cause, row in zip(self.causes, lengths, strict=False):
            for feature, length in zip(features, row, strict=True):
                label = feature.name if len(lengths) == 1 else f"{cause}, {feature.name}"
                yield Parameter(f"length[{label}]", estimate=length)

    def each_cause(
        self, name: str, estimates: np.ndarray, draws: np.ndarray | None = None
    ) -> list[Parameter]:
        """A parameter for each cause."""
        return [
            Parameter(f"{name}[{cause}]", None if draws is None else draws[:, j], float(estimates[j]))
            for j, cause in enumerate(self.causes)
        ]


@dataclass(kw_only=True, repr=False, eq=False)
class ProcessEstimator(LatentTimeEstimator):
    kernel: str = "squared_exponential"
    inducing: str | int = "auto"
    restarts: int = 1

    predictor_: Process = field(init=False)

    def predict_function(self, X: Any) -> pd.DataFrame:
        """The normal posterior of f: ``row``, ``cause``, ``mean`` and ``sd``.

        That is the median warped time in `GPSurvival`, and the log relative hazard in `GPHazard`.
        """
        with computing(self):
            mean, variance = self.predictor_.by_blocks(
                X, lambda latent, _: (latent.mean, np.diagonal(latent.covariance, axis1=1, axis2=2))
            )
        origin, unit = self.predictor_.function_scale(self.fit_.arrays["noise"])
        return self.predictor_.per_cause(mean=origin + unit * mean, sd=np.abs(unit) * np.sqrt(variance))

    def check_settings(self) -> None:
        super().check_settings()
        check_choice("model.kernel", self.kernel, KERNELS)
        check_integer("inference.restarts", self.restarts, 0, 1000)
        if isinstance(self.inducing, str):
            check_choice("model.inducing, unless it is a number,", self.inducing, ("auto", "exact"))
        else:
            check_integer("model.inducing", self.inducing, 1)

    @abstractmethod
    def plan(self, time_scale: float | None) -> Plan:
        """The fields of a plan that belong to one model alone."""

    def pure_fit(self, time_scale: float | None = None) -> Laplace:
        shared: Any = {name: getattr(self, name) for name in ("kernel", "restarts", "max_steps", "draws")}
        return Laplace(replace(self.plan(time_scale), rescale=not self.standardise, **shared), self.inducing)

    def solve(
        self, cohort: Cohort, key: PRNGKeyArray, loops: Loops, time_scale: float | None
    ) -> tuple[Posterior, FitInfo]:
        return fit(key, cohort.padded(bucket(cohort.n_rows)), self._plan_for(cohort, time_scale), loops)

    def _plan_for(self, cohort: Cohort, time_scale: float | None) -> Plan:
        """Inducing points are little more in number than the distinct rows."""
        rows = pd.DataFrame(np.asarray(cohort.design))
        distinct = bucket(pd.util.hash_pandas_object(rows, index=False).nunique(), 8) if rows.size else 1
        return self.pure_fit(time_scale).plan_for(cohort, distinct)

    def facts(self, training: Training, arrays: dict[str, np.ndarray]) -> dict[str, Any]:
        """How many inducing points there are, and how much they miss."""
        count = self._plan_for(cohort := training.cohort, training.coding.time_scale).inducing
        if count is None:
            return {"inducing_points": None}
        sample = np.asarray(cohort.design)[np.linspace(0, cohort.n_rows - 1, 256).astype(int)]
        missed = float(_posterior(arrays, self.kernel).missed_share(sample))
        if missed > _MISSED_SHARE:
            notify(
                "few_inducing_points",
                f"The {count} inducing points miss {missed:.0%} of the fitted functions' prior variance, so "
                "fine detail may be smoothed away. Raise model.inducing to check.",
                level="warning",
            )
        return {"inducing_points": count, "missed_variance": missed}


def _posterior(arrays: dict[str, np.ndarray], kernel: str) -> Posterior:
    return from_arrays(Posterior, {**arrays, "kernel_name": kernel})
