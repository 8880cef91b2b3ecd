"""The measures, the exposure and the settings, against closed forms and direct sums."""

import math
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from experiments.calibration.hcrm import kernel_and_integral
from hcrm import MixtureHazards
from hcrm.blocked.events import impute
from hcrm.blocked.state import initial_state, prepare, spread
from hcrm.model.density import MassDensity
from hcrm.model.exposure import Exposure, RiskSets
from hcrm.model.kernels import Kernel
from hcrm.model.measures import GeneralisedGamma
from hcrm.model.priors import Priors
from hcrm.priors import priors_of
from riskrace.cohort import Cohort
from riskrace.errors import InputError
from riskrace.runtime.devices import make_key

DRAWS = 20_000


@jax.jit
def draw(measure, base, rate):
    return measure.draw_masses(make_key(0), jnp.full(DRAWS, base), rate, 0.0)


@pytest.mark.parametrize(
    ("discount", "base", "rate", "law"),
    [
        (0.0, 0.7, 3.0, stats.gamma(0.7, scale=1 / 3)),
        *(
            (0.5, base, 4.0, stats.invgauss(1 / (4 * base), scale=2 * base**2))  # mean base / 2
            for base in (0.02, 0.5, 20.0)
        ),
        (0.5, 0.3, 1e-18, stats.levy(scale=2 * 0.3**2)),
    ],
)
def test_drawn_masses_follow_the_laws_known_in_closed_form(discount, base, rate, law):
    masses = np.asarray(draw(GeneralisedGamma(discount, 1.0), base, rate), float)
    assert stats.kstest(masses, law.cdf).pvalue > 1e-4


@jax.jit
def log_density(measure, log_masses, base):
    return MassDensity.of(measure)(log_masses, jnp.log(base))


@pytest.mark.parametrize("discount", [0.0, 0.02, 0.25, 0.5, 0.9])
@pytest.mark.parametrize("base", [0.3, 6.0])
def test_the_density_of_a_mass_has_the_measures_laplace_transform(discount, base):
    logs, exposures = np.linspace(-40, 4, 20_001), np.array([0, 0.5, 3])
    density = np.asarray(log_density(GeneralisedGamma(discount, 2.0), logs, base), float)
    found = np.trapezoid(np.exp(density - (2 + exposures[:, None]) * np.exp(logs)), logs)
    exponent = ((2 + exposures) ** discount - 2**discount) / discount if discount else np.log1p(exposures / 2)
    np.testing.assert_allclose(found, np.exp(-base * exponent), rtol=5e-3)


def test_an_unknown_time_is_drawn_from_its_causes_incidence():
    @jax.jit
    def run():
        upper, kinds = np.r_[np.full(4000, np.inf), 1], frozenset({"unknown_time"})
        cohort = Cohort.of(
            np.ones((4001, 0)), np.r_[np.full(4000, 0.2), 1], np.ones(4001), 2, upper=upper, kinds=kinds
        )
        data = prepare(cohort, Priors(), shared=False, warmup=0, cells=4)
        widths, state = jnp.diff(data.edges), initial_state(make_key(0), data, "dykstra_laud")
        state = state._replace(masses=jnp.stack([0.7 * (jnp.arange(20) == 0), 2 * widths]))
        matrix = spread(Kernel("dykstra_laud", jnp.ones(1)), data.edges)
        step = lambda state, key: (state._replace(exits=impute(key, state, data, matrix)), None)  # noqa: E731
        cells, shares = jax.lax.scan(step, state, jax.random.split(make_key(1), 30))[0].exits.moments
        return data.edges[cells] + shares * widths[cells], data.edges, state.masses @ matrix.T

    times, edges, gains = jax.device_get(run())
    grid = np.linspace(0.2, 2, 2001)
    own, other = (np.interp(grid, edges, np.r_[0, one.cumsum()]) for one in gains)
    incidence = np.r_[0, np.cumsum(np.diff(own) * np.exp(-own - other)[1:])]
    assert stats.kstest(times[:-1], lambda t: np.interp(t, grid, incidence / incidence[-1])).pvalue > 1e-3


def test_discount_one_gives_back_the_base():
    np.testing.assert_allclose(draw(GeneralisedGamma(1.0, 1.0), 0.7, 30.0), 0.7, rtol=1e-5)


def test_seatings_hold_the_stirling_numbers_and_their_ratios():
    @cache
    def stirling(n, r):
        if not 0 < r <= n:
            return float(n == r == 0)
        return stirling(n - 1, r - 1) + (n - 1 - 0.3 * r) * stirling(n - 1, r)

    assert stirling(5, 1) == pytest.approx(special.poch(0.7, 4))
    logs, chances = jax.device_get(jax.jit(lambda: GeneralisedGamma(0.3, 1.0).seatings(120, 16))())
    cells = [(n, r) for n in range(1, 121) for r in range(1, min(n, 15) + 1)]
    expected = [stirling(n - 1, r - 1) / stirling(n, r) for n, r in cells]
    np.testing.assert_allclose([chances[cell] for cell in cells], expected, rtol=1e-4)
    np.testing.assert_allclose(
        [logs[cell] for cell in cells], [np.log(stirling(*cell)) for cell in cells], atol=5e-4
    )


@pytest.mark.parametrize(
    ("name", "parameters"),
    [
        ("ornstein_uhlenbeck", [1e-6]),
        ("ornstein_uhlenbeck", [5.0]),  # exp(decay * time) would overflow even a float64
        ("dykstra_laud", [0.3]),
        ("rectangular", [0.3, 400.0]),
    ],
)
def test_exposure_equals_the_sum_over_rows_for_times_in_days(name, parameters):
    rng = np.random.default_rng(0)
    time = rng.integers(1, 60, 50) * 100.0
    entry = np.round(time * rng.random(50)) * (rng.random(50) < 0.5)
    design, coefficients = rng.normal(size=(50, 2)), np.array([[0.5, -0.3], [0.0, 0.8]])
    locations = np.concatenate([[0, 7000], time[:5], time[5:10] - 0.25, rng.integers(0, 6000, 20)])

    @jax.jit
    def exposures(parameters):
        kinds = frozenset({"delayed_entry"})
        risk_sets = RiskSets.of(Cohort.of(design, time, np.ones(50), 2, entry=entry, kinds=kinds).padded(64))
        exposure = Exposure.of(risk_sets, Kernel(name, parameters), risk_sets.at_risk(coefficients))
        return exposure.at(risk_sets, locations, risk_sets.place(locations))

    def integral(ends):
        return np.array(
            [kernel_and_integral(name, np.array([parameters]), end - locations)[1][0] for end in ends]
        )

    expected = np.exp(coefficients @ design.T) @ (integral(time) - integral(entry))
    np.testing.assert_allclose(
        exposures(np.array(parameters)), expected, rtol=1e-4, atol=1e-5 * expected.max()
    )


def test_named_measures_fix_their_numbers():
    assert priors_of("paper", "gamma").leaf == (0, 1)
    assert priors_of({"discount": 0.4}, "stable").leaf == (0.4, 0)
    assert priors_of("default", "inverse_gaussian").root == (0.5, 1)
    assert math.isfinite(priors_of({"coefficient_df": math.inf}).coefficient_df)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"kernel": "rectangle"}, "Did you mean 'rectangular'"),
        ({"measure": "gamma", "priors": {"discount": 0.3}}, "fixes discount at 0"),
        ({"measure": "stable", "priors": {"discount": 0}}, "cannot both be 0"),
        ({"priors": {"discount": 1}}, "below 1"),
        ({"priors": {"tilt": "high"}}, "at least 0"),
        ({"priors": {"kernel_rat": 1}}, "Did you mean 'kernel_rate'"),
        ({"capacity": 5000}, "from 2 to 1,024"),
        ({"cells": 7}, "must be even"),
        ({"sampler": "blocked", "estimate": "closed_form"}, "needs model.sampler=marginal"),
        ({"sampler": "blocked", "priors": {"discount": 0.99}}, "above 0.95"),
        ({"hierarchical": "no"}, "true or false"),
        ({"inference": "map"}, "Use inference=gibbs"),
    ],
)
def test_bad_settings_are_refused(settings, words):
    with pytest.raises(InputError, match=words):
        MixtureHazards(**settings).fit(None, {"time": [1, 2], "event": [1, 0]})


def test_outcomes_and_sizes_that_it_cannot_fit_are_refused():
    with pytest.raises(InputError, match="interval-censored"):
        MixtureHazards(sampler="marginal").fit(None, {"time": [1, 2], "upper": [3, np.nan], "event": [1, 0]})
    with pytest.raises(InputError, match="100,000 events"):
        MixtureHazards(sampler="marginal").fit(
            None, {"time": np.arange(1, 100_002), "event": np.ones(100_001, int)}
        )
