"""What the default model must find, on cohorts whose truth has a closed form."""

import numpy as np
import pandas as pd
import pytest

from racing import DelegateRacing
from riskrace.baselines import CauseSpecificCox, aalen_johansen
from riskrace.data.simulated import load_scenario

pytestmark = pytest.mark.filterwarnings("ignore::riskrace.Notice")
ROWS = 1200


def cohort(seed, wait):
    """`wait` turns a number, being in arm b and a unit exponential into a time."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(
        {"x": rng.normal(size=ROWS), "arm": rng.choice(["a", "b", "c"], ROWS, p=[0.35, 0.5, 0.15])}
    )
    time, end = wait(X["x"], X["arm"] == "b", rng.exponential(size=ROWS)), rng.uniform(0.5, 2, ROWS)
    return X, pd.DataFrame({"time": np.minimum(time, end), "event": 1 * (time < end)})


PEAK = cohort(0, lambda x, b, unit: unit / (0.7 * np.exp(-0.8 * x**2)))
#: Under a hazard that has peaked by 0.02, arm b has twice the hazard: H = 0.06 * 2^b * log(1 + (t / 0.02)^2).
HUMP = cohort(1, lambda x, b, unit: 0.02 * np.expm1(unit / (0.06 * 2.0**b)) ** 0.5)
WAYS = {
    "gibbs": {},
    "map": {"inference": "map"},
    "score": {"inference": "map", "gradient": "score"},
    "nuts": {"inference": "nuts"},
}


@pytest.fixture(scope="module")
def peak():
    return DelegateRacing().fit(*PEAK)


@pytest.fixture(scope="module")
def hump():
    return DelegateRacing().fit(*HUMP)


@pytest.mark.parametrize("way", WAYS)
def test_a_risk_that_peaks_in_the_middle_is_found(way, peak):
    model = DelegateRacing(**WAYS[way]).fit(*PEAK) if WAYS[way] else peak
    x = np.array([-2, 0, 2])
    found = model.predict_curves(pd.DataFrame({"x": x, "arm": "b"}), [1])
    np.testing.assert_allclose(found["cif"], -np.expm1(-0.7 * np.exp(-0.8 * x**2)), atol=0.05)
    assert model.diagnostics_["converged"] and model.diagnostics_["fit_check"]["verdict"] == "good"


@pytest.mark.parametrize("way", WAYS)
def test_a_covariate_makes_early_events_more_and_not_only_sooner(way, hump):
    model = DelegateRacing(**WAYS[way]).fit(*HUMP) if WAYS[way] else hump
    line = model.effects(HUMP[0], [1]).query("term == 'arm=b' and measure == 'risk_difference'").iloc[0]
    assert line["lower"] < 2501**-0.06 - 2501**-0.12 < line["upper"] < line["lower"] + 0.14


@pytest.mark.parametrize(
    ("name", "time", "formula"),
    [("ebmt_registry", 36, None), ("colon_trial", 1826, ". - nodes + log(nodes + 1)")],
)
def test_risk_differences_in_real_cohorts_are_within_an_error_of_coxs(name, time, formula, public_data):
    table = pd.read_csv(public_data(f"{name}.csv"))
    X, y = table.drop(columns=["time", "event"]), table[["time", "event"]]
    found, cox = (
        model.fit(X, y).effects(X, [time]).query("measure == 'risk_difference'").set_index(["term", "cause"])
        for model in (DelegateRacing(), CauseSpecificCox(formula=formula))
    )
    assert len(cox) >= 12 and (abs(found["estimate"] - cox["estimate"]).loc[cox.index] < cox["se"]).all()


def test_nuts_and_gibbs_sample_one_posterior(hump):
    nuts = DelegateRacing(inference="nuts").fit(*HUMP)
    one, other = (model.predict_curves(HUMP[0][:8], [0.01, 0.1, 1, 10]) for model in (hump, nuts))
    width = one["upper"] - one["lower"]
    assert ((one["cif"] - other["cif"]).abs() < 0.06 * width).all()
    np.testing.assert_allclose(other["upper"] - other["lower"], width, rtol=0.2)


def test_a_bent_effect_is_told_by_its_ends_and_a_straight_one_is_not(peak, hump):
    lines = peak.effects(PEAK[0], [1]).query("measure == 'risk_difference' and term > 'x'")
    assert len(lines) == 3 and (lines["upper"][1:] < -0.3).all()
    assert hump.effects(HUMP[0], [1])["term"].nunique() == 3


def test_hazard_ratios_follow_the_truth_along_a_number_and_over_time(peak, hump):
    curve = peak.hazard_ratios(PEAK[0]).query("along == 'value' and -1.5 < value < 1.5")
    assert len(curve) > 10 and np.abs(np.log(curve["estimate"]) + 0.8 * curve["value"] ** 2).max() < 0.35
    course = hump.hazard_ratios(HUMP[0]).query("term == 'arm=b'")
    assert course["time"].nunique() == 12 and (course["lower"] < 2).all() and (course["upper"] > 2).all()


def test_every_table_sets_a_category_against_its_first_level(hump):
    assert "arm=b" not in [feature.name for feature in hump.terms_.features]  # it is the commonest
    assert abs(hump.summary().set_index("name")["mean"]["log_hazard_ratio[1, arm=b]"] - np.log(2)) < 0.2
    lines = hump.subrisk_summary().query("feature == 'arm=b'").set_index("quantity")
    assert lines["lower"]["log_ratio"] < np.log(2) < lines["upper"]["log_ratio"]


def test_the_papers_form_is_told_that_it_misses_the_peak():
    model = DelegateRacing(proportional=False, smooth=False, inference="map").fit(*PEAK)
    assert not {"log_ratios", "bends"} & model.fit_.arrays.keys()
    check = model.diagnostics_["fit_check"]
    assert check["verdict"] == "poor" and "model=wdr with its defaults" in check["message"]
    assert all("model=" not in DelegateRacing().alternative(overall, 500) for overall in (False, True))


def test_a_ceiling_that_the_draws_of_a_mode_hold_fixed_has_no_interval():
    table = DelegateRacing(inference="map").fit(*PEAK).summary().set_index("name")
    assert table.loc["log_ceiling[1]", ["sd", "lower", "upper"]].isna().all()
    assert table.loc["log_hazard_ratio[1, x]", "sd"] > 0.01


def test_beyond_follow_up_the_band_holds_a_plain_weibulls_course():
    time = 117 * np.random.default_rng(0).weibull(3.3, 4000)
    model = DelegateRacing().fit(None, {"time": np.minimum(time, 36), "event": 1 * (time < 36)})
    line = model.predict_curves(None, [120]).iloc[0]
    assert line["lower"] < -np.expm1(-((120 / 117) ** 3.3)) < line["upper"]


def test_a_plateau_after_a_steep_rise_is_followed():
    rng = np.random.default_rng(0)
    time = np.where(rng.random(4000) < 0.4, rng.weibull(4, 4000), np.inf)
    model = DelegateRacing().fit(None, {"time": np.minimum(time, 6), "event": 1 * (time < 6)})
    times = np.linspace(0.2, 6, 59)
    assert np.abs(model.predict(None, times)[0, 1] - (time[:, None] <= times).mean(axis=0)).max() < 0.02


@pytest.mark.parametrize("way", ["gibbs", "map", "nuts"])
def test_a_hazard_that_fades_slowly_after_a_peak_is_followed(way):
    """A third of the subjects ever fail, at log-logistic times, so the hazard falls as 1 / t^2.5."""
    rng, times = np.random.default_rng(0), np.geomspace(0.2, 50, 25)
    time = np.where(rng.random(3000) < 1 / 3, np.exp(rng.logistic(size=3000) / 1.5), np.inf)
    model = DelegateRacing(inference=way).fit(None, {"time": np.minimum(time, 50), "event": 1 * (time < 50)})
    assert np.abs(model.predict(None, times)[0, 1] - (time[:, None] <= times).mean(axis=0)).max() < 0.012
    assert model.summary().set_index("name").loc["sharpness[1]", "mean"] in (1, 2)


def test_early_deaths_after_a_transplant_are_followed(public_data):
    table = pd.read_csv(public_data("ebmt_registry.csv"))
    X, y, times = table.drop(columns=["time", "event"]), table[["time", "event"]], [2, 4, 7, 12, 24, 60, 120]
    assert (
        np.abs(DelegateRacing().fit(X, y).predict(X, times).mean(axis=0) - aalen_johansen(y, times)).max()
        < 0.015
    )


@pytest.mark.parametrize(("name", "rows", "count"), [("wdr1", 2000, 1), ("wdr2", 2000, 2), ("wdr4", 200, 2)])
def test_no_bend_swallows_a_planted_subrisk_and_none_is_made_up(name, rows, count):
    model = DelegateRacing(inference="map", laplace=False).fit(*load_scenario(name).simulate(rows, 0))
    assert model.fit_.info["subrisks"] == [count, count]
