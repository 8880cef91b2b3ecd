import json
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.stats import gamma, sem

import riskrace
from riskrace import FitError, InputError
from riskrace.config.resolving import resolve
from riskrace.curves import KINDS
from riskrace.data.simulated import Scenario
from riskrace.estimator.registry import build_model
from riskrace.notices import collect_notices
from riskrace.posterior import Replicate
from riskrace.runtime.checkpoint import Checkpoint, Checkpoints
from riskrace.runtime.devices import cores
from riskrace.study import batches, run_study
from riskrace.study.driver import _count_failures, make_plan
from riskrace.study.scores import mean_and_error
from tests.riskrace.study.toy import Fragile, Pure

pytestmark = pytest.mark.filterwarnings("ignore::riskrace.Notice")

CONSTANT = {"causes": [{"law": "weibull", "rate": 1}, {"law": "weibull", "rate": 2}], "times": [0.2, 0.5]}
TASK = {
    "task": "study",
    "model": "toy",
    "model._target_": "tests.riskrace.study.toy.Pure",
    "data.scenario": CONSTANT,
}


def constant(model=None, **settings):
    return run_study(model or Pure(), Scenario(**CONSTANT), **{"rows": 100, "batch": 1, **settings})


@pytest.fixture(scope="module")
def counted():
    """A study of 400 replicates, and the names of the programs that it compiled."""
    names = []

    def listen(event, seconds, fun_name="", **_):
        if event.endswith("backend_compile_duration"):
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        return constant(replicates=401, kinds=["cif", "hazard"]), names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def test_all_batches_share_one_compilation(counted):
    study, names = counted
    assert study.summary["batch"] < 10 and sum("replicate" in name for name in names) == 1


def test_scores_agree_with_theory(counted):
    scores = counted[0].scores.set_index(["kind", "cause", "measure"])
    for cause, rate in ((1, 1), (2, 2)):
        coverage, rmse = (scores.loc["hazard", cause, name] for name in ("coverage", "rmse"))
        assert abs(coverage.value - 0.95) < 3 * coverage.mc_error
        assert coverage.mc_error == pytest.approx(np.sqrt(coverage.value * (1 - coverage.value) / 400))
        generator = np.random.default_rng(0)  # the toy's estimate, from its sufficient statistics
        events = 0.5 + generator.binomial(100, rate / 3, 100_000)
        exposure = np.log(2) / 3 + gamma.rvs(100, scale=1 / 3, size=100_000, random_state=generator)
        errors = events / exposure * np.exp(0.5 / events) - rate
        assert abs(rmse.value - np.sqrt(np.mean(errors**2))) < 3 * rmse.mc_error
        studies = errors[: 249 * 401].reshape(249, 401).T ** 2  # one study's standard error is itself noisy
        values, claimed = mean_and_error("rmse", studies)
        assert claimed.mean() == pytest.approx(values.std(), rel=3 / np.sqrt(2 * 249))
        assert claimed.min() < rmse.mc_error < claimed.max()
        bias = scores.loc["hazard", cause, "bias"]
        assert abs(bias.value - errors.mean()) < 3 * bias.mc_error
        assert bias.mc_error == pytest.approx(errors.std() / np.sqrt(401), rel=0.15)


def test_the_tables_agree_with_each_other(counted):
    study, keys = counted[0], ["kind", "row", "cause", "time"]
    points = study.pointwise.set_index(keys)
    assert points.loc["cif", 0, 2, 0.5].truth == pytest.approx(2 / 3 * (1 - np.exp(-1.5)))
    table = study.estimates.join(points.truth, on=keys).eval("error = estimate - truth")
    np.testing.assert_allclose(table.groupby(keys, sort=False, observed=True).error.mean(), points.bias)
    worst = table.query("kind == 'cif' and cause == 1").groupby("replicate").error.agg(lambda e: abs(e).max())
    assert study.scores.query("measure == 'max_error'").value.iloc[0] == pytest.approx(worst.mean())


def test_a_replicate_is_the_single_fit_with_its_seeds():
    """With a normal, a binary and a skewed covariate, updates of them, intervals and dropout."""
    scenario = Scenario(
        causes=[{"law": "weibull", "rate": "exp(age / 50 - treated) / 20"}, {"law": "weibull", "rate": 0.1}],
        covariates={"age": "normal(60, 10)", "treated": "bernoulli(0.3)", "dose": "exp(normal(0, 1.5))"},
        follow_up={"updates": [2], "dropout": 0.05, "interval": 0.3, "visits": 1},
    )
    settings = {"times": [5, 1], "level": 0.8, "max_draws": 150}
    study = run_study(
        Pure(random_state=5),
        scenario,
        replicates=3,
        rows=300,
        subjects=2,
        kinds=KINDS,
        data_seed=9,
        **settings,
    )
    model = Pure(random_state=7).fit(*scenario.simulate(300, 11))
    assert model.terms_.features[2].kind == "log"
    for kind in KINDS:
        alone = model.predict_curves(study.subjects, **{**settings, "times": [1, 5]}, kind=kind)
        ours = study.estimates.query("replicate == 2 and kind == @kind")
        np.testing.assert_allclose(
            ours[["estimate", "lower", "upper"]], alone[[kind, "lower", "upper"]], 1e-6
        )


def test_curves_start_where_follow_up_does():
    scenario = Scenario(**{**CONSTANT, "times": [1.2]}, follow_up={"entry": 1})
    study = run_study(Pure(draws=0), scenario, rows=200, replicates=40, kinds=["survival"])
    [point] = study.pointwise.itertuples()
    assert point.truth == pytest.approx(np.exp(-0.6)) and abs(point.bias) < 0.02
    assert np.isnan(point.coverage) and study.summary["failed"] == 0


def test_failures_are_counted_and_left_out():
    with collect_notices() as notices:
        study = constant(Fragile(), replicates=12)
    expected = [1 not in Scenario(**CONSTANT).simulate(2, seed)[1].event.values for seed in range(12)]
    assert study.replicates.ok.tolist() == expected and 0 < sum(expected) < 12
    counts = {notice.code: notice.count for notice in notices}
    assert counts == {"failed_replicates": 12 - sum(expected), "unmixed_replicates": sum(expected)}
    assert study.estimates.groupby("replicate").estimate.count().gt(0).tolist() == expected
    errors = study.estimates.estimate.mean() - study.pointwise.truth.mean()
    assert study.scores.query("measure == 'bias'").value.mean() == pytest.approx(errors)
    with pytest.raises(FitError, match="Every replicate failed"):
        _count_failures(study.outcome._replace(ok=np.zeros(12, bool)))


def test_a_memory_budget_changes_the_batch_and_not_the_result(counted):
    whole, settings = counted[0], {"replicates": 4, "kinds": ["cif", "hazard"], "batch": 4}
    need = whole.summary["gigabytes"] / cores()
    small = constant(**settings, memory=1.5 * need)
    assert small.summary["batch"] == 1 and small.summary["gigabytes"] <= 1.5 * need
    for study in (small, constant(**settings)):
        pd.testing.assert_frame_equal(study.estimates, whole.estimates.query("replicate < 4"), rtol=1e-6)
    assert study.summary["batch"] == 4
    with pytest.raises(InputError, match="One replicate needs"):
        constant(**settings, memory=need / 2)


def test_an_interrupted_study_goes_on(counted, tmp_path, monkeypatch):
    sizes, save = [], Checkpoint.save

    def save_and_stop(self, tree):
        save(self, tree)
        sizes.append(len(tree.ok))
        if sizes == [8, 16]:
            raise KeyboardInterrupt

    monkeypatch.setattr(batches, "cores", lambda: 2)
    monkeypatch.setattr(Checkpoint, "save", save_and_stop)
    monkeypatch.setattr(Checkpoint, "due", lambda self: True)
    with pytest.raises(KeyboardInterrupt):
        constant(replicates=21, kinds=["cif", "hazard"], checkpoints=Checkpoints(tmp_path))
    resumed = constant(replicates=21, kinds=["cif", "hazard"], checkpoints=Checkpoints(tmp_path))
    assert sizes == [8, 16, 16, 21, 21]
    pd.testing.assert_frame_equal(resumed.estimates, counted[0].estimates.query("replicate < 21"))


def test_a_model_without_a_pure_fit_gives_the_same_by_ordinary_fits():
    class Steered(Pure):
        def pure_fit(self):
            return None

    scenario = Scenario(**{**CONSTANT, "times": [1.2, 1.5]}, follow_up={"entry": [1, 1.1]})
    settings = {"rows": 50, "replicates": 5, "kinds": ["survival", "cif"], "data_seed": 3}
    pure, ordinary = (run_study(one(random_state=2), scenario, **settings) for one in (Pure, Steered))
    pd.testing.assert_frame_equal(ordinary.estimates, pure.estimates, rtol=1e-6)
    assert ordinary.replicates.events.tolist() == pure.replicates.events.tolist()
    rare = Scenario([{"law": "weibull", "rate": 0.2}], follow_up={"end": 1}, times=[0.5])
    listed = run_study(Steered(), rare, rows=3, replicates=10).replicates
    assert listed.ok.tolist() == (listed.events > 0).tolist() and 0 < listed.ok.sum() < 10


def test_a_replicate_that_lacked_room_becomes_an_ordinary_fit():
    class Cramped(Pure):
        outgrows = True

        def _fit_and_draw(self, cohort, *arguments):
            drawn, roomy = super()._fit_and_draw(cohort, *arguments).draws, cohort.cause[0] == 1
            return Replicate(jax.tree.map(lambda part: part * roomy, drawn), None, roomy)

    whole, mended = (constant(model, replicates=6, batch=3) for model in (Pure(), Cramped()))
    pd.testing.assert_frame_equal(mended.estimates, whole.estimates, rtol=1e-6)
    Cramped.outgrows = False
    assert 0 < constant(Cramped(), replicates=6, batch=3).summary["failed"] < 6


@pytest.mark.parametrize(
    ("name", "settings", "rows", "batch"),
    [("wdr", {"chains": 1}, 256, 8), ("wdr", {}, 256, 2), ("hcrm", {}, 5000, 1), ("gp", {}, 50, 1)],
)
def test_only_small_samplers_share_a_core(name, settings, rows, batch):
    assert batches._core_batch(make_plan(build_model(name, **settings), Scenario(**CONSTANT), rows)) == batch


def test_paired_differences_leave_out_the_luck_of_the_cohorts(tmp_path):
    listed = [{"model": "toy", "name": "many"}, {"model": "toy", "name": "few", "draws": 20}]
    settings = {"data.rows": 100, "study.replicates": 60, "study.models": listed, "output": tmp_path}
    result = riskrace.run({**TASK, **settings})
    scores, table = (result.tables[name].query("cause == 1") for name in ("scores", "differences"))
    scores, table = scores.set_index(["model", "measure"]), table.set_index("measure")
    np.testing.assert_allclose(
        table.value, (scores.value["few"] - scores.value["many"])[table.index], atol=1e-12
    )
    truth = result.tables["pointwise"].query("cause == 1 and model == 'many'").truth.to_numpy()
    errors = result.tables["estimates"].query("cause == 1").estimate.to_numpy().reshape(2, 60, 2) - truth
    assert table.mc_error["bias"] == pytest.approx(sem(np.diff(errors.mean(axis=2), axis=0)[0]))
    resampled = errors[:, np.random.default_rng(0).integers(60, size=(4000, 60))]
    spread = np.diff(np.sqrt((resampled**2).mean(axis=(2, 3))), axis=0).std()
    assert table.mc_error["rmse"] == pytest.approx(spread, rel=0.05)
    assert table.mc_error["rmse"] < scores.mc_error["many", "rmse"] / 2
    assert "Paired differences" in (tmp_path / "report.html").read_text()
    assert resolve(tmp_path / "config.yaml") == result.config


def test_it_shards_over_devices(counted):
    script = (
        "from tests.riskrace.study.test_study import *; "
        "study = constant(replicates=15, kinds=['cif', 'hazard']); "
        "print(json.dumps([study.summary, study.estimates.estimate.tolist()]))"
    )
    environment = {**os.environ, "JAX_NUM_CPU_DEVICES": "2"}
    printed = subprocess.check_output(
        [sys.executable, "-c", script], cwd=Path(__file__).parents[3], env=environment
    )
    summary, estimates = json.loads(printed)
    assert (summary["devices"], summary["batch"]) == (2, 1)
    np.testing.assert_allclose(estimates, counted[0].estimates.query("replicate < 15").estimate, 1e-9)


def test_the_task_writes_its_files_and_repeats_from_its_config(counted, tmp_path):
    settings = {"data.rows": 100, "study.replicates": 4, "study.kinds": ["cif", "hazard"]}
    result = riskrace.run({**TASK, **settings, "output": tmp_path / "out"})
    written = pd.read_csv(result.output / "estimates.csv")
    np.testing.assert_allclose(written.estimate, counted[0].estimates.query("replicate < 4").estimate)
    page = (result.output / "report.html").read_text()
    assert "No replicate failed" in page and page.count("<img") == 4
    assert json.loads((result.output / "summary.json").read_text())["failed"] == 0
    assert resolve(result.output / "config.yaml") == result.config


@pytest.mark.parametrize(
    ("settings", "advice"),
    [
        ({"replicates": 0}, "study.replicates"),
        ({"kinds": ["risk"]}, "study.kinds must be one of"),
        ({"kinds": []}, "study.kinds"),
        ({"times": [0, 1]}, "later than 0"),
        ({"subjects": 0}, "study.subjects"),
        ({"subjects": np.ones((2, 3))}, "scenario's covariates"),
        ({"memory": "2GB"}, "study.memory"),
        ({"data_seed": 2**31 - 5}, "data.seed"),
        ({"replicates": 10**7, "kinds": KINDS}, "exceeds the limit"),
    ],
)
def test_a_wrong_setting_gets_advice(settings, advice):
    with pytest.raises(InputError, match=advice):
        constant(**settings)


@pytest.mark.parametrize(
    ("settings", "advice"),
    [(["data=melanoma"], "needs a simulated set"), (["data=wdr1", "data.covariates=[x1]"], "does not apply")],
)
def test_the_task_refuses_what_it_would_ignore(settings, advice, tmp_path):
    with pytest.raises(InputError, match=advice):
        riskrace.run(["task=study", *settings, f"output={tmp_path}"])
