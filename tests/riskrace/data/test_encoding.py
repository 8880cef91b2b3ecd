import json
from dataclasses import replace
from functools import reduce
from operator import add

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from riskrace import InputError
from riskrace.data import load_dataset
from riskrace.data.design.tally import Tally
from riskrace.data.design.terms import Terms, as_frame
from riskrace.data.pairs import screened

learn = Terms.learn


@pytest.fixture(scope="module")
def pbc():
    return load_dataset("pbcseq")[0]


def names(encoder):
    return [feature.name for feature in encoder.features]


def test_the_design_matches_a_calculation_by_hand(noticed):
    X = pd.DataFrame({"age": [1, 2, None, 9], "arm": ["b", "c", "b", "a"], "sex": ["m", None, "f", "m"]})
    raw = [[1, 0, 0, 0, 1, 0], [2, 0, 0, 1, 0, 1], [2, 1, 0, 0, 0, 0], [9, 0, 1, 0, 1, 0]]
    encoder = learn(X)
    assert names(encoder) == ["age", "age missing", "arm=a", "arm=c", "sex=m", "sex missing"]
    assert_allclose(encoder.design(X).matrix, (raw - np.mean(raw, 0)) / [np.std([1, 2, 2, 9]), *[0.5] * 5])
    assert_array_equal(learn(X, standardise=False).design(X).matrix, raw)
    assert [notice.count for notice in noticed("missing_covariate")] == [1, 1]


def test_skewed_laboratory_values_are_logged_and_others_are_not(pbc, noticed):
    encoder = learn(pbc)
    assert {"log(bili)", "log(alk_phos)", "age", "albumin", "platelet", "stage"} <= set(names(encoder))
    assert "'bili'" in noticed("log_covariate")[0].message
    logs = np.log(pbc["bili"])
    assert_allclose(
        encoder.design(pbc).matrix[:, names(encoder).index("log(bili)")],
        (logs - logs.mean()) / logs.std(ddof=0),
    )
    assert not any("log" in name for name in names(learn(pbc, standardise=False)))


@pytest.mark.parametrize("unit", [1e-120, 0.0113, 1e9])
def test_units_do_not_matter(pbc, unit):
    X = pbc.select_dtypes("number").assign(nodes=np.floor(pbc["bili"]))
    assert "log(nodes + 1)" in names(learn(X))
    assert_allclose(learn(X * unit).design(X * unit).matrix, learn(X).design(X).matrix, atol=1e-9)


@pytest.mark.parametrize("value", [0, -5, 1e-300, 1e100, -1e100])
def test_values_far_out_of_range_stay_moderate(pbc, value, noticed):
    design = learn(pbc).design(pbc[:1].assign(bili=value, age=value)).matrix
    assert np.abs(design).max() < 15 and noticed("extreme_covariate")


def test_one_wild_value_neither_flattens_a_column_nor_makes_it_logged(noticed):
    age = np.random.default_rng(0).normal(60, 10, 500)
    X = pd.DataFrame({"age": [*age, 99999]})
    encoder = learn(X)
    assert names(encoder) == ["age"] and encoder.design(X).matrix[:-1].std() > 0.9
    assert noticed("extreme_covariate")[0].count == 1


def test_a_rare_indicator_is_neither_capped_nor_blown_up(noticed):
    flag = np.arange(1000) == 3
    X = pd.DataFrame({"number": flag * 7, "text": np.where(flag, "yes", "no"), "flag": flag})
    assert_allclose(learn(X).design(X).matrix, np.tile(2 * (flag - 0.001), (3, 1)).T)
    assert not noticed()


def test_constant_empty_duplicated_and_wide_columns_give_a_finite_design(noticed):
    X = pd.DataFrame(np.random.default_rng(0).normal(size=(4, 30))).add_prefix("g")
    X = X.assign(
        copy=X["g0"], one=0.1, word="a", empty=None, noise=[0.3, 0.1 + 0.2] * 2, gaps=[1, None, 1, 1]
    )
    encoder = learn(X)
    assert names(encoder)[30:] == ["copy", "gaps missing"] and np.isfinite(encoder.design(X).matrix).all()
    assert "'one', 'word', 'empty', 'noise'" in noticed("constant_covariate")[0].message
    assert learn(X[[]]).design(X).matrix.shape == (4, 0)


def test_prediction_goes_by_name(pbc):
    encoder = learn(pbc)
    design = encoder.design(pbc).matrix
    shuffled = pbc.assign(extra="x", sex=" " + pbc["sex"].str.upper()).iloc[:, ::-1].rename(columns=str.title)
    assert_array_equal(encoder.design(shuffled).matrix, design)
    for row in (pbc[1:2], pbc.iloc[1], pbc.iloc[1].to_dict(), pbc[1:2].to_numpy(), pbc[1:2].astype(str)):
        assert_array_equal(encoder.design(row).matrix, design[1:2])
    assert encoder.design(pbc[:0]).matrix.shape == (0, design.shape[1])


def test_cells_missing_only_at_prediction_get_the_median_or_the_average(noticed):
    encoder = learn(pd.DataFrame({"age": [1, 2, 9], "arm": ["a", "b", "b"]}))
    assert_array_equal(
        encoder.design({"age": None, "arm": "NA"}).matrix, [[encoder.design([[2, "a"]]).matrix[0, 0], 0]]
    )
    assert len(noticed("missing_covariate")) == 2


def test_labels_match_across_types_and_spellings(noticed):
    X = pd.DataFrame(
        {"stage": ["1", "2a", "2b", "2B", "2b"], "town": ["Zürich", "None", "Zu\u0308rich", "Zürich", "None"]}
    )
    encoder = learn(X)
    assert names(encoder) == ["stage=1", "stage=2a", "town=Zürich"] and len(noticed("merged_labels")) == 2
    assert_array_equal(encoder.design({"stage": 1.0, "town": "ZÜRICH"}).matrix, encoder.design(X[:1]).matrix)


def test_a_declared_category_may_be_absent_from_training(noticed):
    X = pd.DataFrame({"centre": pd.Categorical([3, 1, 1, 20], [20, 3, 1])})
    encoder = learn(X[:3])
    assert names(encoder) == ["centre=1"] and encoder.grid("centre") == ["3", "1"]
    assert encoder.design(X).matrix[3] == 0 and noticed("untrained_category")


@pytest.mark.parametrize(
    "cells, message",
    [
        ([1.5, "<0.5", 2], r"row 2 \('<0.5'\)"),
        (["unknown"] * 5 + ["1", "2"], r"rows 1 \('unknown'\)"),
        (["<0.5", "<0.5", ">9", "1"], "holds numbers"),
        (["1,234", "2,345"], "thousands separators"),
        ([1, np.inf], "infinite in row 2"),
        (["1", "-inf"], "infinite in row 2"),
    ],
)
def test_stray_words_are_refused_by_row(cells, message):
    with pytest.raises(InputError, match=f"'psa'.*{message}"):
        learn(pd.DataFrame({"psa": cells}))


def test_refusals_at_prediction(pbc):
    encoder = learn(pbc)
    for X, message in [
        (pbc.rename(columns={"bili": "billi"}), "no column 'bili'. Did you mean 'billi'"),
        (pbc.assign(sex="other"), "'sex' has a category that was not seen.*'other'.*'female', 'male'"),
        (pbc.assign(age="old"), "'age' is not a number"),
        (pbc.assign(AGE=1), "two columns with one name"),
        (np.ones((2, 3)), "3 columns.*fitted with 15"),
        (np.ones(15), "reshape"),
    ]:
        with pytest.raises(InputError, match=message):
            encoder.design(X)


def test_identifiers_and_outcomes_are_left_out_but_measurements_never(noticed):
    count = np.arange(40)
    kept = {
        "age": count,
        "platelets": count[::-1] * 7,
        "lipid": count,
        "id_score": count / 7,
        "unit": count % 3,
    }
    dropped = {
        "Unnamed: 0": count,
        "PatientID": count // 2,
        "case": count * 3,
        "time": count,
        "fold": count % 5,
    }
    dropped |= {"code": [f"P{row}" for row in count], "seen": pd.date_range("2020", periods=40)}
    X = pd.DataFrame(dropped | kept)
    encoder = replace(learn(screened(X)), inputs=tuple(X))
    assert encoder.columns == tuple(kept) and len(noticed("column_left_out")) == len(dropped)
    assert_array_equal(encoder.design(X.to_numpy()).matrix, encoder.design(X[list(kept)]).matrix)


def test_chunks_give_the_terms_of_the_whole(pbc):
    X = pbc.assign(
        late=[None] * 1000 + ["a", "b", "b"] * 315, stage=["1"] * 500 + ["2a", "2b", "3a", "3b", "4a"] * 289
    )
    assert learn_chunks(X[start : start + 500] for start in range(0, 2500, 500)) == learn(X)
    with pytest.raises(InputError, match=r"row 4 \('high'\)"):
        learn_chunks([{"a": [1, 2]}, {"a": [3, "high"]}])


def learn_chunks(chunks):
    """The encoder of a streamed table, which adds up the tallies of its chunks."""
    frames, rows = [as_frame(chunk) for chunk in chunks], 0
    for frame in frames:
        frame.attrs, rows = {**frame.attrs, "first_row": rows}, rows + len(frame)
    tallies = {name: reduce(add, (Tally.of(one, name) for one in frames if len(one))) for name in frames[0]}
    return Terms.of_tallies(tallies, frames[0], standardise=True)


def test_many_distinct_values_are_summarised_closely():
    values = np.random.default_rng(0).lognormal(size=(100_000, 1))
    encoder = learn_chunks(np.split(values, 10))
    [feature] = encoder.features
    assert_allclose([feature.centre, feature.scale], [np.log(values).mean(), np.log(values).std()], atol=1e-3)
    assert_allclose(encoder.typical_row()["x0"], np.median(values), rtol=2e-3)


def test_json_round_trip_typical_row_and_grids(pbc):
    encoder = learn(pbc)
    assert Terms.from_json(json.loads(json.dumps(encoder.to_json(), allow_nan=False))) == encoder
    assert encoder.typical_row().loc[0, ["sex", "bili"]].tolist() == ["female", pbc["bili"].median()]
    assert (encoder.grid("sex"), encoder.grid("edema")) == (["female", "male"], [0, 0.5, 1])
    assert_allclose(encoder.grid("bili", 5), np.linspace(*pbc["bili"].quantile([0.025, 0.975]), 5))
    assert encoder.is_numeric("Age") and not encoder.is_numeric("sex")
