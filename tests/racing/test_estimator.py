"""DelegateRacing from fit to file, on a cohort simulated from known cause-specific hazards."""

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import Pipeline

import riskrace
from racing import DelegateRacing
from riskrace.baselines import AalenJohansen, CauseSpecificCox
from riskrace.errors import InputError
from riskrace.estimator.registry import build_model

pytestmark = pytest.mark.filterwarnings("ignore::riskrace.notices.Notice")

SETTINGS = {"max_subrisks": 2, "warmup": 200, "draws": 100, "thin": 3, "chains": 2, "prune": False}
TIMES = np.array([100.0, 300.0, 600.0])


def true_rates(X):
    """Daily hazards: relapse rises with age, and death is higher on the drug."""
    return np.array([np.exp(0.05 * (X["age"] - 60)) / 1000, np.exp(0.8 * (X["arm"] == "drug")) / 1500])


@pytest.fixture(scope="module")
def cohort():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"age": rng.normal(60, 10, 600), "arm": rng.choice(["control", "drug"], 600)})
    latent = np.vstack([rng.uniform(300, 1500, 600), rng.exponential(1 / true_rates(X))])
    return X, pd.DataFrame({"time": latent.min(axis=0), "event": latent.argmin(axis=0)})


@pytest.fixture(scope="module")
def model(cohort):
    return DelegateRacing(**SETTINGS).fit(*cohort)


def test_risks_are_within_posterior_error_of_the_truth(model, cohort):
    X = cohort[0][:20]
    rates = true_rates(X).T[..., None]
    total = rates.sum(axis=1, keepdims=True)
    truth = (rates / total * -np.expm1(-total * TIMES)).ravel()
    bands = model.predict_curves(X, TIMES)
    sd = (bands["upper"] - bands["lower"]) / 3.92
    assert (np.abs(bands["cif"] - truth) < 4 * sd).all()
    assert sd[abs(X["age"].to_numpy()[bands["row"]] - 60) < 20].max() < 0.06
    # Farther out the band allows for a bend, and is still narrower than with a free spline.
    free = CauseSpecificCox(formula="ns(age, 3) + arm").fit(*cohort).predict_curves(X, TIMES)
    assert 3.92 * sd.max() < (free["upper"] - free["lower"]).max()
    np.testing.assert_allclose(model.predict_cumulative_incidence(X, TIMES).sum(axis=1), 1, atol=1e-6)


def test_log_hazard_ratios_are_per_unit_of_the_users_columns(model):
    table = model.summary().set_index("name")
    truth = {"1, age": 0.05, "2, age": 0, "1, arm=drug": 0, "2, arm=drug": 0.8}
    for label, value in truth.items():
        row = table.loc[f"log_hazard_ratio[{label}]"]
        assert abs(row["mean"] - value) < 3.5 * row["sd"]
        assert row["sd"] < (0.012 if "age" in label else 0.2)


def test_only_identifiable_quantities_are_diagnosed(model):
    names = [quantity["name"] for quantity in model.diagnostics_["quantities"]]
    assert "total_log_likelihood" in names and len(names) == 25
    assert (
        model.diagnostics_["covers"]
        == "total log likelihood and 24 predictions for typical and extreme subjects"
    )
    assert not any("sub-risk" in name for name in names)


def test_default_chains_converge_and_seeds_agree_within_their_stated_error(cohort):
    fits = [DelegateRacing(max_subrisks=2, prune=False, random_state=seed).fit(*cohort) for seed in (0, 1)]
    assert all(fit.diagnostics_["converged"] and fit.fit_.info["stopped"] == "convergence" for fit in fits)
    assert fits[0].settings_in_force()["thin"] is None
    gap = abs(fits[0].predict(cohort[0][:32]) - fits[1].predict(cohort[0][:32]))[:, 1:]
    assert 0 < gap.max() < 3 * np.hypot(*(fit.diagnostics_["max_mcse"] for fit in fits)) < 0.01


def test_counts_give_what_repeated_rows_do(cohort):
    (X, y), counts = (part[:150] for part in cohort), np.tile([1, 7], 75)
    settings = SETTINGS | {"draws": 500, "chains": 4}  # a spare sub-risk mixes slowly
    counted = DelegateRacing(**settings).fit(X, y.assign(count=counts))
    repeated = DelegateRacing(**settings).fit(*(part.loc[part.index.repeat(counts)] for part in (X, y)))
    ours, theirs = (fit.predict_curves(X[:5], TIMES) for fit in (counted, repeated))
    width = theirs["upper"] - theirs["lower"]
    assert (abs(ours["cif"] - theirs["cif"]) < 0.15 * width).all()
    assert ((ours["upper"] - ours["lower"]) / width).mean() == pytest.approx(1, abs=0.15)
    assert counted.summary()["mean"][0] == pytest.approx(repeated.summary()["mean"][0], abs=2)
    with pytest.raises(InputError, match="inference=map"):
        DelegateRacing().fit(X, y.assign(weight=counts / 2))


def test_a_cured_fraction_is_followed_by_means_of_its_ceiling(cohort):
    rng = np.random.default_rng(1)
    latent = np.where(rng.random(600) < 0.4, 12 * rng.weibull(2.5, 600), np.inf)
    latent = np.vstack([rng.uniform(30, 120, 600), latent, rng.exponential(400, 600)])
    y, times = (
        pd.DataFrame({"time": latent.min(axis=0), "event": latent.argmin(axis=0)}),
        [6, 12, 24, 60, 100],
    )
    expected = AalenJohansen().fit(None, y).predict(None, times)[0]
    model = DelegateRacing(**SETTINGS).fit(cohort[0], y)
    np.testing.assert_allclose(model.predict(cohort[0], times).mean(axis=0)[1], expected[1], atol=0.02)
    del model.fit_.arrays["log_ceilings"]
    assert model.predict(cohort[0], times).mean(axis=0)[1, -1] > expected[1, -1] + 0.1


def test_the_seed_decides_the_result(model, cohort):
    pd.testing.assert_frame_equal(clone(model).fit(*cohort).summary(), model.summary(), check_exact=True)
    other = clone(model).set_params(random_state=1).fit(*cohort)
    assert other.summary()["mean"][0] != model.summary()["mean"][0]


def test_a_saved_model_predicts_the_same(model, cohort, tmp_path):
    model.save(tmp_path / "model.zip")
    loaded = riskrace.load(tmp_path / "model.zip")
    assert loaded.get_params() == model.get_params()
    np.testing.assert_array_equal(loaded.predict(cohort[0][:5]), model.predict(cohort[0][:5]))
    pd.testing.assert_frame_equal(loaded.summary(), model.summary())


def test_grid_search_over_a_pipeline_prefers_priors_that_allow_effects(model, cohort):
    no_effects = {"precision_shape": 1e3, "precision_rate": 1e-3}
    pipeline = Pipeline([("racing", clone(model).set_params(warmup=50, thin=1))])
    search = GridSearchCV(pipeline, {"racing__priors": [no_effects, "default"]}, cv=KFold(2), refit=False)
    twice = [pd.concat([part, part], ignore_index=True) for part in cohort]  # folds reuse the compiled size
    assert search.fit(*twice).best_params_ == {"racing__priors": "default"}


def test_lomax_racing_without_covariates_has_a_falling_hazard(cohort):
    y = cohort[1].assign(event=cohort[1]["event"].clip(upper=1))
    model = build_model("ldr", max_subrisks=1, warmup=50, draws=20, thin=1, chains=1).fit(None, y)
    assert model.title == "Lomax racing"
    assert not model.summary()["name"].str.contains("shape").any()
    assert (np.diff(model.predict_curves(None, [0, *TIMES], kind="hazard")["hazard"]) < 0).all()


def test_the_config_holds_the_estimators_defaults():
    assert build_model("wdr").get_params() == DelegateRacing().get_params()
    assert build_model("ldr").get_params() == DelegateRacing(shape="fixed", plateau=False).get_params()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"max_subrisks": 0}, "model.max_subrisks"),
        ({"shape": "per_causes"}, "Did you mean 'per_cause'"),
        ({"priors": "papers"}, "Did you mean 'paper'"),
        ({"priors": {"intercept_std": 1}}, "Did you mean 'intercept_sd'"),
        ({"priors": {"intercept_sd": -1}}, "model.priors.intercept_sd"),
        ({"priors": {"slope_correlation": 1}}, "below 1"),
        ({"draws": 2.5}, "inference.draws"),
        ({"prune": "yes"}, "inference.prune"),
        ({"polya_gamma": "exact"}, "inference.polya_gamma"),
        ({"inference": "laplace"}, "inference=gibbs"),
    ],
)
def test_wrong_settings_are_refused_by_name(cohort, settings, message):
    with pytest.raises(InputError, match=message):
        DelegateRacing(**settings).fit(*cohort)
