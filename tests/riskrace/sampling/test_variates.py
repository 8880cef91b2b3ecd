"""The variate generators against scipy, polyagamma and closed forms."""

import functools
from decimal import Decimal, localcontext

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from polyagamma import random_polyagamma
from scipy import special, stats

from riskrace.errors import InputError
from riskrace.runtime.devices import make_key
from riskrace.sampling import variates
from riskrace.sampling.philox import philox, uniforms

DRAWS = 30_000
SHAPES = np.logspace(-4, 3, 8)
TILTS = np.array([0.0, -1.5, 12.0])
LEAST_P = 1e-5  # a few hundred comparisons are made
MOST_Z = 4.5

both_precisions = pytest.mark.parametrize("dtype", ["float32", "float64"])
both_methods = pytest.mark.parametrize("method", variates.POLYA_GAMMA_METHODS)


@functools.cache
def compiled(function, **settings):
    return jax.jit(functools.partial(function, **settings))


def draw(function, dtype, *parameters, seed=0, **settings):
    """DRAWS variates, along a new last axis, for each value of the parameters."""
    parameters = [np.repeat(p[..., None].astype(dtype), DRAWS, -1) for p in np.broadcast_arrays(*parameters)]
    with jax.enable_x64(dtype == "float64"):
        values = np.asarray(compiled(function, **settings)(make_key(seed), *parameters))
    assert values.dtype == ("int32" if function is variates.crt else dtype)
    return values.astype(float)


def gamma_cdf_of_log(log_value, shape):
    """scipy's distribution function, continued by its leading term where the value underflows."""
    leading = np.exp(shape * np.minimum(log_value, -600) - special.gammaln(shape + 1))
    return np.where(log_value < -600, leading, special.gammainc(shape, np.exp(log_value)))


def polya_gamma_cumulant(order, tilt):
    """Of PG(1, tilt), from its definition as an infinite sum of gammas."""
    terms = 20_000
    scales = 2 / (np.asarray(tilt)[..., None] ** 2 + (np.pi * (2 * np.arange(terms) + 1)) ** 2)
    tail = 1 / (2 * np.pi**2 * terms) if order == 1 else 0
    return special.factorial(order - 1) * (scales**order).sum(-1) + tail


def assert_frequencies(values, probabilities):
    counts = np.bincount(values.astype(int), minlength=len(probabilities))
    assert len(counts) == len(probabilities)
    assert stats.binom.cdf(counts, len(values), probabilities).min() > LEAST_P
    assert stats.binom.sf(counts - 1, len(values), probabilities).min() > LEAST_P


def test_philox_agrees_with_the_generator_of_jax():
    key = make_key(7)
    position, zero = np.arange(5, dtype=np.uint32), np.zeros(5, np.uint32)
    words = jax.jit(philox)(tuple(jax.random.key_data(key)), (zero, position, zero, zero))
    np.testing.assert_array_equal(np.bitwise_xor.reduce(words), jax.random.bits(key, (5,), "uint32"))


@both_precisions
def test_uniforms_are_independent_across_arrays_streams_and_neighbours(dtype):
    with jax.enable_x64(dtype == "float64"):
        arrays = jax.jit(lambda key: uniforms(key, (DRAWS,), 5, dtype, np.arange(2)[:, None]))(make_key(0))
    values = np.concatenate(arrays)
    assert values.min() > 0 and values.max() < 1
    assert stats.kstest(values.ravel(), "uniform").pvalue > LEAST_P
    correlations = np.corrcoef(values[:, 1:], values[:, :-1]) - np.eye(20)
    assert np.abs(correlations).max() < MOST_Z / np.sqrt(DRAWS)


@both_precisions
def test_log_gamma_follows_scipy(dtype):
    for shapes in (SHAPES, np.array([1e-30, 1e-10, 0.3, 0.5, 2.5, 30, 1e4, 1e5])):
        for shape, values in zip(shapes, draw(variates.log_gamma, dtype, shapes), strict=True):
            assert stats.kstest(gamma_cdf_of_log(values, shape), "uniform").pvalue > LEAST_P, shape


def test_a_few_gammas_for_each_of_many_keys_follow_scipy():
    keys = jax.random.split(make_key(1), 20_000)
    shapes = np.array([0.2, 1, 7, 1000, 0, -0.1, np.nan], np.float32)
    values = np.asarray(jax.jit(jax.vmap(variates.gamma, (0, None)))(keys, shapes), float).T
    for shape, sample in zip(shapes[:4], values, strict=False):
        assert stats.kstest(sample, stats.gamma(shape).cdf).pvalue > LEAST_P, shape
    assert np.abs(np.corrcoef(values[:4]) - np.eye(4)).max() < MOST_Z / np.sqrt(len(keys))
    assert (values[4] == 0).all() and np.isnan(values[5:]).all()


@both_precisions
def test_log_gamma_at_the_edges_of_its_domain(dtype):
    values = draw(variates.log_gamma, dtype, np.array([0, 1e-44, 1e-37, 1e-30, 1e30, -0.1, np.nan, np.inf]))
    assert (values[0] == -np.inf).all() and (values[1:3] < -1e25).all()
    assert np.isfinite(values[3]).all()
    np.testing.assert_allclose(values[4], np.log(1e30), rtol=1e-6)
    assert np.isnan(values[5:]).all()


@pytest.mark.parametrize(("dtype", "tolerance"), [("float32", 1e-5), ("float64", 1e-10)])
def test_polya_gamma_moments_do_not_cancel(dtype, tolerance):
    """Against the closed forms of Polson, Scott and Windle (2013), in 100-digit arithmetic."""
    tilts = np.concatenate([np.logspace(-20, 5, 101), np.linspace(0.01, 2, 200)]).astype(dtype)
    expected = []
    with localcontext(prec=100):
        for tilt in map(Decimal, tilts.tolist()):
            growth = tilt.exp()
            sinh, cosh = (growth - 1 / growth) / 2, (growth + 1 / growth) / 2
            mean = sinh / (cosh + 1) / (2 * tilt)
            expected.append([mean, (sinh - tilt) / (2 * tilt**3 * (cosh + 1)) / mean])
    with jax.enable_x64(dtype == "float64"):
        moments = jax.jit(variates._polya_gamma_moments)(tilts)
    np.testing.assert_allclose(np.transpose(moments), np.array(expected, float), rtol=tolerance)


@both_precisions
@both_methods
def test_polya_gamma_has_the_exact_mean_and_variance(dtype, method):
    for seed, tilt in enumerate(TILTS):
        values = draw(variates.polya_gamma, dtype, SHAPES, tilt, seed=seed, method=method)
        mean, variance, fourth = (SHAPES * polya_gamma_cumulant(order, tilt) for order in (1, 2, 4))
        if method == "inverse_gaussian":
            fourth = 15 * variance**3 / mean**2
        assert (np.abs(values.mean(1) - mean) < MOST_Z * np.sqrt(variance / DRAWS)).all()
        assert (np.abs(values.var(1) - variance) < MOST_Z * np.sqrt((fourth + 2 * variance**2) / DRAWS)).all()


@both_precisions
def test_the_inverse_gaussian_method_follows_scipy(dtype):
    """Unlike sample moments, this is a sharp test at the smallest shapes too."""
    for seed, tilt in enumerate(TILTS):
        values = draw(variates.polya_gamma, dtype, SHAPES, tilt, seed=seed, method="inverse_gaussian")
        for shape, sample in zip(SHAPES, values, strict=True):
            mean, variance = (shape * polya_gamma_cumulant(order, tilt) for order in (1, 2))
            law = stats.invgauss(variance / mean**2, scale=mean**3 / variance)
            assert stats.kstest(sample, law.cdf).pvalue > LEAST_P, (shape, tilt)


@both_methods
def test_polya_gamma_moments_agree_with_polyagamma(method):
    """polyagamma refuses shapes of 1e-4 and less, so its smallest is just above."""
    shapes, count = np.maximum(SHAPES, 1.001e-4), 20_000
    generator = np.random.default_rng(0)
    values = draw(variates.polya_gamma, "float32", shapes, 1.5, method=method)
    for shape, ours in zip(shapes, values, strict=True):
        theirs = random_polyagamma(shape, 1.5, size=count, method="gamma", random_state=generator)
        mean, variance, fourth = (shape * polya_gamma_cumulant(order, 1.5) for order in (1, 2, 4))
        fourth = max(fourth, 15 * variance**3 / mean**2)
        error = MOST_Z * np.sqrt(1 / count + 1 / DRAWS)
        truncation = shape / (2 * np.pi**2 * 200)  # what its sum of 200 gammas leaves out of the mean
        assert abs(ours.mean() - theirs.mean() - truncation) < error * np.sqrt(variance), shape
        assert abs(ours.var() - theirs.var()) < error * np.sqrt(fourth + 2 * variance**2), shape


def test_the_sum_of_gammas_is_close_to_the_exact_sampler_in_distribution():
    shapes = np.arange(1.0, 9.0)
    values = draw(variates.polya_gamma, "float32", shapes, 1.5, method="gamma_sum")
    generator = np.random.default_rng(0)
    for shape, ours in zip(shapes, values, strict=True):
        exact = random_polyagamma(shape, 1.5, size=20_000, method="devroye", random_state=generator)
        assert stats.ks_2samp(ours, exact).pvalue > LEAST_P, shape


@both_precisions
@both_methods
def test_polya_gamma_is_sound_at_extremes(dtype, method):
    shapes = np.array([0, 0, 1e-30, 1e-30, 1e-4, 1e6, 2, 2])
    tilts = np.array([0, np.inf, 1e-30, -1e30, -np.inf, 0, 1e8, -1e14])
    values = draw(variates.polya_gamma, dtype, shapes, tilts, method=method)
    assert np.isfinite(values).all() and (values >= 0).all() and (values[:2] == 0).all()
    np.testing.assert_allclose(values[5:].mean(1), [2.5e5, 1e-8, 1e-14], rtol=1e-4)


def test_an_unknown_polya_gamma_method_is_refused():
    with pytest.raises(InputError, match="inverse_gaussian"):
        variates.polya_gamma(make_key(0), 1.0, 0.0, "exact")


@both_precisions
def test_crt_follows_its_exact_law(dtype):
    """P(k tables) is proportional to |s(count, k)| concentration^k, with s the Stirling numbers."""
    counts = np.array([0, 1, 2, 5, 30, 30, 30, 29, 30])
    concentrations = np.array([1, 1e-30, 1, 0.5, 1e-4, 0.1, 3, 1e3, 0])
    values = draw(variates.crt, dtype, counts, concentrations, most=30)
    for count, concentration, tables in zip(counts[:-1], concentrations, values, strict=False):
        stirling = np.atleast_1d(np.poly(-np.arange(count, dtype=float)))[::-1]
        weights = stirling * concentration ** np.arange(count + 1)
        assert_frequencies(tables, weights / weights.sum())
    assert (values[-1] == 1).all()


def test_crt_has_its_mean_for_millions_of_customers():
    count, concentration = 5e6, np.array([0.2, 3.0])
    values = draw(variates.crt, "float32", count, concentration)
    mean = concentration * (special.digamma(concentration + count) - special.digamma(concentration))
    assert (abs(values.mean(axis=1) - mean) < 4 * np.sqrt(mean / DRAWS)).all()


@pytest.mark.parametrize(("categories", "axis"), [(7, 0), (70, -1)])
def test_categorical_follows_its_weights_and_skips_the_impossible(categories, axis):
    log_weights = np.random.default_rng(0).normal(1000, 1, categories).astype(np.float32)
    log_weights[[0, 3, -1]] = -np.inf
    table = np.tile(log_weights, (DRAWS, 1))
    table[0] = -np.inf
    values = np.asarray(compiled(variates.categorical, axis=axis)(make_key(0), np.moveaxis(table, 1, axis)))
    assert values[0] == 0
    assert_frequencies(values[1:], special.softmax(log_weights.astype(float)))


def every_variate(key, shape):
    return (
        variates.gamma(key, shape),
        variates.polya_gamma(key, shape, 1.0),
        variates.polya_gamma(key, jnp.tile(shape, 100), 1.0, "gamma_sum"),
        variates.crt(key, 10, shape, 10),
        variates.categorical(key, shape),
    )


@pytest.mark.parametrize("kind", ["philox4x32", "threefry2x32"])
def test_variates_lower_for_accelerators_and_keep_float32(kind):
    keys = jax.random.split(jax.random.key(0, impl=kind), 2)
    with jax.enable_x64():
        export = jax.export.export(jax.jit(jax.vmap(every_variate)), platforms=("cuda", "tpu"))
        exported = export(keys, np.ones((2, 3), np.float32))
    assert [str(result.dtype) for result in exported.out_avals] == ["float32"] * 3 + ["int32"] * 2
