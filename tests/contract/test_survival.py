"""What every survival model promises."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

import riskrace
from gp import WeibullHazards
from riskrace.baselines import AalenJohansen
from riskrace.baselines.proportional import ProportionalHazards
from riskrace.cohort import OUTCOME_KINDS
from riskrace.curves import KINDS
from riskrace.runtime.packaged import group_options
from tests.contract.cases import CASES, ROWS, SURVIVAL, X, Y, build
from tests.programs import faults, recording

pytestmark = pytest.mark.filterwarnings("ignore::riskrace.Notice")

CAUSES = ("leak", "never seen", "wear")
LABELS = {"censored": "running", "causes": CAUSES}
TIMES = np.array([0.0, 0.5, 3.0, 7.0, 12.0, 20.0])


@pytest.fixture(scope="module", params=SURVIVAL)
def model(request, tmp_path_factory):
    """Every program that a model's tests compile is read afterwards."""
    with recording(folder := tmp_path_factory.mktemp("programs")):
        yield (model := build(request.param, **LABELS).fit(X, Y))
    assert [fault for file in folder.iterdir() for fault in faults(file.read_text(), model.precision)] == []


def test_the_reading_of_programs_finds_each_fault(tmp_path):
    with recording(tmp_path), jax.enable_x64():
        jax.jit(lambda x: jax.pure_callback(np.sin, jax.typeof(x), x @ x))(np.eye(3))
    [text] = [file.read_text() for file in tmp_path.iterdir()]
    assert len(faults(text, "float64")) == 2 < len(faults(text))


@pytest.fixture(scope="module")
def risks(model):
    return model.predict_cumulative_incidence(X, TIMES)


def test_every_model_has_a_case():
    assert {name for name, _ in CASES.values()} == set(group_options("model"))


def test_curves_are_finite_monotone_and_sum_to_one(risks):
    assert risks.shape == (ROWS, 1 + len(CAUSES), len(TIMES))
    assert ((risks >= 0) & (risks <= 1)).all()
    np.testing.assert_allclose(risks.sum(axis=1), 1, atol=1e-5)
    np.testing.assert_allclose(risks[:, 0, 0], 1, atol=1e-5)
    assert (np.diff(risks[:, 1:]) >= -1e-6).all()


def test_risks_follow_the_data(model, risks):
    """Half of the parts leak, nearly all by time 8, and none has the second cause."""
    leak, absent, _ = risks[:, 1:, TIMES == 12].mean(axis=(0, 2))
    assert 0.3 < leak < 0.7 and absent < 0.06
    if model.n_features_in_:
        assert risks[X["hot"], 1, 3].mean() > risks[~X["hot"], 1, 3].mean()


@pytest.mark.parametrize("kind", KINDS)
def test_bands_are_ordered_and_nested(model, kind):
    wide, narrow = (model.predict_curves(X, TIMES[1:], kind, level) for level in (0.95, 0.5))
    assert np.isfinite(wide[kind]).all() and (wide[kind] >= 0).all()
    if model.fit_.draws == 0:
        assert wide[["lower", "upper"]].isna().all(axis=None)
        return
    if model.stepped:  # which has no band where no event has moved its curve, or none is left to
        seen = wide["lower"].notna() & narrow["lower"].notna()
        assert seen[wide[kind].between(0.05, 0.6)].mean() > 0.95
        wide, narrow = wide[seen], narrow[seen]
    bounds = np.array([0 * wide[kind], wide["lower"], narrow["lower"], narrow["upper"], wide["upper"]])
    assert np.isfinite(bounds).all() and (np.diff(bounds, axis=0) >= -1e-7).all()
    assert (wide["upper"] > wide["lower"]).any()


def test_the_tidy_frame_holds_the_same_risks_under_the_users_labels(model, risks):
    frame = model.predict_curves(X, TIMES)
    assert list(frame) == ["row", "cause", "time", "cif", "lower", "upper"]
    assert tuple(frame["cause"].unique()) == CAUSES
    np.testing.assert_allclose(frame["cif"], risks[:, 1:].ravel(), atol=1e-6)


def test_a_prediction_does_not_depend_on_what_else_is_asked(model, risks):
    row = X.iloc[[5], ::-1].assign(extra="x")
    alone = model.predict_cumulative_incidence(row, TIMES[[4, 2, 2]])
    np.testing.assert_allclose(alone[0], risks[5][:, [4, 2, 2]], atol=1e-5)


def test_a_clone_fitted_in_other_units_gives_the_same(model, risks):
    """Powers of two change no rounding, so even a Markov chain must retrace its steps."""
    twin = clone(model)
    assert twin.get_params() == model.get_params()
    with pytest.raises(NotFittedError):
        twin.predict(X)
    other, columns = X.assign(age=X["age"] * 1024), list(X)
    if isinstance(model, WeibullHazards):  # it has no maximum with all columns, so its hazards run off
        model = clone(model).fit(X[columns := ["age"]], Y)
        risks = model.predict(X, TIMES)
    twin.fit(other[columns], Y.assign(time=Y["time"] * 256))
    np.testing.assert_allclose(twin.predict(other, TIMES * 256), risks, atol=1e-5)
    hazards = model.predict_curves(X, TIMES[1:], "hazard")["hazard"]
    in_days = twin.predict_curves(other, TIMES[1:] * 256, "hazard")["hazard"]
    np.testing.assert_allclose(in_days * 256, hazards, rtol=1e-4, atol=1e-7)


def test_column_order_matters_no_more_than_the_seed(model, risks):
    def distance(columns, seed):
        other = clone(model).set_params(random_state=seed).fit(X[columns], Y)
        return np.abs(other.predict(X, TIMES) - risks).mean()

    by_seed = max(distance(X.columns, seed) for seed in (1, 2))
    assert distance(X.columns[::-1], 0) < 2 * by_seed + 1e-3


def test_a_saved_model_comes_back_whole(model, tmp_path):
    model.save(tmp_path / "model.zip", keep_rows=True)
    loaded = riskrace.load(tmp_path / "model.zip")
    assert type(loaded) is type(model) and loaded.causes_ == CAUSES
    pd.testing.assert_frame_equal(loaded.predict_curves(X, TIMES), model.predict_curves(X, TIMES))
    pd.testing.assert_frame_equal(loaded.summary(), model.summary())
    assert [str(notice) for notice in loaded.notices_] == [str(notice) for notice in model.notices_]


def test_a_model_without_its_rows_predicts_within_its_errors(model, tmp_path):
    if isinstance(model, ProportionalHazards) or "members" in model.get_params():
        # With more features than rows these are separated, and have no finite standard error.
        model = clone(model).fit(X[["load", "age", "site"]], Y)
    model.save(tmp_path / "model.zip")
    fitted = model.predict_curves(X, TIMES)
    for shared in (riskrace.load(tmp_path / "model.zip"), pickle.loads(pickle.dumps(model))):
        gaps = (shared.predict_curves(X, TIMES)["cif"] - fitted["cif"]).abs()
        assert (gaps <= 1e-6 + 0.25 * (fitted["upper"] - fitted["lower"]).fillna(0) / 3.92).all()


def test_what_was_changed_is_counted_in_a_notice(model):
    counts = {notice.code: notice.count for notice in model.notices_}
    assert counts.get("missing_covariate") == (X["age"].isna().sum() if model.n_features_in_ else None)
    assert counts["event_at_entry"] == 1
    with pytest.warns(riskrace.Notice, match="Follow-up ends"):
        empty = np.isnan(model.predict_cumulative_incidence(X, [1e3]))
    # The last part fails, which completes the Aalen-Johansen curves.
    assert (empty == (model.stepped and not model.nonparametric)).all()


def test_bad_input_is_refused_by_name(model):
    assert model.n_features_in_ == (0 if isinstance(model, AalenJohansen) else X.shape[1])
    if model.n_features_in_:
        with pytest.raises(riskrace.InputError, match="'age'"):
            model.predict(X.drop(columns="age"))
        with pytest.raises(riskrace.InputError, match="elsewhere"):
            model.predict(X.assign(site="elsewhere"))
    with pytest.raises(riskrace.InputError, match="negative"):
        clone(model).fit(X, Y.assign(time=-Y["time"]))


def test_an_outcome_that_it_cannot_fit_is_refused_with_a_model_that_can(model):
    leaks = Y["event"] == "leak"
    tables = {
        "delayed_entry": Y.assign(entry=Y["time"] / 2),
        "time_varying": pd.DataFrame(
            {"id": np.arange(ROWS) // 2, "entry": [0, 1] * 16, "time": [1, 2] * 16}
        ).assign(event=["running", "leak"] * 16),
        "interval": Y.assign(upper=(Y["time"] + 1).where(leaks)),
        "unknown_cause": Y.assign(event=Y["event"].mask(Y.index == 2)),
        "unknown_time": Y.assign(time=Y["time"].mask(Y.index == 2)),
    }
    assert tables.keys() == OUTCOME_KINDS.keys()
    for kind in tables.keys() - model.outcome_kinds:
        with pytest.raises(riskrace.InputError, match=f"{OUTCOME_KINDS[kind]}.*model=wdr"):
            clone(model).fit(X, tables[kind])
