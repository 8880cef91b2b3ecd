"""Several devices, and several processes on 127.0.0.1, give the fit of one device."""

import json
import os
import socket
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest

import riskrace
from riskrace.notices import collect_notices

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs signals, and Gloo between processes")

#: Generous, since the machine may be busy. A process that hangs would never end.
PATIENCE = 400


@pytest.fixture(scope="module")
def short(settings):
    """Few steps, since on a busy machine two processes wait for each other at every one.

    In float32, the order of the curvature's sums moves a draw along a flat ridge by a few thousandths.
    """
    return {**settings, "inference.max_steps": 240, "precision": "float64"}


@pytest.fixture(scope="module")
def alone(short, tmp_path_factory):
    with collect_notices():
        return riskrace.run({**short, "output": str(tmp_path_factory.mktemp("alone"))})


def launch(*commands):
    """Run processes together, and give the status and the output of each."""
    environment = {key: value for key, value in os.environ.items() if not key.startswith("SLURM")}
    environment |= {"PYTHONPATH": str(Path(__file__).parents[3]), "JAX_PLATFORMS": "cpu"}
    with ExitStack() as stack:
        processes = []
        for devices, settings, *step in commands:
            script = [
                sys.executable,
                Path(__file__).with_name("process.py"),
                str(devices),
                json.dumps(settings),
            ]
            pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
            processes.append(
                stack.enter_context(subprocess.Popen([*script, *step], env=environment, **pipes))
            )
            stack.callback(processes[-1].kill)
        outputs = [process.communicate(timeout=PATIENCE)[0] for process in processes]
        return [process.returncode for process in processes], outputs


def cluster(settings, outputs):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    shared = {**settings, "cluster.coordinator": address, "cluster.processes": 2, "cluster.timeout": PATIENCE}
    return [{**shared, "cluster.process": n, "output": str(output)} for n, output in enumerate(outputs)]


def assert_same_fit(folder, alone, devices, processes):
    model, expected = riskrace.load(folder), alone.model
    info = model.fit_.info
    assert (info["devices"], info["processes"]) == (devices, processes)
    assert info["steps"] == expected.fit_.info["steps"] and model.terms_ == expected.terms_
    for name in ("log_weights", "coefficients", "shapes", "log_likelihood"):
        np.testing.assert_allclose(model.fit_.arrays[name], expected.fit_.arrays[name], atol=1e-3, rtol=1e-6)


def test_several_devices_draw_the_variates_of_one():
    script = """if True:
        import jax, numpy as np
        jax.config.update("jax_num_cpu_devices", 2)
        from jax.sharding import PartitionSpec
        from riskrace.sampling.philox import uniforms
        from riskrace.streaming import hosts
        from riskrace.optimise.steps import step_key
        draw = lambda seed: uniforms(step_key(seed), (1000,), 1, np.float32)[0]
        layout = {"in_specs": PartitionSpec(), "out_specs": PartitionSpec(hosts.AXIS)}
        sharded = jax.jit(jax.shard_map(draw, mesh=hosts.mesh("cpu"), **layout))(7)
        alone = jax.jit(jax.vmap(draw, axis_name=hosts.AXIS))(np.array([7, 7]))
        np.testing.assert_array_equal(sharded, alone.ravel())
        assert not np.array_equal(*alone)
    """
    subprocess.run(
        [sys.executable, "-c", script], check=True, cwd=Path(__file__).parents[3], timeout=PATIENCE
    )


def test_four_devices_match_one(short, alone, tmp_path):
    statuses, outputs = launch((4, {**short, "output": str(tmp_path)}))
    assert statuses == [0], outputs
    assert_same_fit(tmp_path, alone, 4, 1)


def test_two_processes_fail_together_and_resume_to_the_fit_of_one(short, alone, tmp_path):
    folders = tmp_path / "lead", tmp_path / "other"
    lead, other = cluster(short, folders)
    statuses, outputs = launch((1, lead), (1, other, "80"))
    assert statuses == [1, -9] and "lost contact" in outputs[0], outputs
    assert not (folders[0] / "model.zip").exists()

    lead, other = cluster(short, folders)
    statuses, outputs = launch((1, lead), (1, other))
    assert statuses == [0, 0], outputs
    assert_same_fit(folders[0], alone, 2, 2)
    assert not folders[1].exists()
    summary = json.loads((folders[0] / "summary.json").read_text())
    assert [one for one in summary["notices"] if one["code"] != "resumed"] == alone.summary["notices"]
    assert len(summary["notices"]) == len(alone.summary["notices"]) + 1
    assert summary["events"] == alone.summary["events"]
