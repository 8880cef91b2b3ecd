"""The stack as a model, with members that compile nothing."""

import copy
import zipfile

import numpy as np
import pandas as pd
import pytest

import riskrace
from riskrace import InputError, Stack
from riskrace.baselines import AalenJohansen, CauseSpecificCox

pytestmark = pytest.mark.filterwarnings("ignore::riskrace.Notice")

MEMBERS = ["cox", {"model": "aalen_johansen", "name": "plain"}]
TIMES = np.array([0.3, 1.0])


def cohort(effect, rows=300, noise=12):
    random = np.random.default_rng(0)
    X = pd.DataFrame(random.normal(size=(rows, 1 + noise))).add_prefix("z")
    rates = np.c_[np.full(rows, 0.3), np.exp(effect * X["z0"]), np.full(rows, 0.5)]
    waits = random.exponential(1 / rates)
    return X, pd.DataFrame({"time": waits.min(axis=1), "event": waits.argmin(axis=1)})


X, Y = cohort(0.6)


@pytest.fixture(scope="module")
def model():
    return Stack(members=MEMBERS).fit(X, Y)


def test_the_weights_follow_held_out_rows_and_not_the_training_fit(model):
    """With noise alone, Cox fits the training rows better, and predicts worse."""
    assert Stack(members=MEMBERS).fit(*cohort(0.0)).weights_["plain"] > 0.6
    assert Stack(members=MEMBERS).fit(*cohort(1.5, noise=0)).weights_["cox"] > 0.9
    assert model.weights_.sum() == pytest.approx(1) and model.weights_.min() > 0.1


@pytest.mark.parametrize("landmark", [None, 0.2])
def test_risks_are_the_weighted_mean_of_the_members_own(model, landmark):
    alone = [
        one.fit(X, Y).predict(X, TIMES, landmark=landmark) for one in (CauseSpecificCox(), AalenJohansen())
    ]
    expected = np.tensordot(model.weights_, alone, 1)
    np.testing.assert_allclose(model.predict(X, TIMES, landmark=landmark), expected, atol=1e-6)


def test_sampling_weights_reach_the_members():
    weight = np.where(Y["event"] == 1, 4.0, 1.0)
    member = Stack(members=MEMBERS).fit(X, Y, weight).members_["cox"]
    np.testing.assert_allclose(
        member.predict(X, TIMES), CauseSpecificCox().fit(X, Y, weight).predict(X, TIMES), atol=1e-6
    )


def test_bands_mix_the_members_draws_by_weight(model):
    """For an extreme subject the members' draws lie apart, so the weight is the share on each side."""
    row, share = X[:1].assign(z0=4.0), model.weights_["plain"]
    plain = model.members_["plain"].predict_curves(row, [0.3], level=0.999)["upper"][0]
    inside, outside = (
        model.predict_curves(row, [0.3], level=1 - 2 * (share + step))["lower"][0] for step in (-0.03, 0.03)
    )
    assert inside < plain < outside


def test_one_file_holds_the_members_and_no_pickle(model, tmp_path):
    copy.copy(model).set_params(keep_rows=True).save(tmp_path / "model.zip")
    with zipfile.ZipFile(tmp_path / "model.zip") as archive:
        assert {name.rpartition(".")[2] for name in archive.namelist()} == {"json", "npy"}
    loaded = riskrace.load(tmp_path / "model.zip")
    pd.testing.assert_series_equal(loaded.weights_, model.weights_)
    pd.testing.assert_frame_equal(loaded.predict_curves(X[:5], TIMES), model.predict_curves(X[:5], TIMES))


def test_a_member_that_cannot_fit_the_outcomes_is_left_out():
    y = Y.assign(event=Y["event"].mask(Y.index == 0))
    model = Stack(members=MEMBERS).fit(X, y)
    assert model.weights_.to_dict() == {"cox": 0, "plain": 1}
    assert any(notice.code == "model_left_out" for notice in model.notices_)
    with pytest.raises(InputError, match="unknown cause"):
        Stack(members=["cox"]).fit(X, y)


@pytest.mark.parametrize(
    ("members", "words"),
    [
        ("cox", "must list"),
        (["cox", "cox"], "twice"),
        (["coxx"], "Each of model.members"),
        (["stack"], "cannot be a member"),
        ([{"model": "cox", "standardise": False}], "cannot be given"),
        ([{"model": "cox", "draws": -1}], "cox: model.draws"),
    ],
)
def test_wrong_members_are_refused_by_name(members, words):
    with pytest.raises(InputError, match=words):
        Stack(members=members).fit(X, Y)
