import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import riskrace
from riskrace.tasks import benchmark


def test_two_cpu_devices_agree_with_one(tmp_path):
    settings = ["task=benchmark", "benchmark.rows=200", "benchmark.parts=[map]", f"output={tmp_path}"]
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    printed = subprocess.check_output(
        [sys.executable, "-m", "riskrace", *settings], env=environment, text=True
    )
    [line] = pd.read_csv(tmp_path / "benchmark.csv").itertuples()
    assert "2 x cpu" in printed and line.agree and line.gap > 0
    assert line.speedup == pytest.approx(line.cpu_ms / line.device_ms, rel=1e-3)


@pytest.mark.parametrize("part", [part for part in benchmark.PARTS if part != "map"])
def test_each_other_part_is_timed(part, tmp_path):
    settings = ["task=benchmark", "benchmark.rows=200", f"benchmark.parts={part}", f"output={tmp_path}"]
    [line] = riskrace.run(settings).tables["benchmark"].itertuples()
    assert line.agree and line.cpu_ms > 0


@pytest.mark.parametrize("wrong", [0.31, np.nan])
def test_a_device_that_computes_wrongly_draws_a_warning(wrong, tmp_path, monkeypatch):
    values = iter([0.3, wrong])  # on the CPU, and then on the device

    def prepare(X, y, **_):
        outcome = benchmark.Outcome(1, np.array([0.5, next(values)]), [0.1, 0.001])
        return lambda: outcome

    monkeypatch.setitem(benchmark.PARTS, "gp", ("unit", prepare))
    with pytest.warns(riskrace.Notice, match="disagree on: gp"):
        result = riskrace.run(["task=benchmark", "benchmark.parts=gp", f"output={tmp_path}"])
    assert result.summary["agree"] is False


@pytest.mark.parametrize("setting", ["benchmark.rows=3", "benchmark.parts=[nuts]", "data=mgus2"])
def test_a_wrong_setting_is_refused_by_name(setting, tmp_path):
    with pytest.raises(riskrace.InputError, match=setting.partition("=")[0]):
        riskrace.run(["task=benchmark", setting, f"output={tmp_path}"])
