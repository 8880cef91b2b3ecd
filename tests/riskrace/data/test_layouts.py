"""Layouts that would give a wrong answer in silence: those in tests/awkward, and others of each kind."""

import json
import re
import shlex
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest

from riskrace import InputError
from riskrace.config.resolving import resolve, to_yaml
from riskrace.data import load_dataset, read_table
from riskrace.data.account import announcing
from riskrace.data.design.terms import Terms
from riskrace.data.outcomes.validation import validate_outcomes
from riskrace.data.pairs import read_pair
from riskrace.data.table import load_table
from riskrace.estimator.streamed import StreamedCohort
from riskrace.notices import collect_notices
from riskrace.tasks.predict import read_rows

AWKWARD = Path(__file__).parents[2] / "awkward"
CASES = [case for case in json.loads((AWKWARD / "cases.json").read_text()) if case["expect"] != "follow"]
CLEAN, ONE, DAYS, ENTRY = (
    pd.read_csv(AWKWARD / f"clean{name}.csv") for name in ("", "_one_cause", "_days", "_entry")
)
ROWS, RNG = len(CLEAN), np.random.default_rng(0)
ENDED = CLEAN["event"] > 0
BEGAN = pd.Timestamp("2010-01-01") + pd.to_timedelta(RNG.integers(0, 2000, ROWS), "D")
LEFT = pd.Series(BEGAN + pd.to_timedelta(DAYS["time"].to_numpy(), "D"))
BEGAN = pd.Series(BEGAN)
DEFAULTS = resolve()["data"]


def read(path, streamed=False, **settings):
    """A file's table, its design, and the notices given."""
    data = DEFAULTS | {"path": str(path), "chunk_rows": 64 if streamed else None} | settings
    with collect_notices() as notices:
        table = StreamedCohort(data).table if streamed else load_table(data)
        design = Terms.learn(table.X).design(table.X).matrix
    return table, design, notices


def warnings_in(notices):
    return " ".join(notice.message for notice in notices if notice.level == "warning")


def assert_same(found, like):
    (table, design, notices), (clean, expected, _) = found, read(AWKWARD / like)
    assert list(table.X) == list(clean.X) and not warnings_in(notices)
    np.testing.assert_allclose(design, expected)
    for name in ("entry", "time", "upper", "cause"):
        np.testing.assert_allclose(getattr(table.outcomes, name), getattr(clean.outcomes, name))


@pytest.fixture(params=["whole", "streamed"])
def load(request, tmp_path):
    def load(table, **settings):
        text = table if isinstance(table, str) else table.to_csv(index=False)
        (tmp_path / "cohort.csv").write_text(text, encoding="utf-8")
        return read(tmp_path / "cohort.csv", request.param == "streamed", **settings)

    return load


def from_python(table, outcome=("time", "event"), **arguments):
    return read_pair(table.drop(columns=list(outcome)), table[list(outcome)], **arguments)


def settings_of(overrides):
    return {key: value for key, value in resolve(overrides)["data"].items() if value != DEFAULTS[key]}


@pytest.mark.parametrize("streamed", [False, True])
@pytest.mark.parametrize("case", CASES, ids=lambda case: case["file"])
def test_the_examples(case, streamed):
    file, settings = AWKWARD / case["file"], settings_of(case["settings"])
    if case["expect"] == "same":
        assert_same(read(file, streamed, **settings), case["like"])
    elif case["file"] in ("time_in_two_columns.csv", "unknown_as_cause.csv"):  # which the values decide
        found, meant = (
            read(file, streamed, **own)[0].outcomes for own in (settings, settings_of(case["or_as"]))
        )
        assert (found.time == meant.time).all() and (found.cause == meant.cause).all()
    else:
        with pytest.raises(InputError, match=case["names"]):
            read(file, streamed, **settings)
        assert "or_as" not in case or not warnings_in(
            read(file, streamed, **settings | settings_of(case["or_as"]))[2]
        )


def without_event(table, **columns):
    return table.drop(columns="event").assign(**columns)


def dated(form):
    return DAYS.assign(time=LEFT.dt.strftime(form), dx=BEGAN.dt.strftime(form))


def with_rows(*lines):
    return CLEAN.to_csv(index=False) + "\n".join(lines) + "\n"


SUMS = f"{CLEAN['time'].sum():.2f},{CLEAN['event'].sum()},{CLEAN['age'].sum()}"
SAME = {
    "reasons for censoring": (
        without_event(ONE, OS_CNSR=~ENDED * RNG.integers(1, 4, ROWS)),
        {"event": "os_cnsr"},
        "_one_cause",
    ),
    "censored in words": (
        without_event(ONE, isCensored=np.where(ENDED, "No", "Yes")),
        {"event": "isCensored"},
        "_one_cause",
    ),
    "a trial's own names": (
        without_event(ONE, CNSR=1 * ~ENDED).rename(columns={"time": "AVAL"}),
        {},
        "_one_cause",
    ),
    "not censored": (without_event(ONE, not_censored=ENDED), {"event": "not_censored"}, "_one_cause"),
    "an explicit 0": (
        without_event(ONE, censored=1 * ENDED),
        {"event": "censored", "censored": [0]},
        "_one_cause",
    ),
    "an explicit 1": (without_event(ONE, cens=1 * ~ENDED), {"event": "cens", "censored": 1}, "_one_cause"),
    **{
        name: (without_event(ONE, **{name: 1 * ~ENDED}), {"event": name}, "_one_cause")
        for name in ("alive", "is_active", "InService", "alive_at_last_contact")
    },
    "a running total": (CLEAN.assign(paid=(CLEAN["age"] * CLEAN["time"]).round(1)), {}, ""),
    "dates as a sheet's numbers": (CLEAN.assign(v=RNG.integers(40_000, 45_000, ROWS)), {}, ""),
    "named like the outcome": (CLEAN.assign(days_of_follow_up=RNG.integers(9, size=ROWS)), {}, ""),
    "a sex in four spellings": (
        CLEAN.assign(
            sex=CLEAN["sex"].mask(RNG.random(ROWS) < 0.2, CLEAN["sex"].map({"M": "man", "F": "Female"}))
        ),
        {},
        "",
    ),
    "a time and a flag for each": (
        without_event(CLEAN, a=CLEAN["event"] == 1, b=ENDED, tb=CLEAN["time"] + 5 * (CLEAN["event"] == 1)),
        {"time": ["time", "tb"], "event": ["a", "b"]},
        "",
    ),
    "two times": (CLEAN.assign(time=CLEAN["time"][ENDED], alive_days=CLEAN["time"][~ENDED]), {}, ""),
    "time1": (ENTRY.rename(columns={"time": "time2", "entry": "time1"}), {"time": "time2"}, "_entry"),
    "a status under any name": (CLEAN.assign(q7=np.where(ENDED, 4, 5)), {}, ""),
    "one cause again": (CLEAN.assign(zustand=np.where(CLEAN["event"] == 2, "tot", "lebt")), {}, ""),
    "the dead among the relapsed": (
        CLEAN.assign(v=(CLEAN["event"] == 2) | (ENDED & (RNG.random(ROWS) < 0.5))),
        {},
        "",
    ),
    "why follow-up ended": (
        CLEAN.assign(why=np.where(ENDED, None, RNG.choice(["moved", "closed"], ROWS))),
        {},
        "",
    ),
    "filled for the dead": (CLEAN.assign(z=RNG.normal(size=ROWS) / np.where(ENDED, 1, np.nan)), {}, ""),
    "whole years": (CLEAN.assign(fu=CLEAN["time"] // 12), {}, ""),
    "a logarithm": (CLEAN.assign(lt=np.log(CLEAN["time"])), {}, ""),
    "age at exit": (CLEAN.assign(a2=(CLEAN["age"] + CLEAN["time"] / 12).round(1)), {}, ""),
    "another endpoint": (
        CLEAN.assign(t2=CLEAN["time"] + (CLEAN["event"] == 1) * RNG.integers(1, 40, ROWS)),
        {},
        "",
    ),
    "last contact": (CLEAN.assign(lc=LEFT.dt.strftime("%Y%m%d"), seen=LEFT.dt.strftime("%d%m%Y")), {}, ""),
    "record numbers": (
        CLEAN.assign(hospital_number=RNG.permutation(9000)[:ROWS], k=RNG.integers(1e9, 9e9, ROWS)),
        {},
        "",
    ),
    "tstart": (ENTRY.rename(columns={"time": "tstop", "entry": "tstart"}), {}, "_entry"),
    "age at entry": (
        ENTRY.rename(columns={"time": "exit_age", "entry": "entry_age"}),
        {"time": "exit_age"},
        "_entry",
    ),
    "Stata's names": (ENTRY.rename(columns={"time": "_t", "entry": "_t0", "event": "_d"}), {}, "_entry"),
    **{
        form: (dated(form), {"origin": "dx"}, "_days")
        for form in (
            "%d/%m/%Y",
            "%m/%d/%y",
            "%d.%m.%Y",
            "%Y%m%d",
            "%d%m%Y",
            "%d%b%Y",
            "%d-%b-%y",
            "%d%b%Y:00:00:00",
            "%b %d, %Y",
            "%Y/%m/%d 00:00",
        )
    },
    "dates as day numbers": (DAYS.assign(time=DAYS["time"] + 40_000, dx=40_000), {"origin": "dx"}, "_days"),
    "a sheet of dates": (
        DAYS[["age", "sex"]].assign(
            dx=BEGAN, a=LEFT[CLEAN["event"] == 1], b=LEFT[CLEAN["event"] == 2], seen=LEFT
        ),
        {"origin": "dx", "time": ["a", "b", "seen"], "event": ["a", "b"]},
        "_days",
    ),
    "ticks for each cause": (
        without_event(CLEAN, a=np.where(CLEAN["event"] == 1, "x", ""), b=CLEAN["event"] == 2),
        {"event": ["a", "b"]},
        "",
    ),
    "totals": (with_rows(f"{SUMS},Total"), {}, ""),
    "several summaries": (with_rows("Mean,0.8,60.2,", "SD,0.7,11.9,", "", "* months since surgery"), {}, ""),
    "footnotes": (with_rows("", "Source: the registry, 2020", "Times are in months,,,"), {}, ""),
    "comments": ("# a, b\n#t,e,a,s,x\n#1,2,3,4\n" + with_rows(), {}, ""),
    "a unit without a space": (
        CLEAN.assign(age=CLEAN["age"].astype(str) + "y", time=CLEAN["time"].astype(str) + " months"),
        {},
        "",
    ),
    "money": (CLEAN.assign(age=[f"${1000 * age:,}" for age in CLEAN["age"]]), {}, ""),
    "R's coding, settled": (ONE.assign(event=ONE["event"] + 1), {"censored": 1}, "_one_cause"),
}


@pytest.mark.parametrize("kind", SAME)
def test_what_is_read_as_the_clean_table(load, kind):
    table, settings, like = SAME[kind]
    assert_same(load(table, **settings), f"clean{like}.csv")


def sometimes(column, value, share=0.05):
    return column.astype(object).mask(RNG.random(ROWS) < share, value)


def worded(*labels):
    return CLEAN.assign(event=np.where(ENDED, "Dead", RNG.choice(labels, ROWS)))


GROUPED = CLEAN.assign(time=CLEAN["time"] // 12 + 1).groupby(["time", "event", "sex"]).size()
LATER = CLEAN["time"] * RNG.uniform(0, 2, ROWS)
PAIRED = pd.concat([CLEAN.assign(k=[f"k{n}" for n in range(ROWS)])] * 3)
#: A table, a word of its question, and the settings that answer it.
ASKED = {
    "an entry": (ENTRY.rename(columns={"entry": "seen_from"}), "data.entry=seen_from", {"entry": False}),
    "an entry by its values": (ENTRY.rename(columns={"entry": "v3"}), "data.entry=v3", {"entry": "v3"}),
    "visits": (pd.concat([CLEAN.assign(patient=range(ROWS))] * 2), "'patient'", {"id": False}),
    "visits by their values": (PAIRED, "'k'", {"id": False}),
    "imputations": (
        pd.concat([CLEAN.assign(m=m) for m in range(4)]),
        "'m'",
        {"accept": "stacked_imputations"},
    ),
    "weights": (CLEAN.assign(iptw=RNG.uniform(1, 5, ROWS)), "data.weight=iptw", {"weight": "iptw"}),
    "many codes": (
        CLEAN.assign(hospital=RNG.integers(40, size=ROWS)),
        "data.categorical",
        {"categorical": "hospital"},
    ),
    "a death taken for censoring": (
        ONE.assign(event=1 * (CLEAN["event"] == 1), vital=np.where(ENDED, "Dead", "Alive")),
        "'vital'",
        {"accept": "competing_event"},
    ),
    "a later response": (
        CLEAN.assign(responded=CLEAN["time"] > LATER, at=LATER[CLEAN["time"] > LATER]),
        "data.landmark",
        {"landmark": 6},
    ),
    "mixed units": (CLEAN.assign(unit=RNG.choice(["kg", "lb"], ROWS)), "'unit'", {"accept": "mixed_units"}),
    "the censored at 0": (
        CLEAN.assign(time=CLEAN["time"] * ENDED),
        "is 0 for 113",
        {"accept": "censored_at_zero"},
    ),
    "a block of codes": (
        CLEAN.assign(
            nodes=np.where(RNG.random(ROWS) < 0.05, RNG.integers(95, 100, ROWS), RNG.poisson(4, ROWS))
        ),
        "95",
        {"missing": {"nodes": [95, 96, 97, 98, 99]}},
    ),
    "Unix seconds": (CLEAN.assign(time=1.5e9 + 86_400 * DAYS["time"]), "Unix", {"origin": False}),
    "censoring words": (
        worded("Censored", "LTFU"),
        "data.censored=[Censored,LTFU]",
        {"censored": ["censored", "ltfu"]},
    ),
    "unfamiliar words": (worded("Alive", "Left the area"), "data.censored", {"censored": "alive"}),
    "a negative code": (CLEAN.assign(age=sometimes(CLEAN["age"], -99)), "-99", {"missing": {"age": -99}}),
    "a code for a category": (
        CLEAN.assign(grade=sometimes(CLEAN["age"] % 3 + 1, 9)),
        "has 9,",
        {"missing": False},
    ),
    "a code for a time": (CLEAN.assign(time=sometimes(CLEAN["time"], 999, 0.01)), "999", {"missing": [999]}),
    "a code for a cause": (
        CLEAN.assign(event=sometimes(CLEAN["event"], 99)),
        "'99'",
        {"missing": {"event": 99}},
    ),
    "calendar years": (CLEAN.assign(time=LEFT.dt.year), "data.origin", {"origin": False}),
    "two times": (
        CLEAN.assign(time=CLEAN["time"][ENDED], v=CLEAN["time"][~ENDED]),
        "data.time=[time,v]",
        {"time": ["time", "v"]},
    ),
    "counts": (GROUPED.reset_index(name="Freq"), "data.count=Freq", {"count": False}),
    "counts by their values": (GROUPED.reset_index(name="k"), "data.count=k", {"covariates": ["sex", "k"]}),
    "abbreviations": (
        CLEAN.assign(arm=RNG.choice(["P", "placebo", "D", "digoxin"], ROWS)),
        "'P' and 'placebo'",
        {"categorical": "arm"},
    ),
    "a cause not known": (
        CLEAN.assign(event=sometimes(ONE["event"].map({0: "alive", 1: "dead"}), "Not recorded")),
        "'Not recorded'",
        {"missing": {"event": "not recorded"}},
    ),
    "R's coding": (
        ONE.assign(time=ONE["time"].clip(upper=50), event=1 + (ENDED & (ONE["time"] < 50))),
        "data.censored=1",
        {"censored": None},
    ),
    "events without times": (
        CLEAN.assign(time=sometimes(CLEAN["time"], None, 0.3)),
        "at any time",
        {"upper": False},
    ),
    "empty for censored": (CLEAN.assign(event=CLEAN["event"][ENDED]), "data.censored=NA", {"censored": "NA"}),
    "death after relapse": (
        CLEAN.assign(died=RNG.integers(2, size=ROWS)),
        "'died'",
        {"covariates": ["died"]},
    ),
}


@pytest.mark.parametrize("kind", ASKED)
def test_what_is_asked_until_a_setting_answers_it(load, kind):
    table, words, settings = ASKED[kind]
    with pytest.raises(InputError, match=re.escape(words)) as refusal:
        load(table)
    assert not warnings_in(load(table, **settings)[2])
    everything = shlex.split(str(refusal.value).splitlines()[-1].rpartition(": ")[2])
    assert not warnings_in(load(table, **settings_of(everything))[2])


@pytest.mark.parametrize("kind", ASKED)
def test_python_is_asked_the_same(kind):
    table, words, _ = ASKED[kind]
    with pytest.raises(InputError, match=re.escape(words)) as refusal:
        from_python(table.infer_objects())
    codes = re.findall(r"'(\w+)'", re.findall(r"accept=(\[.*\])", str(refusal.value))[-1])
    assert len(from_python(table.infer_objects(), accept=codes).X) == len(table)


def test_all_questions_come_at_once(load):
    table = worded("Alive", "Withdrew").assign(age=sometimes(CLEAN["age"], 999), iptw=RNG.uniform(1, 5, ROWS))
    with pytest.raises(
        InputError, match=r"(?s)1\. .*2\. .*3\. .*censored_label,possible_weight,missing_code"
    ):
        load(table)
    with pytest.raises(InputError, match="Did you mean 'missing_code'"):
        load(CLEAN, accept=["missing_codes"])


REFUSED = {
    "holds dates.*data.origin": (DAYS.assign(time=LEFT.dt.strftime("%d%m%Y")), {}),
    "'dx', 'seen', also set data.origin": (DAYS.drop(columns="time").assign(dx=BEGAN, seen=LEFT), {}),
    "could be swapped": (DAYS.assign(dx="01/02/2010", time="03/04/2011"), {"origin": "dx"}),
    "with the month first": (DAYS.assign(dx="21/02/2010", time="03/24/2011"), {"origin": "dx"}),
    "before its origin, 'time', in rows 1 ": (dated("%Y-%m-%d"), {"origin": "time", "time": "dx"}),
    "is not a date in row 300": (
        DAYS.assign(dx="2010-01-01", time=["2011-02-28"] * 299 + ["2011-02-30"]),
        {"origin": "dx"},
    ),
    "'b' marks an event, and so does 'a' at the same time, in rows 1 ": (
        without_event(CLEAN, a=ENDED, b=1),
        {"event": ["a", "b"]},
    ),
    "holds no dates, but its origin": (DAYS.assign(dx=BEGAN), {"origin": "dx"}),
    "names 'X', but 'sex' has 'F', 'M'": (CLEAN, {"categorical": {"sex": ["X"]}}),
    "units": (CLEAN.assign(age=CLEAN["age"].astype(str) + RNG.choice([" kg", " lb"], ROWS)), {}),
    "'unknown'": (CLEAN.assign(age=sometimes(CLEAN["age"].astype(str) + " kg", "unknown")), {}),
    "line 302 has 1 cell": (with_rows("a note in the middle", "1,1,50,M"), {}),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_is_refused(load, message):
    with pytest.raises(InputError, match=message):
        load(REFUSED[message][0], **REFUSED[message][1])


def test_innocent_columns_stay_without_a_warning(load):
    rng = np.random.default_rng(1)
    year, marker, mutation = rng.uniform(2000, 2010, ROWS), rng.normal(size=ROWS), rng.integers(2, size=ROWS)
    latent = 3 * np.exp(-marker - 2.5 * mutation) * rng.weibull(4, ROWS)
    X = pd.DataFrame({"year": year, "marker": marker, "mutation": mutation}).assign(
        smoking_status=rng.choice(["never", "former", "current"], ROWS),
        blood=rng.choice(["A", "AB", "B", "O"], ROWS),
        stage=rng.choice(["1a", "2a", "2b", "II", "III"], ROWS),
        N=rng.integers(4, size=ROWS),
        platelet_count=rng.integers(100_000, 500_000, ROWS),
        income=rng.integers(100_000, 999_999, ROWS),
        age=rng.integers(20, 100, ROWS),
        centre=[f"c{n}" for n in rng.integers(100, size=ROWS)],
        change=rng.integers(-1, 12, ROWS),
        credit_score=rng.integers(300, 851, ROWS),
        frequency=rng.choice([50, 60], ROWS),
        creatinine=np.append(99, rng.lognormal(1, 0.8, ROWS - 1).round(1)),
        site=[f"s{n // 15}" for n in range(ROWS)],
        genotype=rng.choice(["AA", "Aa", "aa"], ROWS),
        weight=rng.normal(75, 12, ROWS).round(),
        contract=rng.choice(["month", "year"], ROWS),
        resection=["partial"] * (ROWS - 1) + ["total"],
    )
    labels = rng.choice(["Rejection", "Death", "Cancer of unknown primary"], ROWS)
    table = X.assign(
        time=np.minimum(latent, 2011 - year), event=np.where(latent < 2011 - year, labels, "Alive")
    )
    found, _, notices = load(table.assign(id=np.arange(ROWS) % 15))
    assert len(found.outcomes.causes) == 3 and len(Terms.learn(found.X).grid("genotype")) == 3
    assert list(found.X) == list(X) and len(found.X) == ROWS and not warnings_in(notices)


@pytest.mark.parametrize("name", ["melanoma", "mgus2", "pbcseq", "ldr1", "wdr4"])
def test_no_bundled_or_simulated_cohort_is_suspected(name):
    X, y = load_dataset(name)
    with collect_notices() as notices:
        read_pair(X, y)
        assert Terms.learn(X).columns == tuple(X)
    assert not warnings_in(notices)


@pytest.mark.parametrize(
    "name",
    [
        *("abortion", "bcdeter", "bmt", "breast_development", "breast_validation", "dlbcl", "ebmt"),
        *("follic", "hd", "ldr_synthetic1", "ldr_synthetic2", "colon_registry", "colon_trial"),
        *("ebmt_registry", "icu", "support2", "melanoma", "mgus2"),
    ],
)
def test_no_public_cohort_is_suspected_nor_a_part_of_one(public_data, tmp_path, name):
    whole, rng = pd.read_csv(public_data(f"{name}.csv")), np.random.default_rng(0)
    for size in (len(whole), 40, 80, 200, 200, 600):
        whole.sample(min(size, len(whole)), random_state=rng).to_csv(tmp_path / "part.csv", index=False)
        table, _, notices = read(tmp_path / "part.csv", time="left" if name == "bcdeter" else "time")
        left_out = set(table.reading.left_out) - ({"centre"} if size < len(whole) else set())
        assert left_out <= {"fold", "status"} and not warnings_in(notices)


def test_python_leaves_a_leak_out_unless_it_is_screened():
    table = CLEAN.assign(vital=ENDED, years=CLEAN["time"] / 12)
    assert list(from_python(table).X) == ["age", "sex"]
    table.attrs["screened"] = True
    assert list(from_python(table).X) == ["age", "sex", "vital", "years"]


@pytest.mark.parametrize(
    "fields, flip",
    [
        ([("censored", bool), ("days", float)], True),
        ([("CNSR", int), ("AVAL", float)], True),
        ([("fstat", int), ("lenfol", float)], False),
        ([("status", "i1"), ("time", int)], False),
    ],
)
def test_structured_arrays(fields, flip):
    y = np.array(list(zip(ENDED ^ flip, DAYS["time"], strict=True)), fields)
    for array in (y, y[[fields[1][0], fields[0][0]]]):
        outcomes = validate_outcomes(array)
        assert (outcomes.cause == ENDED).all() and (outcomes.time == DAYS["time"]).all()


def test_python_reads_dates_and_periods():
    outcomes = validate_outcomes({"origin": BEGAN, "time": LEFT, "event": DAYS["event"]})
    assert (outcomes.time == DAYS["time"]).all()
    periods = ENTRY.rename(columns={"time": "stop", "entry": "start"})
    assert (validate_outcomes(periods).entry == ENTRY["entry"]).all()
    numbers = validate_outcomes(
        {"origin": np.full(ROWS, 7), "time": DAYS["time"] + 7, "event": DAYS["event"]}
    )
    assert (numbers.time == DAYS["time"]).all()


def test_rows_in_another_order_are_refused():
    X, y = CLEAN[["age"]], CLEAN[["time", "event"]]
    read_pair(X.sort_values("age"), y.loc[X.sort_values("age").index])
    read_pair(X.set_axis(range(5, ROWS + 5)), y)
    with pytest.raises(InputError, match=r"X.loc\[y.index\]"):
        read_pair(X.sort_values("age"), dict(y))


def test_a_model_keeps_the_unit_that_it_was_fitted_in():
    encoder = Terms.learn(pd.DataFrame({"mass": ["70 kg", "80,5 kg", "91kg"]}))
    assert encoder.design({"mass": "80.5 KG"}).matrix == encoder.design({"mass": 80.5}).matrix
    with pytest.raises(InputError, match="has the unit 'lb'.*fitted in 'kg'"):
        encoder.design({"mass": "160 lb"})


def test_a_fold_may_hold_an_unseen_category():
    encoder = Terms.learn(pd.DataFrame({"ward": list("aabc")}))
    assert not encoder.design({"ward": "z"}, lenient=True).matrix.any()


def test_rows_to_predict_get_the_same_codes_and_origin(tmp_path):
    (path := tmp_path / "new.csv").write_text("dx,seen,age\n2010-01-01,2010-01-31,999\n")
    rows = read_rows(
        path, DEFAULTS | {"origin": "dx", "entry": "seen", "missing": {"age": 999, "x": 1}}, ["age"]
    )
    assert rows.X["age"].isna().all() and rows.outcomes["entry"].tolist() == [30]


def test_stata_leaves_out_the_rows_that_stset_did_and_may_repeat_a_label(tmp_path):
    table = pd.DataFrame({"_t": [1.0, 2, np.nan], "dead": [1, 0, 1], "_st": [1, 1, 0], "site": [1, 2, 3]})
    labels = {"site": {1: "colon", 2: "colon", 3: "lung"}}
    table.to_stata(tmp_path / "a.dta", write_index=False, value_labels=labels)
    found = read(tmp_path / "a.dta", event="dead")[0]
    assert found.outcomes.used.tolist() == [True, True, False] and list(found.X["site"]) == [
        "colon",
        "colon",
        "lung",
    ]


@pytest.mark.parametrize("streamed", [False, True])
def test_parquet_parts_may_differ_in_case_and_be_partitioned(tmp_path, streamed):
    for number, (age, part) in enumerate(CLEAN.groupby("age")):
        (tmp_path / f"age={age}").mkdir()
        part.drop(columns="age").rename(columns=str.upper if number % 2 else str).to_parquet(
            tmp_path / f"age={age}" / "0.parquet", index=False
        )
    table = read(tmp_path, streamed)[0]
    found = table.y.join(table.X)[CLEAN.columns]
    assert sorted(found.to_numpy().tolist()) == sorted(CLEAN.to_numpy().tolist())


def test_a_sheet_with_totals_and_thousands_as_text(tmp_path):
    book = openpyxl.Workbook()
    for row in [list(DAYS), *DAYS.to_numpy().tolist(), ["Average", 0.8, 60.2]]:
        book.active.append([f"{row[0]:,}" if isinstance(row[0], int) and row[0] > 999 else row[0], *row[1:]])
    book.save(tmp_path / "a.xlsx")
    assert read_table(tmp_path / "a.xlsx").equals(DAYS)


def test_how_the_table_was_read(load, monkeypatch):
    monkeypatch.setattr("riskrace.streaming.scan.SAMPLE_ROWS", 100)
    table = pd.read_csv(AWKWARD / "some_censoring_words.csv").assign(id=range(ROWS))
    told = []
    with announcing(told.append):
        load(table, censored=["Alive", "Alive with disease", "Withdrew consent"], unit="months")
    assert [reading.lines() for reading in told] == [
        [
            "Read        cohort.csv: 300 subjects",
            f"Time        'time', from {CLEAN['time'].min():g} to {CLEAN['time'].max():g} months",
            "Events      Death: 54, Relapse: 133, from 'event'",
            "Censored    Alive: 44, Alive with disease: 40, Withdrew consent: 29",
            "Covariates  'age', 'sex'",
            "Left out    'id' looks like an identifier",
        ]
    ]


def test_a_zero_that_was_asked_for_survives_a_saved_config(tmp_path):
    for settings, censored in (([], 0), (["data.censored=0", "data.missing={âge:[09,99],b:x}"], [0])):
        config = resolve([*settings, "data.time=[days to death,b]"])
        (tmp_path / "config.yaml").write_text(to_yaml(config), encoding="utf-8")
        assert resolve(tmp_path / "config.yaml") == config and config["data"]["censored"] == censored
    assert config["data"]["missing"] == {"âge": ["09", 99], "b": "x"}


@pytest.mark.parametrize("streamed", [False, True])
@pytest.mark.parametrize("order", [1, -1])
def test_the_roles_of_a_sorted_folder_come_from_all_its_parts(tmp_path, streamed, order):
    table = CLEAN.assign(
        upper=(CLEAN["time"] + 3)[CLEAN["event"] == 2], late=CLEAN["age"].where(CLEAN["sex"] == "M") % 7
    )
    for number, (_, part) in enumerate(list(table.groupby(["event", "sex"]))[::order]):
        part.to_parquet(tmp_path / f"{number}.parquet", index=False)
    found = read(tmp_path, streamed)[0]
    assert list(found.X) == ["age", "sex", "late"]
    assert (found.outcomes.upper > found.outcomes.time)[found.outcomes.cause == 2].all()


def test_a_folder_with_a_log_of_deleted_files_is_refused(tmp_path):
    CLEAN.to_parquet(tmp_path / "0.parquet")
    (tmp_path / "_delta_log").mkdir()
    with pytest.raises(InputError, match="Delta Lake"):
        read(tmp_path)


@pytest.mark.parametrize(
    "cells, levels",
    [
        (["250.1", "250.10", "401.9"], ["250.1", "250.10", "401.9"]),
        (["01882", "1882"], ["01882", "1882"]),
        (["0", "1", "2+"], ["0", "1", "2+"]),
        (["<50", ">=50"], ["<50", ">=50"]),
        (["R", "RT", "none"], ["none", "R", "RT"]),
        (["non-smoker", "non-smoker", "Nonsmoker", "smoker"], ["non-smoker", "smoker"]),
    ],
)
def test_labels_keep_the_text_that_was_typed(load, cells, levels):
    found = load(CLEAN.assign(icd=np.resize(cells, ROWS)))[0].X
    assert Terms.learn(found).grid("icd") == levels
    assert len(np.unique(Terms.learn(found[["icd"]]).design({"icd": cells}).matrix, axis=0)) == len(levels)


def test_a_landmark_keeps_those_who_reach_it_with_their_covariates_then(load):
    text = "id,start,stop,event,dose\n1,0,2,0,5\n1,2,4,0,6\n1,4,9,1,7\n2,0,3,1,8\n3,0,8,0,9\n"
    found = load(text, landmark=3)[0]
    assert found.X["dose"].tolist() == [6, 6, 9] and found.outcomes.entry.tolist() == [3, 4, 3]


def test_spss_and_the_order_of_its_labels(tmp_path):
    table = CLEAN.assign(sex=1.0 * (CLEAN["sex"] == "F"))
    pyreadstat.write_sav(table, tmp_path / "a.sav", variable_value_labels={"sex": {0: "male", 1: "female"}})
    found = read(tmp_path / "a.sav")[0]
    assert (
        Terms.learn(found.X).grid("sex") == ["male", "female"]
        and (found.outcomes.time == CLEAN["time"]).all()
    )


def test_two_data_sets_in_one_transport_file_are_refused(tmp_path):
    pyreadstat.write_xport(CLEAN, path := tmp_path / "a.xpt", file_format_version=5)
    path.write_bytes(path.read_bytes() + path.read_bytes()[240:])
    with pytest.raises(InputError, match="several data sets"):
        read_table(path)
