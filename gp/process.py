"""What the two Gaussian-process estimators share."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import PRNGKeyArray

from gp import sizes
from gp.base import LatentTimeEstimator
from gp.event_times import medians
from gp.fitting import Outcome, Plan, fit
from gp.kernels import KERNELS
from gp.posterior import Posterior, Predictive
from gp.search import Loops
from gp.storage import from_arrays
from riskrace.cohort import Cohort, bucket
from riskrace.data.outcomes import Outcomes
from riskrace.errors import check_choice, check_integer
from riskrace.notices import notify
from riskrace.posterior import Parameter

if TYPE_CHECKING:
    from riskrace.report import Section

#: Inducing points that miss more than this share of the prior variance, on average, get a notice.
_MISSED_SHARE = 0.1


class ProcessEstimator(LatentTimeEstimator):
    """The solver, the fitted functions and the kernel's parameters of `gp.GPSurvival` and `gp.GPHazard`."""

    kernel: str
    inducing: str | int
    restarts: int

    def predict_function(self, X: Any) -> pd.DataFrame:
        """The normal posterior of each cause's latent function f, at the fitted hyperparameters.

        For `GPSurvival` f is the mean of the warped time, ``log(exp(t / gamma) - 1)``. For `GPHazard` the
        hazard is ``shape * t**(shape - 1) * exp(f)``.

        Returns
        -------
        DataFrame
            Columns ``row``, ``cause``, ``mean`` and ``sd``.
        """

        def block(latent: Predictive, _: np.ndarray) -> tuple[Any, Any]:
            return latent.mean, np.diagonal(latent.covariance, axis1=1, axis2=2)

        mean, variance = self._by_blocks(X, block)
        origin, unit = self._function_scale(self.fit_.arrays["noise"])
        return self._per_cause(mean=origin + unit * mean, sd=np.abs(unit) * np.sqrt(variance))

    @abstractmethod
    def _plan(self) -> Plan:
        """The fields of the plan that belong to this model alone."""

    @abstractmethod
    def _function_scale(self, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The origin and unit, for each cause, that turn a location into the paper's f at a noise level."""

    def _check_settings(self) -> None:
        super()._check_settings()
        check_choice("model.kernel", self.kernel, KERNELS)
        check_integer("inference.restarts", self.restarts, 0, 1000)
        if isinstance(self.inducing, str):
            check_choice("model.inducing, unless it is a number,", self.inducing, ("auto", "exact"))
        else:
            check_integer("model.inducing", self.inducing, 1)

    def _solve(self, cohort: Cohort, key: PRNGKeyArray, loops: Loops) -> tuple[Posterior, Outcome]:
        sizes.COLUMNS.check(cohort.design.shape[1], "For a Gaussian process, this table")
        plan = replace(
            self._plan(),
            kernel=self.kernel,
            inducing=self._inducing_count(cohort),
            rescale=not self.standardise,
            restarts=self.restarts,
            max_steps=self.max_steps,
            draws=self.draws,
        )
        return fit(key, cohort.padded(bucket(cohort.n_rows)), plan, loops)

    def _inducing_count(self, cohort: Cohort) -> int | None:
        """The number of inducing points. Outside jit, it is little more than that of distinct rows."""
        distinct = cohort.n_rows if cohort.design.shape[1] else 1
        if distinct > 1 and not isinstance(cohort.design, jax.core.Tracer):
            distinct = bucket(
                pd.util.hash_pandas_object(pd.DataFrame(np.asarray(cohort.design)), index=False).nunique(), 8
            )
        return sizes.inducing_count(self.inducing, cohort.n_rows, cohort.n_causes, distinct)

    def _facts(self, cohort: Cohort, arrays: dict[str, np.ndarray]) -> dict[str, Any]:
        count = self._inducing_count(cohort)
        if count is None:
            return {"inducing_points": None}
        sample = cohort.design[np.linspace(0, cohort.n_rows - 1, 256).astype(int)]
        missed = float(from_arrays(Posterior, {**arrays, "kernel_name": self.kernel}).missed_share(sample))
        if missed > _MISSED_SHARE:
            notify(
                "few_inducing_points",
                f"The {count} inducing points miss {missed:.0%} of the fitted functions' prior variance, so "
                "fine detail may be smoothed away. Raise model.inducing to check.",
            )
        return {"inducing_points": count, "missed_variance": missed}

    def _posterior(self) -> Posterior:
        return from_arrays(Posterior, {**self.fit_.arrays, "kernel_name": self.kernel})

    def _median_times(self, X: Any) -> np.ndarray:
        """The fitted functions as median times, with axes (estimate and 95% bounds, rows, causes)."""
        estimate, draws = self._by_blocks(X, lambda latent, _: medians(self._law, latent))
        return self.time_scale_ * np.stack([estimate, *np.quantile(draws, [0.025, 0.975], axis=1)])

    def _lengths(self) -> np.ndarray:
        """The length scales in standard deviations, with axes (1 or causes, the encoder's features)."""
        return self.fit_.arrays["kernel_lengths"][:, np.argsort(self.fit_.arrays["frame_order"])].astype(
            float
        )

    def _kernel_parameters(self) -> Iterator[Parameter]:
        """The evidence, and the mean and kernel of f."""
        arrays = self.fit_.arrays
        origin, unit = self._function_scale(arrays["noise"])
        origins, units = self._function_scale(arrays["noise_draws"])
        yield Parameter("log_evidence", estimate=self.fit_.info["log_likelihood"])
        yield from self._each_cause(
            "mean", origin + unit * arrays["mean"], origins + units * arrays["mean_draws"]
        )
        yield from self._each_cause("own_amplitude", np.abs(unit) * arrays["kernel_own"])
        features = self.encoder_.features
        if "kernel_shared" in arrays:
            sign = -1 if arrays["kernel_shared"][0] < 0 else 1
            yield from self._each_cause("shared_amplitude", sign * unit * arrays["kernel_shared"])
            yield from self._each_cause("shift", arrays["kernel_shift"])[1:]
        lengths = self._lengths() * arrays["frame_scale"] * [feature.scale for feature in features]
        for cause, row in zip(self.causes_, lengths, strict=False):
            for feature, length in zip(features, row, strict=True):
                label = feature.name if len(lengths) == 1 else f"{cause}, {feature.name}"
                yield Parameter(f"length[{label}]", estimate=length)

    def _each_cause(
        self, name: str, estimates: np.ndarray, draws: np.ndarray | None = None
    ) -> list[Parameter]:
        return [
            Parameter(f"{name}[{cause}]", None if draws is None else draws[:, j], float(estimates[j]))
            for j, cause in enumerate(self.causes_)
        ]

    def _report_sections(self, X: pd.DataFrame, outcomes: Outcomes) -> "list[Section]":
        from gp.reporting import process_sections

        return process_sections(self)
