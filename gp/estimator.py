"""The Gaussian-process survival models as scikit-learn estimators."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import PRNGKeyArray

from gp import process
from gp.latent import LatentTimeEstimator
from gp.model.laws import Extreme, Normal
from gp.model.posterior import Posterior
from gp.solver.fitting import FitInfo, Plan
from gp.solver.search import Loops
from riskrace.cohort import Cohort
from riskrace.errors import InputError, check_choice, check_flag, check_number
from riskrace.posterior import Parameter


@dataclass(kw_only=True, repr=False, eq=False)
class GPSurvival(LatentTimeEstimator):
    """Accelerated failure times whose dependence on the covariates is a Gaussian process.

    Each cause has a latent time, whose warp is a smooth function of the covariates plus noise. The
    earliest is seen. The causes' functions may share a component, so that one cause's events inform
    another's.

    Parameters
    ----------
    kernel : {"squared_exponential", "matern32", "matern52"}
        Each has one length scale for each covariate.
    noise : {"learnt", "normal"}
        The law of the noise. ``learnt`` gives it a skew, with the paper's normal law at 0 and the
        extreme-value law at 1. A learnt gamma may then be negative, for a hazard that dies out.
    warp : {"learnt", "fixed"} or float
        The gamma of ``log(exp(t / gamma) - 1)``: learnt, fixed at half the earliest event time so that the
        warp is nearly linear, as in the paper, or a number in the user's unit of time.
    dependent : bool
        Whether the causes' functions share a component (omega).
    per_cause : bool
        Whether each cause has its own mean, noise, warp and amplitudes, and, if they are independent, length
        scales. The paper ties them.
    inducing : {"auto", "exact"} or int
        The number of inducing points. ``auto`` is exact up to 640 latent values (rows times causes).
    restarts : int
        Further starts of the search for hyperparameters, after the first.

    Examples
    --------
    >>> from riskrace.data import load_dataset
    >>> X, y = load_dataset("melanoma")
    >>> model = GPSurvival().fit(X[["thickness"]], y)
    >>> model.predict_effect("thickness", times=[5], values=[1, 4]).shape
    (4, 6)
    """

    title = "Gaussian-process survival"
    _law = Normal

    kernel: str = "squared_exponential"
    noise: str = "learnt"
    warp: str | float = "learnt"
    dependent: bool = True
    per_cause: bool = True
    inducing: str | int = "auto"
    restarts: int = 1

    def predict_function(self, X: Any) -> pd.DataFrame:
        """The normal posterior of f, the median warped time: ``row``, ``cause``, ``mean`` and ``sd``."""
        return process.function_table(self, X, self._function_scale)

    def _check_settings(self) -> None:
        super()._check_settings()
        process.check_settings(self.kernel, self.inducing, self.restarts)
        check_choice("model.noise", self.noise, ("learnt", "normal"))
        check_flag("model.dependent", self.dependent)
        check_flag("model.per_cause", self.per_cause)
        if isinstance(self.warp, str):
            check_choice("model.warp, unless it is a number,", self.warp, ("learnt", "fixed"))
        else:
            check_number("model.warp", self.warp)

    def _solve(self, cohort: Cohort, key: PRNGKeyArray, loops: Loops) -> tuple[Posterior, FitInfo]:
        warp = self.warp
        if not isinstance(warp, str) and self.standardise:
            if not hasattr(self, "time_scale_"):  # a study scales each replicate's times by itself
                raise InputError("In a study, a number for model.warp needs model.standardise=false.")
            warp /= self.time_scale_
        plan = Plan(
            Normal, self.noise == "learnt", warp=warp, dependent=self.dependent, per_cause=self.per_cause
        )
        return process.solve(self, plan, cohort, key, loops)

    def _posterior(self) -> Posterior:
        return process.posterior(self, self.fit_.arrays)

    @property
    def _holds_rows(self) -> bool:
        return process.holds_rows(self)

    def _drop_rows(self, times: Any) -> None:
        process.drop_rows(self)

    def _facts(self, cohort: Cohort, arrays: dict[str, np.ndarray]) -> dict[str, Any]:
        return process.facts(self, cohort, arrays)

    def _function_scale(self, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.fit_.arrays["warp_centre"].astype(float), self.fit_.arrays["warp_scale"].astype(float)

    def _parameters(self) -> list[Parameter]:
        arrays, unit = self.fit_.arrays, self.fit_.arrays["warp_scale"].astype(float)
        gamma = self.time_scale_ * np.exp(arrays["warp_log_gamma"].astype(float)) * arrays.get("warp_sign", 1)
        return [
            *process.kernel_parameters(self, self._function_scale),
            *process.each_cause(self, "noise", unit * arrays["noise"], unit * arrays["noise_draws"]),
            *process.each_cause(self, "gamma", gamma),
            *(
                process.each_cause(self, "skew", arrays["skew"], arrays["skew_draws"])
                if "skew" in arrays
                else ()
            ),
        ]


@dataclass(kw_only=True, repr=False, eq=False)
class GPHazard(LatentTimeEstimator):
    """Proportional hazards whose dependence on the covariates is a Gaussian process.

    Each cause has the hazard ``shape * t**(shape - 1) * exp(f(x))``, with its own shape, function and kernel.
    The parameters are those of `GPSurvival`.

    Examples
    --------
    >>> from riskrace.data import load_dataset
    >>> X, y = load_dataset("melanoma")
    >>> model = GPHazard().fit(X[["thickness"]], y)
    >>> list(model.predict_function(X.head()))
    ['row', 'cause', 'mean', 'sd']
    """

    title = "Gaussian-process hazards"
    _law = Extreme

    kernel: str = "squared_exponential"
    inducing: str | int = "auto"
    restarts: int = 1

    def predict_function(self, X: Any) -> pd.DataFrame:
        """The normal posterior of f, the log relative hazard: ``row``, ``cause``, ``mean`` and ``sd``."""
        return process.function_table(self, X, self._function_scale)

    def _check_settings(self) -> None:
        super()._check_settings()
        process.check_settings(self.kernel, self.inducing, self.restarts)

    def _solve(self, cohort: Cohort, key: PRNGKeyArray, loops: Loops) -> tuple[Posterior, FitInfo]:
        return process.solve(self, Plan(Extreme, warp="log", dependent=False), cohort, key, loops)

    def _posterior(self) -> Posterior:
        return process.posterior(self, self.fit_.arrays)

    @property
    def _holds_rows(self) -> bool:
        return process.holds_rows(self)

    def _drop_rows(self, times: Any) -> None:
        process.drop_rows(self)

    def _facts(self, cohort: Cohort, arrays: dict[str, np.ndarray]) -> dict[str, Any]:
        return process.facts(self, cohort, arrays)

    def _function_scale(self, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        centre, scale = (self.fit_.arrays[name].astype(float) for name in ("warp_centre", "warp_scale"))
        return -(centre + np.log(self.time_scale_)) / (scale * noise), -1 / noise

    def _parameters(self) -> list[Parameter]:
        arrays = self.fit_.arrays
        shapes = (1 / (arrays["warp_scale"] * arrays[name]) for name in ("noise", "noise_draws"))
        return [
            *process.kernel_parameters(self, self._function_scale),
            *process.each_cause(self, "shape", *shapes),
        ]
