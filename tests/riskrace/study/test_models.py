"""The real models in a study, and the experiments that are built on studies."""

import re
from functools import partial

import jax
import numpy as np
import pytest

from experiments.papers import hcrm_tables
from racing import DelegateRacing
from riskrace import InputError
from riskrace.data.simulated import Scenario
from riskrace.estimator.registry import build_model
from riskrace.runtime.devices import compute
from riskrace.study import run_paired_study, run_study
from riskrace.study.driver import make_plan
from riskrace.study.paired import failed_cohorts
from riskrace.study.replicate import Plan
from tests.programs import faults
from tests.riskrace.study.test_study import CONSTANT
from tests.riskrace.study.toy import Fragile, Pure

SMALL = Scenario([{"law": "weibull", "rate": "exp(z)"}, {"law": "weibull", "rate": 1}], {"z": "normal(0, 1)"})


@pytest.mark.parametrize("name", ["wdr", "gp", "hcrm"])
def test_a_batch_lowers_for_accelerators(name):
    plan = make_plan(build_model(name, precision="float32"), SMALL, 32, subjects=2)
    seeds = np.arange(3, dtype=np.int32)
    with compute("cpu", "float32"):
        exported = jax.export.export(
            jax.jit(jax.vmap(partial(plan.replicate, plan.model.pure_fit()))), platforms=["cuda", "tpu"]
        )(seeds, seeds)
    assert exported.out_avals[0].shape == (3, 2, 2, 3) and faults(exported.mlir_module()) == []


def test_a_classifier_is_refused():
    with pytest.raises(InputError, match="predicts no curves"):
        run_study(build_model("wdr_classifier"), SMALL)


def first_figure(printed, *labels):
    [line] = [line for line in printed.splitlines() if all(f"| {label} " in line for label in labels)]
    return float(re.search(r"(\S+) ±", line)[1])


def test_table_s1_runs_with_the_papers_model(capsys):
    hcrm_tables.main(["table_s1", "--quick"])
    printed = capsys.readouterr().out
    assert "4 replicates, 0 failed" in printed
    # 1.36 / sqrt(30) is the 95% point of the Kolmogorov distance for a single data set.
    assert 0 < first_figure(printed, "survival", "hierarchical") < 1.36 / 30**0.5


@pytest.mark.parametrize(
    ("part", "labels"),
    [
        ("three_risks", ["survival", "Aalen-Johansen"]),
        ("consistency", ["30"]),
        ("table_1", ["independent over"]),
    ],
)
def test_the_other_tables_run(part, labels, capsys, monkeypatch):
    """A quick model stands in, because the paper's takes half a minute to compile for each table."""
    monkeypatch.setattr(hcrm_tables, "paper_model", lambda *settings: Pure())
    hcrm_tables.main([part, "--quick"])
    assert 0 < abs(first_figure(capsys.readouterr().out, *labels)) < 0.5


def test_a_sweep_over_a_prior_traces_once_and_each_replicate_has_a_verdict(monkeypatch):
    traced, replicate = [], Plan.replicate
    monkeypatch.setattr(Plan, "replicate", lambda *given: traced.append(1) or replicate(*given))
    options = {"rows": 100, "replicates": 2, "subjects": 3, "times": [0.5], "batch": 1}
    narrow, wide = (
        run_study(DelegateRacing(max_subrisks=1, priors={"ratio_rate": x}), "wdr1_3d", **options)
        for x in (0.001, 1)
    )
    assert len(traced) == 1 and abs(narrow.outcome.estimate - wide.outcome.estimate).max() > 1e-3
    assert (
        wide.replicates["converged"].tolist()
        == (wide.replicates.eval("rhat <= 1.01 and ess >= 400")).tolist()
    )


def test_a_cohort_in_which_two_models_fail_counts_once():
    paired = run_paired_study({"a": Fragile(), "b": Fragile()}, Scenario(**CONSTANT), rows=50, replicates=12)
    assert 0 < failed_cohorts(paired.studies.values()) == paired.studies["a"].summary["failed"]
