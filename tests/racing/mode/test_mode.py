"""The density that the search and the trajectories share, and the search on the host and under a trace."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from racing.mode.causes import Form, causes_at, find_modes, racing_of, trace_modes
from racing.mode.density import whitened
from racing.model.likelihood import log_likelihood
from racing.priors import Priors
from riskrace.cohort import Cohort

FORM = Form(2, "per_subrisk", plateau=True, proportional=True, smooth=True)


def cohort(rows, awkward):
    """Two mechanisms that answer to opposite ends of one covariate."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(rows, 2))
    time = np.minimum(rng.weibull(6, rows) * np.exp(x[:, 0] / 2), rng.weibull(1, rows) * np.exp(-2 * x[:, 0]))
    seen, early = time < 1.2, (time < 0.3) & (np.arange(rows) % 2 == 0) & awkward
    time, entry = (
        np.minimum(time, 1.2),
        np.where((np.arange(rows) % 4 == 1) & awkward, time / 3, 0).clip(0, 1),
    )
    upper = np.where(early, 0.3, np.where(seen, time, np.inf))
    kinds = frozenset({"interval", "delayed_entry"} if awkward else ())
    return Cohort.of(x, np.where(early, 0, time), 1 * seen, 1, entry=entry, upper=upper, kinds=kinds)


@pytest.mark.parametrize(
    ("awkward", "lift", "power"),
    [(False, 0, 12), (True, 0, 12), (True, 0, 1), (False, 45, 12), (False, 65, 2)],
)
def test_the_density_is_the_likelihood_and_the_prior_and_has_its_gradient(awkward, lift, power):
    with jax.enable_x64():
        rows = cohort(60, awkward)
        modes = find_modes(rows, Priors(ceiling_median=1.0), FORM._replace(grow=False))
        modes = modes._replace(each=modes.each._replace(sharpness=np.full(1, float(power))))
        [(cause, mode)] = causes_at(jax.device_get(rows), Priors(), modes, FORM.shape)
        steep = np.array([0, lift / rows.design[:, 1].max()])  # huge weights with tiny odds, at one end
        tilted = {"log_ratios": mode.point.log_ratios + steep}
        tilted["coefficients"] = mode.point.coefficients - np.r_[0, steep]
        mode = mode._replace(point=mode.point._replace(**tilted))
        noise, gaps = np.random.default_rng(0).normal(0, 0.2, (2, len(mode.point.flat))), []
        for point in (mode.point.like(mode.point.flat + step) for step in noise):
            value, gradient = cause(point)
            steps = 1e-6 * np.eye(len(point.flat))
            up, down = ([cause(point.like(x))[0].density for x in point.flat + s] for s in (steps, -steps))
            np.testing.assert_allclose(gradient.flat, np.subtract(up, down) / 2e-6, atol=1e-5)
            racing = racing_of(
                *jax.tree.map(lambda x: x[None], (point, value.log_weights, mode.active, mode.sharpness)),
                modes.bent,
            )
            fit = jax.jit(log_likelihood)(racing, rows).sum()
            gaps.append(value.density - value.of_weights - cause.prior(point)[0] - fit)
    assert abs(gaps[0] - gaps[1]) < 1e-6


def idle_cohort(seed):
    """About 30 events, and 30 covariates without effect."""
    rng = np.random.default_rng(seed)
    time = rng.exponential(size=100)
    return Cohort.of(rng.normal(size=(100, 30)), np.minimum(time, 0.4), 1 * (time < 0.4), 1)


def test_the_information_of_the_bends_is_their_curvature_though_events_are_fewer():
    rows = jax.tree.map(lambda x: np.asarray(x, float if x.dtype.kind == "f" else None), idle_cohort(0))
    [(cause, mode)] = causes_at(rows, Priors(), find_modes(rows, Priors(), FORM), FORM.shape)
    cause, point = cause._replace(share=0.0, priors=Priors(rate_shape=0.0)), mode.point
    point, bends = point._replace(log_events=np.log([[cause.events.sum()]])), slice(-91, -1)
    steps = 1e-5 * np.eye(len(point.flat))[bends]
    down, up = ([cause(point.like(x))[1].bends for x in point.flat + s] for s in (-steps, steps))
    found = (cause.information(point) + cause.curvature(point))[bends, bends]
    np.testing.assert_allclose(found, np.subtract(down, up) / 2e-5, atol=1e-4)


def test_few_events_among_many_idle_covariates_leave_the_bends_as_small_as_their_prior():
    priors = Priors()
    sizes = np.array([find_modes(idle_cohort(seed), priors, FORM).each.sizes for seed in range(8)])
    assert np.sqrt(np.mean(sizes**2)) < 1.2 * priors.bend_median * np.exp(priors.bend_log_sd**2)


def test_the_traced_search_finds_what_the_host_does():
    rows = cohort(500, False)
    host = find_modes(rows, Priors(), FORM).each
    traced = jax.jit(lambda rows, priors: trace_modes(rows, priors, FORM).each)(
        rows, jax.tree.map(jnp.float32, Priors())
    )
    assert host.active.sum() == traced.active.sum() == 2
    shapes = [np.sort(np.exp(one.point.log_shapes).ravel()) for one in (host, traced)]
    np.testing.assert_allclose(*shapes, rtol=0.05)
    np.testing.assert_allclose(shapes[0], [1, 6], rtol=0.25)


def test_no_batch_of_matrices_reaches_lapack_where_two_would_deadlock():
    matrices = np.broadcast_to(4 * np.eye(6, dtype=np.float32), (7, 6, 6))
    program = jax.jit(jax.vmap(whitened, (0, None))).lower(matrices, np.eye(6, dtype=np.float32))
    calls = [line for line in program.as_text().splitlines() if "custom_call @lapack" in line]
    assert calls and not any("7x6x6" in line for line in calls)
    assert program.compile()(matrices, np.eye(6, dtype=np.float32))[1] == pytest.approx(
        [6 * np.log(4)] * 7, 1e-4
    )
