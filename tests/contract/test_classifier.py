"""The same promises, for the models that predict classes."""

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

import riskrace
from tests.contract.cases import CLASSIFIERS, X, Y, build

pytestmark = pytest.mark.filterwarnings("ignore::riskrace.Notice")


@pytest.fixture(scope="module", params=CLASSIFIERS)
def model(request):
    return build(request.param).fit(X, Y["event"])


def test_probabilities_sum_to_one_and_follow_the_data(model):
    probabilities = model.predict_proba(X)
    assert (probabilities >= 0).all()
    np.testing.assert_allclose(probabilities.sum(axis=1), 1, atol=1e-5)
    leak = probabilities[:, list(model.classes_).index("leak")]
    assert leak[X["hot"]].mean() > leak[~X["hot"]].mean()
    np.testing.assert_allclose(model.predict_proba(X.iloc[[5], ::-1])[0], probabilities[5], atol=1e-5)


def test_bands_are_ordered_and_nested(model):
    wide, narrow = (model.predict_bands(X, level) for level in (0.95, 0.5))
    bounds = np.array([0 * wide["lower"], wide["lower"], narrow["lower"], narrow["upper"], wide["upper"]])
    assert (np.diff(bounds, axis=0) >= 0).all() and (wide["upper"] > wide["lower"]).any()


def test_a_clone_fitted_in_other_units_gives_the_same(model):
    other = X.assign(age=X["age"] * 1024)
    twin = clone(model).fit(other, Y["event"])
    np.testing.assert_allclose(twin.predict_proba(other), model.predict_proba(X), atol=1e-5)


def test_a_saved_model_comes_back_with_its_notices(model, tmp_path):
    model.save(tmp_path / "model.zip")
    loaded = riskrace.load(tmp_path / "model.zip")
    pd.testing.assert_frame_equal(loaded.predict_bands(X), model.predict_bands(X))
    assert {notice.code: notice.count for notice in loaded.notices_}["missing_covariate"] == 5
