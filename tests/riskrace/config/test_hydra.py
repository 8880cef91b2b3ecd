"""The habits of a Hydra user."""

import os
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
import yaml

from riskrace import InputError
from riskrace.cli import main
from riskrace.config.resolving import resolve
from riskrace.runtime.compilation import cache_compilations
from riskrace.tasks.sweep import Command

QUICK = ["model=aalen_johansen", "report=false"]


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(name, text):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_text(text)


def printed(capsys, *arguments):
    assert main([*arguments]) == 0
    return yaml.safe_load(capsys.readouterr().out)


def swept(*overrides):
    Command(overrides).sweep((configs := []).append)
    return configs


@pytest.mark.parametrize(
    "first", ["config, {override model: cox}", "{model: cox}", "/config, {override /model: cox}"]
)
@pytest.mark.parametrize("name", ["config", "mine"])
def test_a_primary_config_has_a_defaults_list(capsys, first, name):
    write(f"conf/{name}.yaml", f"defaults: [{first}, {{data: trial}}, _self_]\nseed: 4\n")
    write("conf/data/trial.yaml", "time: months\nlabels: {1: Yes, 2: No}\ncovariates: [1.10, 010, age]\n")
    config = printed(capsys, "--config-path", "conf", "--config-name", name, "--cfg", "job", "--resolve")
    assert (config["model"]["name"], config["seed"], config["data"]["time"]) == ("cox", 4, "months")
    assert config["data"]["labels"] == {"1": "Yes", "2": "No"}
    assert config["data"]["covariates"] == ["1.10", "010", "age"]
    other = printed(capsys, "--config", f"conf/{name}.yaml", "model=ldr", "--cfg", "job")
    assert (other["model"]["name"], other["inference"]["name"]) == ("ldr", "gibbs")


def test_several_experiments_apply_in_turn(capsys):
    write("conf/experiment/a.yaml", "# @package _global_\nseed: 1\nreport: false\n")
    write("conf/experiment/b.yaml", "# @package _global_\nseed: 2\n")
    config = printed(capsys, "-cd", "conf", "+experiment=[a,b]", "--cfg", "job")
    assert (config["seed"], config["report"]) == (2, False)
    assert main(["-cd", "conf", "+experiment=[a,c]"]) == 2


def test_hydras_own_settings_are_shown_and_honoured(capsys):
    own = ["hydra.run.dir=runs/${seed}", "seed=3"]
    assert printed(capsys, *own, "--cfg", "hydra")["hydra"]["run"]["dir"] == "runs/${seed}"
    both = printed(capsys, *own, "--cfg", "all", "--resolve")
    assert both["hydra"]["run"]["dir"] == "runs/3" and both["output"] == os.path.abspath("runs/3")


def test_a_file_can_ask_for_a_sweep_and_name_its_folder():
    write(
        "study.yaml",
        "model: aalen_johansen\nreport: false\n"
        "hydra: {mode: MULTIRUN, sweep: {dir: grid}, sweeper: {params: {seed: '0,1'}}}",
    )
    assert main(["--config-name", "study"]) == 0
    table = pd.read_csv("grid/sweep.csv")
    assert table["seed"].tolist() == [0, 1] and table["converged"].all() and Path("grid/1/model.zip").exists()


def test_a_sweep_takes_priors_labels_and_formulas():
    configs = swept(
        "model.priors.intercept_sd=1,3",
        "data.labels={1:Death (cancer),2:Other}",
        "data.formula=ns(age, 3)",
        "data.covariates=[1.10,INF]",
    )
    assert [one["model"]["priors"] for one in configs] == [{"intercept_sd": 1}, {"intercept_sd": 3}]
    data = configs[1]["data"]
    assert data["labels"] == {"1": "Death (cancer)", "2": "Other"} and data["formula"] == "ns(age, 3)"
    assert data["covariates"] == ["1.10", "INF"]
    assert [one["data"]["censored"] for one in swept("data.censored=9,INF")] == [9, "INF"]


def test_names_stay_as_typed():
    data = resolve(["data.causes=[INF,2]", "data.censored=1.10", "data.labels={INF:true story,2:1e3}"])[
        "data"
    ]
    assert (data["causes"], data["censored"]) == (["INF", 2], "1.10")
    assert data["labels"] == {"INF": "true story", "2": "1e3"}


def test_an_unset_variable_is_refused(monkeypatch):
    monkeypatch.delenv("COHORTS", raising=False)
    with pytest.raises(InputError, match="COHORTS"):
        resolve(["data.path=${oc.env:COHORTS}/a.csv"])
    monkeypatch.setenv("COHORTS", "/data")
    assert resolve(["data.path=${oc.env:COHORTS}/a.csv"])["data"]["path"] == os.path.abspath("/data/a.csv")


def test_a_failed_job_loses_no_other_and_scores_are_tabled():
    command = ["-m", "task=compare", "compare.models=[aalen_johansen]", "report=false", "output=out"]
    assert main([*command, "data.time=time,missing,time", "compare.folds=2"]) == 2
    table = pd.read_csv("out/sweep.csv")
    assert table["status"].tolist() == ["finished", "refused", "finished"] and "missing" in table["error"][1]
    expected = pd.read_csv("out/2/metrics.csv").query("metric == 'brier'")["value"].mean()
    assert table["aalen_johansen.brier"][2] == pytest.approx(expected)


def test_two_sweeps_never_mix_but_one_may_grow(capsys):
    command = ["-m", *QUICK, "output=out"]
    assert main([*command, "seed=0,1"]) == 0
    before = Path("out/sweep.csv").read_bytes()
    assert main([*command, "seed=5,6,7"]) == main([*command, "seed=5", "overwrite=true"]) == 2
    assert "another sweep" in capsys.readouterr().err
    assert Path("out/sweep.csv").read_bytes() == before and not Path("out/2").exists()
    assert main([*command, "seed=0,1,2"]) == 0 and len(pd.read_csv("out/sweep.csv")) == 3


def test_run_is_the_body_of_a_users_application():
    write(
        "conf/app.yaml",
        "defaults: [config, _self_]\nreport: false\nhydra: {searchpath: ['pkg://riskrace_configs']}",
    )
    write(
        "app.py",
        "import hydra, riskrace\n@hydra.main('conf', 'app', version_base='1.3')\n"
        "def main(config): riskrace.run(config)\nmain()",
    )
    arguments = ["-m", "model=aalen_johansen", "seed=0,1", "hydra.sweep.dir=out"]
    subprocess.run([sys.executable, "app.py", *arguments], check=True)
    assert [
        yaml.safe_load(file.read_text())["seed"] for file in sorted(Path("out").glob("*/*/config.yaml"))
    ] == [0, 1]


def test_a_run_on_the_cpu_starts_no_accelerator_and_logs_whole_lines():
    script = (
        "import os, time; from riskrace import cli; cli.run_aloud = len; cli.main(['device=cpu']); "
        "print(os.environ['JAX_PLATFORMS'], os.environ['XLA_PYTHON_CLIENT_PREALLOCATE'])\n"
        "from riskrace.runtime import progress; progress._QUIET_SECONDS = 0.01\n"
        "with progress.show_progress(True), progress.progress_bar(2, 'step') as bar: "
        "time.sleep(0.05); bar.update()"
    )
    environment = {key: value for key, value in os.environ.items() if key != "JAX_PLATFORMS"}
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True, env=environment)
    assert done.stdout == b"cpu false\n" and done.stderr.endswith(b"]\n") and b"\r" not in done.stderr


def test_the_cache_keeps_the_programs_that_were_used_last(monkeypatch):
    monkeypatch.setattr(os, "environ", {"XDG_CACHE_HOME": "cache"})
    monkeypatch.setattr("riskrace.runtime.compilation._MOST_BYTES", 25)
    for used in (3, 1, 2):
        write(name := f"cache/riskrace/{used}-cache", "0123456789")
        os.utime(name, (used, 0))
    cache_compilations()
    assert sorted(os.listdir("cache/riskrace")) == ["2-cache", "3-cache"]
