"""``task=compare``, with the toy model and Aalen-Johansen, so that nothing is compiled."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize_scalar

import riskrace
from riskrace import metrics
from riskrace.baselines import aalen_johansen
from riskrace.comparison.candidates import compared_models
from riskrace.config.resolving import resolve
from riskrace.data.outcomes.validation import validate_outcomes
from riskrace.errors import FitError, InputError
from riskrace.posterior import Fit
from riskrace.tasks import compare
from tests.toy import Exponential

pytestmark = pytest.mark.filterwarnings("ignore::riskrace.Notice")

TIMES = [0.5, 1.0]
BLIND = ["model=aalen_johansen", "model._target_=riskrace.baselines.AalenJohansen"]
PUBLIC = {"brier": metrics.brier_score, "auc": metrics.auc, "c_index": metrics.concordance_index}


def cohort(size=150, slope=0.5):
    """The toy model's own law, with text labels."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=size)
    latent = rng.exponential(np.c_[np.full(size, 3), 3 * np.exp(-slope * x), 2 * np.exp(-slope * x)])
    event = np.array(["alive", "death", "relapse"])[latent.argmin(axis=1)]
    return pd.DataFrame({"x": x, "time": latent.min(axis=1), "event": event, "fold": np.arange(size) % 3})


@pytest.fixture
def run(toy, monkeypatch):
    """Compare on a table. Drawing the report is slow, so only a test that asks gets one."""

    def run(table, *overrides, report=False):
        table.to_csv("cohort.csv", index=False)
        base = ["task=compare", "data.path=cohort.csv", "data.censored=alive", "data.covariates=[x]"]
        base += ["data.fold=fold"] * ("fold" in table)
        if not any(one.startswith(("compare.models", "model=")) for one in overrides):
            base.append("compare.models=[toy,aalen_johansen]")
        with monkeypatch.context() as patch:
            if not report:
                patch.setattr(compare, "render_comparison", lambda *_: "")
            return riskrace.run(
                [*toy, *base, f"predict.times={TIMES}", "output=out", "overwrite=true", *overrides]
            )

    return run


def predictions_of(result, model):
    cif = result.tables["out_of_fold"].query("model == @model")["cif"].to_numpy().reshape(-1, 2, len(TIMES))
    return np.concatenate([1 - cif.sum(axis=1, keepdims=True), cif], axis=1)


def by_hand(table, training, new):
    model = Exponential(censored="alive").fit(table.loc[training, ["x"]], table[training])
    return model.predict_cumulative_incidence(table.loc[new, ["x"]], TIMES)


@pytest.mark.parametrize("name", ["bmt", "follic", "hd"])
def test_cross_validated_aalen_johansen_and_cox_match_r(public_data, run, name):
    reference = json.loads(public_data("cv_reference.json").read_text())["datasets"][name]
    settings = ["data.censored=0", "data.covariates=null", f"predict.times={reference['horizons']}"]
    run(pd.read_csv(public_data(reference["file"])), *BLIND, *settings)
    written = pd.read_csv("out/metrics.csv")
    assert list(written.columns) == ["model", "cause", "time", "metric", "value", "lower", "upper"]
    for model, key, slack in (
        ("aalen_johansen", "aalen_johansen", 1e-9),
        ("cox", "cause_specific_cox", 1e-4),
    ):
        brier = written[(written["metric"] == "brier") & (written["model"] == model)]
        assert_allclose(brier["time"], 2 * reference["horizons"])
        expected = [reference["brier"][f"cause_{cause}"][key] for cause in (1, 2)]
        assert_allclose(brier["value"], np.ravel(expected), rtol=0, atol=slack)
    assert_allclose(written.query("metric == 'ipa' and model != 'cox'")["value"], 0, atol=1e-12)


def test_cox_leaves_the_default_list_where_it_cannot_fit(run):
    table = cohort(60).assign(upper=lambda table: (2 * table["time"]).where(table["event"] == "death"))
    result = run(table, *BLIND, "data.upper=upper")
    assert list(result.summary["models"]) == ["aalen_johansen"]
    assert "model_left_out" in {notice["code"] for notice in result.summary["notices"]}


def test_a_category_of_one_fold_works_and_warnings_keep_their_level(run):
    table = cohort(60).assign(site=["rare", *"ab" * 29, "a"], twin=lambda table: -table["x"])
    result = run(table, "compare.models=[cox]", "data.covariates=[x,site,twin]")
    assert np.isfinite(result.metrics["value"]).all()
    levels = {notice["code"]: notice["level"] for notice in result.summary["notices"]}
    assert (levels["untrained_category"], levels["undetermined_effect"]) == ("info", "warning")


def test_counts_are_scored_as_the_repeated_rows_and_shared_among_folds(run):
    table, models = cohort(60).assign(n=1 + np.arange(60) % 5), "compare.models=[cox,aalen_johansen]"
    short, long = run(table, models, "data.count=n"), run(table.loc[table.index.repeat(table["n"])], models)
    pd.testing.assert_frame_equal(short.tables["differences"], long.tables["differences"])
    drawn = run(table.drop(columns="fold"), models, "data.count=n")
    assert drawn.tables["out_of_fold"].groupby("row")["fold"].nunique().tolist() == table["n"].tolist()
    assert (drawn.summary["rows"], drawn.summary["subjects"]) == (60, 180)


def test_a_cluster_is_held_out_whole(run):
    table = cohort(60).drop(columns="fold").assign(ward=np.arange(60) % 10)
    folds = run(table, *BLIND, "data.cluster=ward").tables["out_of_fold"]
    assert folds.groupby(folds["row"] % 10)["fold"].nunique().eq(1).all() and folds["fold"].nunique() == 5


def test_predictions_are_out_of_fold_pooled_and_reported(run):
    table = cohort().sample(frac=1, random_state=0, ignore_index=True)
    table["fold"] = table["fold"].map({0: "north", 1: "east", 2: "west"})
    result = run(table, "compare.stack=true", report=True)
    expected = np.empty((len(table), 3, 2))
    for fold in set(table["fold"]):
        expected[table["fold"] == fold] = by_hand(table, table["fold"] != fold, table["fold"] == fold)
    assert_allclose(predictions_of(result, "toy"), expected, atol=1e-9)
    assert_array_equal(result.tables["out_of_fold"].groupby("row")["fold"].first(), table["fold"])

    found = result.metrics.pivot(index=["metric", "cause", "time"], columns="model", values="value")
    for name, metric in PUBLIC.items():
        assert_allclose(found["toy"][name], metric(table, expected, TIMES, censored="alive").ravel())
    assert_allclose(found["toy"]["ipa"], 1 - found["toy"]["brier"] / found["aalen_johansen"]["brier"])
    overall = 1 - found["toy"]["brier"].sum() / found["aalen_johansen"]["brier"].sum()
    assert_allclose(result.summary["models"]["toy"]["ipa"], overall)

    assert set(result.summary["files"]) == {*compare.FILES, "config.yaml", "summary.json"}
    page = (result.output / "report.html").read_text()
    assert f"In short: {result.summary['best']} predicted best" in page
    assert page.count("observed against predicted risk") == 2
    assert f"{100 * overall:.1f} (" in page


def test_standard_errors_of_differences_agree_with_the_bootstrap(run):
    table, rng = cohort(400), np.random.default_rng(0)
    result = run(table)
    both = [predictions_of(result, model)[..., 1:] for model in ("toy", "aalen_johansen")]
    outcomes, gaps = validate_outcomes(table, censored="alive"), []
    for rows in rng.integers(len(table), size=(150, len(table))):
        sample = replace(outcomes.take(rows), subject=np.arange(len(rows)))
        ours, theirs = (
            [metric(sample, risks[rows], [1])[:, 0] for metric in PUBLIC.values()] for risks in both
        )
        gaps.append([*np.subtract(ours, theirs), 1 - ours[0] / theirs[0]])
    found = result.tables["differences"].query("time == 1")
    assert found["metric"].tolist() == 2 * [*PUBLIC, "ipa"]
    assert_allclose(found["se"], np.std(gaps, axis=0).T.ravel(), rtol=3 / np.sqrt(2 * len(gaps)))


def test_drawn_folds_keep_subjects_whole_and_share_out_the_events(run):
    whole = cohort().drop(columns="fold").assign(id=[f"p{number}" for number in range(150)], entry=0.0)
    half = whole["time"] / 2
    table = pd.concat([whole.assign(entry=half), whole.assign(time=half, event="alive")], ignore_index=True)

    def folds(seed):
        result = run(table, "data.id=id", *BLIND, "compare.folds=4", f"seed={seed}")
        assert "first_row_only" in [notice["code"] for notice in result.summary["notices"]]
        return result, result.tables["out_of_fold"].groupby("id")["fold"].first()[whole["id"]].to_numpy()

    result, fold = folds(0)
    assert np.ptp(pd.crosstab(fold, whole["event"]).to_numpy(), axis=0).max() <= 2
    assert (folds(1)[1] != fold).mean() > 0.5
    unsplit = run(whole.drop(columns="entry").assign(fold=fold), *BLIND)
    same = (
        result.metrics["metric"] != "calibration_slope"
    )  # which weights in place of pseudo-values after entry
    assert_allclose(result.metrics["value"][same], unsplit.metrics["value"][same], atol=1e-12)


def test_risks_count_from_the_first_entry(run, monkeypatch):
    """Constant hazards from time 0 would put most events before anyone has entered."""
    table = cohort()
    monkeypatch.setattr(Exponential, "outcome_kinds", frozenset({"delayed_entry"}))
    monkeypatch.setattr(
        Exponential,
        "infer",
        lambda _, training: Fit({"rates": np.full((1, 2), training.coding.time_scale)}, 0),
    )
    late = run(table.assign(entry=3, time=table["time"] + 3), "predict.times=[3.5,4]")
    assert_allclose(predictions_of(late, "toy"), predictions_of(run(table), "toy"), atol=1e-9)


def test_the_stack_learns_a_folds_weights_without_that_fold(run):
    table = cohort(900, slope=0.25)  # half the toy model's, so a mixture is best
    result = run(table, "compare.stack=true")
    weights = result.tables["weights"].query("model == 'toy'")["weight"].to_numpy()
    assert 0 < weights[0] < 1

    inner, blind = np.zeros((2, len(table), 3, 2))
    for new, training in ((1, 2), (2, 1)):
        inner[table["fold"] == new] = by_hand(table, table["fold"] == training, table["fold"] == new)
        blind[table["fold"] == new] = aalen_johansen(
            table[table["fold"] == training], TIMES, censored="alive"
        )
    rest = table["fold"] != 0

    def brier(weight):
        mixed = weight * inner[rest] + (1 - weight) * blind[rest]
        return metrics.brier_score(table[rest], mixed, TIMES, censored="alive").sum()

    assert_allclose(weights[0], minimize_scalar(brier, bounds=(0, 1)).x, atol=1e-4)
    share = weights[table["fold"], None, None]
    mixed = share * predictions_of(result, "toy") + (1 - share) * predictions_of(result, "aalen_johansen")
    assert_allclose(predictions_of(result, "stack"), mixed)


def test_an_interrupted_comparison_fits_only_the_remaining_folds(run, monkeypatch):
    table, fit, calls = cohort(), Exponential.infer, []

    def counted(self, *arguments):
        calls.append(1)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return fit(self, *arguments)

    table.loc[:3, "x"] = np.nan
    expected = run(table, "data.imputations=1")
    monkeypatch.setattr(Exponential, "infer", counted)
    with pytest.raises(KeyboardInterrupt):
        run(table, "data.imputations=1")
    resumed = run(table, "data.imputations=1")
    assert len(calls) == 4
    pd.testing.assert_frame_equal(resumed.metrics, expected.metrics)
    notices = [notice for notice in resumed.summary["notices"] if notice["code"] != "resumed"]
    assert notices and notices == expected.summary["notices"]


def test_a_model_that_fails_is_left_out(run, monkeypatch):
    def fail(*_):
        raise FitError("It diverged.")

    monkeypatch.setattr(Exponential, "infer", fail)
    result = run(cohort(), "predict.times=[1,99]", report=True)
    assert set(result.metrics["model"]) == {"aalen_johansen"}
    page = (result.output / "report.html").read_text()
    assert "toy is left out" in page and "It diverged." in page
    with pytest.raises(FitError, match="No model could be fitted"):
        run(cohort(), "compare.models=[toy]")


def test_settings_reach_the_models_that_they_belong_to():
    listed = "compare.models=[wdr,ldr,{model:wdr,max_subrisks:1,draws:7},{model:aalen_johansen,name:none}]"
    models = compared_models(
        resolve(["task=compare", listed, "model.max_subrisks=3", "inference.draws=9", "seed=4"])
    )
    assert list(models) == ["wdr", "ldr", "wdr max_subrisks=1 draws=7", "none"]
    assert [getattr(model, "max_subrisks", 0) for model in models.values()] == [3, 5, 1, 0]
    assert [model.draws for model in models.values()] == [9, 9, 7, 1000]
    assert {model.random_state for model in models.values()} == {4}


@pytest.mark.parametrize(
    ("change", "overrides", "message"),
    [
        ({}, ["compare.models=[toy,wrd]"], "Did you mean 'wdr'"),
        ({}, ["compare.models=[toy,toy]"], "twice"),
        ({}, ["compare.models=[toy,{model:ldr,max_subrisk:1}]"], "Did you mean 'max_subrisks'"),
        ({}, ["compare.models=[ldr]", "+model.chains=3"], "does not list"),
        ({}, ["compare.models=[toy]", "compare.stack=true"], "two models"),
        ({}, ["predict.times=[0]"], "No model can be scored"),
        ({"fold": 1}, [], "same value in every row"),
        ({"fold": lambda table: table["event"] == "alive"}, [], "events in at most one fold"),
        (
            {
                "id": np.arange(150) // 2,
                "entry": [0, 1] * 75,
                "time": [1, 2] * 75,
                "event": ["alive", "death"] * 75,
            },
            [*BLIND],
            "subject 0 has rows in several folds",
        ),
    ],
)
def test_what_cannot_be_compared_is_refused(run, change, overrides, message):
    with pytest.raises(InputError, match=message):
        run(cohort().assign(**change), *overrides)
