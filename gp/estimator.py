"""The Gaussian-process survival models as scikit-learn estimators."""

from dataclasses import dataclass

import numpy as np

from gp.model.laws import Extreme, Normal
from gp.process import Process, ProcessEstimator
from gp.solver.fitting import Plan
from riskrace.errors import InputError, check_choice, check_flag, check_number
from riskrace.posterior import Fit, Parameter
from riskrace.prediction.coding import Coding


@dataclass(kw_only=True, repr=False, eq=False)
class GPSurvival(ProcessEstimator):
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
    max_steps : int
        The most evaluations of the objective from each start.
    draws : int
        Draws of the approximate posterior, for the bands.

    Examples
    --------
    >>> from riskrace.data import load_dataset
    >>> X, y = load_dataset("melanoma")
    >>> model = GPSurvival().fit(X[["thickness"]], y)
    >>> model.predict_effect("thickness", times=[5], values=[1, 4]).shape
    (4, 6)
    """

    title = "Gaussian-process survival"
    law = Normal

    noise: str = "learnt"
    warp: str | float = "learnt"
    dependent: bool = True
    per_cause: bool = True

    def check_settings(self) -> None:
        super().check_settings()
        check_choice("model.noise", self.noise, ("learnt", "normal"))
        check_flag("model.dependent", self.dependent)
        check_flag("model.per_cause", self.per_cause)
        if isinstance(self.warp, str):
            check_choice("model.warp, unless it is a number,", self.warp, ("learnt", "fixed"))
        else:
            check_number("model.warp", self.warp)

    def plan(self, time_scale: float | None) -> Plan:
        warp = self.warp
        if not isinstance(warp, str) and self.standardise:
            if time_scale is None:
                raise InputError("In a study, a number for model.warp needs model.standardise=false.")
            warp /= time_scale
        return Plan(
            Normal, self.noise == "learnt", warp=warp, dependent=self.dependent, per_cause=self.per_cause
        )

    def predictor(self, coding: Coding, fit: Fit) -> Process:
        return _Times(**vars(coding), fit=fit, law=self.law, kernel=self.kernel, seed=self.seed)


@dataclass(kw_only=True, repr=False, eq=False)
class GPHazard(ProcessEstimator):
    """Proportional hazards whose dependence on the covariates is a Gaussian process.

    Each cause has the hazard ``shape * t**(shape - 1) * exp(f(x))``, with its own shape, function and kernel.
    The parameters are those of `GPSurvival`. With `strict`, a fit is refused if its incidence misses that of
    the whole cohort, as where hazards rise and then fall.

    Examples
    --------
    >>> from riskrace.data import load_dataset
    >>> X, y = load_dataset("melanoma")
    >>> model = GPHazard().fit(X[["thickness"]], y)
    >>> list(model.predict_function(X.head()))
    ['row', 'cause', 'mean', 'sd']
    """

    title = "Gaussian-process hazards"
    law = Extreme

    strict: bool = True

    def check_settings(self) -> None:
        super().check_settings()
        check_flag("model.strict", self.strict)

    def plan(self, time_scale: float | None) -> Plan:
        return Plan(Extreme, warp="log", dependent=False)

    def predictor(self, coding: Coding, fit: Fit) -> Process:
        return _Hazards(**vars(coding), fit=fit, law=self.law, kernel=self.kernel, seed=self.seed)


@dataclass(frozen=True, eq=False, kw_only=True)
class _Times(Process):
    """f is the median warped time."""

    def function_scale(self, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.fit.arrays["warp_centre"].astype(float), self.fit.arrays["warp_scale"].astype(float)

    def parameters(self) -> list[Parameter]:
        arrays, unit = self.fit.arrays, self.fit.arrays["warp_scale"].astype(float)
        gamma = self.time_scale * np.exp(arrays["warp_log_gamma"].astype(float)) * arrays.get("warp_sign", 1)
        return [
            *self.kernel_parameters(),
            *self.each_cause("noise", unit * arrays["noise"], unit * arrays["noise_draws"]),
            *self.each_cause("gamma", gamma),
            *(self.each_cause("skew", arrays["skew"], arrays["skew_draws"]) if "skew" in arrays else ()),
        ]


@dataclass(frozen=True, eq=False, kw_only=True)
class _Hazards(Process):
    """f is the log relative hazard."""

    def function_scale(self, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        centre, scale = (self.fit.arrays[name].astype(float) for name in ("warp_centre", "warp_scale"))
        return -(centre + np.log(self.time_scale)) / (scale * noise), -1 / noise

    def parameters(self) -> list[Parameter]:
        arrays = self.fit.arrays
        shapes = (1 / (arrays["warp_scale"] * arrays[name]) for name in ("noise", "noise_draws"))
        return [*self.kernel_parameters(), *self.each_cause("shape", *shapes)]
