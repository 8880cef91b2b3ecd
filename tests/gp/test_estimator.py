"""The estimators against scikit-learn, MCMC, R and closed forms. Most share one shape, so little compiles."""

import copy
import json

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF
from tqdm import tqdm

import riskrace
from experiments.papers import gp_paper
from experiments.papers.gp_paper import PAPER
from gp import GPHazard, GPSurvival, WeibullHazards
from gp.sizes import inducing_count
from gp.solver.search import Evaluation, Loops, minimise
from riskrace.cohort import Cohort
from riskrace.data import load_dataset
from riskrace.data.design.matrix import Design
from riskrace.data.outcomes.validation import validate_outcomes
from riskrace.data.pairs import read_pair
from riskrace.errors import InputError
from riskrace.estimator.fitting import fit_table
from riskrace.notices import Notice
from riskrace.report.registry import model_sections, registered
from riskrace.report.wording import Words
from riskrace.runtime.checkpoint import Checkpoints
from riskrace.runtime.devices import make_key

pytestmark = pytest.mark.filterwarnings("ignore::riskrace.notices.Notice")

NEW = np.linspace(-3, 3, 7)[:, None]
TIMES = np.array([2.0, 4, 5, 6])


def wavy(seed=0, end=np.inf):
    rng = np.random.default_rng(seed)
    x = rng.uniform(-3, 3, (30, 1))
    time = np.logaddexp(0, 4.5 + 1.5 * np.sin(1.5 * x[:, 0]) + 0.5 * rng.standard_normal(30))
    return x, pd.DataFrame({"time": np.minimum(time, end), "event": (time < end).astype(int)})


def estimates(model):
    return model.summary().set_index("name")["mean"]


def kernel_of(found):
    return found["own_amplitude[1]"] ** 2 * RBF(found["length[x0]"])


@pytest.fixture(scope="module")
def censored():
    return GPSurvival(**PAPER).fit(*wavy(end=5.5))


@pytest.fixture(scope="module")
def competing():
    rng = np.random.default_rng(0)
    x = rng.uniform(-3, 3, (32, 1))
    y = gp_paper.observe(rng, 5 + np.sin(x + [0, 0.5]), 0.4)
    return GPSurvival(**PAPER).fit(x, y), x, y


def test_without_censoring_it_is_gaussian_process_regression():
    x, y = wavy()
    model = GPSurvival(**PAPER).fit(x, y)
    found, time = estimates(model), y["time"].to_numpy()
    peer = GaussianProcessRegressor(kernel_of(found), alpha=found["noise[1]"] ** 2, optimizer=None)
    peer.fit(x, np.log(np.expm1(time)) - found["mean[1]"])
    jacobian = -np.log(-np.expm1(-time)).sum()
    assert found["log_evidence"] == pytest.approx(peer.log_marginal_likelihood_value_ + jacobian, abs=1e-6)
    mean, sd = peer.predict(NEW, return_std=True)
    fitted = model.predict_function(NEW)
    np.testing.assert_allclose(fitted[["mean", "sd"]], np.c_[mean + found["mean[1]"], sd], rtol=0, atol=1e-6)
    law = stats.norm(mean + found["mean[1]"], np.hypot(sd, found["noise[1]"]))
    survival = model.predict_cumulative_incidence(NEW, TIMES)[:, 0]
    np.testing.assert_allclose(survival, law.sf(np.log(np.expm1(TIMES))[:, None]).T, rtol=0, atol=1e-6)
    times = np.logaddexp(0, law.ppf((np.arange(20_000)[:, None] + 0.5) / 20_000))
    moments = model.predict_time_moments(NEW)
    np.testing.assert_allclose(moments[["mean", "variance"]], np.c_[times.mean(0), times.var(0)], rtol=1e-3)


def test_with_censoring_the_posterior_and_the_hidden_times_are_close_to_mcmc(censored):
    (x, y), found, rng = wavy(end=5.5), estimates(censored), np.random.default_rng(0)
    noise, hidden = found["noise[1]"], y["event"].to_numpy() == 0
    prior = kernel_of(found)(x)
    gain = prior @ np.linalg.inv(prior + noise**2 * np.eye(30))
    root = np.linalg.cholesky(prior - gain @ prior + 1e-10 * np.eye(30))
    bound = np.log(np.expm1(y["time"].to_numpy()))
    warped = np.tile(bound, (4000, 1))
    for _ in range(60):  # Gibbs with the censored times as unknowns, in 4,000 chains
        f = (
            found["mean[1]"]
            + (warped - found["mean[1]"]) @ gain.T
            + rng.standard_normal(warped.shape) @ root.T
        )
        beyond = stats.norm.sf(bound[hidden], f[:, hidden], noise)
        warped[:, hidden] = stats.norm.isf(beyond * rng.uniform(size=beyond.shape), f[:, hidden], noise)
    fitted = censored.predict_function(x)
    assert hidden.sum() >= 6
    assert np.abs((fitted["mean"] - f.mean(axis=0)) / f.std(axis=0)).max() < 0.35
    np.testing.assert_allclose(fitted["sd"], f.std(axis=0), rtol=0.15)
    imputed, times = censored.impute_event_times(x, y, level=0.8), np.logaddexp(0, warped)
    expected = np.c_[times.mean(axis=0), np.quantile(times, [0.5, 0.1, 0.9], axis=0).T]
    np.testing.assert_allclose(imputed.drop(columns="row"), expected, atol=0.25)
    assert (imputed["lower"][hidden] > 5.5).all() and (imputed["mean"] == y["time"])[~hidden].all()


def test_draws_are_whole_functions_with_the_posteriors_spread(censored, float64):
    rows = np.resize([-1.0, -0.99, 2, 30, 30.01, 60], (64, 1))
    latent = censored.predictor_._latent(Design(rows), np.arange(400))
    draws, sd = np.asarray(latent.draws)[:6, :, 0], np.sqrt(np.asarray(latent.covariance)[:6, 0, 0])
    np.testing.assert_allclose(draws.std(axis=1)[:3], sd[:3], rtol=0.2)
    assert (draws.std(axis=1)[3:] > 0.9 * sd[3:]).all()  # far away, the mean is uncertain too
    correlation = np.corrcoef(draws)
    assert min(correlation[0, 1], correlation[3, 4]) > 0.99 and correlation[3, 5] < 0.6


@pytest.mark.parametrize("case", ["one event", "far censoring", "all tied", "no event"])
def test_extreme_censoring_gives_finite_curves(case):
    x, y = wavy()
    first = np.arange(30) == 0
    time, event = {
        "one event": (np.where(first, 1e-3, 50), first),
        "far censoring": (np.where(x[:, 0] > 0, 1e6, y["time"]), x[:, 0] <= 0),
        "all tied": (np.full(30, 3.0), x[:, 0] > 0),
        "no event": (y["time"], np.zeros(30)),
    }[case]
    model = GPSurvival(**PAPER, causes=[1]).fit(x, {"time": time, "event": event.astype(int)})
    curves = model.predict_cumulative_incidence(NEW, [0, 1e-4, 4, 1e7])
    assert np.isfinite(curves).all() and np.isfinite(model.summary()["mean"]).all()
    assert (np.diff(curves[:, 1]) >= 0).all() and (curves[:, 1, 0] == 0).all()


def test_with_every_row_inducing_sparse_equals_exact(competing):
    exact, x, y = competing
    sparse = GPSurvival(**PAPER, inducing=32).fit(x, y)
    assert (exact.fit_.info["inducing_points"], sparse.fit_.info["inducing_points"]) == (None, 32)
    np.testing.assert_allclose(estimates(sparse), estimates(exact), atol=1e-5)
    np.testing.assert_allclose(sparse.predict_function(NEW), exact.predict_function(NEW), atol=1e-5)


def test_a_disabled_cause_leaves_the_others_own_law(competing):
    model = competing[0]
    with pytest.warns(Notice, match="no data can check"):
        curves = model.predict_curves_without(NEW, 1, TIMES)
    own = model.predict_function(NEW).query("cause == 2")
    law = stats.norm(own["mean"], np.hypot(own["sd"], estimates(model)["noise[2]"]))
    np.testing.assert_allclose(
        curves["survival"], law.sf(np.log(np.expm1(TIMES))[:, None]).T.ravel(), atol=1e-9
    )
    assert (curves["lower"] < curves["upper"]).all() and model.causes_ == (1, 2)
    for disabled, message in (([1, 2], "at least one"), ("relapse", "no cause 'relapse'")):
        with pytest.raises(InputError, match=message):
            model.predict_curves_without(NEW, disabled)


def test_a_saved_model_predicts_and_reports_the_same(competing, tmp_path):
    model, x, y = competing
    copy.copy(model).set_params(keep_rows=True).save(tmp_path / "model.zip")
    loaded = riskrace.load(tmp_path / "model.zip")
    pd.testing.assert_frame_equal(loaded.predict_function(NEW), model.predict_function(NEW))
    functions, relevance, dependence = registered(model_sections, loaded, x, validate_outcomes(y), Words())
    assert len(functions.figures[0].axes[0].collections) == 2 and relevance.figures
    assert float(dependence.tables[0]["Correlation of the functions"][0]) > 0.5


def test_an_interrupted_search_resumes(censored, tmp_path, monkeypatch):
    calls = []

    def interrupted(bar, rows=None):
        calls.extend([None] * (rows is None))  # the check of the fit counts rows, and the search does not
        if len(calls) == 6:
            raise KeyboardInterrupt

    monkeypatch.setattr(tqdm, "update", interrupted)
    with pytest.raises(KeyboardInterrupt):
        fit_table(GPSurvival(**PAPER), read_pair(*wavy(end=5.5)), Checkpoints(tmp_path))
    fit_table(resumed := GPSurvival(**PAPER), read_pair(*wavy(end=5.5)), Checkpoints(tmp_path))
    assert len(calls) == censored.fit_.info["evaluations"]
    pd.testing.assert_frame_equal(resumed.summary(), censored.summary())


def test_a_search_that_is_cut_short_says_so():
    with pytest.warns(Notice, match="Raise inference.max_steps"):
        assert not GPSurvival(**PAPER, max_steps=2).fit(*wavy()).diagnostics_["converged"]


def test_a_search_that_follows_the_error_of_its_objective_goes_back(float64):
    def objective(point, warm):  # falls for ever, but the truth turns at 2
        return Evaluation(point, -point[0], -jax.numpy.ones(1), jax.numpy.maximum(point[0] - 2, 0) * 3, warm)

    found = jax.jit(lambda: minimise(objective, np.zeros((1, 1)), None, np.ones(1), 1e-3, 50, Loops()))()
    assert found.strayed and found.at.point[0] == pytest.approx(2)


def test_the_whole_fit_vmaps_over_data_sets_and_lowers_for_accelerators(censored, float64):
    sets = [wavy(seed, end=5.5) for seed in (0, 1)]
    cohorts = [Cohort.of(x, y["time"], y["event"], 1) for x, y in sets]
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), *cohorts)
    model = GPSurvival(**PAPER)
    run = jax.jit(jax.vmap(lambda cohort: model.pure_fit()(cohort, make_key(0), NEW, TIMES).point))
    for found, data in zip(run(batch).cif, sets, strict=True):
        single = GPSurvival(**PAPER).fit(*data).predict_cumulative_incidence(NEW, TIMES)
        np.testing.assert_allclose(found[0], single[:, 1:], atol=1e-6)
    assert jax.export.export(run, platforms=["cuda"])(batch).platforms == ("cuda",)


def test_a_sparse_fit_of_coupled_causes_lowers_for_tpu():
    x, y = wavy()
    cohort = Cohort.of(
        x, y["time"], 1 + np.arange(30) % 2, 2, upper=y["time"] + 1, kinds=frozenset({"interval"})
    )
    model = GPSurvival(inducing=8, precision="float32")
    run = jax.jit(lambda cohort: model.pure_fit()(cohort, make_key(0), cohort.design, cohort.time[:2]))
    assert jax.export.export(run, platforms=["tpu"])(cohort).platforms == ("tpu",)


def test_the_hazard_model_has_the_stated_hazard_in_float32():
    x, y = wavy(end=5.5)
    y = y.assign(
        upper=np.ceil(y["time"]).where(y["event"] == 1), time=np.floor(y["time"]).where(y["event"] == 1, 5.5)
    )
    model = GPHazard(precision="float32").fit(x, y)
    fitted, shape = model.predict_function(NEW), estimates(model)["shape[1]"]
    assert (
        model.diagnostics_["converged"] and np.corrcoef(fitted["mean"], np.sin(1.5 * NEW[:, 0]))[0, 1] < -0.8
    )
    f = stats.norm(fitted["mean"], fitted["sd"]).ppf((np.arange(4000)[:, None] + 0.5) / 4000)
    expected = np.exp(-np.exp(f)[..., None] * TIMES**shape).mean(axis=0)
    np.testing.assert_allclose(model.predict_cumulative_incidence(NEW, TIMES)[:, 0], expected, atol=2e-3)


def check_survreg(model, references):
    table = model.summary().set_index("name")
    assert table["mean"]["total_log_likelihood"] == pytest.approx(
        sum(r["loglik"] for r in references), abs=1e-6
    )
    for cause, reference in enumerate(references, 1):
        slopes = [f"log_time_ratio[{cause}, {feature.name}]" for feature in model.terms_.features]
        rows, shape = table.loc[[f"intercept[{cause}]", *slopes]], table.loc[f"shape[{cause}]"]
        np.testing.assert_allclose(rows["mean"], list(reference["coef"].values()), rtol=1e-5)
        np.testing.assert_allclose(rows["sd"], list(reference["se"].values()), rtol=1e-4)
        assert 1 / shape["mean"] == pytest.approx(reference["scale"], rel=1e-5)
        assert shape["sd"] / shape["mean"] == pytest.approx(reference["se_log_scale"], rel=1e-4)
        ratios = table.loc[[name.replace("time", "hazard", 1) for name in slopes], "mean"]
        np.testing.assert_allclose(ratios, -rows["mean"][1:] / reference["scale"], rtol=1e-5)


def test_weibull_matches_survreg_with_competing_causes(public_data):
    reference = json.loads(public_data("reference.json").read_text())["melanoma"]["weibull"]
    X, y = load_dataset("melanoma")
    model = WeibullHazards().fit(X[["sex", "age", "thickness", "ulcer"]], y)
    check_survreg(model, [reference["cause_1"], reference["cause_2"]])
    units = np.diag([1 / feature.scale for feature in model.terms_.features])
    ratios = model.summary().set_index("name").filter(like="log_hazard_ratio", axis=0)
    np.testing.assert_allclose(
        np.reshape(model.predictor_.coefficients().of(units), (2, -1)).T, ratios[["mean", "sd"]]
    )


def test_weibull_matches_survreg_with_interval_censoring(public_data):
    reference = json.loads(public_data("reference.json").read_text())["bcdeter"]["weibull"]
    table = pd.read_csv(public_data("bcdeter.csv")).rename(columns={"left": "time", "right": "upper"})
    check_survreg(WeibullHazards().fit(table[["treatment"]], table[["time", "upper", "event"]]), [reference])


def test_weibull_says_when_an_estimate_does_not_exist():
    x, y = wavy()
    with pytest.warns(Notice, match="do not determine"):
        WeibullHazards(formula="x0").fit((x > 0).astype(float), y.assign(event=(x[:, 0] > 0).astype(int)))


@pytest.mark.parametrize(
    "setting",
    [
        {"kernel": "rbf"},
        {"noise": "cauchy"},
        {"warp": "linear"},
        {"warp": -1},
        {"inducing": 0},
        {"inducing": "all"},
        {"restarts": -1},
    ],
)
def test_a_wrong_setting_is_refused_by_name(setting):
    with pytest.raises(InputError, match=next(iter(setting))):
        GPSurvival(**setting).fit(*wavy())


def test_the_solver_is_chosen_by_size_and_too_much_is_refused():
    assert [inducing_count("auto", rows, 2, rows) for rows in (320, 321, 50_000)] == [None, 100, 100]
    two_groups = Cohort.of(np.arange(1000)[:, None] % 2, np.ones(1000), np.ones(1000), 1)
    assert GPSurvival()._plan_for(two_groups, None).inducing == 8
    for inducing, rows in (("exact", 50_000), ("auto", 10**7)):
        with pytest.raises(InputError, match="exceeds the limit"):
            inducing_count(inducing, rows, 2, rows)


def test_a_counted_table_gives_what_its_repeated_rows_do():
    (x, y), count = wavy(end=5.5), np.arange(12) % 4 + 1
    rows = np.repeat(np.arange(12), count)
    for model in (GPSurvival(**PAPER), WeibullHazards()):
        counted = estimates(model.fit(x[:12], y[:12].assign(count=count)))
        np.testing.assert_allclose(counted, estimates(model.fit(x[rows], y.iloc[rows])), rtol=2e-3)


def test_weights_and_clusters_give_weibull_the_sandwich():
    (x, y), weight, cluster = wavy(end=5.5), 0.5 + np.arange(30) % 3, np.arange(30) // 3

    def terms(point):
        z = (np.log(y["time"].to_numpy()) - point[0] - point[1] * x[:, 0]) * point[2]
        return weight * (y["event"].to_numpy() * (z + np.log(point[2])) - np.exp(z))

    def slopes(function, point):
        return np.stack([function(point + h) - function(point - h) for h in 1e-4 * np.eye(3)], -1) / 2e-4

    for extra, units in (({}, np.arange(30)), ({"cluster": cluster}, cluster)):
        table = WeibullHazards().fit(x, y.assign(weight=weight, **extra)).summary().set_index("name")
        table = table.loc[["intercept[1]", "log_time_ratio[1, x0]", "shape[1]"]]
        point = table["mean"].to_numpy()
        scores = pd.DataFrame(slopes(terms, point)).groupby(units).sum().to_numpy()
        influence = scores @ np.linalg.inv(slopes(lambda point: slopes(terms, point).sum(0), point))
        np.testing.assert_allclose(influence.sum(axis=0), 0, atol=1e-5)
        np.testing.assert_allclose(table["sd"], np.sqrt((influence**2).sum(axis=0)), rtol=1e-3)


def test_a_hazard_that_dies_out_is_followed(public_data):
    table = pd.read_csv(public_data("abortion.csv")).query("group == 'control'")
    y = table[["entry", "time"]].assign(event=(table["event"] == 3).astype(int))
    model = GPSurvival(restarts=0).fit(None, y)
    weeks = np.arange(6, 43)
    hazards = [
        ((y["time"] == t) & (y["event"] == 1)).sum() / ((y["entry"] < t) & (y["time"] >= t)).sum()
        for t in weeks
    ]
    expected = np.cumprod(1 - np.array(hazards))[[6, 14, 34]]  # from week 5
    np.testing.assert_allclose(model.predict(None, [12, 20, 40], landmark=5)[0, 0], expected, atol=0.02)
    assert model.diagnostics_["fit_check"]["verdict"] == "good"
    assert estimates(model)["gamma[1]"] < 0
