"""A conjugate model with closed-form curves, for testing what all estimators share without compiling."""

import jax
import numpy as np

from riskrace.curves import Curves
from riskrace.estimator import SurvivalEstimator
from riskrace.posterior import Fit, Parameter


class Exponential(SurvivalEstimator):
    """Constant hazards with gamma posteriors. The first feature multiplies every hazard by exp(x / 2)."""

    title = "Exponential racing"
    inferences = ("gibbs",)

    def __init__(
        self,
        *,
        inference="gibbs",
        draws=200,
        chains=2,
        censored=0,
        causes=None,
        standardise=True,
        device="auto",
        precision="float64",
        random_state=0,
    ):
        self.inference = inference
        self.draws = draws
        self.chains = chains
        self.censored = censored
        self.causes = causes
        self.standardise = standardise
        self.device = device
        self.precision = precision
        self.random_state = random_state

    def _fit(self, cohort, key):
        """With draws=0, a point estimate."""
        events = 0.5 + np.bincount(np.asarray(cohort.cause), minlength=cohort.n_causes + 1)[1:]
        exposure = np.asarray(cohort.time) @ self._multiplier(np.asarray(cohort.design))
        if not self.draws:
            return Fit({"rates": events[None] / exposure}, draws=0)
        rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
        rates = rng.gamma(events, 1 / exposure, (self.chains * self.draws, cohort.n_causes))
        return Fit({"rates": rates}, draws=len(rates), chains=self.chains)

    @staticmethod
    def _multiplier(design):
        return np.exp(design[:, :1].sum(axis=1) / 2)

    def _draw_curves(self, design, times, draws):
        rates = self.fit_.arrays["rates"][draws][:, None, :, None] * self._multiplier(design)[:, None, None]
        total = rates.sum(axis=2, keepdims=True)
        survival = np.exp(-total * times)
        return Curves(survival[:, :, 0], rates / total * (1 - survival), rates + 0 * times)

    def _parameters(self):
        rates = dict(zip(self.causes_, self.fit_.arrays["rates"].T / self.time_scale_, strict=True))
        if not self.draws:
            return [Parameter(f"rate[{cause}]", estimate=rate[0]) for cause, rate in rates.items()]
        return [Parameter(f"rate[{cause}]", draws=rate) for cause, rate in rates.items()]
