"""A conjugate model with closed-form curves, for testing what all estimators share without compiling."""

import jax
import numpy as np

from riskrace.curves import Curves
from riskrace.estimator import SurvivalEstimator
from riskrace.posterior import Fit, Parameter
from riskrace.prediction.predictor import Predictor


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
        imputations="auto",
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
        self.imputations = imputations
        self.standardise = standardise
        self.device = device
        self.precision = precision
        self.random_state = random_state

    def infer(self, training):
        """With draws=0, a point estimate."""
        cohort = training.cohort
        events = 0.5 + np.bincount(np.asarray(cohort.cause), minlength=cohort.n_causes + 1)[1:]
        exposure = np.asarray(cohort.time) @ multiplier(np.asarray(cohort.design))
        if not self.draws:
            return Fit({"rates": events[None] / exposure}, draws=0)
        rng = np.random.default_rng(np.asarray(jax.random.key_data(training.key)))
        rates = rng.gamma(events, 1 / exposure, (self.chains * self.draws, cohort.n_causes))
        return Fit({"rates": rates}, draws=len(rates), chains=self.chains)

    def predictor(self, coding, fit):
        return Rates(**vars(coding), fit=fit)


def multiplier(design):
    return np.exp(design[:, :1].sum(axis=1) / 2)


class Rates(Predictor):
    def curves(self, design, times, draws):
        rates = self.fit.arrays["rates"][[0] if draws is None else draws]
        rates = rates[:, None, :, None] * multiplier(design.matrix)[:, None, None]
        total = rates.sum(axis=2, keepdims=True)
        survival = np.exp(-total * times)
        return Curves(survival[:, :, 0], rates / total * (1 - survival), rates + 0 * times)

    def parameters(self):
        rates = dict(zip(self.causes, self.fit.arrays["rates"].T / self.time_scale, strict=True))
        if not self.fit.draws:
            return [Parameter(f"rate[{cause}]", estimate=rate[0]) for cause, rate in rates.items()]
        return [Parameter(f"rate[{cause}]", draws=rate) for cause, rate in rates.items()]
