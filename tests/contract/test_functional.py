"""The functional layers: what they share, and that each gives what its estimator gives."""

import os
import subprocess
import sys
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import multivariate_normal

from gp import GPSurvival
from gp import functional as gp
from hcrm import MixtureHazards
from hcrm import functional as hcrm
from hcrm.blocked.state import State as BlockedState
from racing import DelegateRacing
from racing import functional as racing
from racing.distribution import RacingOutcome
from racing.functional import Racing
from riskrace import InputError, load
from riskrace.runtime.devices import make_key
from tests.programs import faults
from tests.test_docs import ROOT, blocks

pytestmark = pytest.mark.filterwarnings("ignore::riskrace.Notice")

RNG = np.random.default_rng(0)
X = RNG.normal(size=(64, 1)).astype(np.float32)
LATENT = RNG.exponential(size=(3, 64)) * [np.exp(-X[:, 0]) * 3, np.exp(X[:, 0]) * 3, np.full(64, 5.0)]
TIME, CAUSE = np.float32(LATENT.min(0)), (LATENT.argmin(0) + 1) % 3
NEW, TIMES = np.float32([[-1], [1]]), np.float32([0.5, 1.5])
Y = {"time": TIME, "event": CAUSE}

#: Two causes of one sub-risk each.
WEIGHTS, SHAPES, TERMS = np.array([0.7, 1.6]), np.array([1.4, 0.8]), np.array([[-0.3, 0.5], [0.2, -1.0]])
KNOWN = Racing(*(jnp.float32(part[:, None]) for part in (np.log(WEIGHTS), TERMS, SHAPES)))


def density(time, cause, x, terms=TERMS):
    scale = np.exp(terms @ [1, x])
    spread = 1 + scale * time**SHAPES
    return (WEIGHTS * SHAPES * time ** (SHAPES - 1) * scale / spread)[cause] * np.prod(spread**-WEIGHTS)


def incidence(time, cause, x, terms=TERMS):
    return quad(density, 0, time, (cause, x, terms))[0]


def test_racing_curves_and_their_gradients_match_quadrature():
    expected = [[[incidence(t, j, x) for t in TIMES] for j in (0, 1)] for x in NEW[:, 0]]
    np.testing.assert_allclose(jax.jit(racing.cumulative_incidence)(KNOWN, NEW, TIMES), expected, atol=1e-4)
    slope = jax.grad(lambda *arguments: racing.cumulative_incidence(*arguments)[1, 0, 1], (0, 1, 2))
    of_position, of_x, of_times = jax.jit(slope)(KNOWN, NEW, TIMES)
    step = np.array([[0, 0], [0, 1e-3]])
    by_slope = (incidence(1.5, 0, 1, TERMS + step) - incidence(1.5, 0, 1, TERMS - step)) / 2e-3
    by_x = (incidence(1.5, 0, 1.001) - incidence(1.5, 0, 0.999)) / 2e-3
    found = of_position.coefficients[1, 0, 1], of_x[1, 0], of_times[1]
    np.testing.assert_allclose(found, [by_slope, by_x, density(1.5, 0, 1)], atol=2e-4)


def test_the_racing_likelihood_takes_weights_intervals_and_unknown_causes():
    rows = {"upper": [1.0, 2.0, 1.0, np.nan], "weight": [2.0, 1, 1, 0], "unknown_causes": True}
    found = jax.jit(lambda time: racing.log_likelihood(KNOWN, np.ones((4, 1)), time, [1, 2, -1, 7], **rows))(
        np.array([1, 1, 1, np.nan])
    )
    both = density(1.0, 0, 1) + density(1.0, 1, 1)
    expected = np.log([density(1.0, 0, 1) ** 2, incidence(2, 1, 1) - incidence(1, 1, 1), both, 1])
    np.testing.assert_allclose(found, expected, atol=2e-4)


def test_the_racing_sampler_is_the_estimators_kernel(monkeypatch):
    """A step gives what the estimator's kernel gives from the same state, with the estimator's own data."""
    seen = []

    def noted(sweep, keys, states, data, **options):
        seen.append((sweep, data))
        raise InterruptedError

    monkeypatch.setattr("racing.gibbs.from_mode.run_chains", noted)
    with pytest.raises(InterruptedError):
        DelegateRacing(standardise=False, max_subrisks=1).fit(X, Y)
    [(sweep, data)], padding = (
        seen,
        lambda x, value: np.concatenate([x, np.full((192, *x.shape[1:]), value, x.dtype)]),
    )
    rows = padding(X, 0), padding(TIME, 1), padding(CAUSE, 0), 2
    sampler = racing.gibbs(*rows, weight=padding(np.ones(64), 0), max_subrisks=1, warmup=0)
    chain, key = jax.jit(sampler.init)(make_key(0)), make_key(1)
    public = jax.jit(sampler.step)(key, chain)[0].state.racing
    own = jax.jit(sweep)(key, chain.state, replace(data, tuning=data.tuning._replace(gain=np.float32(0))))[
        0
    ].racing
    assert abs(public.coefficients - chain.position.coefficients).max() > 0.1
    for ours, theirs in zip(
        *map(jax.tree.leaves, (public, own)), strict=True
    ):  # the two searches differ by rounding
        np.testing.assert_allclose(ours, theirs, atol=0.02)


@pytest.mark.parametrize(
    ("family", "model"), [(racing, DelegateRacing), (hcrm, MixtureHazards), (gp, GPSurvival)]
)
def test_a_whole_fit_in_awkward_units_agrees_with_its_estimator(family, model):
    x, time, new, times = 900 + 40 * X, 3e4 * TIME, 900 + 40 * NEW, 3e4 * TIMES
    with jax.enable_x64(family is gp):
        posterior = jax.jit(partial(family.fit, causes=2))(jax.random.key(0), x, time, CAUSE)
        bands = np.array(jax.jit(family.predict)(posterior, new, times))
    fitted = model().fit(x, {"time": time, "event": CAUSE})
    expected = fitted.predict_curves(new, times).iloc[:, -3:].to_numpy().T.reshape(bands.shape)
    # In deviations: with 400 effective draws each, a mean differs by about 0.07, and an end of a band by 0.2.
    gaps = abs(bands - expected) / (expected[2] - expected[1])[None] * 3.92
    assert gaps[0].max() < 0.3 and gaps.max() < 0.8
    if family is gp:
        assert posterior.converged
    else:
        assert posterior.converged == ((posterior.max_rhat <= 1.01) & (posterior.min_ess >= 400))
        assert 0.99 < posterior.max_rhat < 1.05 and posterior.min_ess > 200
    assert jax.tree.structure(posterior.method) == jax.tree.structure(
        replace(model(max_seconds=0).pure_fit(), room=None)
        if family is racing
        else model(**{"max_seconds": 0} if family is hcrm else {}).pure_fit()
    )


def test_the_hcrm_sampler_is_the_blocked_one_for_a_large_cohort():
    sampler = hcrm.gibbs(*(np.concatenate([part] * 9) for part in (X, TIME, CAUSE)), 2)
    chain, info = jax.eval_shape(lambda key: sampler.step(key, sampler.init(key)), make_key(0))
    assert isinstance(chain.latent, BlockedState) and info.ok.shape == ()


def test_either_gradient_of_a_batch_leads_to_a_model_that_saves(tmp_path):
    exact, score = (
        racing.map_objective(X, TIME, CAUSE, 2, max_subrisks=1, total=640, gradient=name, particles=2000)
        for name in ("exact", "score")
    )
    start, batch = exact.init(make_key(0)), {"x": X[:32], "time": TIME[:32], "cause": CAUSE[:32]}
    loss, slope = jax.jit(jax.value_and_grad(exact.loss))(start, np.arange(32))
    found, estimate = jax.jit(jax.value_and_grad(score.loss))(start, batch, make_key(1))
    np.testing.assert_allclose(found, loss, rtol=1e-5)
    assert abs(estimate - slope).max() < 0.05 * abs(slope).max()
    DelegateRacing.from_position(position := exact.position(start), X, Y).save(tmp_path / "model.zip")
    expected = racing.cumulative_incidence(position, NEW, TIMES)
    np.testing.assert_allclose(load(tmp_path).predict(NEW, TIMES)[:, 1:], expected, atol=1e-4)
    with pytest.raises(InputError, match="2 causes and 2 features"):
        DelegateRacing.from_position(position, np.c_[X, X**2], Y)


def test_the_hcrm_sampler_agrees_with_its_estimator():
    @jax.jit
    def chain(key, x, time, cause):
        sampler = hcrm.gibbs(x, time, cause, causes=2, warmup=200, capacity=32)

        def step(state, key):
            state, info = sampler.step(key, state)
            return state, (state.position, info.ok)

        positions, ok = jax.lax.scan(step, sampler.init(key), jax.random.split(key, 2200))[1]
        return hcrm.cumulative_incidence(jax.tree.map(lambda leaf: leaf[200::4], positions), NEW, TIMES), ok

    draws, ok = chain(jax.random.key(0), X, TIME, CAUSE)
    expected = MixtureHazards(standardise=False, chains=2).fit(X, Y).predict(NEW, TIMES)[:, 1:]
    assert ok.all() and draws.shape == (500, 2, 2, 2)
    error = np.sqrt(2 / 100) * draws.std(axis=0)  # both have an effective sample size above 100
    assert (abs(draws.mean(axis=0) - expected) < 4 * error).all()


def test_the_gp_gives_its_estimators_curves_and_evidence():
    model = GPSurvival(standardise=False, restarts=0).fit(X, Y)
    with jax.enable_x64():
        fit = jax.jit(partial(gp.laplace, causes=2, restarts=0))(X, TIME, CAUSE)
        curves = jax.jit(gp.cumulative_incidence)(fit.position, NEW, TIMES)
        evidence = jax.jit(partial(gp.log_evidence, causes=2))(fit.hyperparameters, X, TIME, CAUSE)
    np.testing.assert_allclose(curves, model.predict(NEW, TIMES)[:, 1:], atol=1e-5)
    np.testing.assert_allclose([fit.log_evidence, evidence], model.fit_.info["log_likelihood"], atol=1e-4)
    assert fit.converged


def test_the_gp_evidence_of_uncensored_times_and_its_gradient_are_normal_ones():
    logs, x = np.log(np.float64(TIME)), np.float64(X - X.mean()) / X.std()
    early, middle, late = np.quantile(logs, [0.16, 0.5, 0.84])

    def exact(log_length):
        kernel = np.exp(-0.5 * (x - x.T) ** 2 / np.exp(2 * log_length) - 1.4) + 1.001**2 * np.eye(64)
        return (
            multivariate_normal(np.full(64, middle), kernel * ((late - early) / 2) ** 2).logpdf(logs)
            - logs.sum()
        )

    def evidence(log_length):
        return gp.log_evidence(
            {"log_length": log_length[None]}, X, TIME, np.ones(64, int), 1, warp="log", noise="normal"
        )

    with jax.enable_x64():
        found = jax.jit(jax.value_and_grad(evidence))(0.3)
    np.testing.assert_allclose(found, [exact(0.3), (exact(0.301) - exact(0.299)) / 2e-3], atol=1e-4)


ENTRANCES = [racing.gibbs, racing.map_objective, hcrm.gibbs, gp.laplace, partial(gp.log_evidence, {})]


@pytest.mark.parametrize("function", ENTRANCES)
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((X[:, 0], TIME, CAUSE), r"x must have shape \(rows, features\), but has shape \(64,\)"),
        ((X[None], TIME, CAUSE), "use jax.vmap"),
        ((X, TIME[1:], CAUSE), r"time must have shape \(64,\)"),
        ((X, TIME, 1.0 * CAUSE), "cause must hold integers"),
        ((1j * X, TIME, CAUSE), "x must hold real numbers"),
    ],
)
def test_a_wrong_shape_or_type_is_refused_at_trace_time(function, arguments, message):
    with pytest.raises(InputError, match=message):
        jax.eval_shape(lambda *arrays: function(*arrays, 2), *arguments)


@pytest.mark.parametrize(
    "wrong", [{"time": -TIME}, {"cause": CAUSE + 1}, {"cause": CAUSE - 1}, {"entry": TIME + 1}]
)
def test_a_wrong_value_is_refused_or_under_a_trace_gives_nan(wrong):
    rows = {"x": X, "time": TIME, "cause": CAUSE, **wrong}
    with pytest.raises(InputError, match=r"Row \d+ is the first"):
        racing.gibbs(**rows, causes=2)
    assert np.isnan(jax.jit(racing.log_likelihood)(KNOWN, **rows)).all()


@pytest.mark.parametrize("family", [racing, hcrm])
@pytest.mark.parametrize("key", [jax.random.PRNGKey(0), jax.random.key(0, impl="rbg"), make_key(0)])
def test_a_sampler_vmaps_over_cohorts_with_any_key(family, key):
    def one_step(x):
        sampler = family.gibbs(x, TIME, CAUSE, 2)
        return sampler.step(key, sampler.init(key))[0]

    states = jax.eval_shape(jax.vmap(one_step), np.stack([X] * 3))
    assert jax.eval_shape(family.cumulative_incidence, states.position, NEW, TIMES).shape == (3, 2, 2, 2)
    with pytest.raises(InputError, match=r"x must have shape \(rows, 1\)"):
        jax.eval_shape(family.cumulative_incidence, states.position, NEW.T, TIMES)
    with pytest.raises(InputError, match="state.position"):
        family.cumulative_incidence(states, NEW, TIMES)


def test_the_guide_runs_on_several_devices():
    guide = "".join(blocks(ROOT / "docs" / "guide" / "functional.md", "python"))
    script = (
        guide
        + """
assert len(sharded.mean.sharding.device_set) == 2 and abs(sharded.mean - bands.mean).mean() < 0.01
from riskrace.sampling import polya_gamma
shapes = jax.device_put(jnp.ones(8), by_cohort)
with jax.default_device(jax.devices()[0]):
    draw = jax.jit(lambda shapes: polya_gamma(keys[0], shapes, 1.0))
    assert jnp.allclose(draw(shapes), draw(jnp.ones(8)))
"""
    )
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    subprocess.run([sys.executable, "-c", script], check=True, env=environment, cwd=ROOT)


def stepped(family, x, **options):
    sampler, keys = (
        family.gibbs(x, TIME, CAUSE, 2, entry=TIME / 2, **options),
        jax.random.split(make_key(0), 3),
    )
    state = jax.lax.scan(lambda state, key: sampler.step(key, state), sampler.init(keys[0]), keys[1:])[0]
    return family.cumulative_incidence(state.position, NEW, TIMES)


def whole(family, x, **options):
    return family.predict(family.fit(make_key(0), x, TIME, CAUSE, 2, **options), NEW, TIMES).mean


@pytest.mark.parametrize(
    "fit",
    [
        partial(stepped, racing, upper=2 * TIME),
        partial(stepped, hcrm),
        partial(whole, racing, entry=TIME / 2, unknown_causes=True),
        partial(whole, hcrm, upper=2 * TIME),
        partial(whole, gp, inducing=4),
    ],
    ids=["racing", "hcrm", "racing-fit", "hcrm-fit", "gp-fit"],
)
def test_a_whole_fit_traces_under_shard_map(fit):
    mesh, by_cohort = (
        jax.sharding.Mesh(jax.devices()[:1], ("cohorts",)),
        jax.sharding.PartitionSpec("cohorts"),
    )
    sharded = jax.shard_map(lambda x: fit(x[0])[None], mesh=mesh, in_specs=by_cohort, out_specs=by_cohort)
    lowered = jax.jit(sharded).trace(X[None]).lower(lowering_platforms=("cuda", "tpu"))
    assert lowered.out_info.shape == (1, 2, 2, 2) and faults(lowered.as_text()) == []


@pytest.mark.parametrize(
    "function",
    [
        lambda x: racing.log_likelihood(KNOWN, x, TIME, CAUSE, upper=2 * TIME),
        lambda x: racing.cumulative_incidence(KNOWN, x, TIMES),
        lambda x: RacingOutcome(KNOWN.log_weights, 1.0, x[..., None]).log_prob(np.c_[TIME, 2 * TIME, CAUSE]),
        lambda x: gp.log_evidence({}, x, TIME, CAUSE, 2),
    ],
    ids=["likelihood", "incidence", "distribution", "evidence"],
)
def test_a_users_own_gradient_is_in_full_precision(function):
    assert faults(jax.jit(jax.grad(lambda x: function(x).sum())).lower(X).as_text()) == []
