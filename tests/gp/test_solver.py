"""The likelihood, kernels, evidence and curves against scipy, scikit-learn and finite differences."""

from dataclasses import replace

import equinox as eqx
import jax
import numpy as np
import pytest
from scipy import integrate, special, stats
from sklearn.gaussian_process.kernels import RBF, Matern

from gp.model.curves import drawn_curves, expected_curves
from gp.model.kernels import Kernel
from gp.model.laws import Extreme, Normal, Skewed
from gp.model.likelihood import Likelihood
from gp.model.posterior import Predictive
from gp.model.warp import Warp
from gp.solver.fitting import Evidence, Plan
from riskrace.cohort import Cohort
from riskrace.runtime.devices import make_key

pytestmark = pytest.mark.usefixtures("float64")

SCIPY = {Normal: stats.norm, Extreme: stats.gumbel_l}
GAMMA = np.array([0.5, 3.0])
WARP = Warp(np.log(GAMMA), np.zeros(2), np.ones(2))


def warped(t):
    return np.log(np.expm1(t / GAMMA))


def race(law, t, location, noise):
    """The density of each cause at t, and survival."""
    z = (warped(t) - location) / noise
    hazard = np.exp(law.logpdf(z) - law.logsf(z)) / (noise * GAMMA * -np.expm1(-t / GAMMA))
    return hazard * law.sf(z).prod(), law.sf(z).prod()


def mixed_cohort():
    """Two causes and every kind of outcome, each with and without delayed entry."""
    rng = np.random.default_rng(0)
    kind, time = np.arange(16) % 4, rng.uniform(0.5, 2, 16)
    entry = np.where(np.arange(16) >= 8, 0.4 * time, 0)
    upper = np.choose(kind, [np.inf, time, time + 0.8, time])
    time = np.where(kind == 3, entry, time)
    cause = np.where(kind == 0, 0, 1 + np.arange(16) // 4 % 2)
    kinds = frozenset({"interval", "delayed_entry"})
    return Cohort.of(rng.normal(size=(16, 2)), time, cause, 2, entry=entry, upper=upper, kinds=kinds)


def hidden_cohort():
    """`mixed_cohort`, whose events lose their cause or else their time."""
    cohort = jax.device_get(mixed_cohort())
    timeless = (cohort.cause > 0) & (np.arange(16) // 4 % 3 == 0)
    return replace(
        cohort,
        time=np.where(timeless, cohort.entry, cohort.time),
        upper=np.where(timeless, np.inf, cohort.upper),
        cause=np.where((cohort.cause > 0) & ~timeless, -1, cohort.cause),
        kinds=cohort.kinds | {"unknown_cause", "unknown_time"},
    )


@pytest.mark.parametrize("law", SCIPY)
def test_each_outcome_has_the_probability_that_quadrature_gives(law):
    cohort, mean, noise = mixed_cohort(), np.array([1.0, -0.5]), np.array([1.5, 0.8])
    latent = np.random.default_rng(1).normal(0, 0.5, (2, 16))
    found = jax.jit(lambda: Likelihood.of(cohort, law, WARP, mean, noise).terms(latent).sum(axis=0))()
    rows = zip(
        *map(np.asarray, (cohort.entry, cohort.time, cohort.upper, cohort.cause)), latent.T, strict=True
    )
    expected = []
    for entry, time, upper, cause, values in rows:

        def at(t, values=values):
            return race(SCIPY[law], t, mean + values, noise)

        if cause and upper > time:
            chance = integrate.fixed_quad(
                np.vectorize(lambda s, j=cause - 1: 2 * s * at(s**2)[0][j]), time**0.5, upper**0.5, n=60
            )[0]
        else:
            chance = at(time)[0][cause - 1] if cause else at(time)[1]
        expected.append(np.log(chance / (at(entry)[1] if entry else 1)))
    np.testing.assert_allclose(found, expected, atol=1e-4)


def test_unknown_causes_and_times_have_the_probability_that_quadrature_gives():
    cohort, mean, noise = hidden_cohort(), np.array([1.0, -0.5]), np.array([1.5, 0.8])
    found = jax.jit(
        lambda: Likelihood.of(cohort, Normal, WARP, mean, noise).terms(np.zeros((2, 16))).sum(0)
    )()

    def at(t):
        return race(stats.norm, t, mean, noise) if t else (None, 1)

    expected = []
    for entry, time, upper, cause in zip(
        *map(np.asarray, (cohort.entry, cohort.time, cohort.upper, cohort.cause)), strict=True
    ):
        if cause < 0:
            chance = at(time)[0].sum() if upper == time else at(time)[1] - at(upper)[1]
        elif cause:
            chance = integrate.fixed_quad(
                np.vectorize(lambda s, j=cause - 1: 2 * s * at(s**2)[0][j]), time**0.5, 12**0.5, n=80
            )[0]
        expected.append(np.log((chance if cause else at(time)[1]) / at(entry)[1]))
    np.testing.assert_allclose(found, expected, atol=2e-3)


def test_the_skewed_law_holds_the_normal_and_the_extreme_value_law():
    law, z = Skewed(np.array([0, 1, -0.4, 1.4])), np.tile(np.linspace(-6, 2.5, 1701), (4, 1))
    total, density, back = jax.jit(
        lambda: (law.cumulative_hazard(z), law.log_density(z), law.from_extreme(law.to_extreme(z)[0]))
    )()
    np.testing.assert_allclose(total[0], -stats.norm.logsf(z[0]), rtol=1e-9)
    np.testing.assert_allclose(
        total[1], np.log(2) * np.exp(2 * stats.norm.pdf(0) / np.log(2) * z[1]), rtol=1e-3
    )
    np.testing.assert_allclose(
        integrate.cumulative_trapezoid(np.exp(density), z),
        np.exp(-total[:, :1]) - np.exp(-total[:, 1:]),
        atol=1e-5,
    )
    np.testing.assert_allclose(back[:, 100:], z[:, 100:], atol=1e-6)


def test_a_fading_warp_levels_off_and_has_its_slope_and_inverse():
    warp = Warp(np.log(GAMMA), np.zeros(2), np.ones(2), np.array([-1.0, 1]), np.log([2.0, 2]))
    t = np.array([1e-3, 0.3, 1.9, 2.5, 40])
    values, slopes = jax.jit(lambda: jax.jvp(warp, (np.log(t),), (1 / t,)))()
    np.testing.assert_allclose(values[0, :3], np.log1p(-np.exp(-t[:3] / 0.5)), atol=1e-9)
    np.testing.assert_allclose(values[1], np.log(np.expm1(t / 3)), atol=1e-9)
    log_slopes, back = jax.jit(lambda: (warp.log_slope(np.log(t)), warp.inverse(values)))()
    np.testing.assert_allclose(np.exp([log_slopes, back]), [slopes, [t, t]], rtol=1e-8)


def test_the_normal_tails_and_their_derivatives_are_exact():
    z = np.array([-1e4, -30, -3, 0, 3, 7.99, 8.01, 50, 1e4])
    slope = jax.grad(Normal.cumulative_hazard)
    value, hazard, bend = jax.jit(
        jax.vmap(lambda z: (Normal.cumulative_hazard(z), slope(z), jax.grad(slope)(z)))
    )(z)
    np.testing.assert_allclose(value, -special.log_ndtr(-z), rtol=1e-11)
    np.testing.assert_allclose(hazard, np.sqrt(2 / np.pi) / special.erfcx(z / np.sqrt(2)), rtol=1e-11)
    np.testing.assert_allclose(bend[-1], 1 - 1e-8, rtol=1e-12)
    between = jax.jit(Normal.log_between)(np.array([-101.0, 100]), np.array([-100.0, 101]))
    np.testing.assert_allclose(between, special.log_ndtr(-100), rtol=1e-12)


@pytest.mark.parametrize("name", ["squared_exponential", "matern32", "matern52"])
def test_kernels_match_scikit_learn(name):
    x, lengths = np.random.default_rng(0).normal(size=(5, 2)), np.array([0.5, 1.5])
    plain = {"squared_exponential": RBF(lengths), "matern32": Matern(lengths, nu=1.5)}.get(
        name, Matern(lengths, nu=2.5)
    )
    kernel = Kernel(name, lengths[None], np.array([0.3, 0.6]), np.array([2.0, -1.0]), np.array([0, 0.4]))
    across = -2 * plain(x, x - 0.4)
    expected = np.block([[4.09 * plain(x), across], [across.T, 1.36 * plain(x)]])
    np.testing.assert_allclose(jax.jit(lambda: kernel(x, x))().reshape(10, 10), expected, atol=1e-12)


def evidence_of(cohort, plan):
    evidence = jax.jit(Evidence.of, static_argnums=2)(make_key(0), cohort, plan)
    start = evidence.layout.column("start")
    return (
        evidence,
        start + np.random.default_rng(2).normal(0, 0.3, len(start)),
        jax.jit(Evidence.cold)(evidence),
    )


def check_gradient(evidence, point, cold):
    evidence = eqx.filter_jit(evidence)
    at = evidence(point, cold)
    steps = 1e-4 * np.eye(len(point))
    ends = np.array([[evidence(point + sign * step, cold).value for sign in (1, -1)] for step in steps])
    np.testing.assert_allclose(at.gradient, (ends[:, 0] - ends[:, 1]) / 2e-4, rtol=1e-5, atol=1e-5)


def test_the_exact_gradient_matches_finite_differences_with_every_kind_of_outcome():
    cohort = jax.tree.map(
        lambda *parts: np.concatenate(parts),
        replace(mixed_cohort(), kinds=hidden_cohort().kinds),
        hidden_cohort(),
    )
    check_gradient(*evidence_of(cohort, Plan(Normal, kernel="matern52")))


def test_the_sparse_gradient_matches_finite_differences():
    cohort = mixed_cohort()
    cohort = replace(
        cohort,
        time=np.where(np.isinf(cohort.upper), cohort.time, cohort.upper),
        kinds=frozenset({"delayed_entry"}),
    )
    check_gradient(*evidence_of(cohort, Plan(Normal, learn_noise=True, inducing=5)))


def test_a_draws_incidences_are_close_to_quadrature():
    locations, noise, times = (
        np.random.default_rng(0).normal(size=(8, 2)),
        np.array([1.2, 0.6]),
        np.array([0.2, 1, 2.5, 6]),
    )
    latent = Predictive(None, None, noise, locations[None], np.tile(noise, (8, 1)), WARP)
    found = eqx.filter_jit(drawn_curves)(Normal, latent, times).cif[:, 0]
    grid = np.unique(np.r_[np.geomspace(1e-6, 6, 2000), times])
    alive = stats.norm.sf((warped(grid[:, None])[:, None] - locations) / noise)
    expected = (-np.diff(alive, axis=0) * (alive[1:] + alive[:-1])[..., ::-1] / 2).cumsum(axis=0)
    np.testing.assert_allclose(
        found, expected[np.searchsorted(grid, times) - 1].transpose(1, 2, 0), atol=5e-3
    )


@pytest.mark.parametrize("law", SCIPY)
def test_incidences_integrate_over_the_joint_law_of_the_latent_values(law):
    mean, noise, times = np.array([1.0, -0.3]), np.array([1.2, 0.6]), np.array([0, 0.2, 1, 2.5, 1e4])
    covariance = np.array([[0.6, 0.3], [0.3, 0.25]])
    latent = Predictive(mean[None], covariance[None], noise, None, None, WARP)
    survival, cif, hazard = (
        np.asarray(part)[0, 0] for part in eqx.filter_jit(expected_curves)(law, latent, times, False)
    )

    # A Stieltjes sum on a fine grid of time, for each node of a rule that the code does not use.
    axis = np.linspace(-5, 5, 21)
    nodes = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    weights = special.softmax(-0.5 * (nodes**2).sum(axis=1))
    grid = np.unique(np.r_[np.geomspace(1e-6, 2.5, 600), times[1:-1]])
    locations = mean + nodes @ np.linalg.cholesky(covariance).T
    alive = SCIPY[law].sf((warped(grid[:, None])[:, None] - locations) / noise)
    gains = -np.diff(alive, axis=0) * (alive[1:] + alive[:-1])[..., ::-1] / 2
    places = np.searchsorted(grid, times[1:-1])
    expected = np.einsum("tnj,n->jt", gains, weights).cumsum(axis=1)[:, places - 1]
    np.testing.assert_allclose(cif[:, 1:-1], expected, atol=5e-4)
    np.testing.assert_allclose(survival + cif.sum(axis=0), 1, atol=1e-12)
    assert survival[0] == pytest.approx(1) and survival[-1] < 1e-9 and np.isfinite(hazard).all()
    z = (warped(1.0) - locations) / noise
    density = (
        weights @ (SCIPY[law].pdf(z) * SCIPY[law].sf(z)[:, ::-1]) / (noise * GAMMA * -np.expm1(-1 / GAMMA))
    )
    np.testing.assert_allclose(hazard[:, 2] * survival[2], density, rtol=2e-3)
