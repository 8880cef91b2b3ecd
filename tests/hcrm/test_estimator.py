"""The estimator on cohorts shaped like the calibration's, so that it compiles little."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import riskrace
from experiments.calibration.hcrm import COHORT
from hcrm import MixtureHazards
from hcrm.gibbs import schedule
from riskrace.cohort import Cohort
from riskrace.config.resolving import resolve
from riskrace.data.outcomes.validation import validate_outcomes
from riskrace.errors import FitError
from riskrace.estimator.registry import model_from_config
from riskrace.notices import collect_notices
from riskrace.report import render_page
from riskrace.report.registry import model_sections, registered
from riskrace.report.wording import Words
from riskrace.runtime.devices import make_key

X, Y = COHORT[["z"]], COHORT.drop(columns="z")


def fit(X, y, **settings):
    with collect_notices():
        return MixtureHazards(**{"capacity": 8, "warmup": 200, "draws": 1000, "thin": 1, **settings}).fit(
            X, y
        )


@pytest.fixture(scope="module")
def model():
    return fit(X, Y)


def test_parameters_are_on_the_users_scale(model):
    table = model.summary().set_index("name")["mean"]
    rescaled = fit(X * 4, Y.assign(time=Y["time"] * 256, entry=Y["entry"] * 256)).summary()["mean"]
    names = ["log_hazard_ratio[1, z]", "log_hazard_ratio[2, z]", "locations", "concentration", "kernel_decay"]
    assert table.index.tolist() == names
    np.testing.assert_allclose(rescaled * [4, 4, 1, 256, 256], table, rtol=1e-5)


def test_splitting_rows_in_time_changes_nothing(model):
    middle = (Y["entry"] + Y["time"]) / 2
    y = pd.concat([Y.assign(time=middle, event=0), Y.assign(entry=middle)]).rename_axis("id").reset_index()
    whole, split = (fit(*data, standardise=False).summary() for data in ((X, Y), (pd.concat([X, X]), y)))
    error = np.hypot(*(table["sd"] / np.sqrt(table["ess"]) for table in (whole, split)))
    assert (abs(whole["mean"] - split["mean"]) < 4.5 * error).all()


def test_unscaled_times_in_days_give_sound_curves():
    y = Y.assign(time=Y["time"] * 5000, entry=Y["entry"] * 5000)
    model = fit(X, y, standardise=False, priors="paper")
    assert model.fit_.arrays["kernel"].max() * y["time"].max() > 100  # whose exponential no float32 holds
    for estimate in ("draws", "closed_form"):
        risks = model.set_params(estimate=estimate).predict_cumulative_incidence(
            X[:1], [0, 2500, 5000, 10000]
        )
        np.testing.assert_allclose(risks.sum(axis=1), 1, atol=1e-5)
        assert (np.diff(risks[:, 1:]) > 0).all()


@pytest.mark.parametrize("sampler", ["marginal", "blocked"])
def test_a_saved_model_predicts_the_same(model, fitted, sampler, tmp_path):
    if sampler == "blocked":
        model = fitted("default", sampler="blocked", cells=32, draws=600, thin=1)
    model.save(tmp_path / "model.zip")
    pd.testing.assert_frame_equal(
        riskrace.load(tmp_path / "model.zip").predict_curves(X), model.predict_curves(X)
    )


def test_the_report_has_prediction_curves_and_locations(model):
    sections = registered(model_sections, model, X, validate_outcomes(Y), Words())
    assert [section.title for section in sections] == ["Prediction curves", "Latent locations"]
    assert render_page("Report", sections).count("<img") == 2


def test_the_table_of_effects_gets_the_hazard_ratios(model):
    ratios, errors = model.predictor_.coefficients().of(np.array([[1 / model.terms_.features[0].scale]]))
    np.testing.assert_allclose(np.c_[ratios, errors], model.summary()[["mean", "sd"]][:2], rtol=1e-3)


def test_the_sampler_goes_by_size_and_by_what_only_one_can_do():
    def blocked(rows, events, kinds=(), **settings):
        cohort = Cohort.of(np.ones((rows, 0)), np.ones(rows), np.ones(rows), 1, kinds=frozenset(kinds))
        return MixtureHazards(**settings).pure_fit().choices.plan(cohort, events).blocked

    assert blocked(600, 600) and blocked(501, None) and blocked(63, 9, ["unknown_time"])
    assert not (blocked(600, 60) or blocked(500, None) or blocked(600, 600, estimate="closed_form"))


def test_a_fit_that_needs_more_than_the_most_room_says_so(monkeypatch):
    monkeypatch.setattr(schedule, "MOST_CAPACITY", 8)
    y = pd.DataFrame({"entry": 0.1, "time": np.linspace(0.2, 2, 20), "event": [1, 2, 1, np.nan] * 5})
    with pytest.raises(FitError, match="more than 8 latent locations"):
        fit(pd.DataFrame({"z": np.sin(np.arange(20))}), y, hierarchical=False, accept=["empty_events"])


def test_a_blocked_fit_lowers_for_accelerators_with_no_loop_over_events():
    model = MixtureHazards(kernel="rectangular", cells=8, warmup=5, draws=3, thin=2, chains=2)
    kinds = frozenset({"interval", "unknown_cause", "delayed_entry"})

    def replicate(design, time):
        cohort = Cohort.of(design, time, np.arange(len(time)) % 3, 2, kinds=kinds)
        return model.pure_fit()(cohort, make_key(0), design[:4], time[:5])

    traced = jax.jit(replicate).trace(jnp.ones((4321, 2)), jnp.ones(4321))
    assert max(map(int, re.findall(r"length=(\d+)", str(traced.jaxpr)))) < 100
    assert "custom_call @xla_python" not in traced.lower(lowering_platforms=("cuda", "tpu")).as_text()


def test_a_whole_fit_vmaps_over_data_sets_and_lowers_for_accelerators():
    model = MixtureHazards(kernel="rectangular", estimate="closed_form", warmup=5, draws=3, thin=2, chains=2)

    def replicate(design, time):
        cohort = Cohort.of(design, time, np.arange(12) % 3, 2)
        return model.pure_fit()(cohort, make_key(0), design[:4], time[:5])

    exported = jax.export.export(jax.jit(jax.vmap(replicate)), platforms=["cuda", "tpu"])(
        jnp.ones((7, 12, 2)), jnp.ones((7, 12))
    )
    assert [exported.out_avals[index].shape for index in (1, 4, 6)] == [
        (7, 6, 4, 2, 5),
        (7, 1, 4, 2, 5),
        (7,),
    ]


@pytest.mark.parametrize("name", ["hcrm_melanoma", "hcrm_ebmt"])
def test_the_experiments_choose_the_papers_model(name):
    model = model_from_config(resolve([f"+experiment={name}"]))
    assert (model.kernel, model.coefficients, model.standardise) == ("ornstein_uhlenbeck", "shared", False)
    assert (model._priors().kernel_rate, model._priors().coefficient_scale) == (0.1, 10)
