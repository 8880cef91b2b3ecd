"""`run` and the command line from file to file, on the toy model."""

import errno
import json
import os
import subprocess
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest

import riskrace
from riskrace.cli import main
from riskrace.data import load_dataset
from riskrace.tasks import fit

pytestmark = pytest.mark.filterwarnings("ignore::riskrace.Notice")
FILES = {"config.yaml", "model.zip", "parameters.csv", "predictions.csv", "report.html", "summary.json"}
FILES |= {"effects.csv", "importance.csv", "hazard_ratios.csv"}


@pytest.fixture(autouse=True)
def private_environment(tmp_path):
    with mock.patch.dict(os.environ, XDG_CACHE_HOME=str(tmp_path / "cache")):
        yield


@pytest.fixture
def quick(toy, monkeypatch):
    """The toy model without the time that its report takes."""
    monkeypatch.setattr(fit, "render_report", lambda *arguments, **options: "page")
    return toy


@pytest.fixture
def cohort(toy):
    X, y = load_dataset("melanoma")
    labels = y["event"].map({0: "alive", 1: "=1+1", 2: "other, unrelated"})
    X.assign(Years=y["time"], Status=labels, patient=[f"P{row}" for row in range(len(X))]).to_csv(
        "my cohort.csv", index=False
    )
    return ["data.path=my cohort.csv", "data.time=Years", "data.event=Status"]


def test_a_bare_run_writes_every_file(toy, capsys):
    assert main(toy) == 0
    folder = Path("outputs/melanoma-toy")
    assert set(os.listdir(folder)) == FILES
    summary = json.loads((folder / "summary.json").read_text())
    assert (summary["rows_used"], summary["events"]) == (205, {"1": 57, "2": 14})
    assert list(pd.read_csv(folder / "predictions.csv")) == ["row", "cause", "time", "cif", "lower", "upper"]
    assert list(pd.read_csv(folder / "parameters.csv")) == [
        "name",
        "mean",
        "sd",
        "lower",
        "upper",
        "ess",
        "rhat",
    ]
    said = capsys.readouterr().out
    assert "205 rows" in said and "converged" in said and str(folder / "report.html") in said


def test_files_hold_the_result_in_the_users_labels(quick, cohort):
    result = riskrace.run([*quick, *cohort, "data.id=patient", "predict.times=[5,1]"])
    written = pd.read_csv(result.output / "predictions.csv")
    assert written.loc[:3, ["id", "cause", "time"]].values.tolist() == [
        ["P0", cause, time] for cause in ("'=1+1", "other, unrelated") for time in (5, 1)
    ]
    assert result.predictions.cause[0] == "=1+1"
    np.testing.assert_allclose(written.cif, result.predictions.cif, rtol=1e-12)
    assert "formula_label" in [notice["code"] for notice in result.summary["notices"]]


def test_a_saved_model_predicts_new_rows_by_name(quick, cohort):
    first = riskrace.run([*quick, *cohort, "predict.times=[1,5]", "output=out"])
    pd.read_csv("my cohort.csv").iloc[:2, ::-1].drop(columns=["Years", "Status"]).to_parquet("new.parquet")
    second = riskrace.run(
        ["task=predict", "load=out/model.zip", "predict.path=new.parquet", "predict.times=[1,5]"]
    )
    pd.testing.assert_frame_equal(second.predictions, first.predictions[:8])
    pd.testing.assert_frame_equal(
        riskrace.run([second.output / "config.yaml", "output=b"]).predictions, second.predictions
    )


def test_the_saved_config_repeats_the_run(quick, cohort):
    assert main([*quick, *cohort, "seed=3", "output=a"]) == 0
    assert main(["--config", "a/config.yaml", "output=b"]) == 0
    assert main(["--config", "a/config.yaml", "output=c", "seed=4"]) == 0
    a, b, c = (Path(name, "predictions.csv").read_bytes() for name in "abc")
    assert a == b != c


@pytest.mark.parametrize(
    ("override", "advice"),
    [
        ("data.time=Yeers", "Years"),
        ("predict.times=[-1]", "predict.times"),
        ("predict.path=unseen.csv", "mystery"),
        ("predict.path=absent.csv", "absent.csv"),
        ("device=gpu", "Devices found"),
        ("load=model.zip", "task=predict"),
        ("--multrun", "--multirun"),
    ],
)
def test_bad_input_is_refused_before_the_fit(toy, cohort, monkeypatch, capsys, override, advice):
    pd.read_csv("my cohort.csv").assign(ulcer="mystery").to_csv("unseen.csv", index=False)
    monkeypatch.delattr("tests.toy.multiplier")  # so that a fit would crash
    assert main([*toy, *cohort, override]) == 2
    assert advice in capsys.readouterr().err
    assert not Path("outputs").exists()


def test_a_full_disk_leaves_the_earlier_result(quick, monkeypatch, capsys):
    assert main([*quick, "output=out"]) == 0
    before = {file.name: file.read_bytes() for file in Path("out").iterdir()}
    synced = []

    def fill_up(descriptor):
        synced.append(descriptor)
        if len(synced) == 3:
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", fill_up)
    assert main([*quick, "output=out", "seed=1", "overwrite=true"]) == 1
    assert "No space left" in capsys.readouterr().err
    assert {file.name: file.read_bytes() for file in Path("out").iterdir()} == before


def test_a_report_that_fails_does_not_cost_the_fit(toy, monkeypatch):
    monkeypatch.setattr(fit, "render_report", lambda *arguments, **options: 1 / 0)
    result = riskrace.run(toy)
    assert set(os.listdir(result.output)) == FILES - {"report.html"}
    assert result.summary["notices"][-1]["code"] == "no_report"


def test_help_loads_no_heavy_library():
    program = "import sys, riskrace.cli as c; c.main(['-h']); print({'jax', 'numpy'} & set(sys.modules))"
    said = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True).stdout
    assert "riskrace data.path=" in said and said.endswith("set()\n")


def test_a_sweep_runs_each_combination_once(quick, cohort, capsys):
    Path("mine/model").mkdir(parents=True)
    Path("mine/model/toy.yaml").write_text("name: toy\n_target_: tests.toy.Exponential\n")
    command = ["--multirun", "--config-dir", "mine", "model=toy", *cohort, "seed=0,1", "output=my sweep"]
    assert main(command) == 0
    assert [json.loads(Path(f"my sweep/{job}/summary.json").read_text())["seed"] for job in (0, 1)] == [0, 1]
    assert main(command) == 0
    assert capsys.readouterr().out.count("already holds this run") == 2
    assert main([*command, "data.pth=x"]) == 2


def test_the_joblib_launcher_runs_a_sweep_in_other_processes(toy, monkeypatch):
    pytest.importorskip("hydra_plugins.hydra_joblib_launcher")
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parents[3]))
    Path("mine/model").mkdir(parents=True)
    Path("mine/model/toy.yaml").write_text("name: toy\n_target_: tests.toy.Exponential\n")
    settings = ["--config-dir", "mine", "model=toy", "data.covariates=[]"]
    launcher = ["hydra/launcher=joblib", "hydra.launcher.n_jobs=2"]
    command = [
        sys.executable,
        "-m",
        "riskrace",
        "--multirun",
        *settings,
        *launcher,
        "seed=0,1",
        "output=sweep",
    ]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert main([*settings, "seed=1", "output=alone"]) == 0
    first, second, alone = (
        Path(name, "predictions.csv").read_bytes() for name in ("sweep/0", "sweep/1", "alone")
    )
    assert first != second == alone


@pytest.mark.parametrize("setting", ["predict.level=0.5", "predict.landmark=1"])
@pytest.mark.parametrize("change", ["setting removed", "file grown"])
def test_a_sweep_skips_only_the_same_job(quick, change, setting, capsys):
    """One of the settings has a default, and the other is empty without it."""
    X, y = load_dataset("melanoma")
    X.join(y)[:150].to_csv("cohort.csv", index=False)
    sweep = [
        "-m",
        "model=aalen_johansen",
        "data.path=cohort.csv",
        "seed=0,1",
        "output=swept",
        setting,
    ]
    assert main(sweep) == main(sweep) == 0 and capsys.readouterr().out.count("already holds this run") == 2
    if change == "file grown":
        X.join(y).to_csv("cohort.csv", index=False)
    assert main(sweep[: -1 if change == "setting removed" else None]) == 2
    assert "overwrite=true" in capsys.readouterr().err
