import os
import subprocess
import sys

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
    shares = [(some, (jax.devices()[0],)) for some in (np.arange(2), np.arange(2, 3))]
    monkeypatch.setattr(chains, "_groups", lambda *_: shares)
    np.testing.assert_allclose(run(draws=40)[1], expected, atol=1e-6)


def test_an_interleaved_kernel_runs_before_every_third_sweep():
    step = chains.Interleaved(
        lambda key, state, data: (state + 1, ()), lambda key, state, data: state + 10, 3
    )
    _, kept = run_chains(step, KEYS, jnp.zeros(3), (), name="draws", draws=4)
    assert kept[0].tolist() == [11, 12, 13, 24]


def test_data_and_states_go_to_the_device_once_and_nothing_goes_unasked(monkeypatch):
    monkeypatch.setattr(chains, "_CHUNK_SECONDS", 0.0)
    sent, put = [], jax.device_put

    def counted(tree, device):
        sent.extend(leaf.size for leaf in jax.tree.leaves(tree) if isinstance(leaf, np.ndarray))
        return put(tree, device)

    def step(key, state, data):
        return state + data.mean(), ()

    monkeypatch.setattr(jax, "device_put", counted)
    with jax.transfer_guard("disallow"):
        last, _ = run_chains(step, KEYS, np.zeros((3, 70), "f"), np.ones(900, "f"), name="draws", draws=20)
    assert (last == 20).all()
    assert (sent.count(900), sent.count(70)) == (1, 3 + 1)  # one more state, to compile with


@pytest.mark.parametrize(
    ("devices", "count", "rows", "expected"),
    [(2, 4, 1 << 20, [1, 1]), (8, 4, 1 << 20, [2] * 4), (8, 4, 5000, [1] * 4), (8, 1, 1 << 19, [4])],
)
def test_spare_accelerators_divide_the_rows_of_a_large_cohort(monkeypatch, devices, count, rows, expected):
    monkeypatch.setattr(chains, "on_cpu", lambda: False)
    monkeypatch.setattr(chains, "peer_devices", lambda: list(range(devices)))
    groups = chains._groups(count, rows)
    assert [len(own) for _, own in groups] == expected
    assert len({device for _, own in groups for device in own}) == sum(expected)


SHARDED_FIT = """
import jax, numpy as np
from racing import DelegateRacing
from riskrace.data.simulated import load_scenario
from riskrace.sampling import chains

X, y = load_scenario("wdr1_3d").simulate(256, 0)
model = DelegateRacing(chains=1, warmup=0, draws=4, thin=1, precision="float64")
whole = model.fit(X, y).predict(X[:5], [1])
chains.on_cpu, chains.peer_devices, chains._LEAST_SHARD = lambda: False, jax.devices, 64
shapes, advance = set(), chains._ADVANCE[False]

def watched(static, arrays, data, *others):
    shapes.add(data.terms.addressable_shards[0].data.shape)
    return advance(static, arrays, data, *others)

chains._ADVANCE[False] = watched
np.testing.assert_allclose(model.fit(X, y).predict(X[:5], [1]), whole, rtol=1e-6)
assert shapes == {(4, 128)}, shapes
"""


@pytest.mark.slow
def test_a_chain_whose_rows_lie_on_two_devices_is_the_same_chain():
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    done = subprocess.run(
        [sys.executable, "-c", SHARDED_FIT], env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr[-2000:]
