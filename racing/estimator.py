"""Delegate racing as a scikit-learn estimator."""

import dataclasses
import math
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import PRNGKeyArray

from racing.model import SHAPES, Racing
from racing.prediction import CPU_LANES, curves
from racing.priors import Priors
from racing.schedule import sample
from racing.summaries import alignment, log_hazard_ratios, main_subrisks
from riskrace.cohort import Cohort
from riskrace.curves import Curves
from riskrace.data.outcomes import Outcomes
from riskrace.devices import local_devices
from riskrace.errors import FitError, InputError, check_choice, check_flag, check_integer, check_number
from riskrace.estimator import SurvivalEstimator
from riskrace.posterior import Fit, Parameter
from riskrace.sampling.variates import POLYA_GAMMA_METHODS

if TYPE_CHECKING:
    from riskrace.report import Section

_RACING_ARRAYS = ("log_weights", "coefficients", "shapes")


class DelegateRacing(SurvivalEstimator):
    """Competing risks in which each cause is itself a race among sub-risks.

    A sub-risk is a gamma mixture of Weibull laws whose time is sped up or slowed down by the covariates. The
    first to arrive decides the time and the cause, so effects need be neither proportional nor monotone.

    Parameters
    ----------
    max_subrisks : int
        The most sub-risks that a cause may have (K). With 1 the model is plain Weibull or Lomax racing.
    shape : {"per_subrisk", "per_cause", "shared", "fixed"}
        Who shares a Weibull shape (a). ``shared`` is the WDR paper's model, and ``fixed`` at 1 is LDR.
    priors : {"default", "paper"} or dict
        ``paper`` takes the papers' vague priors, which they use with ``standardise=False``. A dict changes
        some numbers of the default `racing.priors.Priors`.
    inference : {"gibbs"}
    warmup, draws, chains, thin : int
        Each chain runs ``warmup + draws * thin`` sweeps and keeps `draws` of them.
    prune : bool
        Drop, during warm-up, the sub-risks that win no events.
    polya_gamma : {"inverse_gaussian", "gamma_sum"}
        The approximate Pólya-Gamma sampler. ``gamma_sum`` is the papers', and slower.
    censored : label
        The value of ``event`` that means censored.
    causes : sequence of labels, optional
        The causes and their order. By default, those in the data, sorted.
    standardise : bool
        Scale covariates and time inside the model, as the default priors expect. Results are always on the
        user's scale.
    device : {"auto", "cpu", "gpu", "tpu"}
    precision : {"float32", "float64"}
    random_state : int
        The same seed gives the same result.
    """

    inferences = ("gibbs",)

    def __init__(
        self,
        *,
        max_subrisks: int = 5,
        shape: str = "per_subrisk",
        priors: str | Mapping[str, float] = "default",
        inference: str = "gibbs",
        warmup: int = 1000,
        draws: int = 250,
        chains: int = 4,
        thin: int = 8,
        prune: bool = True,
        polya_gamma: str = "inverse_gaussian",
        censored: Any = 0,
        causes: Any = None,
        standardise: bool = True,
        device: str = "auto",
        precision: str = "float32",
        random_state: int = 0,
    ) -> None:
        self.max_subrisks = max_subrisks
        self.shape = shape
        self.priors = priors
        self.inference = inference
        self.warmup = warmup
        self.draws = draws
        self.chains = chains
        self.thin = thin
        self.prune = prune
        self.polya_gamma = polya_gamma
        self.censored = censored
        self.causes = causes
        self.standardise = standardise
        self.device = device
        self.precision = precision
        self.random_state = random_state

    @property
    def title(self) -> str:
        """The model's name in words."""
        law = "Lomax" if self.shape == "fixed" else "Weibull"
        return f"{law} racing" if self.max_subrisks == 1 else f"{law} delegate racing"

    def _check_settings(self) -> None:
        check_integer("model.max_subrisks", self.max_subrisks, 1, 100)
        check_choice("model.shape", self.shape, (*SHAPES, "fixed"))
        check_integer("inference.warmup", self.warmup, 0)
        for name in ("draws", "chains", "thin"):
            check_integer(f"inference.{name}", getattr(self, name), 1)
        check_flag("inference.prune", self.prune)
        check_choice("inference.polya_gamma", self.polya_gamma, POLYA_GAMMA_METHODS)
        _priors_of(self.priors)

    def _fit(self, cohort: Cohort, key: PRNGKeyArray) -> Fit:
        names = ("max_subrisks", "shape", "polya_gamma", "prune", "warmup", "draws", "chains", "thin")
        samples = sample(
            key, cohort, _priors_of(self.priors), **{name: getattr(self, name) for name in names}
        )
        racing, events, log_likelihood = jax.tree.map(
            lambda leaf: leaf.reshape(self.chains * self.draws, *leaf.shape[2:]),
            (samples.racing, samples.events, samples.log_likelihood),
        )
        if not np.isfinite(log_likelihood).all():
            raise FitError(
                f"{self.title} reached values that are not finite. "
                "Try model.standardise=true, model.priors=default or precision=float64."
            )
        places = (*np.indices(events.shape)[:2], alignment(racing, events))
        arrays = {name: getattr(racing, name)[places] for name in _RACING_ARRAYS}
        n_exact = np.count_nonzero(np.asarray(cohort.time) == np.asarray(cohort.upper))
        arrays["events"] = events[places]
        arrays["log_likelihood"] = log_likelihood.astype(np.float64) - n_exact * np.log(self.time_scale_)
        arrays["log_hazard_ratios"] = log_hazard_ratios(racing, cohort, self.encoder_.features)
        return Fit(arrays, draws=len(events), chains=self.chains, info=samples.info)

    def _draw_curves(self, design: np.ndarray, times: np.ndarray, draws: np.ndarray) -> Curves:
        racing = Racing(*(self.fit_.arrays[name][draws] for name in _RACING_ARRAYS))
        on_cpu = local_devices(self.device)[0].platform == "cpu"
        return curves(racing, design, times, lanes=CPU_LANES if on_cpu else None)

    def _parameters(self) -> list[Parameter]:
        arrays = self.fit_.arrays
        parameters = [Parameter("total_log_likelihood", arrays["log_likelihood"])]
        for j, cause in enumerate(self.causes_):
            for feature, draws in zip(
                self.encoder_.features, arrays["log_hazard_ratios"][:, j].T, strict=True
            ):
                parameters.append(Parameter(f"log_hazard_ratio[{cause}, {feature.name}]", draws))
        shapes = arrays["shapes"][..., 0]
        if self.shape == "shared":
            parameters.append(Parameter("shape", shapes[:, 0]))
        elif self.shape == "per_cause":
            parameters += [Parameter(f"shape[{cause}]", shapes[:, j]) for j, cause in enumerate(self.causes_)]
        return [*parameters, *self._subrisk_parameters()]

    def _subrisk_parameters(self) -> Iterator[Parameter]:
        """Each main sub-risk's own parameters. Their labels are only aligned, so they are not monitored."""
        log_weights, coefficients, shapes = (self.fit_.arrays[name].astype(float) for name in _RACING_ARRAYS)
        features = self.encoder_.features
        slopes = coefficients[..., 1:] / [feature.scale for feature in features]
        shift = slopes @ [feature.centre for feature in features] + shapes * np.log(self.time_scale_)
        intercepts = coefficients[..., 0] - shift
        for j, k in np.argwhere(main_subrisks(self.fit_.arrays["events"])):
            label = f"{self.causes_[j]}, sub-risk {k + 1}"
            named = {f"intercept[{label}]": intercepts[:, j, k]}
            if self.shape == "per_subrisk":
                named[f"shape[{label}]"] = shapes[:, j, k]
            for v, feature in enumerate(features):
                named[f"coefficient[{label}, {feature.name}]"] = slopes[:, j, k, v]
            yield Parameter(f"weight[{label}]", np.exp(log_weights[:, j, k]), monitored=False)
            for name, draws in named.items():
                yield Parameter(
                    name, np.where(log_weights[:, j, k] > -np.inf, draws, np.nan), monitored=False
                )

    def _report_sections(self, X: pd.DataFrame, outcomes: Outcomes) -> "list[Section]":
        from racing.reporting import subrisk_section

        arrays = self.fit_.arrays
        return [subrisk_section(self.causes_, arrays["events"], arrays["log_weights"], arrays["shapes"])]


def _priors_of(setting: Any) -> Priors:
    """The priors that a value of ``model.priors`` stands for."""
    if not isinstance(setting, Mapping):
        check_choice("model.priors", setting, ("default", "paper"))
        return Priors.paper() if setting == "paper" else Priors()
    names = [field.name for field in dataclasses.fields(Priors) if not field.metadata.get("static")]
    for name, value in setting.items():
        check_choice("Each key of model.priors", name, names)
        signed = name in ("intercept_mean", "slope_correlation")
        check_number(f"model.priors.{name}", value, above=-math.inf if signed else 0)
        if name == "slope_correlation" and not 0 <= value < 1:
            raise InputError(f"model.priors.{name} must be at least 0 and below 1, not {value!r}.")
    return Priors(**{name: float(value) for name, value in setting.items()})  # type: ignore[arg-type]
