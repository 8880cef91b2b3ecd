"""Scenarios that are the user's own functions, or a fitted model."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import kstest

import riskrace
from riskrace import InputError
from riskrace.baselines import CauseSpecificCox, aalen_johansen
from riskrace.data import load_dataset
from riskrace.data.simulated import Scenario
from riskrace.study import FittedScenario

pytestmark = pytest.mark.filterwarnings("ignore::riskrace.Notice")

TIMES = np.array([1.0, 4.0, 8.0])


def gompertz(time, named):
    """It levels off, so some subjects never have this event."""
    return -jnp.exp(named["effect"] * named["dose"]) * jnp.expm1(-time)


def test_a_function_gives_the_events_and_the_truth_that_it_defines():
    covariates = {"dose": lambda key, named: jax.random.exponential(key)}
    scenario = Scenario([gompertz, {"law": "weibull", "rate": 0.2}], covariates, {"effect": -0.5}, {"end": 9})
    X, y = scenario.simulate(2000)
    assert kstest(X["dose"], "expon").pvalue > 0.01
    scale = np.exp(-0.5 * 1.5)
    exact = [quad(lambda t: scale * np.exp(-t + scale * np.expm1(-t) - 0.2 * t), 0, end)[0] for end in TIMES]
    np.testing.assert_allclose(scenario.true_cumulative_incidence([[1.5]], TIMES)[0, 1], exact, atol=1e-5)
    truth = scenario.true_cumulative_incidence(X[:256], TIMES).mean(axis=0)
    np.testing.assert_allclose(aalen_johansen(y, TIMES), truth, atol=4 * np.sqrt(0.25 / 2000))


def test_a_config_names_a_function_in_a_file(tmp_path):
    (tmp_path / "laws.py").write_text("def wear(time, named):\n    return 2 * time**3\n")
    scenario = Scenario([{"function": f"{tmp_path / 'laws.py'}:wear"}])
    assert kstest(scenario.simulate(500)[1]["time"], lambda t: -np.expm1(-2 * t**3)).pvalue > 0.01
    for cause, message in [
        ({"function": f"{tmp_path / 'laws.py'}:tear"}, "cannot be imported"),
        (lambda time, named: named["age"], "failed under JAX"),
        (lambda time, named: jnp.ones(2) * time, "one number"),
    ]:
        with pytest.raises(InputError, match=message):
            Scenario([cause])
    with pytest.raises(InputError, match="not finite"):
        Scenario([lambda time, named: -time]).simulate(10)


@pytest.fixture(scope="module")
def fitted():
    X, y = load_dataset("melanoma")
    X = X[["thickness"]].assign(ulcer=X["ulcer"].map({"absent": "no", "present": "yes"}))
    return CauseSpecificCox(draws=20).fit(X, y), X


def test_a_fitted_model_gives_cohorts_that_follow_its_curves(fitted):
    model, X = fitted
    scenario = FittedScenario(model, X, {"end": 8, "dropout": 0.02})
    assert scenario.columns == ("thickness", "ulcer=yes")
    knots = 8 * (np.array([32, 80, 128]) / 128) ** 2  # where the model's steps are read
    truth = scenario.true_cumulative_incidence(X, knots)
    np.testing.assert_allclose(truth, model.predict(X, knots), atol=1e-5)
    new, y = scenario.simulate(20_000)
    assert y["time"].max() == 8 and np.isin(new["thickness"].round(6), X["thickness"].round(6)).all()
    for ulcer, rows in y.groupby(new["ulcer=yes"].round()):
        expected = truth[X["ulcer"] == ["no", "yes"][int(ulcer)]].mean(axis=0)
        np.testing.assert_allclose(aalen_johansen(rows, knots), expected, atol=4 * np.sqrt(0.25 / len(rows)))
    with pytest.raises(InputError, match="ends at 8"):
        scenario.true_cumulative_incidence(X, [9])


def test_four_times_the_subjects_halve_a_band(fitted, tmp_path):
    fitted[0].save(tmp_path / "model.zip")
    fitted[1].to_csv(tmp_path / "cohort.csv", index=False)
    settings = {"task": "study", "model": "cox", "load": tmp_path, "study.replicates": 6, "model.draws": 200}
    with pytest.raises(InputError, match="Give data.path"):
        riskrace.run({**settings, "output": tmp_path / "none"})
    settings |= {"data.path": tmp_path / "cohort.csv", "data.scenario.follow_up.end": 5}
    widths = []
    for rows in (500, 2000):
        scores = riskrace.run({**settings, "data.rows": rows, "output": tmp_path / str(rows)}).tables[
            "scores"
        ]
        widths.append(scores.query("measure == 'width' and cause == 1")["value"].item())
    assert widths[0] / widths[1] == pytest.approx(2, rel=0.15)
