"""The Gaussian-process survival models as scikit-learn estimators."""

from typing import Any

import numpy as np

from gp.fitting import Plan
from gp.laws import Extreme, Normal
from gp.process import ProcessEstimator
from riskrace.errors import InputError, check_choice, check_flag, check_number
from riskrace.posterior import Parameter


class GPSurvival(ProcessEstimator):
    """Accelerated failure times whose dependence on the covariates is a Gaussian process.

    Each cause has a latent time, whose warp is a smooth function of the covariates plus normal noise. The
    earliest is seen. The causes' functions may share a component, so that one cause's events inform
    another's.

    Parameters
    ----------
    kernel : {"squared_exponential", "matern32", "matern52"}
        Each has one length scale for each covariate.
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
    inference : {"laplace"}
    restarts : int
        Further starts of the search for hyperparameters, after the first.
    max_steps : int
        The most evaluations of the evidence from each start.
    draws : int
        Draws of the approximate posterior, for the bands.
    censored : label
        The value of ``event`` that means censored.
    causes : sequence of labels, optional
        The causes and their order. By default, those in the data, sorted.
    standardise : bool
        Let the encoder log skewed covariates and cap outliers. The priors adapt to the units either way.
    device : {"auto", "cpu", "gpu", "tpu"}
    precision : {"float64", "float32"}
    random_state : int
        The same seed gives the same result.
    """

    _law = Normal

    def __init__(
        self,
        *,
        kernel: str = "squared_exponential",
        warp: str | float = "learnt",
        dependent: bool = True,
        per_cause: bool = True,
        inducing: str | int = "auto",
        inference: str = "laplace",
        restarts: int = 1,
        max_steps: int = 200,
        draws: int = 400,
        censored: Any = 0,
        causes: Any = None,
        standardise: bool = True,
        device: str = "auto",
        precision: str = "float64",
        random_state: int = 0,
    ) -> None:
        self.kernel = kernel
        self.warp = warp
        self.dependent = dependent
        self.per_cause = per_cause
        self.inducing = inducing
        self.inference = inference
        self.restarts = restarts
        self.max_steps = max_steps
        self.draws = draws
        self.censored = censored
        self.causes = causes
        self.standardise = standardise
        self.device = device
        self.precision = precision
        self.random_state = random_state

    @property
    def title(self) -> str:
        """The model's name in words."""
        return "Gaussian-process survival"

    def _check_settings(self) -> None:
        super()._check_settings()
        check_flag("model.dependent", self.dependent)
        check_flag("model.per_cause", self.per_cause)
        if isinstance(self.warp, str):
            check_choice("model.warp, unless it is a number,", self.warp, ("learnt", "fixed"))
        else:
            check_number("model.warp", self.warp)

    def _plan(self) -> Plan:
        warp = self.warp
        if not isinstance(warp, str) and self.standardise:
            if not hasattr(self, "time_scale_"):  # a study scales each replicate's times by itself
                raise InputError("In a study, a number for model.warp needs model.standardise=false.")
            warp /= self.time_scale_
        return Plan(Normal, warp=warp, dependent=self.dependent, per_cause=self.per_cause)

    def _function_scale(self, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.fit_.arrays["warp_centre"].astype(float), self.fit_.arrays["warp_scale"].astype(float)

    def _parameters(self) -> list[Parameter]:
        arrays, unit = self.fit_.arrays, self.fit_.arrays["warp_scale"].astype(float)
        return [
            *self._kernel_parameters(),
            *self._each_cause("noise", unit * arrays["noise"], unit * arrays["noise_draws"]),
            *self._each_cause("gamma", self.time_scale_ * np.exp(arrays["warp_log_gamma"].astype(float))),
        ]


class GPHazard(ProcessEstimator):
    """Proportional hazards whose dependence on the covariates is a Gaussian process.

    Each cause has the hazard ``shape * t**(shape - 1) * exp(f(x))``, with its own shape, function and kernel.
    The parameters are those of `GPSurvival`.
    """

    _law = Extreme

    def __init__(
        self,
        *,
        kernel: str = "squared_exponential",
        inducing: str | int = "auto",
        inference: str = "laplace",
        restarts: int = 1,
        max_steps: int = 200,
        draws: int = 400,
        censored: Any = 0,
        causes: Any = None,
        standardise: bool = True,
        device: str = "auto",
        precision: str = "float64",
        random_state: int = 0,
    ) -> None:
        self.kernel, self.inducing = kernel, inducing
        self.inference, self.restarts, self.max_steps, self.draws = inference, restarts, max_steps, draws
        self.censored, self.causes, self.standardise = censored, causes, standardise
        self.device, self.precision, self.random_state = device, precision, random_state

    @property
    def title(self) -> str:
        """The model's name in words."""
        return "Gaussian-process hazards"

    def _plan(self) -> Plan:
        return Plan(Extreme, warp="log", dependent=False)

    def _function_scale(self, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        centre, scale = (self.fit_.arrays[name].astype(float) for name in ("warp_centre", "warp_scale"))
        return -(centre + np.log(self.time_scale_)) / (scale * noise), -1 / noise

    def _parameters(self) -> list[Parameter]:
        arrays = self.fit_.arrays
        shapes = (1 / (arrays["warp_scale"] * arrays[name]) for name in ("noise", "noise_draws"))
        return [*self._kernel_parameters(), *self._each_cause("shape", *shapes)]
