import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from riskrace import InputError, cohort
from riskrace.cohort import CENSORED, UNKNOWN_CAUSE
from riskrace.data.outcomes.validation import validate_outcomes

INF = np.inf


def outcomes(event=(1, 0, 2), time=None, *, censored=0, causes=None, **columns):
    y = {"time": np.arange(1.0, len(event) + 1) if time is None else time, "event": event, **columns}
    return validate_outcomes(y, censored=censored, causes=causes)


def test_the_whole_convention(noticed):
    table = [  # as given: entry, time, upper, event; as validated: time, upper, cause
        (0, 2, None, "a", 2, 2, 1),
        (0, 2, 2, "b", 2, 2, 2),
        (1, 3, None, "0", 3, INF, CENSORED),
        (0, 3, INF, "0", 3, INF, CENSORED),
        (0, 1, 4, "a", 1, 4, 1),
        (0, 0, 4, None, 0, 4, UNKNOWN_CAUSE),
        (1, 0, 4, "b", 1, 4, 2),
        (0, None, 4, "b", 0, 4, 2),
        (0, 5, None, None, 5, 5, UNKNOWN_CAUSE),
        (1, None, None, "b", 1, INF, 2),
        (0, None, None, None, 0, INF, CENSORED),
        (0, 0, None, "0", 0, INF, CENSORED),
    ]
    columns = list(zip(*table, strict=True))
    result = validate_outcomes(dict(zip(["entry", "time", "upper", "event"], columns, strict=False)))
    assert_array_equal([result.time, result.upper, result.cause], columns[4:])
    assert result.used.tolist() == [True] * 10 + [False] * 2
    assert result.kinds == set(cohort.OUTCOME_KINDS) - {"time_varying"}
    assert result.event_times().tolist() == [2, 2, 2.5, 2, 2.5, 2, 5]
    assert {n.code: n.count for n in noticed()} == {
        "no_information": 2,
        "unknown_cause": 2,
        "unknown_time": 1,
    }

    part = result.take([0, 3, 11])
    assert (len(part), part.kinds, part.causes, part.subject.tolist()) == (3, set(), ("a", "b"), [0, 1, 2])


@pytest.mark.parametrize(
    "event, causes, codes",
    [
        ([1.0, 0.0, 2.0], [1, 2], [1, 0, 2]),
        (["1.0", " 0", "1"], [1], [1, 0, 1]),
        ([10, 0, 2], [2, 10], [2, 0, 1]),
        ([True, False, True], [True], [1, 0, 1]),
        (["TRUE", "FALSE", "true"], [True], [1, 0, 1]),
        (pd.array([3, 0, 7], "Int8"), [3, 7], [1, 0, 2]),
        (pd.Categorical(["relapse", "Censored", "Death"]), ["Death", "relapse"], [2, 0, 1]),
        (["Dead", "alive", "dead ", "Dead"], ["Dead"], [1, 0, 1, 1]),
        (["dead", "alive", "Lost to follow-up"], ["dead"], [1, 0, 0]),
        (["<b>", 0, "=1+1", "${a}"], ["${a}", "<b>", "=1+1"], [2, 0, 3, 1]),
    ],
)
def test_event_labels_are_kept(event, causes, codes):
    result = outcomes(event)
    assert json.dumps(result.causes) == json.dumps(causes)
    assert result.cause.tolist() == codes
    assert outcomes(event, censored=result.censored, causes=result.causes).cause.tolist() == codes


def test_the_censored_label(noticed):
    assert outcomes(["a", "OK", "b"], censored="ok").cause.tolist() == [1, 0, 2]
    assert outcomes([0, 9, 8], censored=["9", 8]).causes == (0,)
    assert outcomes([1, None, 2], censored="NA").cause.tolist() == [1, 0, 2]
    assert outcomes(["a", "b"], censored=None).cause.tolist() == [1, 2]
    assert not noticed()
    assert outcomes([1, 2]).causes == (1, 2) and noticed("nothing_censored")
    assert outcomes(["dead", "alive"]).censored == "alive" and noticed("censored_label")


def test_fixed_causes_keep_their_places_when_absent():
    assert outcomes(["b", 0], causes=["c", "B", "a"]).cause.tolist() == [2, 0]
    assert outcomes([0, 0], causes=[1, 2]).causes == (1, 2)


def test_with_one_cause_an_unknown_cause_is_that_one():
    result = outcomes([1, None, 0])
    assert result.cause.tolist() == [1, 1, 0] and not result.kinds


@pytest.mark.parametrize("unit", [1, 365.25])
def test_events_at_entry_move_by_half_the_smallest_gap_and_ties_stay(unit, noticed):
    result = outcomes(
        [1, 1, 2, 2, 0], unit * np.array([0, 3, 5, 5, 2]), entry=unit * np.array([0, 3, 0, 0, 1])
    )
    assert_array_equal(result.time / unit, [0.5, 3.5, 5, 5, 2])
    assert_array_equal(result.upper[:4], result.time[:4])
    assert noticed("event_at_entry")[0].count == 2


def test_histories_may_be_unsorted_have_gaps_and_rounding():
    result = outcomes([1, 0, 0, 0], [9, 4, 0.1 + 0.2, 2], entry=[5, 0, 0, 0.3], id=["b", "a", "b ", "b"])
    assert result.subject.tolist() == [0, 1, 0, 0]
    assert result.kinds == {"delayed_entry", "time_varying"}


def test_the_forms_of_y():
    forms = [
        pd.DataFrame({" Duration": [2, 3], "EVENT": [1, 0], "other": 1}, index=[7, 7]),
        {"time": pd.Series([2, 3], index=[5, 6]), "event": pd.Series([1, 0]), "entry": None},
        {"time": pd.to_timedelta([48, 72], "h"), "event": [1, 0]},
        np.array([(2, 1), (3, 0)], [("time", float), ("event", int)]),
        np.array([(True, 2), (False, 3)], [("Status", bool), ("Survival_in_days", float)]),
    ]
    for y in forms:
        result = validate_outcomes(y)
        assert (result.time.tolist(), result.cause.tolist()) == ([2, 3], [1, 0])


@pytest.mark.parametrize(
    "arguments, message",
    [
        ({"time": [1, -2, -3]}, r"'time' is negative in rows 2 \('-2'\), 3 \('-3'\)"),
        ({"time": [1, INF, 3]}, "'time' is infinite in row 2"),
        ({"time": [1, "<0.5", 3]}, r"not a number in row 2 \('<0.5'\)"),
        ({"time": ["2020-01-02", "03/04/2021", "5 Jan 2020"]}, "dates.*duration is needed"),
        ({"time": pd.date_range("2020", periods=3)}, "dates.*duration is needed"),
        ({"time": [True, False, True]}, "true and false"),
        ({"time": [0, 0, 0]}, "no row with any follow-up"),
        ({"time": [1, 2]}, "one value for every row"),
        ({"entry": [0, 5, 0]}, "'entry' is after the exit time in row 2"),
        ({"upper": [0.5, None, 3]}, "'upper' is below the lower bound in row 1"),
        ({"upper": [1, 4, 3]}, "bounds a censored row in row 2"),
        ({"upper": [INF, None, 3]}, "infinite for an event in row 1"),
        ({"id": [1, 2, 2]}, "overlap.* in row 3.*data.entry"),
        ({"id": [1, 2, 2], "entry": [0, 0, 1.5]}, "overlap.* in row 3"),
        ({"id": [1, 1, 2], "entry": [0, 1, 0]}, "after the subject's event in row 2"),
        ({"id": [1, None, 2]}, "'id' is empty in row 2"),
        ({"event": [0, 0, 0]}, "no events"),
        ({"event": [None, 0, 0]}, "no events of a known cause"),
        ({"event": ["ok", "relapse"]}, "labels are 'ok', 'relapse'. Set data.censored"),
        ({"event": ["alive", "dead"], "censored": "alve"}, "Did you mean 'alive'"),
        ({"event": [1, 0, "unknown"]}, "words among its numbers in row 3"),
        ({"event": np.linspace(0, 1, 50)}, "like a measurement"),
        ({"causes": [1]}, "unknown label in row 3"),
        ({"causes": ["a", "A"]}, "a label twice"),
        ({"causes": [0, 1, 2]}, "not the censored one"),
        ({"event": []}, "no rows"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(InputError, match=message):
        outcomes(**arguments)


@pytest.mark.parametrize("y", [None, np.ones((3, 2)), {"time": [1]}])
def test_a_y_without_the_columns_is_refused(y):
    with pytest.raises(InputError, match="columns time and event"):
        validate_outcomes(y)
