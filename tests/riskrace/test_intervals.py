"""No interval is surer than the evidence: closed forms, R's figures and short studies of coverage."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import riskrace
from experiments.calibration.coverage import coverage
from experiments.calibration.intervals import CASES, Case, misses, simulate
from gp import WeibullHazards
from racing import DelegateRacingClassifier
from riskrace import metrics
from riskrace.analysis import gray_test, incidence_by_group
from riskrace.baselines import AalenJohansen, CauseSpecificCox, FineGray
from riskrace.curves import KINDS, Curves, equal_tails
from riskrace.data import load_dataset
from riskrace.intervals import Intervals, critical, effective
from riskrace.prediction.blocks import CurveSource

pytestmark = pytest.mark.filterwarnings("ignore::riskrace.Notice")
BOUNDS = ["lower", "upper"]
classical = pytest.mark.parametrize("model", [CauseSpecificCox, FineGray, AalenJohansen])
regressions = pytest.mark.parametrize("model", [CauseSpecificCox, FineGray, WeibullHazards])


@pytest.fixture(scope="module")
def cohort():
    return simulate(Case(300), 0)


def codes(model):
    return {notice.code for notice in model.notices_}


def test_effective_numbers_and_critical_values_are_the_textbooks():
    assert effective(np.array([3.0, 1, 1, 1]), np.ones(4)) == 3
    assert effective(np.array([6.0, 2]), np.array([6, 2])) == 8
    assert effective(np.ones(6), np.ones(6), np.array([0, 0, 1, 1, 2, 2])) == 3
    assert critical(0.95) == pytest.approx(1.959964)
    assert critical(0.95, 11) == pytest.approx(2.228139 * 1.2**0.5)
    assert np.isnan(critical(0.95, 4.9))


def test_a_cox_band_is_the_closed_form_of_the_delta_method():
    """Tsiatis's variance of the cumulative hazard, with one cause and few enough events to be exact."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=600)
    time = rng.exponential(np.exp(-0.6 * x))
    end = np.quantile(time, 0.5)
    model = CauseSpecificCox().fit({"x": x}, {"time": np.minimum(time, end), "event": 1 * (time <= end)})
    slope, error = model.summary().loc[0, ["mean", "sd"]]
    for horizon in (0.1, 0.5):
        risk_sets = (time >= time[time <= horizon][:, None]) * np.exp(slope * (x - 1.5))
        jumps, means = 1 / risk_sets.sum(axis=1), risk_sets @ x / risk_sets.sum(axis=1)
        spread = np.sqrt(jumps @ jumps + (jumps @ (1.5 - means) * error) ** 2) / jumps.sum()
        hazards = -np.log1p(-model.predict_curves({"x": [1.5]}, [horizon]).loc[0, BOUNDS].astype(float))
        assert np.log(hazards["upper"] / hazards["lower"]) / 2 == pytest.approx(1.959964 * spread, rel=0.01)


@pytest.mark.parametrize("model", [CauseSpecificCox, FineGray])
@pytest.mark.parametrize("kind", ["cif", "survival"])
@pytest.mark.parametrize("landmark", [None, 0.4])
def test_the_linear_errors_are_those_of_random_draws_in_a_large_cohort(model, kind, landmark):
    X, y = simulate(Case(6000), 1)
    fitted, times = model(draws=4000).fit(X, y).predictor_, np.array([1.0, 1.7])
    paths = fitted.paths(X[:4], landmark)
    drawn = fitted.source_of(paths, kind, np.arange(4000)).band(
        times, kind, Intervals(0.95, np.full(3, np.inf))
    )
    linear = fitted.band(paths, times, kind, 0.95, None)
    assert linear.upper - linear.lower == pytest.approx(drawn.upper - drawn.lower, rel=0.08)


def test_a_hazard_has_the_error_of_the_events_in_its_period():
    """A thousand events make ten periods, whose ends are not those of the cells."""
    time = np.random.default_rng(0).exponential(size=1000)
    table = (
        CauseSpecificCox()
        .fit(None, {"time": time, "event": np.ones(1000)})
        .predict_curves(None, [0.2, 0.5, 1], "hazard")
    )
    assert np.log(table["upper"] / table["lower"]).to_numpy() / 2 == pytest.approx(1.96 / 100**0.5, rel=0.03)


def test_a_cox_contrast_has_the_error_of_r_for_every_seed(public_data):
    table = pd.read_csv(public_data("ebmt_registry.csv")).dropna()
    X, y = table.drop(columns=["time", "event"]), table[["time", "event"]]
    one, other = (CauseSpecificCox(random_state=seed).fit(X, y).effects(X, [36]) for seed in (0, 1))
    pd.testing.assert_frame_equal(one, other)
    line = one.query("cause == 1 and term == 'depletion=yes' and measure == 'risk_difference'").iloc[0]
    assert 100 * line[["estimate", "se", *BOUNDS]].to_numpy() == pytest.approx(
        [3.06, 1.82, -0.5, 6.6], abs=0.1
    )


@pytest.mark.parametrize("model", [CauseSpecificCox, FineGray])
def test_idle_covariates_leave_the_band_of_the_mean_risk_about_aalen_johansens(model):
    X, y = simulate(CASES["30 idle"], 0)
    found, plain = (one().fit(X, y).predict_mean_curves(X, [1.4]).iloc[0] for one in (model, AalenJohansen))
    assert found[BOUNDS].to_numpy() == pytest.approx(plain[BOUNDS].to_numpy(), abs=0.012)


@classical
def test_steps_say_nothing_after_follow_up_and_give_no_band_before_an_event(model, cohort):
    X, y = cohort
    fitted, times = model().fit(X, y), [0, 1e-6, 1, 8]
    for table in (fitted.predict_curves(X[:1], times), fitted.predict_mean_curves(X, times)):
        assert table["cif"].isna().tolist() == [False, False, False, True] * 2
        assert table["upper"].isna().tolist() == [False, True, False, True] * 2
    assert fitted.predict_time_lost(X[:1], times)["upper"].isna().tolist() == [False, True, False, True] * 2
    assert np.isnan(fitted.predict(X[:1], times)).all(axis=1).tolist() == [[False, False, False, True]]
    if model is not AalenJohansen:
        late = fitted.effects(X, [8]).dropna(subset="time")
        assert len(late) and late["estimate"].isna().all()


@regressions
def test_an_arm_of_one_subject_has_no_effect(model, cohort):
    X, y = cohort
    X = X.assign(arm=np.where(X.index == y.query("event == 1")["time"].idxmin(), "new", "control"))
    fitted = model().fit(X, y)
    table = fitted.effects(X, [1])
    own = table["term"] == "arm=new"
    assert table.loc[own, ["estimate", *BOUNDS, "se", "p"]].isna().all(axis=None) and own.sum() == 6
    assert table.loc[~own, ["estimate", *BOUNDS]].notna().all(axis=None) and "thin_group" in codes(fitted)
    assert fitted.predict_contrast(X, "arm", "new", "control", [1])["difference"].isna().all()
    assert gray_test(y, X["arm"]).empty
    assert model is WeibullHazards or "arm" not in set(fitted.proportional_hazards()["term"])


@regressions
def test_weights_that_leave_two_subjects_carry_nothing(model, cohort):
    X, y = cohort
    weight = np.ones(len(y))
    weight[np.flatnonzero(y["event"] == 1)[:2]] = 1e4
    fitted = model().fit(X, y, sample_weight=weight)
    assert fitted.effects(X, [1])[["estimate", *BOUNDS, "p"]].isna().all(axis=None)
    assert fitted.predict_curves(X[:2], [1])[BOUNDS].isna().all(axis=None)
    assert "uneven_weights" in codes(fitted)


@pytest.mark.parametrize("model", [CauseSpecificCox, FineGray, AalenJohansen, WeibullHazards])
@pytest.mark.parametrize("clusters", [1, 4])
def test_a_few_clusters_give_estimates_without_intervals(model, cohort, clusters):
    X, y = cohort[0], cohort[1].assign(cluster=np.arange(300) % clusters)
    fitted = model().fit(X, y)
    curves, effects = fitted.predict_mean_curves(X, [1]), fitted.effects(X, [1])
    assert (
        curves["cif"].notna().all() and effects["estimate"].notna().all() and "few_clusters" in codes(fitted)
    )
    tables = curves, effects, fitted.summary(), fitted.predict_quantiles(X[:1], 0.2)
    assert all(table[BOUNDS].isna().all(axis=None) for table in tables) and effects["p"].isna().all()
    assert incidence_by_group(y, X["treated"], [1])[BOUNDS].isna().all(axis=None)


@pytest.mark.parametrize(
    ("model", "case", "replicates"),
    [("cox", "8 clusters", 100), ("cox", "weights", 100), ("fine_gray", "15 events", 100)],
)
def test_intervals_cover(model, case, replicates):
    found = [misses(model, CASES[case], seed) for seed in range(replicates)]
    for kind in found[0]:
        every = np.concatenate([one[kind] for one in found])
        assert np.nanmean(every != 0) < stats.binom.ppf(0.999, replicates, 0.05) / replicates, kind


def test_the_bands_of_a_gaussian_process_cover_in_a_large_cohort():
    found = coverage("gp", "weibull", delayed=False, rows=4000, replicates=24)
    assert abs(found["coverage, %"] - 95) < 2.5 * found["its error"] < 5


def test_weibull_bands_cover_with_fifteen_failures_of_three_modes():
    rng, shapes, scales = np.random.default_rng(0), np.array([0.8, 1.5, 3.0]), np.array([750.0, 34.0, 5.85])
    life = np.linspace(1, 5, 4001)
    risks = -np.expm1(-((life[:, None] / scales) ** shapes).sum(axis=1))
    bands, lives = [], []
    for _ in range(60):
        times = scales * rng.weibull(shapes, (1000, 3))
        y = {
            "time": np.minimum(times.min(axis=1), 1),
            "event": (times.min(axis=1) < 1) * (1 + times.argmin(axis=1)),
        }
        model = WeibullHazards(causes=[1, 2, 3]).fit(None, y)
        bands.append(1 - model.predict_curves(None, [1.7], "survival").loc[0, BOUNDS[::-1]].to_numpy(float))
        lives.append(model.predict_quantiles(None, 0.1).loc[0, BOUNDS].to_numpy(float))
    for found, truth in ((bands, np.interp(1.7, life, risks)), (lives, np.interp(0.1, risks, life))):
        assert np.mean([lower <= truth <= upper for lower, upper in found]) >= 52 / 60
    lower, upper = np.median(bands, axis=0)
    assert 0.015 < lower < 0.035 and 0.06 < upper < 0.16


def test_a_validation_with_one_event_has_no_interval():
    y = {"time": np.arange(1.0, 41), "event": [0, 0, 1] + [0] * 37}
    table = metrics.validate(y, np.linspace(0.5, 0.1, 40)[:, None], [20], cause=1).set_index("metric")
    assert table.loc["auc", "value"] == 1 and table[BOUNDS].isna().all(axis=None)


def test_a_band_next_to_an_edge_reaches_it():
    draws = np.array([[[0, 1e-6, 0.3, 1 - 1e-6]], [[0, 1e-5, 0.4, 1 - 1e-5]]])
    band = Intervals(1 - 1e-9, np.full(2, np.inf), edge=1e-3).of_values(draws, None, "cif")
    assert np.vstack(band[1:]) == pytest.approx(np.array([[0, 0, 0.3, 0.999], [0, 1e-3, 0.4, 1]]))


def test_a_classifier_of_two_layers_gives_no_band():
    X = np.random.default_rng(0).normal(size=(80, 2))
    model = DelegateRacingClassifier(layers=2, max_subrisks=2, warmup=5, draws=5, thin=1).fit(X, X[:, 0] > 0)
    table = model.predict_bands(X[:3])
    assert table["probability"].notna().all() and table[BOUNDS].isna().all(axis=None)


def test_no_draws_give_the_same_estimate_without_bands(tmp_path):
    found = [
        riskrace.run(
            {"model": "cox", "predict.max_draws": draws, "output": tmp_path / str(draws)}
        ).predictions
        for draws in (None, 0)
    ]
    assert found[1]["cif"].equals(found[0]["cif"]) and found[1]["lower"].isna().all()


def test_no_draws_of_a_posterior_give_its_mean_without_bands():
    from tests.toy import Exponential

    X, y = load_dataset("melanoma")
    model = Exponential().fit(X, y)
    with_bands, without = (model.predict_curves(X[:3], [5], max_draws=draws) for draws in (None, 0))
    assert without["cif"].to_numpy() == pytest.approx(with_bands["cif"].to_numpy())
    assert without["lower"].isna().all() and with_bands["lower"].notna().all()


@pytest.mark.parametrize("kind", KINDS)
def test_an_accelerator_reduces_its_own_draws_to_the_same_band(monkeypatch, kind):
    rates = np.random.default_rng(0).gamma(2, size=(50, 70, 2, 1)).astype(np.float32)
    seen, intervals, times = [], Intervals(0.9, np.full(3, np.inf)), np.array([0.1, 0.5, 0.3])

    def sample(rows, times):
        hazard = jnp.asarray(rates[:, rows] + 0 * times)
        survival = jnp.exp(-hazard.sum(axis=2) * times[None, None])
        return Curves(
            survival, (1 - survival[:, :, None]) * hazard / hazard.sum(axis=2, keepdims=True), hazard
        )

    source = CurveSource(70, 2, 50, sample, None, most_rows=64)
    expected = source.band(times, kind, intervals)
    monkeypatch.setattr("riskrace.prediction.blocks.on_cpu", lambda: False)
    monkeypatch.setattr("riskrace.prediction.blocks._FEW_ROWS", 69)
    monkeypatch.setattr(
        "riskrace.curves.equal_tails", lambda *given: seen.append(given[0]) or equal_tails(*given)
    )
    np.testing.assert_allclose(source.band(times, kind, intervals), expected, rtol=1e-5)
    assert len(seen) == 2 and all(isinstance(draws, jax.Array) for draws in seen)
