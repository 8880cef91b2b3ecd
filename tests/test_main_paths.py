"""Each task once, through the command. `make versions` runs this with the oldest and the newest libraries."""

import json
import os

import pandas as pd
import pytest

from riskrace.baselines import aalen_johansen
from riskrace.cli import main
from riskrace.data import load_dataset

pytestmark = pytest.mark.skipif("RISKRACE_MAIN_PATHS" not in os.environ, reason="the other tests cover these")

FEW = "data.covariates=[ulcer,thickness]"
CHAINS = ["inference.warmup=100", "inference.draws=50", "inference.thin=1", "inference.chains=2"]
FITS = {
    "default": [],
    "nuts": [FEW, "inference=nuts", "model.max_subrisks=1", *CHAINS],
    "map": [FEW, "inference=map"],
    "gp": [FEW, "model=gp"],
    "hcrm": [FEW, "model=hcrm", *CHAINS],
    "cox": [FEW, "model=cox", "data.group=ulcer"],
}


def run(folder, *settings):
    assert main([*settings, f"output={folder}"]) == 0
    for summary in folder.rglob("summary.json"):
        assert "no_report" not in [notice["code"] for notice in json.loads(summary.read_bytes())["notices"]]


@pytest.mark.parametrize("fit", FITS)
def test_a_fit_follows_the_data(fit, tmp_path):
    run(tmp_path, *FITS[fit], "predict.times=[5]")
    mean = pd.read_csv(tmp_path / "predictions.csv").groupby("cause")["cif"].mean().to_numpy()
    assert mean == pytest.approx(aalen_johansen(load_dataset("melanoma")[1], [5])[1:, 0], abs=0.04)


def test_the_other_tasks_and_a_sweep_run(tmp_path):
    run(tmp_path / "sweep", "--multirun", FEW, "model=weibull,fine_gray")
    run(tmp_path / "validate", "task=validate", "data=melanoma", f"load={tmp_path / 'sweep' / '0'}")
    run(tmp_path / "compare", "task=compare", FEW, "compare.models=[cox,aalen_johansen]")
    run(tmp_path / "study", "task=study", "model=weibull", "data=gp_weibull", "study.replicates=4")
    run(tmp_path / "benchmark", "task=benchmark", "benchmark.rows=200", "benchmark.parts=[map]")
    assert len(list(tmp_path.rglob("report.html"))) == 5
