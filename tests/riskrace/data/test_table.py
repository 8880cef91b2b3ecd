import numpy as np
import pytest

from riskrace import InputError
from riskrace.data import load_dataset
from riskrace.data.design.terms import Terms
from riskrace.data.table import load_new_rows, load_table

DEFAULTS = {"name": None, "path": None, "time": "time", "event": "event", "id": None, "censored": 0}


@pytest.fixture
def load(tmp_path):
    def load(text, **data):
        (tmp_path / "cohort.csv").write_text(text.replace(" / ", "\n"), encoding="utf-8")
        return load_table(DEFAULTS | {"path": tmp_path / "cohort.csv"} | data)

    return load


@pytest.mark.parametrize(
    "name, shape, events",  # the counts of the R packages
    [("melanoma", (205, 5), [57, 14]), ("mgus2", (1384, 6), [115, 860]), ("pbcseq", (1945, 15), [29, 140])],
)
def test_bundled_cohorts(name, shape, events):
    X, y = load_dataset(name)
    table = load_table(DEFAULTS | {"name": None if name == "melanoma" else name})
    assert X.shape == shape and table.X.equals(X) and table.y.equals(y)
    assert np.bincount(table.outcomes.cause)[1:].tolist() == events


def test_an_unknown_cohort_is_refused():
    with pytest.raises(InputError, match="Did you mean 'mgus2'"):
        load_dataset("mgus")


@pytest.mark.parametrize(
    "name, data, columns, kinds",
    [
        ("abortion", {}, 1, {"delayed_entry"}),
        ("bcdeter", {"time": "left", "upper": "right"}, 1, {"interval"}),
        ("bcdeter", {"time": "left"}, 1, {"interval"}),
        ("pbcseq", {"entry": "start", "time": "stop", "id": "id"}, 15, {"delayed_entry", "time_varying"}),
        ("dlbcl", {}, 9, {"unknown_cause"}),
        ("bmt", {}, 10, set()),
        ("ebmt", {}, 3, set()),
        ("follic", {"fold": "fold"}, 4, set()),
        ("hd", {}, 6, set()),
        ("ldr_synthetic1", {}, 3, set()),
    ],
)
def test_public_files_work_as_they_stand(public_data, name, data, columns, kinds):
    table = load_table({"path": public_data(f"{name}.csv")} | data)
    assert (table.X.shape[1], table.outcomes.kinds, table.fold is None) == (
        columns,
        kinds,
        "fold" not in data,
    )
    assert np.isfinite(Terms.learn(table.X).design(table.X).matrix).all()


def test_names_match_whatever_their_case_and_padding(load):
    table = load(
        " Années suivi ,CAUSE,T.size,b / 1,1,3,4 / 2,0,5,6",
        time="années  suivi",
        event="cause",
        covariates="t.size",
    )
    assert (list(table.y), list(table.X)) == (["time", "event"], ["T.size"])


def test_columns_named_like_a_role_take_it_with_a_notice(load, noticed):
    text = "ID,Entry,time,upper,event,x / 1,0,1,,0,5 / 1,1,2,3,1,6 / 2,0,4,,0,7"
    table = load(text)
    assert table.outcomes.kinds == {"delayed_entry", "time_varying", "interval"} and list(table.X) == ["x"]
    assert len(noticed("column_recognised")) == 3
    table = load(text, entry=False, upper=False, id=False)
    assert not table.outcomes.kinds and list(table.X) == ["x"]
    assert list(load(text, covariates=["entry", "upper"], id=False).y) == ["time", "event"]
    with pytest.raises(InputError, match="Rows share a value of 'ID'"):
        load(text, entry=False, upper=False)


def test_columns_that_are_no_covariates_are_left_out_with_a_notice(load, noticed):
    text = (
        "X,years,time,event,entry,upper,status,fold,id,age / 1,1,365,1,1999,yes,dead,0,a,1 / "
        "2,2,730,0,2001,no,alive,1,b,2 / 3,3,999,2,2003,no,dead,0,c,3"
    )
    table = load(text, time="years")
    assert (list(table.X), list(table.y)) == (["age"], ["time", "event"])
    assert len(noticed("column_left_out")) == 7
    chosen = load(text, time="years", covariates=["id", "entry"]).X
    assert Terms.learn(chosen).columns == ("id", "entry")


def test_number_codes_can_be_declared_categories(load):
    X = load("time,event,stage / 1,1,1 / 2,0,2 / 3,1,4S / 4,1,1", categorical=["Stage"]).X
    assert [feature.name for feature in Terms.learn(X).features] == ["stage=2", "stage=4S"]


@pytest.mark.parametrize(
    "text, data, message",
    [
        ("years,event / 1,1", {}, "has no column 'time'.*'years', 'event'. Set data.time"),
        ("years,event / 1,1 / -2,0", {"time": "years"}, r"column 'years' is negative in row 2 \('-2'\)"),
        ("time,event,entry / 1,1,0 / 2,0,3 / 2,0,1", {}, "column 'entry' is after the exit time in row 2"),
        ("time,event,age / 1,1,2", {"covariates": ["agee"]}, "Did you mean 'age'.*data.covariates"),
        ("time,event,age / 1,1,2", {"covariates": ["time"]}, "only one role"),
        ("time,event / 1,1", {"event": "time"}, "only one role"),
        ("time,event,f / 1,1,0 / 2,0,", {"fold": "f"}, "column 'f' is empty in row 2"),
        ("time;event;psa / 1;1;0,7 / 2;0;<0,5 / 3;0;1,5", {}, r"column 'psa'.* in row 2 \('<0,5'\),"),
        ("time,event,seen / 1,1,2020-01-02", {"covariates": ["seen"]}, "column 'seen' holds dates"),
    ],
)
def test_refusals_name_the_file_and_its_column(load, text, data, message):
    with pytest.raises(InputError, match=f"cohort.csv.*{message}"):
        Terms.learn(load(text, **data).X)


def test_new_rows(tmp_path):
    (path := tmp_path / "new.csv").write_text("note,SEX,Who,age\nx,male,007,50\n")
    X, ids = load_new_rows(path, {"id": "who"}, ["age", "sex"])
    assert (X.to_dict("list"), ids.tolist()) == ({"age": [50], "sex": ["male"]}, ["007"])
    assert load_new_rows(path, {"id": "absent"}, [])[1] is None
    with pytest.raises(InputError, match="new.csv has no column 'ulcer'"):
        load_new_rows(path, {}, ["age", "ulcer"])
