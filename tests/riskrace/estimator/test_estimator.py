"""The shared estimator, on a model whose posterior and curves have closed forms."""

import re
import subprocess
import sys

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from riskrace import FitError, InputError, Notice, curves
from riskrace.baselines import AalenJohansen
from riskrace.data import load_dataset
from riskrace.data.design.matrix import Design, Expanded
from riskrace.prediction.mixture import Member, Mixture
from riskrace.prediction.paths import Paths, Periods
from tests.toy import Exponential, Rates

RNG = np.random.default_rng(0)
X = pd.DataFrame({"dose": RNG.normal(size=300), "site": RNG.choice(["a", "b"], 300)})
Y = pd.DataFrame({"time": RNG.exponential(50, 300), "event": RNG.choice(["censored", "leak", "wear"], 300)})


@pytest.fixture(scope="module")
def model():
    return Exponential(censored="censored").fit(X, Y)


def test_bands_match_the_conjugate_posterior():
    fitted = Exponential(censored="censored", draws=20_000).fit(None, Y)
    band = fitted.predict_curves(None, [10], kind="hazard", level=0.9).set_index("cause").loc["leak"]
    law = stats.gamma(0.5 + (Y.event == "leak").sum(), scale=1 / Y.time.sum())
    expected = [law.mean(), law.ppf(0.05), law.ppf(0.95)]
    standard_error = np.sqrt(0.05 * 0.95 / 40_000) / law.pdf(law.ppf(0.95))
    np.testing.assert_allclose(
        band[["hazard", "lower", "upper"]].astype(float), expected, atol=4 * standard_error
    )


def test_incidence_is_the_slope_of_the_cumulative_incidence(model):
    risks = model.predict_cumulative_incidence(X[:3], [19.99, 20.01])[:, 1:]
    incidence = model.predict_curves(X[:3], [20], kind="incidence").incidence
    np.testing.assert_allclose(incidence, np.diff(risks).ravel() / 0.02, rtol=1e-5)
    shares = model.predict_curves(X[:3], [20], kind="cause_probability").cause_probability
    np.testing.assert_allclose(
        shares, incidence / np.repeat(incidence.to_numpy().reshape(3, 2).sum(axis=1), 2)
    )


def test_blocks_do_not_change_a_prediction(model, monkeypatch):
    times = RNG.uniform(0, 100, 150)
    whole = model.predict_curves(X[:9], times)
    monkeypatch.setattr("riskrace.prediction.blocks._BLOCK_VALUES", 1)
    pd.testing.assert_frame_equal(model.predict_curves(X[:9], times), whole)
    np.testing.assert_allclose(model.predict_cumulative_incidence(X[:9], times)[:, 1:].ravel(), whole.cif)


def test_mean_curves_average_the_rows(model):
    by_row = model.predict_cumulative_incidence(X, [5, 50])[:, 1:].mean(axis=0)
    np.testing.assert_allclose(model.predict_mean_curves(X, [5, 50]).cif, by_row.ravel())


def test_quantiles_match_numpy():
    draws = RNG.normal(size=(101, 3, 2))
    np.testing.assert_allclose(curves.equal_tails(draws, 0.9), np.quantile(draws, [0.05, 0.95], axis=0))


def test_a_point_estimate_has_empty_bounds():
    table = Exponential(censored="censored", draws=0).fit(X, Y).predict_curves(X[:2], [5])
    assert table.cif.gt(0).all() and table[["lower", "upper"]].isna().all(axis=None)


def test_horizons_beyond_follow_up_get_a_notice(model):
    with pytest.warns(Notice, match="extrapolations"):
        model.predict_cumulative_incidence(X[:1], [1e4])


@pytest.mark.parametrize("times", [[-1], [np.inf], [], "soon", [[1, 2]]])
def test_impossible_horizons_are_refused(model, times):
    with pytest.raises(InputError, match="times must"):
        model.predict_curves(X[:1], times)


def test_a_failed_refit_keeps_the_earlier_fit():
    fitted = Exponential(censored="censored").fit(X, Y)
    before = fitted.predict(X[:2])
    with pytest.raises(InputError, match="must match"):
        fitted.fit(X[:5], Y)
    np.testing.assert_array_equal(fitted.predict(X[:2]), before)


def test_an_unsupported_outcome_is_refused_by_name():
    with pytest.raises(InputError, match="cannot fit delayed entry"):
        Exponential(censored="censored").fit(X, Y.assign(entry=Y.time / 2))


def test_a_missing_device_is_refused_with_those_found():
    with pytest.raises(InputError, match="Devices found: cpu"):
        Exponential(censored="censored", device="tpu").fit(X, Y)


def test_arviz_gets_each_chain(model):
    rates = model.to_arviz().posterior["rate[leak]"]
    assert rates.shape == (2, 200)
    assert float(rates.mean()) == pytest.approx(model.summary().set_index("name").loc["rate[leak]", "mean"])


def test_the_score_counts_risks_from_the_earliest_entry(monkeypatch):
    """Constant hazards forget the past, so the risks of late entrants have a closed form."""
    monkeypatch.setattr(Exponential, "outcome_kinds", frozenset({"delayed_entry"}))
    time = 5 + np.random.default_rng(0).exponential(size=200)
    y = pd.DataFrame({"entry": 5.0, "time": time, "event": 1})
    model = Exponential(draws=0).fit(None, y)
    times, rate = model.default_times_, model.summary()["mean"][0]
    errors = (time[:, None] <= times) + np.expm1(-rate * (times - 5))
    assert model.score(None, y) == pytest.approx(-np.mean(errors**2))


@pytest.mark.parametrize("xp", [np, jnp])
def test_running_out_of_memory_names_what_to_lower(xp, monkeypatch):
    def greedy(*_):
        return np.asarray(xp.ones((1 << 25, 1 << 25)))

    y = {"time": [1, 2, 3], "event": [1, 0, 1]}
    model = Exponential().fit(None, y)
    monkeypatch.setattr(Exponential, "infer", greedy)
    monkeypatch.setattr(Rates, "curves", greedy)
    with pytest.raises(FitError, match="memory ran out.*data.covariates.*inference.chains"):
        Exponential().fit(None, y)
    with pytest.raises(FitError, match="memory ran out.*predict.max_draws"):
        model.predict(None)


@pytest.mark.parametrize(("at_zero", "landmark"), [(0, "2.9"), (1, "2.8"), (25, None)])
def test_a_late_start_proposes_the_time_when_enough_are_at_risk(at_zero, landmark):
    entry = np.r_[np.zeros(at_zero), 1 + np.arange(100) / 10]  # the twentieth of these enters at 2.9
    model = AalenJohansen().fit(
        None, {"entry": entry, "time": entry + 20, "event": np.arange(len(entry)) % 2}
    )
    found = [str(one) for one in model.notices_ if one.code == "unobserved_start"]
    assert [re.search(r"landmark=(\S+)", one)[1] for one in found] == [landmark] * bool(landmark)


def test_a_users_own_gp_module_stands_only_in_the_way_of_a_gaussian_process(tmp_path):
    (tmp_path / "gp.py").write_text("raise SystemExit('the user module ran')")
    (tmp_path / "script.py").write_text(
        "import riskrace\n"
        "from riskrace.baselines import CauseSpecificCox\n"
        "y = {'time': [1, 2, 3], 'upper': [2, 3, 4], 'event': [1, 1, 1]}\n"
        "for job in (lambda: CauseSpecificCox().fit(None, y), lambda: riskrace.run('model=gp')):\n"
        "    try: job()\n"
        "    except riskrace.InputError as error: print(error)\n"
    )
    said = subprocess.run([sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True)
    cox, process = said.stdout.splitlines()
    assert "cannot fit" in cox and "model=wdr" in cox
    assert "gp.py hides riskrace's package gp" in process


def test_a_mixture_serves_members_with_terms_and_time_scales_of_their_own():
    X, y = load_dataset("melanoma")
    one, other = (
        Exponential(draws=100).fit(X[["thickness"]], y),
        Exponential(draws=100, standardise=False).fit(X[["ulcer"]], y),
    )
    members = {"one": Member(one.predictor_, "float64"), "other": Member(other.predictor_, "float64")}
    mixture = Mixture(**vars(one.predictor_), members=members, weights={"one": 0.25, "other": 0.75})
    found = mixture.source(mixture.paths(X[:9]), "cif", None).expected(np.array([2.0, 5.0]))
    np.testing.assert_allclose(found, 0.25 * one.predict(X[:9], [2, 5]) + 0.75 * other.predict(X[:9], [2, 5]))


def test_periods_merge_only_where_the_whole_design_agrees():
    periods = Periods(np.arange(3.0), np.zeros(3, int))
    assert len(Paths.of(Design(np.ones((3, 1))), periods).design) == 1
    assert Paths.of(Expanded(np.ones((3, 1)), stratum=np.array([0, 0, 1])), periods).entry.tolist() == [0, 2]
