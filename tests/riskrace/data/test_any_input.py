"""Whatever comes in, the result is a valid data set or an InputError."""

import json
import warnings
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from riskrace import InputError
from riskrace.cohort import CENSORED, UNKNOWN_CAUSE
from riskrace.data import read_table
from riskrace.data.design.terms import Terms
from riskrace.data.outcomes.validation import validate_outcomes
from riskrace.data.table import load_table

WORDS = st.sampled_from(
    ["a", "A ", "é", "NA", "", "None", "1", "1,5", "<1", "TRUE", "2020-01-01", '"', "\n", "#"]
)
TIMES = st.sampled_from([0, 0, 1, 1.5, 2, 3, 1e-300, 1e100, None])
CELLS = [TIMES, WORDS, st.floats(), st.floats(0, 1e140), st.integers(), st.booleans(), st.text(max_size=3)]


@st.composite
def columns(draw, rows):
    cells = draw(st.sampled_from([*CELLS, st.one_of(*CELLS, st.none(), st.dates(), st.binary(max_size=2))]))
    return pd.Series(draw(st.lists(cells, min_size=rows, max_size=rows)), dtype=object).infer_objects()


@st.composite
def tables(draw, most=14):
    rows = draw(st.integers(1, most))
    usual = {"time": TIMES, "event": st.sampled_from([0, 1, 2, None])}
    optional = {"entry": st.sampled_from([0, 0, 0, 1]), "upper": st.none() | TIMES, "id": st.integers(0, 9)}
    usual |= {name: cells for name, cells in optional.items() if draw(st.integers(0, 3)) == 3}
    table = {name: draw(st.lists(cells, min_size=rows, max_size=rows)) for name, cells in usual.items()}
    for name in draw(st.lists(st.sampled_from(["x", "y", "z", "x", "y", *usual]), max_size=2)):
        table[name] = draw(columns(rows))
    return pd.DataFrame(table)


@pytest.fixture(autouse=True)
def no_numerical_warnings():
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        yield


def check_outcomes(result):
    event = result.cause != CENSORED
    assert np.isfinite([result.entry, result.time]).all()
    assert ((result.entry >= 0) & (result.entry <= result.time) & (result.time <= result.upper)).all()
    assert (result.upper > result.entry).all() and np.isinf(result.upper[~event]).all()
    assert (result.used == (event | (result.time > result.entry))).all()
    assert set(result.cause) - {CENSORED, UNKNOWN_CAUSE} == set(range(1, len(result.causes) + 1))
    json.dumps([result.causes, result.censored], allow_nan=False)


def check_encoding(X):
    """Whatever an encoder was learnt from, it can encode."""
    try:
        encoder = Terms.learn(X)
    except InputError:
        return
    encoder = Terms.from_json(json.loads(json.dumps(encoder.to_json(), allow_nan=False)))
    design = encoder.design(X).matrix
    assert design.shape == (len(X), len(encoder.features)) and (np.abs(design) <= 10 + 1e-9).all()
    for name in encoder.columns:
        grid = encoder.grid(name)
        assert np.isfinite(
            encoder.design(encoder.typical_row().loc[[0] * len(grid)].assign(**{name: grid})).matrix
        ).all()


@settings(max_examples=80)
@given(tables(most=4))
def test_any_outcomes(y):
    with suppress(InputError):
        result = validate_outcomes(y)
        check_outcomes(result)


@settings(max_examples=80)
@given(st.integers(1, 24).flatmap(columns), st.booleans())
def test_any_covariate(column, declared):
    check_encoding(pd.DataFrame({"x": column.map(str).astype("category") if declared else column}))


@given(tables(), st.sampled_from(",;\t"), st.sampled_from(["utf-8", "utf-16"]))
def test_any_table_in_a_file(tmp_path_factory, table, separator, encoding):
    path = tmp_path_factory.getbasetemp() / "any.csv"
    table.to_csv(path, sep=separator, encoding=encoding, index=False, escapechar="\\")
    try:
        loaded = load_table({"path": path})
    except InputError as error:
        assert "damaged" not in str(error)  # which would hide a fault of the reader
    else:
        check_outcomes(loaded.outcomes)
        check_encoding(loaded.X)


@settings(max_examples=100)
@given(st.binary(max_size=40) | st.text('ab1.,;\t "\n\r#', max_size=40).map(str.encode))
def test_any_bytes(tmp_path_factory, content):
    (path := tmp_path_factory.getbasetemp() / "bytes.csv").write_bytes(content)
    try:
        assert len(read_table(path))
    except InputError as error:
        assert "bytes.csv" in str(error) and "damaged" not in str(error)
