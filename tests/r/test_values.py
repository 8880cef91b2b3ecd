"""The classical estimators against R on the bundled cohorts. values.R made the figures."""

import json
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

from gp import WeibullHazards
from riskrace.analysis import gray_test
from riskrace.baselines import CauseSpecificCox, FineGray, aalen_johansen, aalen_johansen_se
from riskrace.data import load_dataset

pytestmark = pytest.mark.filterwarnings("ignore::riskrace.Notice")
R = json.loads(Path(__file__).with_name("values.json").read_text())


@pytest.fixture(params=["melanoma", "mgus2"])
def case(request):
    (X, y), r = load_dataset(request.param), R[request.param]
    whole = X[r["covariates"]].notna().all(axis=1)
    return X.loc[whole, r["covariates"]], y[whole], r


def assert_coefficients(model, expected):
    found = model.summary()
    for ours, theirs in (("mean", "estimate"), ("sd", "se")):
        assert_allclose(found[ours], [value for one in expected for value in one[theirs]], rtol=1e-4)


def assert_cox(model, expected):
    assert_coefficients(model, expected)
    tests = [value for one in expected for value in one["zph"]]
    assert_allclose(model.proportional_hazards()["statistic"], tests, rtol=1e-4, atol=1e-6)


def test_incidence_and_grays_test(case):
    X, y, r = case
    assert_allclose(aalen_johansen(y, r["times"]), r["incidence"], rtol=1e-8)
    assert_allclose(aalen_johansen_se(y, r["times"]), r["incidence_se"], rtol=1e-6)
    assert_allclose(gray_test(y, X[r["group"]])["statistic"], r["gray"], rtol=1e-6)


def test_cox(case):
    X, y, r = case
    assert_cox(CauseSpecificCox(draws=0).fit(X, y), [one["cox"] for one in r["causes"]])


def test_cox_with_time_varying_covariates():
    X, y = load_dataset("pbcseq")
    assert_cox(CauseSpecificCox(draws=0).fit(X[["age", "bili", "albumin"]], y), R["pbcseq"])


def test_fine_gray(case):
    X, y, r = case
    assert_coefficients(FineGray(draws=0).fit(X, y), [one["fine_gray"] for one in r["causes"]])


def test_weibull(case):
    X, y, r = case
    found = WeibullHazards(resolution=False).fit(X, y).summary().set_index("name")["mean"]
    for cause, one in enumerate(r["causes"], 1):
        assert_allclose(found[f"shape[{cause}]"], one["weibull"]["shape"], rtol=1e-3)
        ratios = found[found.index.str.startswith(f"log_time_ratio[{cause}")]
        assert_allclose(ratios, one["weibull"]["log_time_ratio"], rtol=1e-3, atol=1e-4)
