"""The class probabilities and their gradients, against routes that share no code with them."""

import jax
import numpy as np
import pytest
from scipy.integrate import quad_vec
from scipy.special import expit

from racing.classifier.mode import conditional_surrogate, prior_surrogate
from racing.classifier.model import draw_probabilities, labelled, log_likelihood
from racing.model.likelihood import Racing
from riskrace.runtime.devices import make_key

DESIGN = np.array([[-1.5], [0.0], [0.4], [2.0]], np.float32)
WEIGHTS = np.array([[1.5, 0.3], [0.6, 0.8]])
COEFFICIENTS = np.array([[[0.2, 1.0], [-0.5, -1.5]], [[0.0, -0.3], [0.4, 0.5]]])


def racing_of(weights, coefficients):
    with np.errstate(divide="ignore"):
        return Racing(np.log(weights).astype("f4"), coefficients.astype("f4"), np.ones(weights.shape, "f4"))


def by_scipy(weights, coefficients):
    predictors = coefficients @ np.c_[np.ones(len(DESIGN)), DESIGN].T

    def integrand(s):
        hazard = np.tensordot(weights, np.logaddexp(0, predictors + s), 2)
        return weights[..., None] * expit(predictors + s) * np.exp(-hazard)

    reach = np.abs(predictors).max() + 30
    inside = quad_vec(integrand, -reach, reach, points=np.arange(-reach, reach, 10), epsabs=1e-7)[0]
    return inside + integrand(reach) / weights.sum()


def test_probabilities_match_adaptive_quadrature_from_flat_to_steep_and_light_to_heavy():
    rng = np.random.default_rng(0)
    weights = 10 ** (rng.uniform(-2, 2.5, (24, 1, 1)) - rng.exponential(1, (24, 2, 2)))
    weights[::3, 0, 1] = 0
    coefficients = rng.normal(size=(24, 2, 2, 2)) * np.geomspace(0.3, 40, 24)[:, None, None, None]
    found = np.asarray(draw_probabilities(racing_of(weights, coefficients), DESIGN, together=True))
    errors = [
        np.abs(one - by_scipy(*case)).max() for one, *case in zip(found, weights, coefficients, strict=True)
    ]
    print(f"largest error: {max(errors):.1e}")
    assert max(errors) < 1e-4
    assert not found[::3, 0, 1].any()


def test_the_integral_is_the_papers_mean_over_gamma_rates():
    scales = np.exp(COEFFICIENTS @ np.c_[np.ones(len(DESIGN)), DESIGN].T)
    rates = np.random.default_rng(0).gamma(WEIGHTS[..., None], scales, (100_000, *scales.shape))
    shares = rates / rates.sum((1, 2), keepdims=True)
    assert (np.abs(shares.mean(0) - by_scipy(WEIGHTS, COEFFICIENTS)) < 4 * shares.std(0) / 100_000**0.5).all()


@pytest.mark.parametrize("estimator", ["exact", "conditional", "prior"])
def test_gradients_match_finite_differences(estimator):
    classes, rng = np.array([1, 2, 2, 1]), np.random.default_rng(0)
    ways = [
        (rng.normal(size=WEIGHTS.shape), 0 * COEFFICIENTS),
        (0 * WEIGHTS, rng.normal(size=COEFFICIENTS.shape)),
    ]
    # The prior proposal is biased, but its bias vanishes as its draws grow.
    copies = {"exact": 1, "conditional": 2000, "prior": 20}[estimator]
    rows = labelled(np.tile(DESIGN, (copies, 1)), np.tile(classes, copies), 2)

    def values(racing):
        if estimator == "exact":
            return log_likelihood(racing, rows.design, rows.cause)
        if estimator == "conditional":
            return conditional_surrogate(make_key(0), racing, rows, 2)
        return prior_surrogate(make_key(0), racing, rows, 300)

    slope = jax.jit(lambda racing, way: jax.jvp(values, (racing,), (way,))[1])
    for logs, steps in ways:
        low, high = (
            by_scipy(WEIGHTS * np.exp(h * logs), COEFFICIENTS + h * steps).sum(1) for h in (-0.01, 0.01)
        )
        expected = np.log(high / low)[classes - 1, range(4)] / 0.02
        way = Racing(logs.astype("f4"), steps.astype("f4"), np.zeros(logs.shape, "f4"))
        found = np.asarray(slope(racing_of(WEIGHTS, COEFFICIENTS), way)).reshape(copies, 4)
        error = found.std(0) / copies**0.5
        assert error.max() < 0.1 * np.abs(expected).max()
        assert (np.abs(found.mean(0) - expected) < 1e-3 + 4 * error).all()
