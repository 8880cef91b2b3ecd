"""Landmarks, covariate paths and what is derived from curves, on constant hazards with closed forms."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.optimize import brentq

from riskrace import InputError, Notice
from tests.toy import Exponential

pytestmark = pytest.mark.filterwarnings("ignore::riskrace.Notice")

RNG = np.random.default_rng(0)
X = pd.DataFrame({"dose": RNG.normal(size=300), "site": RNG.choice(["a", "b"], 300)})
Y = pd.DataFrame({"time": RNG.exponential(50, 300), "event": RNG.choice(["censored", "leak", "wear"], 300)})
#: Subject "p" takes three doses, with its rows out of order, and subject "q" one.
DOSES = pd.DataFrame({"dose": [2.0, 0.0, 1.0, -1.5], "site": "a"})
PERIODS = pd.DataFrame({"id": ["p", "q", "p", "p"], "entry": [20, 0, 0, 45]})


@pytest.fixture(scope="module")
def model():
    return Exponential(censored="censored", draws=50).fit(X, Y)


def rates(model, rows):
    """The constant hazards, with axes (draws, rows, causes)."""
    multiplier = np.exp(model.terms_.design(rows).matrix[:, 0] / 2)
    return model.fit_.arrays["rates"][:, None] * multiplier[:, None] / model.predictor_.time_scale


def exposure_of_p(model, start, time):
    """Each draw's cumulative hazards along the path of "p", with axes (draws, *times, causes)."""
    spans = np.diff(np.clip([0, 20, 45, np.inf], start, np.maximum(time, start)[..., None]))
    return np.einsum("drj,...r->d...j", rates(model, DOSES.iloc[[2, 0, 3]]), spans)


def incidence(cumulative):
    total = cumulative.sum(axis=-1, keepdims=True)
    return cumulative / np.maximum(total, 1e-300) * -np.expm1(-total)


@pytest.mark.parametrize("landmark", [None, 10, 20, 50])
def test_a_path_adds_up_the_hazards_of_its_periods(model, landmark):
    times = [80, 5, 20, 30, 0]
    table = model.predict_curves(DOSES, times, level=0.8, periods=PERIODS, landmark=landmark)
    assert list(table["id"]) == ["p"] * 10 + ["q"] * 10
    draws = np.stack([incidence(exposure_of_p(model, landmark or 0, time)) for time in times], axis=-1)
    expected = [draws.mean(axis=0), *np.quantile(draws, [0.1, 0.9], axis=0)]
    np.testing.assert_allclose(
        table[["cif", "lower", "upper"]][:10].T, np.reshape(expected, (3, -1)), atol=1e-12
    )
    np.testing.assert_allclose(model.predict(DOSES, times, periods=PERIODS, landmark=landmark).sum(axis=1), 1)


def test_the_hazard_at_a_change_is_that_of_the_period_that_ends(model):
    hazard = model.predict_curves(DOSES, [0, 20, 21, 99], "hazard", periods=PERIODS)["hazard"][:4]
    np.testing.assert_allclose(hazard, rates(model, DOSES.iloc[[2, 2, 0, 3]])[..., 0].mean(axis=0))


def test_each_subject_may_have_its_own_landmark_however_late(model):
    landmarks = np.append(RNG.uniform(0, 100, 69), 4000)  # by then survival is far below rounding
    risks = model.predict(X[:70], [4010], landmark=landmarks)[:, 1:, 0]
    np.testing.assert_allclose(
        risks, incidence(rates(model, X[:70]) * (4010 - landmarks)[:, None]).mean(axis=0)
    )
    on_entry = model.predict(X[:70], [4010], periods={"entry": landmarks}, landmark="entry")
    np.testing.assert_array_equal(on_entry[:, 1:, 0], risks)


def test_curves_start_at_the_landmark_even_before_the_first_entry(model):
    np.testing.assert_allclose(model.predict(X[:2], [30], periods={"entry": 10}), model.predict(X[:2], [30]))


def test_a_row_that_covers_no_time_gives_way(model):
    periods = {"id": [1, 1], "entry": [0, 0], "time": [9, 0]}
    np.testing.assert_array_equal(model.predict(X[:2], [5], periods=periods), model.predict(X[:1], [5]))


def test_default_times_follow_the_landmark_and_earlier_ones_get_a_notice(model):
    assert model.predict_curves(X[:1], landmark=40)["time"].min() > 40
    with pytest.warns(Notice, match="Times count from time 0"):
        assert model.predict(X[:1], [5], landmark=40)[0, 0, 0] == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"landmark": -1}, "landmark must be finite"),
        ({"landmark": "entyr"}, "Did you mean 'entry'"),
        ({"landmark": [1, 2, 3]}, "3 times for 4 subjects"),
        ({"periods": {"id": [1, 1, 2, 3]}}, "start together"),
        ({"periods": {"entry": [0, -1, 0, 0]}}, "is negative"),
        ({"periods": {"start": [0, 1, 2, 3]}}, "a column entry"),
        ({"periods": PERIODS[:2]}, "must match"),
        ({"periods": [0, 1, 2, 3]}, "not list"),
    ],
)
def test_impossible_paths_are_refused(model, options, message):
    with pytest.raises(InputError, match=message):
        model.predict(DOSES, [5], **options)


@pytest.mark.parametrize("landmark", [0, 30])
def test_quantiles_invert_the_predicted_survival(model, landmark):
    total = rates(model, X[:1])[:, 0].sum(axis=1)
    table = model.predict_quantiles(X[:1], [0.5, 0.001, 0.99], 0.9, landmark=landmark)
    for line in table.itertuples():
        waits = -np.log1p(-line.probability) / total
        wait = brentq(lambda t, p=line.probability: np.exp(-total * t).mean() - (1 - p), 0, 1e4)
        expected = [wait, *np.quantile(waits, [0.05, 0.95])]
        np.testing.assert_allclose([line.time, line.lower, line.upper], np.add(landmark, expected), rtol=2e-4)


def test_a_quantile_that_is_never_reached_is_infinite():
    slow = Exponential(censored="censored", draws=11, chains=1).fit(X, Y)
    slow.fit_.arrays["rates"][:] *= 1e-9
    assert np.isinf(slow.predict_quantiles(X[:1], level=0.8)[["time", "lower", "upper"]]).all(axis=None)
    drawn = slow.sample_events(X[:1], 3)
    assert np.isinf(drawn["time"]).all() and drawn["cause"].isna().all()


def test_time_lost_is_the_area_under_the_incidence(model):
    own, times = rates(model, X[:3])[..., None], np.array([150, 0, 12.5, 40])
    total, span = own.sum(axis=2, keepdims=True), np.maximum(times - 12, 0)
    for landmark, spans in ((None, times), (12, span)):
        expected = own / total * (spans + np.expm1(-total * spans) / total)
        table = model.predict_time_lost(X[:3], times, landmark=landmark)
        np.testing.assert_allclose(table["time_lost"], expected.mean(axis=0).ravel(), rtol=1e-5, atol=1e-5)
        np.testing.assert_allclose(table["upper"], np.quantile(expected, 0.975, axis=0).ravel(), 1e-5, 1e-5)
    alone = model.predict_time_lost(X[:3], [40], landmark=12)["time_lost"]
    np.testing.assert_allclose(alone, table["time_lost"][3::4], rtol=1e-12)


def test_sampled_events_follow_the_predicted_law(model):
    drawn = model.sample_events(DOSES, 4000, periods=PERIODS, landmark=10)
    assert list(drawn) == ["id", "sample", "time", "cause"]
    pd.testing.assert_frame_equal(drawn, model.sample_events(DOSES, 4000, periods=PERIODS, landmark=10))
    own = drawn[drawn["id"] == "p"]
    risks = incidence(exposure_of_p(model, 10, own["time"].to_numpy())).mean(axis=0)
    assert stats.kstest(np.sum(risks, axis=1), "uniform").pvalue > 0.01
    share = incidence(exposure_of_p(model, 10, 1e9))[:, 0].mean()
    assert abs((own["cause"] == "leak").mean() - share) < 3.5 * np.sqrt(0.25 / 4000)


def test_a_contrast_compares_the_cohorts_mean_risks_draw_by_draw(model):
    high, low = (incidence(30 * rates(model, X.assign(dose=dose))).mean(axis=1) for dose in (1, -1))
    table = model.predict_contrast(X, "Dose", 1, -1, [30], 0.9)
    expected = {
        "cif": high.mean(axis=0),
        "reference_cif": low.mean(axis=0),
        "difference": (high - low).mean(axis=0),
        "lower": np.quantile(high - low, 0.05, axis=0),
        "ratio": high.mean(axis=0) / low.mean(axis=0),
        "ratio_upper": np.quantile(high / low, 0.95, axis=0),
    }
    pd.testing.assert_frame_equal(table[list(expected)], pd.DataFrame(expected))
    assert not model.predict_contrast(X, "site", "b", "a", [30])["difference"].any()
    for column, value, message in (("dos", 1, "Did you mean 'dose'"), ("site", "z", "not seen in training")):
        with pytest.raises(InputError, match=message):
            model.predict_contrast(X, column, value, value)


def test_an_effect_varies_one_covariate(model):
    table = model.predict_effect("dose", [9], "hazard", values=[-1, 2], row=X.iloc[0])
    assert list(table["value"]) == [-1, -1, 2, 2]
    np.testing.assert_allclose(table["hazard"], rates(model, X[:2].assign(dose=[-1, 2])).mean(axis=0).ravel())
    assert list(model.predict_effect("site", [9], "survival")["value"]) == ["a", "b"]


def test_a_point_estimate_has_no_bounds():
    point = Exponential(censored="censored", draws=0).fit(X, Y)
    median = point.predict_quantiles(X[:1])
    assert median["time"][0] == pytest.approx(np.log(2) / rates(point, X[:1]).sum(), rel=1e-5)
    for table in (median, point.predict_time_lost(X[:1]), point.predict_contrast(X, "dose", 1, 0)):
        assert table[["lower", "upper"]].isna().all(axis=None)
    assert point.sample_events(X[:2], 3)["time"].nunique() == 6


def test_memory_beyond_the_result_is_that_of_a_few_blocks(model, monkeypatch):
    """The draws of these curves take 200 MB, a copy of the result 5 MB, and a block 0.5 MB."""
    monkeypatch.setattr("riskrace.prediction.blocks._BLOCK_VALUES", 1 << 15)
    rows = X.sample(500, replace=True, random_state=0)
    tracemalloc.start()
    try:
        table = model.predict_curves(rows, np.linspace(1, 100, 100))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak - table.memory_usage().sum() < 2e6
