import numpy as np
import pandas as pd
import pytest

from riskrace import InputError
from riskrace.cohort import Cohort
from riskrace.config.resolving import resolve, to_yaml
from riskrace.data.design.terms import Terms
from riskrace.data.outcomes.validation import validate_outcomes
from riskrace.data.table import load_table

Y = {"time": [1.5, 2.5, 4.0, 7.0], "event": [1, 2, 1, 0]}


def test_a_counted_table_is_its_repeated_rows():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"dose": rng.lognormal(0, 1.5, 60), "arm": rng.choice(["a", "b", "c", None], 60)})
    X.loc[:4, "dose"] = np.nan
    y = pd.DataFrame({"time": rng.exponential(size=60), "event": rng.integers(3, size=60)})
    count = rng.integers(0, 9, 60)
    short, rows = validate_outcomes(y.assign(count=count)), np.repeat(np.arange(60), count)
    long = validate_outcomes(y.iloc[rows])
    assert np.allclose(short.event_quantiles([0.25, 0.5]), np.quantile(long.event_times(), [0.25, 0.5]))
    repeated, origin = short.repeated()
    assert (origin == rows).all() and repeated.count is None and repeated.kinds == long.kinds
    assert (repeated.time == long.time).all() and (repeated.subject == long.subject).all()
    assert Terms.learn(X, counts=count) == Terms.learn(X.iloc[rows])


def test_each_copy_of_a_subject_keeps_its_periods():
    y = {"id": [1, 1, 2], "entry": [0, 1, 0], "time": [1, 2, 3], "event": [0, 1, 1], "count": [2, 2, 1]}
    assert validate_outcomes(y).repeated()[0].subject.tolist() == [0, 1, 0, 1, 2]
    with pytest.raises(InputError, match="changes within a subject in row 2"):
        validate_outcomes(y | {"count": [2, 3, 1]})


@pytest.mark.parametrize(
    "role, cell, fault",
    [
        ("count", -1, "is negative"),
        ("count", None, "is empty"),
        ("count", 1.5, "is not a whole number"),
        ("weight", np.inf, "is too large"),
        ("weight", "heavy", "is not a number"),
        ("cluster", None, "is empty"),
    ],
)
def test_bad_cells_are_refused_by_row(role, cell, fault):
    with pytest.raises(InputError, match=f"'{role}' {fault} in row 3"):
        validate_outcomes(Y | {role: [1, 1, cell, 1]})


def test_a_patients_weight_in_a_whole_table_weights_nothing(noticed):
    assert validate_outcomes(Y | {"weight": [70, 80, 60, 90], "age": [1, 2, 3, 4]}).weight is None
    assert noticed("column_not_used")


def test_a_cohort_keeps_its_counts_and_clusters():
    cohort = Cohort.of(np.zeros((2, 1)), [1, 2], [1, 0], 1, count=[2, 3], weight=[0.5, 2], cluster=[0, 1])
    padded = cohort.take(np.array([1, 0])).padded(3)
    assert padded.weight.tolist() == [6, 1, 0] and padded.count.tolist() == [3, 2, 0]
    assert padded.cluster.tolist() == [1, 0, 0]


def test_settings_name_the_columns_causes_and_unit(tmp_path):
    path = tmp_path / "cohort.csv"
    pd.DataFrame(Y | {"n": 2, "w": 0.5, "site": list("aAbc"), "arm": list("xyxy")}).to_csv(path, index=False)
    keys = "count=n weight=w cluster=site group=ARM unit=years labels={1:rückfall,2:death}"
    config = resolve([f"data.path={path}", *(f"data.{key}" for key in keys.split())])
    (tmp_path / "config.yaml").write_text(to_yaml(config), encoding="utf-8")
    assert resolve(tmp_path / "config.yaml") == config
    table = load_table(config["data"])
    assert (list(table.X), table.group, table.unit) == (["arm"], "arm", "years")
    assert table.labels == {1: "rückfall", 2: "death"} and table.outcomes.cluster.tolist() == [0, 0, 1, 2]
    assert table.outcomes.take([3, 0]).weightings == {"count", "weight", "cluster"}
    with pytest.raises(InputError, match="names '3', but the causes are '1', '2'"):
        load_table(config["data"] | {"labels": {3: "other"}})
    assert load_table({}).labels[1] == "death from melanoma"
