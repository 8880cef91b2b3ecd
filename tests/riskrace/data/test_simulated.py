import jax
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

from riskrace import InputError
from riskrace.baselines import aalen_johansen
from riskrace.config.resolving import resolve
from riskrace.data import load_dataset
from riskrace.data.outcomes.validation import validate_outcomes
from riskrace.data.simulated import Scenario, load_scenario
from riskrace.data.simulated.formulas import evaluate, gaussian_process
from riskrace.data.simulated.laws import LAWS
from riskrace.data.table import load_table
from riskrace.runtime.devices import compute, make_key
from riskrace.runtime.packaged import group_options

pytestmark = pytest.mark.filterwarnings("ignore::riskrace.Notice")

UNIT = [{"law": "weibull", "rate": 1}]
WATCHED = {"entry": [0, 0.2], "dropout": 0.3, "end": 2, "interval": 0.4, "visits": 0.3, "unknown_cause": 0.2}


@pytest.mark.parametrize(
    ("name", "parameters", "oracle"),
    [
        ("weibull", (8.0, 3.0, 0.1), stats.weibull_min(3, loc=0.1, scale=0.5)),
        ("lomax", (4.0, 2.0, 0.7), stats.burr12(2, 0.7, scale=0.5)),
        ("lognormal", (-1.2, 0.1), stats.lognorm(0.1, scale=np.exp(-1.2))),
    ],
)
def test_laws_match_scipy_far_into_the_tail(name, parameters, oracle):
    law, times = LAWS[name](*parameters), np.array([0.2, 0.3, 0.6, 1.5])
    with compute("cpu", "float64"):
        cumulative, log_hazard, back = jax.jit(
            lambda t: (law.cumulative(t), law.log_hazard(t), law.time_at(law.cumulative(t)))
        )(times)
    np.testing.assert_allclose(cumulative, -oracle.logsf(times), 1e-7)
    np.testing.assert_allclose(log_hazard, oracle.logpdf(times) - oracle.logsf(times), 1e-7)
    np.testing.assert_allclose(back, times, 1e-6)


def test_curves_match_adaptive_quadrature_and_the_sample():
    """A mixture races a warped normal, from a landmark."""
    late = {"weight": 3, "law": "weibull", "rate": 1, "shape": 3, "shift": 1}
    causes = [
        {"mixture": [{"law": "weibull", "rate": 2, "shape": 0.6}, late]},
        {"law": "warped_normal", "mean": 1, "sd": 1.5, "scale": 0.8},
    ]
    scenario = Scenario(causes, follow_up={"entry": 0.3, "dropout": 0.2})
    early, shifted = stats.weibull_min(0.6, scale=2 ** (-1 / 0.6)), stats.weibull_min(3, loc=1)

    def survivals(t):
        return (early.sf(t) + 3 * shifted.sf(t)) / 4, stats.norm.sf(np.log(np.expm1(t / 0.8)), 1, 1.5)

    def incidence(t):
        return (early.pdf(t) + 3 * shifted.pdf(t)) / 4 * survivals(t)[1]

    times = [2.5, 0.5, 1.4]
    for start in (0.0, 0.3):
        alive = np.prod(survivals(start)) if start else 1
        [truth] = scenario.true_cumulative_incidence(None, times, start=start)
        np.testing.assert_allclose(truth[0], [np.prod(survivals(t)) / alive for t in times], atol=1e-12)
        expected = [integrate.quad(incidence, start, t)[0] / alive for t in times]
        np.testing.assert_allclose(truth[1], expected, atol=1e-5)
        np.testing.assert_allclose(truth.sum(axis=0), 1, atol=1e-12)
    assert np.abs(aalen_johansen(scenario.simulate(30_000)[1], times) - truth).max() < 4 * 0.55 / 30_000**0.5


def test_algorithm_1_starts_a_new_race_after_each_update():
    """On data 1 each period's events have a closed-form chance, here with the paper's own coefficients."""
    X, y = load_dataset("wdr1_varying", rows=10_000)
    first = [-0.1, -0.1, 0, 0.2, -0.2, 0.2, 0.3, 0.1, 0.1, -0.3]
    rates = np.exp(X.values @ np.array([first, [-0.2, -0.2, 0.1, -0.1, 0.2, 0, 0.1, 0.3, -0.1, 0.2]]).T)
    assert set(y.entry) == {0.05, 0.15, 0.25} and y.id.nunique() == 10_000
    assert not y.event[y.id.duplicated(keep="last")].any() and not X.duplicated().any()
    for entry, end in ((0.05, 0.15), (0.15, 0.25), (0.25, 2)):
        own = (y.entry == entry).values
        total = rates[own].sum(axis=1)
        chance = rates[own, 0] / total * -np.expm1(-total * (end**0.8 - entry**0.8))
        for weight in (1, chance - chance.mean()):
            score = weight * ((y.event[own] == 1) - chance)
            assert abs(score.mean()) < 4 * score.sem()
    table = load_table(resolve(["data=wdr1_varying", "data.rows=50"])["data"])
    assert table.outcomes.kinds == {"delayed_entry", "time_varying"}
    pd.testing.assert_frame_equal(table.X, X[y.id < 50])
    other = load_table(resolve(["data=wdr1_varying", "data.rows=50", "data.seed=1"])["data"])
    assert not np.isin(other.X, X).any()


def test_every_kind_of_outcome_is_the_same_as_a_table_and_as_arrays():
    causes = [{"law": "weibull", "rate": "exp(z)"}, *UNIT]
    scenario = Scenario(causes, {"z": "normal(0, 1)"}, follow_up={**WATCHED, "unknown_time": 0.1})
    X, y = scenario.simulate(2000, seed=3)
    outcomes = validate_outcomes(y)
    assert outcomes.kinds == scenario.kinds == {"delayed_entry", "interval", "unknown_cause", "unknown_time"}
    events = y[(y.event != 0) & y.time.notna()]
    shares = [y.time.isna().mean(), events.event.isna().mean(), events.upper.notna().mean()]
    np.testing.assert_allclose(shares, [0.1, 0.2, 0.4], atol=0.04)
    assert (y.upper - y.time).max() == pytest.approx(0.3) and y.upper.max() <= 2
    with compute("cpu", "float32"):
        cohort = jax.jit(scenario.draw, static_argnums=1)(make_key(3), 2000)
    for name in ("entry", "time", "upper", "cause"):
        np.testing.assert_allclose(getattr(cohort, name), getattr(outcomes, name), 1e-3, 1e-4)
    np.testing.assert_allclose(cohort.design, X, atol=1e-3)


def test_cutting_short_censors_at_a_uniform_share_of_the_time():
    y = Scenario(UNIT, follow_up={"cut_short": 0.3}).simulate(2048)[1]
    cut = y.time[y.event == 0]
    assert abs(len(cut) / 2048 - 0.3) < 0.04 and abs(cut.mean() - 0.5) < 4 * cut.sem()


def test_paths_have_the_kernel_of_the_process():
    points = np.array([[0.0, 0.0], [0.6, 0.8]], np.float32)
    paths = np.array([[gaussian_process(x, number) for x in points] for number in range(600)])
    np.testing.assert_allclose(np.cov(paths.T), np.exp(-0.5 * (1 - np.eye(2))), atol=0.15)


@pytest.mark.parametrize("name", sorted(group_options("data").keys() - {"melanoma", "mgus2", "pbcseq"}))
def test_every_bundled_scenario_can_be_read(name):
    scenario = load_scenario(name)
    assert group_options("data")[name]["name"] == name
    assert (
        scenario.observation.first_entry
        < scenario.times[0]
        < scenario.times[-1]
        <= (scenario.observation.end or 99)
    )


@pytest.mark.parametrize(
    ("settings", "advice"),
    [
        ({"causes": []}, "must be a list"),
        ({"causes": [{"law": "weibul", "rate": 1}]}, "Did you mean 'weibull'"),
        ({"causes": [{"law": "weibull"}]}, "needs a value for 'rate'"),
        ({"causes": [{"law": "weibull", "rate": 1, "scale": 2}]}, "must be one of"),
        ({"causes": [{"law": "weibull", "rate": "[1, 2]"}]}, "one number"),
        ({"causes": [{"law": "weibull", "rate": -1}]}, "is positive"),
        ({"covariates": {"age": "normal(0, 1)"}, "values": {"v": "agee"}}, "Did you mean 'age'"),
        ({"covariates": {"x": "normal(0, 1, 3)"}, "values": {"v": "x @ [1, 2]"}}, "values.v"),
        ({"covariates": {"time": "normal(0, 1)"}}, "is taken"),
        ({"follow_up": {"edn": 1}}, "Did you mean 'end'"),
        ({"follow_up": {"entry": 2, "end": 1}}, "follow one another"),
        ({"follow_up": {"interval": 0.5}}, "needs .*visits"),
        ({"follow_up": {"unknown_cause": 20}}, "from 0 to 1"),
    ],
)
def test_a_wrong_scenario_gets_advice(settings, advice):
    with pytest.raises(InputError, match=advice):
        Scenario(**{"causes": UNIT, **settings}).simulate(5)


@pytest.mark.parametrize("formula", ["exp.__doc__", "'text'", "(lambda: 1)()", "2 ^ 3", "print(1)", "exp("])
def test_a_formula_is_arithmetic_only(formula):
    with pytest.raises(InputError, match="cannot be worked out"):
        evaluate("key", formula, {})


def test_a_real_cohort_has_no_size_to_set():
    with pytest.raises(InputError, match="simulated set"):
        load_table(resolve(["data=melanoma", "data.rows=10"])["data"])
