"""Reading the class column, and refusing what cannot be fitted before anything is compiled."""

import numpy as np
import pandas as pd
import pytest

import riskrace
from racing import DelegateRacingClassifier
from racing.classifier.labels import as_labels, code_classes, learn_classes
from riskrace import InputError
from riskrace.notices import collect_notices


@pytest.mark.parametrize(
    ("y", "classes", "codes"),
    [
        ([10, 2, 10], [2, 10], [2, 1, 2]),
        (["10", "2", "10"], ["10", "2"], [1, 2, 1]),
        (np.array([1.0, np.nan, 0.0]), [0.0, 1.0], [2, 0, 1]),
        ([True, False, True], [False, True], [2, 1, 2]),
        (["dog", "Cat", " cat", "Cat", "NA", None], ["Cat", "dog"], [2, 1, 1, 1, 0, 0]),
        ([1, "3+", 2], ["1", "2", "3+"], [1, 3, 2]),
        (pd.Series(["b", "a"], dtype=pd.CategoricalDtype(["c", "b", "a"])), ["a", "b"], [2, 1]),
        (pd.DataFrame({"kind": ["censored", "alive"]}), ["alive", "censored"], [2, 1]),
    ],
)
def test_classes_are_sorted_and_keep_their_type(y, classes, codes):
    with collect_notices():
        found = learn_classes(as_labels(y))
    assert [(label, type(label)) for label in found.tolist()] == [(label, type(label)) for label in classes]
    assert code_classes(as_labels(y), found).tolist() == codes


@pytest.mark.parametrize(
    ("settings", "y", "words"),
    [
        ({}, None, "y is None"),
        ({}, ["a"] * 60, "only one class"),
        ({}, [None] * 60, "no class in any row"),
        ({}, np.linspace(0, 1, 60), "continuous"),
        ({}, [1.0, np.inf] * 30, "infinity"),
        ({}, pd.Series(pd.date_range("2020-01-01", periods=60)), "dates"),
        ({}, np.ones((60, 2)), "one class for each row"),
        ({}, [1, 2], "must match"),
        ({"layers": 0}, [1, 2] * 30, "model.layers"),
        ({"inference": "nuts"}, [1, 2] * 30, "inference=gibbs or map"),
        ({"priors": {"shape_median": 2}}, [1, 2] * 30, "no shape"),
        ({"gradient": "guess"}, [1, 2] * 30, "inference.gradient"),
        ({"chains": 100_000}, [1, 2] * 30, "Use inference=map"),
    ],
)
def test_bad_input_is_refused_and_leaves_no_half_fit(settings, y, words):
    model = DelegateRacingClassifier(**settings)
    with pytest.raises(InputError, match=words):
        model.fit(np.linspace(-1, 1, 60)[:, None], y)
    assert not hasattr(model, "classes_")


@pytest.mark.parametrize(
    ("overrides", "words"),
    [
        ([], "no column 'event'.*column of classes"),
        (["data.event=kind", "data.covariates=[size,kind]"], "only one role"),
        (["data.event=kind", "predict.path=new.csv"], "new.csv has no column 'size'"),
    ],
)
def test_a_run_names_the_column_at_fault(tmp_path, monkeypatch, overrides, words):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame({"kind": list("abab"), "size": [1.5, 2, 1, 3]}).to_csv("rows.csv", index=False)
    pd.DataFrame({"weight": [1.5]}).to_csv("new.csv", index=False)
    with pytest.raises(InputError, match=words):
        riskrace.run(["model=wdr_classifier", "data.path=rows.csv", *overrides])
