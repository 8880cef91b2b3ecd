"""The classifier as users meet it. The fits share their shapes, so that little is compiled."""

import json

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone, is_classifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import riskrace
from experiments.papers.classification import square
from racing import DelegateRacingClassifier
from racing.classifier.layers import Layer, from_arrays, to_arrays, widen
from racing.model.likelihood import Racing
from racing.subrisks.pooling import subrisks_of

pytestmark = pytest.mark.filterwarnings("ignore::riskrace.Notice")

NAMES = np.array(["<b>frame", "left", "right"])


def table(rows, seed):
    """The square, in units far from the standard ones."""
    X, y = square(rows, seed)
    return pd.DataFrame({"across": 100 + 10 * X[:, 0], "up": X[:, 1] / 50, "kind": NAMES[y - 1]})


NEW = table(300, 1)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """A chain may spend its spare component on a roof over one side. Only several show that four will do."""
    folder = tmp_path_factory.mktemp("square")
    rows = table(192, 0)
    rows.loc[[3, 7], "kind"] = None
    rows.to_csv(folder / "square.csv", index=False)
    return riskrace.run(
        {
            "model": {"name": "wdr_classifier", "max_subrisks": 5},
            "inference": {"warmup": 200, "draws": 25, "thin": 2, "chains": 4, "prune": False},
            "data": {"path": folder / "square.csv", "event": "kind"},
            "output": folder / "out",
        }
    )


def test_it_separates_the_square_with_a_subtype_for_each_side(run):
    assert run.model.score(NEW, NEW["kind"]) > 0.95
    assert (run.model.predict(NEW) == NEW["kind"]).mean() > 0.95
    subtypes = run.model.subtypes()
    frame = subtypes.loc["<b>frame"]
    centres = np.c_[(frame["mean across"] - 100) / 10, frame["mean up"] * 50]
    sides = 1.25 * np.array([[1, 0], [-1, 0], [0, 1], [0, -1]])
    assert np.linalg.norm(centres[:, None] - sides, axis=2).min(axis=0).max() < 0.6
    assert subtypes.groupby("class").size().tolist() == [4, 1, 1]


def test_bands_and_subtypes_agree_with_the_probabilities(run):
    chances, bands = run.model.predict_proba(NEW[:20]), run.model.predict_bands(NEW[:20])
    np.testing.assert_allclose(chances.sum(axis=1), 1, atol=1e-12)
    np.testing.assert_allclose(bands["probability"], chances.ravel())
    assert ((bands["lower"] <= bands["probability"]) & (bands["probability"] <= bands["upper"])).all()
    narrow = run.model.predict_bands(NEW[:20], 0.5)
    assert 0 < (narrow["upper"] - narrow["lower"]).sum() < (bands["upper"] - bands["lower"]).sum()
    summed = run.model.predict_subtypes(NEW[:20]).groupby(["row", "class"])["probability"].sum()
    np.testing.assert_allclose(summed, chances.ravel(), atol=1e-6)


def test_a_prediction_depends_on_neither_other_rows_nor_column_order(run):
    expected = run.model.predict_proba(NEW[:70])[[69]]
    np.testing.assert_allclose(run.model.predict_proba(NEW.loc[[69], ["up", "across"]]), expected, atol=1e-6)
    assert run.model.predict(NEW[:0]).shape == (0,)


def test_parameters_are_on_the_users_scale(run):
    draws = {one.name: one.draws for one in run.model.predictor_.parameters()}
    scale, centre = np.array([(one.scale, one.centre) for one in run.model.terms_.features]).T
    stored = next(one.coefficients for one in run.model.predictor_.subtypes() if one.cause == 1)
    reported = sum(draws[f"coefficient[left, subtype 1, {name}]"] * NEW[name][0] for name in ("across", "up"))
    standard = (NEW.loc[0, ["across", "up"]].to_numpy(float) - centre) / scale
    np.testing.assert_allclose(reported + draws["intercept[left, subtype 1]"], stored @ np.r_[1, standard])
    means = run.parameters.set_index("name")["mean"]
    assert means["coefficient[left, across]"] < 0 < means["coefficient[right, across]"]
    assert sum(means[f"coefficient[{name}, across]"] for name in NAMES) == pytest.approx(0, abs=1e-4)


def test_a_run_writes_its_files(run):
    summary = json.loads((run.output / "summary.json").read_text())
    assert (summary["rows"], summary["rows_used"], sum(summary["classes"].values())) == (192, 190, 190)
    assert {notice["code"] for notice in summary["notices"]} == {"unlabelled_rows", "convergence"}
    written = pd.read_csv(run.output / "predictions.csv")
    assert list(written) == ["row", "class", "probability", "lower", "upper", "predicted"]
    assert written.loc[written["predicted"], "class"].tolist() == run.model.predict(table(192, 0)).tolist()
    page = (run.output / "report.html").read_text()
    assert page.count("<img") == 2 and "&lt;b&gt;frame" in page and "<b>frame" not in page


@pytest.mark.parametrize("stream", [False, True])
def test_a_saved_model_predicts_new_rows_under_their_ids(run, tmp_path, stream):
    NEW[:5].drop(columns="kind").assign(tag=list("vwxyz")).to_csv(tmp_path / "new.csv", index=False)
    config = {"task": "predict", "load": run.output, "data": {"id": "tag", "stream": stream}}
    riskrace.run({**config, "predict": {"path": tmp_path / "new.csv"}, "output": tmp_path / "out"})
    written = pd.read_csv(tmp_path / "out" / "predictions.csv")
    assert written["id"].tolist() == list("vvvwwwxxxyyyzzz")
    np.testing.assert_allclose(written["probability"], run.model.predict_proba(NEW[:5]).ravel(), atol=1e-6)


def test_a_clone_in_a_pipeline_repeats_the_fit_on_arrays_and_numbers(run):
    rows = pd.read_csv(run.config["data"]["path"])
    pipeline = make_pipeline(FunctionTransformer(np.asarray), clone(run.model))
    pipeline.fit(rows[["across", "up"]], rows["kind"].map({name: 2.0 * n for n, name in enumerate(NAMES)}))
    assert is_classifier(pipeline) and pipeline.classes_.tolist() == [0, 2, 4]
    expected = run.model.predict_proba(NEW[:50])
    np.testing.assert_allclose(pipeline.predict_proba(NEW[["across", "up"]][:50]), expected, atol=1e-6)


def test_a_layer_adds_the_softplus_of_each_subtype():
    coefficients = np.array([[[[1.0, 2.0], [9.0, 9.0]], [[-1.0, 0.5], [0.0, -3.0]]]])
    racing = Racing(np.log([[[np.e, 1.0], [1.0, 1.0]]]), coefficients, np.ones((1, 2, 2)))
    x = np.linspace(-2, 2, 9)[:, None]
    layer = Layer.learn(subrisks_of(racing, np.array([[[100.0, 0.0], [60.0, 40.0]]])), x, standardise=False)
    expected = np.c_[x, np.log1p(np.exp(np.c_[2 + 2 * x, 0.5 * x - 1, -3 * x]))]
    np.testing.assert_allclose(widen(x, from_arrays(to_arrays([layer]))), expected)


def test_a_streamed_stack_of_modes_finds_the_true_probabilities(tmp_path):
    rng = np.random.default_rng(0)
    x = rng.uniform(-3, 3, 900)
    kind = np.where(rng.random(900) < 1 / (1 + np.exp(-2 * x)), "yes", "no").astype(object)
    kind[::100] = None
    pd.DataFrame({"x": x, "event": kind}).sort_values("x").to_csv(tmp_path / "rows.csv", index=False)
    result = riskrace.run(
        {
            "model": {"name": "wdr_classifier", "max_subrisks": 1, "layers": 2},
            "inference": {"name": "map", "restarts": 1, "max_steps": 300, "batch_size": 128},
            "data": {"path": tmp_path / "rows.csv", "stream": True, "chunk_rows": 400},
            "output": tmp_path / "out",
        }
    )
    counts = {notice["code"]: notice["count"] for notice in result.summary["notices"]}
    assert result.summary["rows_used"] == 891 and counts["unlabelled_rows"] == 9 and "no_report" not in counts
    model, grid = riskrace.load(tmp_path / "out"), np.linspace(-2.5, 2.5, 11)
    assert isinstance(model, DelegateRacingClassifier)
    np.testing.assert_allclose(
        model.predict_proba(grid[:, None])[:, 1], 1 / (1 + np.exp(-2 * grid)), atol=0.1
    )
    assert "coefficient[yes, softplus(layer 1, no, subtype 1)]" in model.summary()["name"].tolist()
    assert pd.read_csv(tmp_path / "out" / "predictions.csv")["lower"].isna().all()  # layers have no bands
