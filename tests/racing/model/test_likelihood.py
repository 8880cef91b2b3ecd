"""The racing likelihood against scipy's Burr XII law, which is a gamma mixture of Weibulls."""

import jax
import numpy as np
import pytest
from scipy import stats

from racing.model.likelihood import Racing, log_likelihood
from riskrace.cohort import UNKNOWN_CAUSE, Cohort
from riskrace.numerics import softplus


@pytest.mark.parametrize("late", [False, True])
def test_likelihood_matches_scipy(late):
    rng = np.random.default_rng(0)
    weights, shapes = rng.gamma(2, 0.5, (2, 3, 1)), rng.uniform(0.5, 3, (2, 3, 1))
    coefficients, design = rng.normal(size=(2, 3, 3)), rng.normal(size=(8, 2))
    time, cause = np.geomspace(0.003, 30, 8), np.array([1, 2, 0, UNKNOWN_CAUSE] * 2)
    entry = late * time * np.linspace(0, 0.9, 8)
    # After a delayed entry, u = t^a - entry^a has the Lomax law, which is Burr XII with c = 1.
    law = stats.burr12(1, weights, scale=np.exp(-coefficients @ np.c_[np.ones(8), design].T))
    exposure = time**shapes - entry**shapes
    hazards = np.exp(law.logpdf(exposure) - law.logsf(exposure)) * shapes * time ** (shapes - 1)
    hazards[1, 2] = 0  # pruned
    survival = law.logsf(exposure).sum((0, 1)) - law.logsf(exposure)[1, 2]
    factors = np.stack([np.ones(8), *hazards.sum(1), hazards.sum((0, 1))])
    log_weights = np.log(weights[..., 0])
    log_weights[1, 2] = -np.inf

    kinds = frozenset({"unknown_cause"} | ({"delayed_entry"} if late else set()))
    cohort = Cohort.of(design, time, cause, 2, entry=entry, kinds=kinds).padded(10)
    found = jax.jit(log_likelihood)(Racing(log_weights, coefficients, shapes[..., 0]), cohort)
    np.testing.assert_allclose(
        found[:8], survival + np.log(factors[cause, np.arange(8)]), rtol=2e-5, atol=1e-6
    )
    assert not np.any(found[8:])


def test_softplus_is_accurate_to_float32_rounding():
    x = np.linspace(-80, 80, 4001, dtype=np.float32)
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(softplus)))(x)
    np.testing.assert_allclose(values, np.logaddexp(0, np.float64(x)), rtol=1e-6)
    np.testing.assert_allclose(slopes, stats.logistic.cdf(np.float64(x)), rtol=1e-6)
