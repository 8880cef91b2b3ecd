"""Cox and Fine-Gray against R, and against slow routes that share no code with them."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import riskrace
from riskrace.baselines import CauseSpecificCox, FineGray, aalen_johansen, aalen_johansen_se
from riskrace.data import load_dataset
from riskrace.metrics.partial_likelihood import Ties

pytestmark = pytest.mark.filterwarnings("ignore::riskrace.Notice")
MODELS = {"cox": CauseSpecificCox, "fine_gray": FineGray}
both = pytest.mark.parametrize("model", MODELS.values())


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    monkeypatch.setattr("riskrace.estimator.fitting.check_fit", lambda *_: {"verdict": "unchecked"})


@pytest.fixture(scope="module")
def r(public_data):
    return json.loads(public_data("analysis_reference.json").read_text())


@pytest.fixture(scope="module")
def follic(public_data, r):
    frame = pd.read_csv(public_data("follic.csv"))
    return frame[r["follic"]["covariates"]], frame[["time", "event"]]


def check(model, cause, expected):
    table = model.summary()
    table = table[table["name"].str.startswith(f"beta[{cause},")]
    np.testing.assert_allclose(table["mean"], expected["log_ratio"], rtol=1e-4)
    np.testing.assert_allclose(table["sd"], expected["se"], rtol=1e-4)


def simulate(rows, seed=0, late=False):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"x": rng.normal(size=rows), "arm": rng.choice(["a", "b"], rows)})
    rates = [np.exp(0.7 * X["x"]), np.exp(0.5 * (X["arm"] == "b")), np.full(rows, 0.6)]
    times = rng.exponential(size=(3, rows)) / rates
    y = pd.DataFrame({"time": times.min(axis=0), "event": (times.argmin(axis=0) + 1) % 3})
    if late:
        y["entry"] = rng.uniform(0, 0.4, rows) * (rng.random(rows) < 0.6)
        X, y = X[y["entry"] < y["time"]], y[y["entry"] < y["time"]]
    return X, y


@pytest.mark.parametrize("name", MODELS)
def test_coefficients_and_errors_are_those_of_r(name, follic, r):
    model = MODELS[name]().fit(*follic)
    for cause, expected in r["follic"]["causes"].items():
        check(model, cause, expected[name])


def test_the_tests_of_proportional_hazards_are_those_of_r(follic, r):
    tests = CauseSpecificCox().fit(*follic).proportional_hazards()
    for cause, expected in r["follic"]["causes"].items():
        own, expected = tests[tests["cause"] == int(cause)], expected["proportional_hazards"]
        assert own["term"].tolist() == expected["term"]
        np.testing.assert_allclose(own[["statistic", "p"]].T, [expected["chisq"], expected["p"]], rtol=1e-4)


@pytest.mark.parametrize(("column", "kind"), [("weight", "sampling"), ("count", "frequency")])
def test_weights_are_those_of_r(follic, r, column, kind):
    X, y = follic
    model = CauseSpecificCox().fit(X, y.assign(**{column: 1 + np.arange(1, len(y) + 1) % 3}))
    check(model, 1, r["follic_weighted"][kind])


def test_delayed_entry_and_clusters_are_those_of_r(public_data, r):
    frame = pd.read_csv(public_data("abortion.csv"))
    check(
        CauseSpecificCox().fit(frame[["group"]], frame[["entry", "time", "event"]]), 3, r["abortion"]["cox"]
    )
    frame = pd.read_csv(public_data("ebmt.csv")).rename(columns={"centre": "cluster"})
    check(CauseSpecificCox().fit(frame[["source"]], frame[["time", "event", "cluster"]]), 1, r["ebmt"]["cox"])


@pytest.mark.parametrize(
    ("name", "columns"), [("melanoma", "sex age thickness ulcer"), ("mgus2", "age sex hgb creat mspike")]
)
def test_risks_are_those_of_r(public_data, name, columns):
    expected = pd.read_csv(public_data(f"{name}_csc_predictions.csv"))
    X, y = (part.iloc[expected["row"] - 1] for part in load_dataset(name))
    expected = expected.filter(like="cif")
    times = sorted({float(column.split("_t")[1]) for column in expected})
    risks = CauseSpecificCox().fit(X[columns.split()], y).predict(X, times)
    for column, values in expected.items():
        own = risks[:, int(column[3]), times.index(float(column.split("_t")[1]))]
        possible = risks[:, 0, -1] > 1e-9  # R goes on past a survival of 0
        np.testing.assert_allclose(own[possible], values[possible], atol=1e-6)


@pytest.mark.parametrize("count", [1, 7, 100, 123_456])
def test_efrons_sum_in_blocks_is_the_sum_over_events(count):
    ties = Ties.efron(np.array([float(count)]), np.array([float(count)]))
    assert len(ties.step) < 900
    for power in (1, 2):
        exact = ((1 - np.arange(count) / count) ** -power).sum()
        assert ties.size @ (1 - ties.share) ** -power == pytest.approx(exact, rel=1e-8)


@both
def test_counts_give_what_the_repeated_rows_do(model):
    X, y = simulate(150, late=True)
    y = y.assign(time=np.ceil(y["time"] * 20) / 20, count=1 + np.arange(len(y)) % 4)
    rows = np.repeat(np.arange(len(y)), y["count"])
    short, long = model().fit(X, y), model().fit(X.iloc[rows], y.iloc[rows].drop(columns="count"))
    for table in (model.summary, model.proportional_hazards, lambda one: one.predict_curves(X[:5])):
        pd.testing.assert_frame_equal(table(short), table(long), rtol=1e-5)


@both
@pytest.mark.parametrize("late", [False, True])
def test_the_sandwich_is_the_sum_of_the_rows_squared_influences(model, late):
    """Each row's weight is nudged, and the model fitted again."""
    X, y = simulate(50, late=late)
    X, weight = X[["x"]], np.random.default_rng(1).uniform(1, 2, len(y))

    def fit(weight):
        return model(draws=0).fit(X, y.assign(weight=weight)).summary().iloc[0]

    nudged = np.array([fit(weight * (1 + 1e-3 * row))["mean"] for row in np.eye(len(y))])
    # cmprsk divides by those at risk of censoring where the derivative has those who remain.
    rtol = 5e-3 if model is FineGray and not late else 1e-3
    assert fit(weight)["sd"] == pytest.approx(np.linalg.norm(nudged - fit(weight)["mean"]) / 1e-3, rel=rtol)


@both
@pytest.mark.parametrize("late", [False, True])
def test_without_covariates_the_curves_and_bands_are_aalen_johansens(model, late):
    y, times = simulate(4000, late=late)[1], [0.1, 0.3, 0.8]
    curves = model(draws=2000).fit(None, y).predict_curves(None, times)
    np.testing.assert_allclose(curves["cif"], aalen_johansen(y, times)[1:].ravel(), atol=3e-4)
    if model is CauseSpecificCox:
        errors = (curves["upper"] - curves["lower"]) / (2 * 1.96)
        np.testing.assert_allclose(errors, aalen_johansen_se(y, times)[1:].ravel(), rtol=0.12)


def test_coarse_times_do_not_inflate_the_risk():
    y = simulate(2000)[1].assign(time=lambda y: np.ceil(y["time"] * 4), event=lambda y: y["event"].clip(0, 1))
    risks = CauseSpecificCox().fit(None, y).predict(None, [1, 3])[0]
    np.testing.assert_allclose(risks, aalen_johansen(y, [1, 3]), atol=1e-3)


def test_bands_cover_the_true_risk():
    new, rates = pd.DataFrame({"x": [1.0], "arm": "b"}), np.exp([0.7, 0.5])
    truth = rates / rates.sum() * -np.expm1(-0.3 * rates.sum())
    bands = [
        CauseSpecificCox().fit(*simulate(200, seed)).predict_curves(new, [0.3], level=0.8)
        for seed in range(100)
    ]
    covered = np.mean([(band["lower"] < truth) & (truth < band["upper"]) for band in bands])
    assert 0.71 < covered < 0.89


@both
def test_the_robust_test_of_proportional_hazards_is_chi_squared_where_they_are(model):
    """The covariates are noise, so both kinds of hazard are proportional, with ratio 1."""
    rng, found = np.random.default_rng(0), []
    for seed in range(60):
        y = simulate(300, seed)[1].assign(weight=rng.uniform(1, 4, 300))
        tests = model(draws=0).fit(rng.normal(size=(300, 2)), y).proportional_hazards()
        found += tests.query("term == 'GLOBAL'")["statistic"].tolist()
    assert stats.kstest(found, stats.chi2(2).cdf).pvalue > 0.01


def test_clusters_of_copies_are_worth_one_row_each():
    X, y = simulate(300)
    rows = np.repeat(np.arange(300), 4)
    once, copied = FineGray(draws=4000), FineGray(draws=4000)
    once.fit(X, y.assign(cluster=np.arange(300))), copied.fit(X.iloc[rows], y.iloc[rows].assign(cluster=rows))
    pd.testing.assert_frame_equal(once.summary(), copied.summary())
    widths = [
        np.diff(model.predict_curves(X[:3], [0.3])[["lower", "upper"]])
        for model in (FineGray(draws=4000).fit(X, y), copied)
    ]
    np.testing.assert_allclose(*widths, rtol=0.15)


def test_splitting_a_row_changes_nothing_and_a_path_chains_its_periods():
    X, y = simulate(200)
    y = y.assign(id=np.arange(200), entry=0.0)
    halves = pd.concat([y.assign(time=y["time"] / 2, event=0), y.assign(entry=y["time"] / 2)])
    model = CauseSpecificCox().fit(pd.concat([X, X]), halves)
    pd.testing.assert_frame_equal(model.summary(), CauseSpecificCox().fit(X, y).summary())
    first, second = model.predict(X[:2], [0.2, 0.6])
    path = model.predict(X[:2], [0.6], periods={"id": [1, 1], "entry": [0, 0.2]})[0, 1:, 0]
    np.testing.assert_allclose(path, first[1:, 0] + first[0, 0] * np.diff(second[1:])[:, 0] / second[0, 0])
    with pytest.raises(riskrace.InputError, match="time-varying.*model=cox"):
        FineGray().fit(X, y).predict(X[:2], periods={"id": [1, 1], "entry": [0, 0.2]})


@both
def test_separation_and_collinearity_give_a_finite_fit_and_a_warning(model):
    X, y = simulate(200)
    assert not model().fit(X, y).notices_
    order = -y["time"].where(y["event"] != 2, 9).rank()
    for name, values in {"twice": 2 * X["x"], "never": y["event"] == 0, "order": order}.items():
        fit = model(formula=f". + {name}").fit(X.assign(**{name: values}), y)
        notice = next(notice for notice in fit.notices_ if notice.code == "undetermined_effect")
        assert notice.level == "warning" and name in notice.message
        assert np.isfinite(fit.summary()[["mean", "sd"]]).all(axis=None) and fit.diagnostics_["converged"]
        if name == "twice":
            assert fit.summary()["mean"][1] == pytest.approx(model().fit(X, y).summary()["mean"][1], abs=2e-3)


def test_covariates_are_used_as_given_and_the_first_level_is_the_reference():
    X, y = simulate(300)
    skewed, site = np.exp(2 * X["x"]), np.resize(["b", "a", "b", "c"], 300)
    model = CauseSpecificCox().fit(pd.DataFrame({"dose": skewed, "site": site}), y)
    coded = CauseSpecificCox().fit(np.column_stack([skewed - 100, site == "b", site == "c"]), y)
    assert model.summary()["name"][:3].tolist() == ["beta[1, dose]", "beta[1, site=b]", "beta[1, site=c]"]
    np.testing.assert_allclose(model.summary()[["mean", "sd"]], coded.summary()[["mean", "sd"]], rtol=1e-5)


def test_fine_gray_risks_stop_where_they_sum_to_one():
    X, y = simulate(300)
    times = np.linspace(0, y["time"].max(), 40)
    model, new = FineGray().fit(X, y), pd.DataFrame({"x": [-4.0, 4.0], "arm": "b"})
    risks = model.predict(new, times)
    assert risks[:, 0, -1].max() < 1e-12 and (np.diff(risks[:, 1:]) >= 0).all()
    np.testing.assert_allclose(risks.sum(axis=1), 1)
    np.testing.assert_allclose(model.predict(new, times[[20]]), risks[..., [20]])
