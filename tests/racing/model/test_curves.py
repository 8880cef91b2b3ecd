"""Racing curves against scipy's adaptive quadrature of the papers' formulas, and against closed forms."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from scipy.integrate import quad_vec
from scipy.special import expit

from racing.draws import race_curves
from racing.model import curves as module
from racing.model.likelihood import Racing

TIMES = np.array([0, 1e-6, 1e-3, 0.05, 0.3, 0.6, 0.9, 1, 1.05, 1.2, 1.5, 2, 4, 10, 300, 1e5])
curves = jax.jit(module.curves, static_argnames="lanes")

DESIGN = np.array([[0.0], [-1.0], [2.5]])
ENTRY = np.array([0.0, 0.6, 1e-2])


def harsh_draws(count, seed=0):
    """Three causes of two sub-risks. Shapes span 0.1 to 30, and every other draw has extreme predictors."""
    rng = np.random.default_rng(seed)
    size = (count, 3, 2)
    log_weights = rng.normal(-1.5, 2, size)
    log_weights[::3, 0, 1] = -np.inf
    shapes = np.exp(rng.uniform(np.log(0.1), np.log(30), size))
    spread = np.where(np.arange(count) % 2, 25, 1.5).reshape(-1, 1, 1, 1)
    return Racing(log_weights, spread * rng.normal(size=(*size, 2)), shapes)


def subrisks(draws, draw, x):
    intercepts, slopes = np.moveaxis(draws.coefficients[draw], -1, 0)
    return np.exp(draws.log_weights[draw]), intercepts + slopes * x, draws.shapes[draw]


def quadrature(weights, predictors, shapes, entry, times):
    """Incidences with axes (causes, times), integrated over the log of the time since entry."""

    def density(log_elapsed):
        log_time, log_fraction = log_elapsed, 0.0
        if entry:
            log_ratio = np.logaddexp(0, log_elapsed - np.log(entry))
            log_time, log_fraction = np.log(entry) + log_ratio, np.log(-np.expm1(-shapes * log_ratio))
        psi = predictors + shapes * log_time + log_fraction
        rates = weights * shapes * expit(psi) * np.exp(log_elapsed - log_time - log_fraction)
        return rates.sum(axis=1) * np.exp(-np.sum(weights * np.logaddexp(0, psi)))

    start = -700.0 if entry else -5000.0
    total, result = np.zeros(len(weights)), []
    for time in times:
        if time > entry:
            end = np.log(time - entry)
            breaks = [point for point in -(2.0 ** np.arange(12)) if start < point < end]
            total, start = total + quad_vec(density, start, end, epsabs=1e-7, points=breaks)[0], end
        result.append(total)
    return np.transpose(result)


def expected_incidence(draws, entry):
    return np.array(
        [
            [
                quadrature(*subrisks(draws, draw, x), start, TIMES)
                for x, start in zip(DESIGN[:, 0], entry, strict=True)
            ]
            for draw in range(len(draws.shapes))
        ]
    )


@pytest.fixture(scope="module")
def draws():
    return harsh_draws(12)


@pytest.fixture(scope="module")
def expected(draws):
    return expected_incidence(draws, np.zeros(3))


@pytest.mark.parametrize(("driver", "double"), [(curves, False), (race_curves, False), (race_curves, True)])
def test_incidence_is_accurate_rising_and_complete(draws, expected, driver, double):
    with jax.enable_x64(double):
        survival, cif, _ = map(np.asarray, driver(draws, DESIGN, TIMES))
    rounding = 4 * np.finfo(cif.dtype).eps
    assert cif.dtype == (np.float64 if double else np.float32)
    np.testing.assert_allclose(cif, expected, rtol=0, atol=1e-5)
    np.testing.assert_allclose(survival + cif.sum(axis=2), 1, rtol=0, atol=2 * rounding)
    assert np.diff(cif).min() >= -rounding
    assert (cif[..., 0] == 0).all()


def test_incidence_after_a_late_start(draws):
    survival, cif, hazard = race_curves(draws, DESIGN, TIMES, ENTRY)
    np.testing.assert_allclose(cif, expected_incidence(draws, ENTRY), rtol=0, atol=1e-5)
    np.testing.assert_allclose(survival + cif.sum(axis=2), 1, rtol=0, atol=1e-6)
    assert (hazard[:, 1, :, ENTRY[1] > TIMES] == 0).all()


def test_the_compiled_curves_take_entries_landmarks_and_batches(draws):
    landmark = ENTRY + 0.3
    arguments = draws, DESIGN, np.maximum(TIMES, landmark[:, None]), ENTRY, landmark
    np.testing.assert_allclose(curves(*arguments, lanes=16).cif, race_curves(*arguments).cif, atol=1e-5)


def test_survival_and_hazard_follow_the_paper(draws):
    with jax.enable_x64():
        survival, _, hazard = race_curves(draws, DESIGN, TIMES)
    for draw, row, column in np.ndindex(len(survival), len(DESIGN), len(TIMES) - 1):
        (r, eta, a), t = subrisks(draws, draw, DESIGN[row, 0]), TIMES[column + 1]
        assert survival[draw, row, column + 1] == pytest.approx(np.prod((np.exp(eta) * t**a + 1) ** -r))
        rates = (a * r * t ** (a - 1) / (t**a + np.exp(-eta))).sum(axis=1)
        np.testing.assert_allclose(hazard[draw, row, :, column + 1], rates, rtol=1e-9)


@pytest.mark.parametrize("entry", [0.0, 0.6])
@pytest.mark.parametrize("stated", [None, np.array([[1.0], [12.0], [2.0]])])
def test_ceilings_give_the_incidences_of_the_stated_clocks(entry, stated):
    draws, ceilings = harsh_draws(1, seed=3), np.array([[0.7], [3.0], [50.0]])
    weights, predictors, shapes = subrisks(draws, 0, 0.0)

    def cumulative(time):
        s = 4 if stated is None else stated
        powers = [(t / (1 + (t / ceilings) ** s) ** (1 / s)) ** shapes for t in (time, entry)]
        return (weights * np.log1p(np.exp(predictors) * (powers[0] - powers[1]))).sum(axis=1)

    def hazard(time):
        return cumulative(time + 1e-20j * time).imag / (1e-20 * time)

    def density(log_wait):
        time = entry + np.exp(log_wait)
        return hazard(time) * np.exp(log_wait - cumulative(time).sum())

    times = np.array([1.0, 4.0, 1e4])
    expected = [quad_vec(density, -200, np.log(t - entry), epsabs=1e-8, points=[-20, -3])[0] for t in times]
    capped = replace(draws, log_ceilings=np.log(ceilings) + np.zeros((1, 3, 2)))
    capped = capped if stated is None else replace(capped, sharpness=stated + np.zeros((1, 3, 2)))
    found = race_curves(capped, DESIGN[:1], times, np.array([entry]))
    np.testing.assert_allclose(found.cif[0, 0].T, expected, rtol=0, atol=1e-5)
    np.testing.assert_allclose(found.hazard[0, 0].T, list(map(hazard, times)), rtol=1e-3, atol=1e-12)


def test_rare_events_keep_their_digits(draws):
    rare = Racing(draws.log_weights - 7, draws.coefficients, draws.shapes)
    cif = race_curves(rare, DESIGN, TIMES).cif[0, 0]
    np.testing.assert_allclose(cif, quadrature(*subrisks(rare, 0, 0.0), 0, TIMES), rtol=0.01, atol=1e-6)


def test_an_idle_subrisk_with_wild_coefficients_changes_nothing():
    log_weights, predictors = np.array([[4.5, -np.inf], [3.7, -99]]), np.array([[-4.0, 0], [-3, 400]])
    shapes = np.array([[2, 1], [1.5, 0.7]])
    vague = Racing(log_weights[None], predictors[None, ..., None], shapes[None])
    expected = quadrature(np.exp(log_weights), predictors, shapes, 0, TIMES)
    np.testing.assert_allclose(race_curves(vague, np.zeros((1, 0)), TIMES).cif[0, 0], expected, atol=1e-5)


def test_a_landmark_conditions_on_survival_since_entry(draws):
    mild, landmark = jax.tree.map(lambda leaf: leaf[::2], draws), np.array([0.3, 0.6, 0.9])
    own = np.maximum(TIMES, landmark[:, None])
    with jax.enable_x64():
        survival, cif, hazard = race_curves(mild, DESIGN, own, ENTRY)
    later = race_curves(mild, DESIGN, own, ENTRY, landmark)
    np.testing.assert_allclose(later.survival, survival / survival[..., :1], atol=1e-5)
    np.testing.assert_allclose(later.hazard, hazard, rtol=1e-3, atol=1e-9)
    np.testing.assert_allclose(later.cif * survival[:, :, None, :1], cif - cif[..., :1], atol=1e-5)


def test_other_rows_times_and_draws_do_not_matter(draws):
    together = race_curves(draws, DESIGN, TIMES).cif
    alone = race_curves(draws, DESIGN[1:2], TIMES[[4, 7]]).cif
    np.testing.assert_allclose(alone, together[:, 1:2][..., [4, 7]], rtol=0, atol=1e-6)
    unsorted = curves(draws, DESIGN, TIMES[::-1]).cif
    np.testing.assert_allclose(unsorted, together[..., ::-1], rtol=0, atol=1e-6)
    fewer = race_curves(jax.tree.map(lambda leaf: leaf[:9], draws), DESIGN, TIMES).cif
    np.testing.assert_allclose(fewer, together[:9], rtol=0, atol=1e-6)


def test_one_cause_without_covariates_is_a_lomax_law():
    lomax = Racing(np.full((1, 1, 1), np.log(2)), np.zeros((1, 1, 1, 1)), np.ones((1, 1, 1)))
    _, cif, hazard = race_curves(lomax, np.zeros((1, 0)), TIMES)
    np.testing.assert_allclose(cif[0, 0, 0], 1 - (1 + TIMES) ** -2.0, rtol=1e-5)
    np.testing.assert_allclose(hazard[0, 0, 0], 2 / (1 + TIMES), rtol=1e-5)


@pytest.mark.parametrize("driver", [curves, race_curves])
def test_a_broken_draw_gives_nan_and_spoils_no_other(draws, expected, driver):
    coefficients = draws.coefficients.copy()
    coefficients[0] = np.nan
    cif = np.asarray(driver(Racing(draws.log_weights, coefficients, draws.shapes), DESIGN, TIMES).cif)
    assert np.isnan(cif[0]).all()
    np.testing.assert_allclose(cif[1:], expected[1:], rtol=0, atol=1e-5)


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_prediction_lowers_for_accelerators(draws, platform):
    function = jax.jit(lambda *leaves: tuple(curves(Racing(*leaves), DESIGN, TIMES, ENTRY, lanes=None)))
    leaves = [leaf.astype(np.float32) for leaf in jax.tree.leaves(draws)]
    module = jax.export.export(function, platforms=[platform])(*leaves).mlir_module()
    assert "stablehlo.while" in module
    assert "callback" not in module


def test_a_weight_beyond_float32_with_tiny_odds_is_a_weibull_law():
    one = np.ones((1, 2, 1))
    draws = Racing(
        0 * one, np.array([[[[0.0, -40]], [[np.log(3), -40]]]]), 2 * one, log_ratios=40 * one[..., None]
    )
    times = np.array([0.1, 0.5, 1])
    found = curves(draws, np.array([[1.0], [1.7], [3.0]]), times).cif[0]
    expected = np.outer([0.25, 0.75], -np.expm1(-4 * times**2))
    np.testing.assert_allclose(found, np.broadcast_to(expected, found.shape), atol=1e-4)
