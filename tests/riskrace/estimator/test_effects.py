"""The table of effects, against `predict_contrast` and the coefficients."""

import numpy as np
import pandas as pd
import pytest

from riskrace.baselines import AalenJohansen, CauseSpecificCox
from riskrace.data import load_dataset
from riskrace.posterior import Coefficients
from riskrace.quantities.effects import COLUMNS, Population
from tests.toy import Exponential, Rates

pytestmark = pytest.mark.filterwarnings("ignore::riskrace.Notice")
X, Y = load_dataset("melanoma")


class Proportional(Exponential):
    def predictor(self, coding, fit):
        return Ratios(**vars(coding), fit=fit)


class Ratios(Rates):
    def coefficients(self):
        estimate = np.eye(1, len(self.terms.features)).repeat(2, axis=0) / 2
        return Coefficients(estimate, draws=estimate * np.linspace(0, 2, 101)[:, None, None])


def line(table, term, measure):
    return table[(table["term"] == term) & (table["measure"] == measure)].iloc[0]


@pytest.mark.parametrize("model", [Exponential(draws=50), CauseSpecificCox(draws=100)])
def test_risk_contrasts_are_those_of_predict_contrast(model):
    rows = X[["age", "ulcer"]]
    table = model.fit(rows, Y).effects(rows, [5], landmark=1)
    assert list(table) == COLUMNS[:-1]
    for term, values in {
        "age: 65 vs 42": ("age", 65, 42),
        "ulcer=present": ("ulcer", "present", "absent"),
    }.items():
        exact = model.predict_contrast(rows, *values, [5], landmark=1).iloc[0]
        found = [
            line(table, term, name)[["estimate", "lower", "upper"]]
            for name in ("risk_difference", "risk_ratio")
        ]
        np.testing.assert_allclose(np.ravel(found).astype(float), exact["difference":], atol=1e-5)


def test_the_designs_of_many_levels_are_not_held_at_once(monkeypatch):
    rows, held, mean_risks = (
        pd.DataFrame({"site": [f"s{n % 8}" for n in range(len(X))]}),
        [],
        Population.mean_risks,
    )
    model = CauseSpecificCox(draws=20).fit(rows, Y)
    whole = model.effects(rows, [5])

    def watched(self, designs, *arguments):
        held.append(np.size(designs))
        return mean_risks(self, designs, *arguments)

    monkeypatch.setattr(Population, "mean_risks", watched)
    monkeypatch.setattr("riskrace.quantities.effects._MOST_CELLS", 200)
    pd.testing.assert_frame_equal(model.effects(rows, [5]), whole)
    assert len(held) > 1 and max(held) <= 200


def test_a_hazard_ratio_is_that_of_the_summary_with_walds_interval():
    model = CauseSpecificCox().fit(X[["sex", "age", "thickness", "ulcer"]], Y)
    found = line(model.effects(X, [5]), "sex=male", "hazard_ratio")
    # R's coxph has 0.4328171 with standard error 0.2674104.
    expected = [*np.exp(0.4328171 + 1.959964 * 0.2674104 * np.array([0, -1, 1])), 0.2674104, 0.105544]
    np.testing.assert_allclose(found["estimate":].astype(float), expected, rtol=1e-4)
    assert np.isnan(found["time"])


@pytest.mark.parametrize(
    ("column", "term", "values"),
    [("age", "age", [51, 50]), ("thickness", "thickness: 3.56 vs 0.97", [3.56, 0.97])],
)
def test_a_posterior_hazard_ratio_is_in_the_users_units(column, term, values):
    """Thickness is modelled on the log scale, so its ratio says between which values."""
    model = Proportional().fit(X[[column]], Y)
    found, hazards = (
        line(model.effects(X, [5]), term, "hazard_ratio"),
        model.predict_effect(column, [1], "hazard", values=values),
    )
    ratio = hazards["hazard"][0] / hazards["hazard"][2]
    np.testing.assert_allclose(found[["estimate", "upper"]].astype(float), [ratio, ratio**1.95])
    assert np.isnan(found["p"])


def test_a_balanced_sample_stands_for_a_large_cohort():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(
        {"a": rng.normal(size=3000), "b": rng.lognormal(size=3000), "arm": np.arange(3000) % 2}
    )
    y = pd.DataFrame({"time": rng.exponential(np.exp(-rows["a"] - rows["arm"])), "event": 1})
    model = CauseSpecificCox(draws=0).fit(rows, y)
    exact = model.predict_contrast(rows, "arm", 1, 0, [0.5])["difference"][0]
    assert line(model.effects(rows, [0.5]), "arm", "risk_difference")["estimate"] == pytest.approx(exact)
    population = Population.of(model.predictor_, rows)
    places, shares = population.sample(256)
    design = population.design[places]
    np.testing.assert_allclose(shares @ design.matrix, population.design.matrix.mean(axis=0), atol=1e-9)
    risk = population.mean_risks([design], shares, np.array([0.5]), None)[1].item()
    assert risk == pytest.approx(model.predict(rows, [0.5])[:, 1].mean(), abs=0.005)


@pytest.mark.parametrize("seed", range(3))
def test_a_sample_stands_for_the_cohort_where_effects_are_not_linear(seed):
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame(rng.uniform(-1, 1, (4000, 4)), columns=list("abcd"))
    y = pd.DataFrame({"time": rng.exponential(np.exp(-4 * rows["a"] * rows["b"] * rows["c"])), "event": 1})
    model = CauseSpecificCox(draws=0, formula="a:b:c + ns(d, 3)").fit(rows, y)
    population, times = Population.of(model.predictor_, rows), model.default_times_
    places, shares = population.sample(256)
    risks = population.mean_risks([population.design[places]], shares, times, None)[1].ravel()
    np.testing.assert_allclose(risks, model.predict(rows, times)[:, 1].mean(axis=0), atol=1e-4)


def test_counts_give_what_the_repeated_rows_do():
    count = np.arange(len(Y)) % 3
    rows, model = np.repeat(np.arange(len(Y)), count), CauseSpecificCox(draws=20).fit(X, Y)
    pd.testing.assert_frame_equal(model.effects(X, y=Y.assign(count=count)), model.effects(X.iloc[rows]))


def test_without_covariates_the_table_is_empty():
    assert AalenJohansen().fit(X, Y).effects(X).shape == (0, len(COLUMNS) - 1)
