"""Permutation importance, against its closed form under a model that is true."""

import numpy as np
import pandas as pd
import pytest

from riskrace import InputError
from riskrace.baselines import AalenJohansen, CauseSpecificCox
from riskrace.quantities.importance import permutation_importance

pytestmark = pytest.mark.filterwarnings("ignore::riskrace.Notice")

RATES = {"a": 0.2, "b": 0.6, "c": 1.5}


@pytest.fixture(scope="module")
def cohort():
    random = np.random.default_rng(0)
    X = pd.DataFrame({"noise": random.normal(size=8000), "site": random.choice(list(RATES), 8000)})
    waits = np.c_[random.uniform(0, 4, 8000), random.exponential(1 / X["site"].map(RATES))]
    return X, pd.DataFrame({"time": waits.min(axis=1), "event": waits.argmin(axis=1)})


@pytest.fixture(scope="module")
def model(cohort):
    return CauseSpecificCox(draws=0).fit(*cohort)


def test_shuffling_the_only_covariate_that_matters_costs_twice_the_variance_of_the_risk(model, cohort):
    site, noise = permutation_importance(model.predictor_, *cohort, [0.5, 1.0, 99.0]).itertuples()
    expected = 2 * np.var(-np.expm1(-np.outer(list(RATES.values()), [0.5, 1.0])), axis=0).mean()
    assert (site.covariate, noise.covariate) == ("site", "noise")
    assert site.lower < expected < site.upper < 1.25 * site.lower and abs(noise.importance) < 1e-3


def test_a_weight_counts_for_the_shuffled_values_too(model, cohort):
    X, y = cohort
    [site, _] = permutation_importance(
        model.predictor_, X, y.assign(weight=np.where(X["site"] == "a", 8, 1)), [1]
    ).itertuples()
    assert site.lower < 2 * np.var(-np.expm1(-np.array([0.2] * 8 + [0.6, 1.5]))) < site.upper


def test_without_covariates_or_follow_up_there_is_nothing_to_rank(model, cohort):
    assert permutation_importance(AalenJohansen(draws=0).fit(*cohort).predictor_, *cohort).empty
    with pytest.raises(InputError, match="Choose earlier"):
        permutation_importance(model.predictor_, *cohort, [99.0])
