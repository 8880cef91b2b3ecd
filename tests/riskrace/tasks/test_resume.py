"""The real command is stopped in mid-run, and given again."""

import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

import riskrace
from riskrace.runtime.archive import read_archive

pytestmark = pytest.mark.filterwarnings("ignore::riskrace.Notice")

MCMC = [
    *("data.covariates=[ulcer]", "model.max_subrisks=2", "predict.max_draws=20"),
    *("inference.chains=2", "inference.warmup=100", "inference.draws=50", "inference.thin=150"),
]


def stop_in_mid_run(settings, name, how):
    """Start the command, and signal it once it has checkpointed the step called `name`."""
    command = [sys.executable, "-m", "riskrace", *settings, "output=out", "checkpoint=0.01"]
    # A shell's background jobs ignore Ctrl-C, and pass that on unless they set a handler.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    process = subprocess.Popen(command, stderr=subprocess.PIPE, text=True)
    signal.signal(signal.SIGINT, inherited)
    with process:
        try:
            while name not in checkpoint_names():
                assert process.poll() is None, process.stderr.read()
                time.sleep(0.02)
        finally:
            process.send_signal(how)
        return process.communicate()[1], process.returncode


def checkpoint_names():
    files = Path("out").glob(".checkpoints/*/*.zip")
    return [read_archive(file, "checkpoint.json")[0]["name"] for file in files]


def resume_and_compare(settings, monkeypatch, files):
    monkeypatch.setattr("riskrace.tasks.fit.render_report", lambda *arguments, **options: "page")
    assert not list(Path("out").glob("[!.]*"))
    resumed = riskrace.run([*settings, "output=out"])
    assert "resumed" in [notice["code"] for notice in resumed.summary["notices"]]
    assert not list(Path("out").glob(".*"))
    riskrace.run([*settings, "output=whole"])
    for name in files:
        assert Path("out", name).read_bytes() == Path("whole", name).read_bytes()


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parents[3]))


@pytest.mark.parametrize(("error", "kept"), [(MemoryError, True), (riskrace.FitError, False)])
def test_checkpoints_outlast_a_lack_of_memory_but_not_a_failed_fit(monkeypatch, error, kept):
    def failing(job):
        job.folder.checkpoints.mkdir(parents=True, exist_ok=True)
        (job.folder.checkpoints / "0.zip").touch()
        raise error

    monkeypatch.setattr("riskrace.tasks.fit.run", failing)
    with pytest.raises(riskrace.FitError):
        riskrace.run(["output=out"])
    assert bool(list(Path("out").glob(".checkpoints/*/0.zip"))) == kept


def test_chains_survive_ctrl_c_and_then_a_kill(monkeypatch):
    said, status = stop_in_mid_run(MCMC, "exploring", signal.SIGINT)
    assert status == 130 and "same command" in said and "Traceback" not in said
    assert stop_in_mid_run(MCMC, "sampling", signal.SIGKILL)[1] == -signal.SIGKILL
    resume_and_compare(MCMC, monkeypatch, ["predictions.csv", "parameters.csv"])


def test_an_optimiser_survives_a_kill(monkeypatch):
    settings = ["inference=map", "data.covariates=[ulcer]", "model.max_subrisks=2", "inference.restarts=12"]
    assert stop_in_mid_run(settings, "optimisation", signal.SIGKILL)[1] == -signal.SIGKILL
    resume_and_compare(settings, monkeypatch, ["predictions.csv", "parameters.csv"])


def test_a_study_survives_a_kill(monkeypatch):
    model = ["model=toy", "model._target_=tests.riskrace.study.toy.Pure"]
    settings = ["task=study", "data=hcrm_two", *model, "study.replicates=1000", "predict.times=[0.5]"]
    assert stop_in_mid_run(settings, "the study", signal.SIGKILL)[1] == -signal.SIGKILL
    resume_and_compare(settings, monkeypatch, ["estimates.csv", "scores.csv"])
