"""What changes on an accelerator, as far as a CPU can stand in for one."""

from types import SimpleNamespace

import jax
import numpy as np
import pytest

import racing.draws
from racing import DelegateRacing
from riskrace import InputError, load, run
from riskrace.data import load_dataset
from riskrace.notices import collect_notices
from riskrace.runtime import devices
from riskrace.sampling.convergence import poorest
from riskrace.sampling.diagnostics import rhat
from riskrace.streaming.cluster import Cluster


def test_float64_leaves_a_tpu_for_the_cpu_unless_it_was_asked_for(monkeypatch):
    cpus = jax.local_devices(backend="cpu")
    monkeypatch.setattr(
        devices, "local_devices", lambda kind: cpus if kind == "cpu" else [SimpleNamespace(platform="tpu")]
    )
    with collect_notices() as notices, devices.compute("auto", "float64") as chosen:
        assert chosen == cpus[0] and jax.numpy.ones(1).dtype == np.float64
    assert [one.code for one in notices] == ["on_cpu"]
    with pytest.raises(InputError, match="float32 only"), devices.compute("tpu", "float64"):
        pass


@pytest.mark.filterwarnings("ignore::riskrace.Notice")
def test_a_small_table_is_fitted_and_predicted_on_the_cpu_unless_a_gpu_was_asked_for(monkeypatch, tmp_path):
    cpu, gpu, used = jax.local_devices(backend="cpu")[0], SimpleNamespace(platform="gpu"), []
    real = jax.default_device

    class Default:
        value = None

        def __call__(self, device):
            used.append(getattr(device, "platform", "cpu"))
            return real(cpu)

    monkeypatch.setattr(jax, "local_devices", lambda backend: [cpu if backend == "cpu" else gpu])
    monkeypatch.setattr(jax, "default_device", Default())
    for rows, device, expected in [(205, "auto", "gpu"), (206, "gpu", "gpu"), (206, "auto", "cpu")]:
        monkeypatch.setattr(devices, "LEAST_ROWS", rows)
        used.clear()
        result = run(
            {"model": "cox", "device": device, "report": False, "output": tmp_path, "overwrite": True}
        )
        load(tmp_path).predict(load_dataset("melanoma")[0])
        assert set(used) == {expected} == {result.summary["device"]}


@pytest.mark.parametrize(
    ("tasks", "node", "seen", "own"),
    [
        ("4(x2)", 1, "0,1,2,3", [1]),
        ("4,2", 1, "0,1,2,3", [1, 3]),
        ("4(x2)", 0, "2", None),
        ("1(x8)", 3, "0,1", None),
    ],
)
def test_the_tasks_of_a_node_divide_its_gpus(tasks, node, seen, own):
    names = "STEP_NUM_TASKS", "STEP_NODELIST", "STEP_TASKS_PER_NODE", "NODEID", "LOCALID"
    step = {f"SLURM_{name}": str(x) for name, x in zip(names, (8, "n1", tasks, node, 1), strict=True)}
    assert Cluster.of({"timeout": 1}, step | {"CUDA_VISIBLE_DEVICES": seen}).gpus == own


def test_nested_rhat_passes_short_chains_that_mix_and_no_start_that_lingers():
    draws = np.random.default_rng(0).normal(size=(32, 32))
    for step in range(1, 32):
        draws[:, step] = 0.3 * draws[:, step - 1] + 0.95 * draws[:, step]
    assert rhat(draws, 4) < 1.01 < rhat(draws)
    assert rhat(draws + 0.6 * (np.arange(32) < 8)[:, None], 4) > 1.01


def test_traced_diagnostics_are_those_of_the_host():
    draws = np.random.default_rng(0).normal(size=(4, 100, 3)).cumsum(axis=1).round() * [1, 1, 0]
    np.testing.assert_allclose(jax.jit(poorest)(draws), poorest(draws), rtol=1e-4)


@pytest.mark.filterwarnings("ignore::riskrace.Notice")
def test_a_small_cohort_gets_many_short_chains_and_the_same_answer(monkeypatch):
    X, y = load_dataset("melanoma")
    usual = DelegateRacing().fit(X, y)
    monkeypatch.setattr("riskrace.sampling.lengths.on_cpu", lambda: False)
    wide = DelegateRacing().fit(X, y)
    assert (wide.fit_.chains, wide.fit_.info["starts"], wide.settings_in_force()["draws"]) == (32, 4, 32)
    errors = np.hypot(wide.diagnostics_["max_mcse"], usual.diagnostics_["max_mcse"])
    assert (
        wide.diagnostics_["converged"]
        and abs(wide.predict(X[:20]) - usual.predict(X[:20])).max() < 4 * errors
    )
    assert wide.fit_.info["sweeps"] < usual.fit_.info["sweeps"]


@pytest.mark.filterwarnings("ignore::riskrace.Notice")
@pytest.mark.parametrize("max_draws", [None, 1])
def test_an_accelerators_blocks_of_racing_curves_are_mostly_full(monkeypatch, max_draws):
    X, y = load_dataset("melanoma")
    model, rows = (
        DelegateRacing().fit(X, y),
        X.sample(4000 if max_draws else 700, replace=True, random_state=0),
    )
    expected, real, lanes = model.predict_curves(rows, max_draws=max_draws), racing.draws._block_curves, []

    def counted(some, *rest, **options):
        lanes.append(np.prod(some.predictors.shape[-2:]))
        return real(some, *rest, **options)

    monkeypatch.setattr(racing.draws, "on_cpu", lambda: False)
    monkeypatch.setattr(racing.draws, "_block_curves", counted)
    np.testing.assert_allclose(
        model.predict_curves(rows, max_draws=max_draws)["cif"], expected["cif"], atol=1e-4
    )
    assert sum(lanes) < 1.2 * len(rows) * (max_draws or model.fit_.draws)
