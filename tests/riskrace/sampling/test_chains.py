import jax
import jax.numpy as jnp
import numpy as np
import pytest

from riskrace.runtime.devices import make_key
from riskrace.sampling import chains
from riskrace.sampling.chains import run_chains
from riskrace.sampling.scan import scan_chain

KEYS = jax.random.split(make_key(0), 3)


def autoregression(key, state, correlation):
    noise = jax.random.normal(key)
    return correlation * state + jnp.sqrt(1 - correlation**2) * noise, noise


def run(**lengths):
    return run_chains(autoregression, KEYS, jnp.zeros(3), jnp.float32(0.5), **{"name": "draws", **lengths})


def test_draws_follow_the_kernel():
    _, kept = run(draws=4000)
    standard_error = np.sqrt((1 - 0.5**2) / kept.size)
    assert np.mean(kept[:, 1:] * kept[:, :-1]) / np.mean(kept**2) == pytest.approx(
        0.5, abs=4 * standard_error
    )
    assert abs(np.corrcoef(kept)[0, 1]) < 4 * np.sqrt(5 / 3 / 4000)


def test_thinning_keeps_every_nth_sweep():
    last, every = run(draws=900)
    thinned_last, thinned = run(draws=300, thin=3)
    np.testing.assert_array_equal(thinned, every[:, 2::3])
    np.testing.assert_array_equal(thinned_last, last)


def test_the_result_does_not_depend_on_the_chunks(monkeypatch):
    _, expected = run(draws=40, thin=3)
    monkeypatch.setattr(chains, "_CHUNK_SECONDS", 0.0)
    np.testing.assert_array_equal(run(draws=40, thin=3)[1], expected)


def test_phases_draw_different_numbers():
    assert not np.isin(run(draws=5, name="warm-up")[1], run(draws=5)[1]).any()


def test_the_pure_driver_gives_the_same_chain():
    _, kept = scan_chain(
        autoregression, KEYS[1], jnp.zeros(()), jnp.float32(0.5), name="draws", draws=20, thin=2
    )
    np.testing.assert_allclose(kept, run(draws=20, thin=2)[1][1], rtol=1e-5)


def test_lengths_and_data_cause_no_second_compilation():
    traces = []

    def step(key, state, data):
        traces.append(1)
        return autoregression(key, state, data)

    run_chains(step, KEYS, jnp.zeros(3), jnp.float32(0.5), name="warm-up", draws=1, thin=50)
    first = len(traces)
    run_chains(step, KEYS, jnp.ones(3), jnp.float32(0.1), name="draws", draws=700, thin=2)
    assert first == len(traces) == 1


def test_the_result_does_not_depend_on_the_cores_or_the_grouping(monkeypatch):
    _, expected = run(draws=40)
    for count in (1, 3):
        monkeypatch.setattr("riskrace.runtime.devices.cores", lambda count=count: count)
        np.testing.assert_array_equal(run(draws=40)[1], expected)
    shares = [(np.arange(2), jax.devices()[0]), (np.arange(2, 3), jax.devices()[0])]
    monkeypatch.setattr(chains, "_groups", lambda _: shares)
    np.testing.assert_allclose(run(draws=40)[1], expected, atol=1e-6)


def test_an_interleaved_kernel_runs_before_every_third_sweep():
    step = chains.Interleaved(
        lambda key, state, data: (state + 1, ()), lambda key, state, data: state + 10, 3
    )
    _, kept = run_chains(step, KEYS, jnp.zeros(3), (), name="draws", draws=4)
    assert kept[0].tolist() == [11, 12, 13, 24]
