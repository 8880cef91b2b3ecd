"""A model that compiles in a moment, for testing studies."""

import jax
import jax.numpy as jnp
import numpy as np

from riskrace.cohort import OUTCOME_KINDS
from riskrace.curves import Curves
from riskrace.posterior import Fit, Replicate
from tests.toy import Exponential, Rates


def multiplier(design):
    return jnp.exp(design.sum(axis=1) / 4)


def curves(rates, design, times):
    rates = rates[:, None, :, None] * multiplier(design)[None, :, None, None]
    total = rates.sum(axis=2, keepdims=True)
    survival = jnp.exp(-total * times[None, None, None])
    return Curves(survival[:, :, 0], rates / total * (1 - survival), rates * jnp.ones_like(survival))


class Jitted(Rates):
    def curves(self, design, times, draws):
        return jax.jit(curves)(
            self.fit.arrays["rates"][[0] if draws is None else draws], design.matrix, times
        )


class Pure(Exponential):
    """Constant hazards with log-normal posteriors. The prior makes the unit of time matter."""

    outcome_kinds = frozenset(OUTCOME_KINDS)

    def _rates(self, cohort, key):
        events = 0.5 + jnp.stack([jnp.sum(cohort.cause == j + 1) for j in range(cohort.n_causes)])[None]
        rates = events / (1 + (cohort.weight * (cohort.time - cohort.entry)) @ multiplier(cohort.design))
        noise = jax.random.normal(key, (self.chains * self.draws, cohort.n_causes))
        return rates * jnp.exp(noise / jnp.sqrt(events)) if self.draws else rates

    def infer(self, training):
        rates = np.asarray(jax.jit(self._rates)(training.cohort, training.key))
        return Fit({"rates": rates}, draws=self.chains * self.draws)

    def predictor(self, coding, fit):
        return Jitted(**vars(coding), fit=fit)

    def pure_fit(self):
        return self._fit_and_draw

    def _fit_and_draw(self, cohort, key, design, times):
        drawn = curves(self._rates(cohort, key), design, times)
        return Replicate(drawn, None, True) if self.draws else Replicate(None, drawn, True)


class Fragile(Pure):
    """Fails when the first subject has cause 1, and gives NaN when the second has. Its chains disagree."""

    def _fit_and_draw(self, cohort, key, design, times):
        apart = jnp.repeat(jnp.arange(1.0, self.chains + 1), self.draws)[:, None]
        rates = jnp.where(cohort.cause[1] == 1, jnp.nan, self._rates(cohort, key) * apart)
        return Replicate(curves(rates, design, times), None, cohort.cause[0] != 1)
