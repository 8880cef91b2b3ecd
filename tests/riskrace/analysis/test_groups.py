"""Incidence by group, Gray's test and the table of the cohort."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from riskrace import InputError
from riskrace.analysis import describe_cohort, gray_test, incidence_by_group
from riskrace.baselines import aalen_johansen
from riskrace.data import load_dataset

pytestmark = pytest.mark.filterwarnings("ignore::riskrace.Notice")
X, Y = load_dataset("melanoma")


def test_grays_test_is_that_of_r(public_data):
    r = json.loads(public_data("analysis_reference.json").read_text())["follic"]["gray"]
    frame = pd.read_csv(public_data("follic.csv"))
    found = gray_test(frame[["time", "event"]], frame[r["group"]])
    for name in ("statistic", "df", "p"):
        np.testing.assert_allclose(found[name], r[name], rtol=1e-6)


@pytest.mark.parametrize("late", [False, True])
def test_with_three_like_groups_the_statistic_is_chi_squared(late):
    """The groups differ in their censoring, which must not matter."""
    rng, groups, found = np.random.default_rng(0), np.arange(240) % 3, []
    for _ in range(80):
        times = rng.exponential(size=(3, 240)) * [np.ones(240), np.ones(240), 1 + groups]
        y = pd.DataFrame({"time": times.min(axis=0), "event": (times.argmin(axis=0) + 1) % 3})
        y["entry"] = late * rng.uniform(-0.3, 0.3, 240).clip(0)
        seen = y["entry"] < y["time"]
        found += gray_test(y[seen], groups[seen])["statistic"][:1].tolist()
    assert stats.kstest(found, stats.chi2(2).cdf).pvalue > 0.01


def test_each_group_has_its_own_aalen_johansen_curve():
    table = incidence_by_group(Y, X["ulcer"], [5, 99]).set_index(["group", "cause", "time"])
    own = Y[X["ulcer"] == "present"]
    line = table.loc["present", 1, 5]
    assert line["cif"] == pytest.approx(aalen_johansen(own, [5])[1, 0])
    assert line["lower"] < line["cif"] < line["upper"]
    assert line["at_risk"] == (own["time"] >= 5).sum()
    assert line["events"] == ((own["time"] <= 5) & (own["event"] == 1)).sum()
    assert np.isnan(table.loc[("present", 1, 99), "cif"])
    whole = incidence_by_group(Y, X["ulcer"]).query("group == 'present' and cause == 1")
    assert {0, 5, 10, *own["time"][own["event"] > 0]} <= set(whole["time"])


def test_counts_give_what_the_repeated_rows_do():
    count = np.arange(len(Y)) % 3
    rows = np.repeat(np.arange(len(Y)), count)
    for table in (gray_test, incidence_by_group):
        pd.testing.assert_frame_equal(
            table(Y.assign(count=count), X["sex"]), table(Y.iloc[rows], X["sex"].iloc[rows])
        )
    pd.testing.assert_frame_equal(
        describe_cohort(X, Y.assign(count=count), X["sex"]),
        describe_cohort(X.iloc[rows], Y.iloc[rows], X["sex"].iloc[rows]),
    )


def test_the_cohort_is_described_by_group():
    table = describe_cohort(X, Y, X["sex"]).query("group == 'male'")
    men = X["sex"] == "male"
    age = table.query("variable == 'age'").iloc[0]
    assert (
        age[["lower_quartile", "median", "upper_quartile"]].tolist()
        == X["age"][men].quantile([0.25, 0.5, 0.75]).tolist()
    )
    assert table.query("level == 'present'")["share"].item() == (X["ulcer"][men] == "present").mean()
    assert table.query("level == 2")["subjects"].item() == (Y["event"][men] == 2).sum()


def test_rows_without_a_group_are_shown_but_not_tested():
    groups = X["sex"].mask(X.index < 20)
    assert incidence_by_group(Y, groups, [1])["group"].unique().tolist() == ["female", "male", "(missing)"]
    pd.testing.assert_frame_equal(gray_test(Y, groups), gray_test(Y[20:], groups[20:]))


@pytest.mark.parametrize(
    ("y", "groups", "words"),
    [
        (Y, X["thickness"], "from 2 to 20"),
        (Y, ["a"] * 205, "1 value"),
        (Y, [1, 2], "205 rows"),
        (Y.assign(weight=2), X["sex"], "fine_gray"),
    ],
)
def test_what_cannot_be_tested_is_refused(y, groups, words):
    with pytest.raises(InputError, match=words):
        gray_test(y, groups)
