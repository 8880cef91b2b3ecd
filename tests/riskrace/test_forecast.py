"""Forecasts and lives against the closed forms of Weibull laws, and a model's scores on its own cohort."""

import io

import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread
from scipy import integrate, stats

import riskrace
from experiments.calibration.answers import fleets, optimism
from gp import WeibullHazards
from racing import DelegateRacing
from riskrace.baselines import CauseSpecificCox
from riskrace.comparison import optimism as resampling
from riskrace.data import load_dataset
from riskrace.data.pairs import read_pair
from riskrace.report import plot_along, plot_effects

pytestmark = pytest.mark.filterwarnings("ignore::riskrace.Notice")


@pytest.fixture(scope="module")
def fleet():
    rng = np.random.default_rng(0)
    lives, age = rng.weibull([2.5, 0.9], (3000, 2)) * [90, 500], rng.uniform(6, 60, 3000)
    y = pd.DataFrame(
        {
            "time": lives.min(axis=1).clip(max=age),
            "event": (lives.min(axis=1) < age) * (1 + lives.argmin(axis=1)),
        }
    )
    model = WeibullHazards().fit(None, y)
    found = model.summary().set_index("name")["mean"]
    laws = [stats.weibull_min(found[f"shape[{j}]"], scale=found[f"scale[{j}]"]) for j in (1, 2)]
    return y, model, laws, lambda time: laws[0].sf(time) * laws[1].sf(time)


def test_a_forecast_sums_each_units_own_conditional_risk(fleet, tmp_path):
    y, model, _, left = fleet
    y.to_csv(tmp_path / "a.csv", index=False)
    result = riskrace.run(
        [f"data.path={tmp_path}/a.csv", "model=weibull", "predict.ahead=[12]", f"output={tmp_path}/fit"]
    )
    ages = y["time"][y["event"] == 0]
    risks = 1 - left(ages + 12) / left(ages)
    np.testing.assert_allclose(result.predictions.groupby("row")["cif"].sum()[ages.index], risks, rtol=2e-3)
    total = result.tables["forecast"].iloc[-1]
    assert (total["cause"], total["subjects"]) == ("any", len(ages)) and total["expected"] == pytest.approx(
        risks.sum(), rel=2e-3
    )
    assert total["upper"] - total["lower"] > 2 * 1.96 * np.sqrt(risks @ (1 - risks))
    ages.to_frame().to_csv(tmp_path / "b.csv", index=False)
    again = riskrace.run(
        [
            "task=predict",
            f"load={result.output}",
            f"predict.path={tmp_path}/b.csv",
            "predict.ahead=[12]",
            f"output={tmp_path}/new",
        ]
    )
    pd.testing.assert_frame_equal(again.tables["forecast"], result.tables["forecast"])
    assert model.forecast(None, [10, 20], [12], count=[3, 5])["subjects"].tolist() == [8] * 3


def test_forecast_intervals_hold_the_failures():
    assert sum(fleets(30, 400, CauseSpecificCox())) >= 25


def test_the_life_of_one_mode_and_the_life_that_remains(fleet):
    _, model, laws, left = fleet
    for cause, law in enumerate(laws, 1):
        found = model.predict_quantiles(None, 0.1, causes=[cause]).iloc[0]
        assert found["lower"] < found["time"] == pytest.approx(law.ppf(0.1), rel=0.005)
    expected = [integrate.quad(left, age, 1000)[0] / left(age) for age in (0, 50)]
    assert model.predict_remaining_life(None, [0, 50])["remaining"].tolist() == pytest.approx(
        expected, rel=0.005
    )


def test_default_horizons_are_round():
    for name, times in (("melanoma", [2, 3, 5]), ("mgus2", [20, 60, 100])):
        assert CauseSpecificCox().fit(*load_dataset(name)).default_times_.tolist() == times


def test_a_notebook_can_show_a_plot():
    X, y = load_dataset("melanoma")
    model = CauseSpecificCox().fit(X, y)
    for shown in (
        plot_effects(model.effects(X)),
        plot_along(model.predict_effect("age", kind="hazard"), column="age").figure,
    ):
        assert imread(io.BytesIO(shown._repr_png_())).std() > 0.05


def test_the_correction_removes_the_optimism_of_the_auc():
    found = optimism(6, 12).loc["mean"]
    assert found["apparent"] - found["corrected"] > 0.04 > abs(found["corrected"])


@pytest.mark.slow
def test_an_accelerator_refits_in_one_batch_to_the_same_risks(monkeypatch):
    table, times = read_pair(*load_dataset("melanoma")), np.array([2.0, 5.0])
    model = DelegateRacing(chains=2, warmup=100, draws=200, thin=1)
    alone = [next(resampling._refits(model, table, times, range(n, n + 1))) for n in range(3)]
    monkeypatch.setattr(resampling, "fit_table", None)
    together = list(resampling._refits(model, table, times, range(3)))
    alone, together = (np.array([both[1][1] for both in refits]) for refits in (alone, together))
    assert abs(together - alone).mean() < 0.01 < 0.02 < abs(together - alone[[1, 2, 0]]).mean()


def test_a_model_on_its_own_cohort_is_corrected_or_called_apparent(tmp_path):
    inner = riskrace.run(["task=validate", "model=cox", "validate.resamples=8", f"output={tmp_path}/a"])
    riskrace.run(["model=cox", "report=false", f"output={tmp_path}/b"])
    outer = riskrace.run(["task=validate", f"load={tmp_path}/b", "data=melanoma", f"output={tmp_path}/c"])
    np.testing.assert_allclose(inner.metrics["apparent"], outer.metrics["value"], atol=0.01)
    areas = inner.metrics.query("metric == 'auc'")
    assert (areas["value"] < areas["apparent"]).all() and "death from melanoma" in outer.summary[
        "headline"
    ].lower()
    assert "alidated" not in outer.summary["headline"] + (outer.output / "report.html").read_text()
