"""What follows from draws of a racing model, however they were made."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from racing.model import Racing
from racing.prediction import CPU_LANES, curves
from racing.summaries import alignment, log_hazard_ratios, main_subrisks
from riskrace.cohort import Cohort
from riskrace.curves import Curves
from riskrace.data.outcomes import Outcomes
from riskrace.devices import local_devices
from riskrace.estimator import SurvivalEstimator
from riskrace.posterior import Parameter

if TYPE_CHECKING:
    from riskrace.report import Section

_RACING_ARRAYS = ("log_weights", "coefficients", "shapes")


class RacingPosterior(SurvivalEstimator):
    """The curves, parameters and report of `racing.DelegateRacing`."""

    shape: str

    def _posterior_arrays(
        self, racing: Racing, events: np.ndarray, log_likelihood: np.ndarray, cohort: Cohort
    ) -> dict[str, np.ndarray]:
        """The arrays of a `Fit`, from draws along the first axis. `events` counts each sub-risk's wins."""
        places = (*np.indices(events.shape)[:2], alignment(racing, events))
        arrays = {name: getattr(racing, name)[places] for name in _RACING_ARRAYS}
        n_exact = np.count_nonzero(np.asarray(cohort.time) == np.asarray(cohort.upper))
        arrays["events"] = events[places]
        arrays["log_likelihood"] = log_likelihood.astype(np.float64) - n_exact * np.log(self.time_scale_)
        arrays["log_hazard_ratios"] = log_hazard_ratios(racing, cohort, self.encoder_.features)
        return arrays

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
