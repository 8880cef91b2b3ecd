"""Streamed fits and predictions give what those in memory do."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad

import riskrace
from racing import DelegateRacing
from riskrace.config.resolving import resolve
from riskrace.data.design.terms import Terms
from riskrace.data.table import load_table
from riskrace.errors import InputError
from riskrace.estimator.fitting import cohort_for
from riskrace.estimator.streamed import StreamedCohort
from riskrace.notices import collect_notices
from riskrace.posterior import Fit
from riskrace.runtime.checkpoint import NO_CHECKPOINTS
from riskrace.streaming import scan
from riskrace.tasks.fit import count_outcomes
from tests.toy import Rates


def test_a_streamed_fit_is_the_fit_in_memory(register, settings, tmp_path):
    """Imputations are random, and a stream draws other ones."""
    with collect_notices():
        streamed = riskrace.run({**settings, "data.imputations": 0, "output": str(tmp_path / "out")})
    with collect_notices() as notices:
        model = DelegateRacing(inference="map", restarts=1, max_subrisks=2, imputations=0)
        model.fit(register[["age", "ward", "dose"]], register[["time", "event"]])
        expected = model.predict_curves(register, [0.5, 1.0])
        model.effects(register, [0.5, 1.0])
    found = pd.read_parquet(streamed.output / "predictions.parquet")
    pd.testing.assert_frame_equal(found, expected, check_categorical=False, atol=1e-4)
    np.testing.assert_allclose(streamed.parameters["mean"], model.summary()["mean"], atol=2e-3, rtol=1e-4)
    assert {notice.message for notice in notices} == {one["message"] for one in streamed.summary["notices"]}
    assert streamed.summary["events"] == register["event"].value_counts().drop("alive").to_dict()
    assert streamed.config["inference"]["select"] == "auto"
    assert "report.html" in streamed.summary["files"]


def test_the_fit_finds_the_true_risks(streamed):
    rows = pd.DataFrame({"age": [50, 70], "ward": ["west", "east"], "dose": 0.0})
    for found, rates in zip(
        streamed.model.predict_cumulative_incidence(rows, [0.7]), np.exp([[-1, 0.3], [1, -0.5]]), strict=True
    ):
        chance = quad(lambda t, rates=rates: 2 * t * np.exp(-rates.sum() * t**2), 0, 0.7)[0]
        np.testing.assert_allclose(found[1:, 0], rates * chance, atol=0.03)
    assert streamed.summary["diagnostics"]["model"]["subrisks"] == [1, 1]


def test_a_streamed_prediction_keeps_subjects_and_their_ids(register, streamed, tmp_path):
    rows = register[:40].assign(id=[*np.repeat(range(19), 2), "007", "007"], entry=[0, 0.2] * 20)
    rows.drop(columns="time").to_csv(tmp_path / "new.csv", index=False)
    job = {"task": "predict", "load": str(streamed.output), "predict.path": str(tmp_path / "new.csv")}
    with collect_notices():
        whole = riskrace.run({**job, "output": str(tmp_path / "whole")})
        parts = {"data.stream": True, "data.chunk_rows": 7, "predict.format": "parquet"}
        result = riskrace.run({**job, **parts, "output": str(tmp_path / "parts")})
    found = pd.read_parquet(result.output / "predictions.parquet")
    assert found["id"].tolist() == whole.predictions["id"].tolist() and result.summary["rows"] == 40
    np.testing.assert_allclose(found["cif"], whole.predictions["cif"], atol=1e-6)


class Recorder(DelegateRacing):
    """Keeps the rows that it is given, and fits nothing."""

    def infer(self, training):
        batches, self.coding, self.design = training.batches, training.coding, training.cohort.design
        matrix = np.concatenate(
            [block[a:b] for block, a, b in jax.device_get(list(batches.blocks(range(batches.count))))]
        )
        matrix = np.hstack(matrix)
        self.rows = batches.packing.unpack(matrix[:, matrix[-1] == 1])[0]
        return Fit({"rates": np.ones((1, len(self.coding.causes)))}, 0)

    def predictor(self, coding, fit):
        return Rates(**vars(coding), fit=fit)


def test_every_outcome_kind_reaches_the_batches(tmp_path, monkeypatch):
    """Some chunks have no follow-up at all, and the last cause and most kinds lie outside the sample."""
    monkeypatch.setattr(scan, "SAMPLE_ROWS", 20)
    monkeypatch.setattr("riskrace.estimator.fitting.check_fit", lambda *_: {})
    nan = np.nan
    rows = [(n, 0, 0, nan, 0, n) for n in range(30)] + [(n, 0, n / 50, nan, n % 2, n) for n in range(30, 300)]
    rows += [(300, 0, 1, nan, 0, 5), (300, 1, 2, nan, 0, 5), (300, 2, 9, nan, 1, 6), (301, 1, 2, 3, 1, 7)]
    rows += [(302, 0, nan, nan, 1, 8), (303, 0, 1, nan, nan, 9), (304, 0, 0, nan, 7, 10)]
    pd.DataFrame(rows, columns=["id", "entry", "time", "upper", "event", "x"]).to_csv(
        tmp_path / "a.csv", index=False
    )
    data = resolve({"data": {"path": str(tmp_path / "a.csv"), "id": "id", "chunk_rows": 29}})["data"]
    data["accept"] = ["censored_at_zero"]
    model = Recorder(inference="map")
    with collect_notices():
        counts = StreamedCohort(data).fit(model, NO_CHECKPOINTS)
        table = load_table(data)
        expected = cohort_for(model, model.coding, model.coding.terms.design(table.X), table.outcomes)
    assert counts == count_outcomes(table.outcomes) and model.last_time_ == 9 and len(model.design) < 25
    assert model.rows.kinds == expected.kinds and len(expected.kinds) == 5

    def lines(cohort):
        return sorted(
            np.column_stack([cohort.design, cohort.entry, cohort.time, cohort.upper, cohort.cause]).tolist()
        )

    assert lines(model.rows) == lines(expected)


@pytest.mark.parametrize("sample_rows", [10, 50_000])
@pytest.mark.parametrize(
    ("column", "cell", "words"),
    [("time", -1, "b.csv: column 'time' is negative in row 38 "), ("age", "<5", "in row 38 .'<5'")],
)
def test_a_fault_is_named_by_its_file_and_row(
    register, tmp_path, monkeypatch, sample_rows, column, cell, words
):
    monkeypatch.setattr(scan, "SAMPLE_ROWS", sample_rows)
    register[::100].to_csv(tmp_path / "a.csv", index=False)
    faulty = register[1::100].astype({column: object})
    faulty.iloc[37, faulty.columns.get_loc(column)] = cell
    faulty.to_csv(tmp_path / "b.csv", index=False)
    data = resolve({"data": {"path": str(tmp_path), "chunk_rows": 20}})["data"]
    with collect_notices(), pytest.raises(InputError, match=words):
        StreamedCohort(data).fit(Recorder(inference="map"), NO_CHECKPOINTS)


def test_counts_reach_the_terms_and_the_batches(register, tmp_path):
    short = register[::40].assign(n=lambda rows: np.arange(len(rows)) % 4)
    short.to_csv(tmp_path / "a.csv", index=False)
    data = resolve({"data": {"path": str(tmp_path / "a.csv"), "count": "n", "chunk_rows": 29}})["data"]
    model, long = Recorder(inference="map"), short.loc[short.index.repeat(short["n"])]
    with collect_notices():
        counts = StreamedCohort(data).fit(model, NO_CHECKPOINTS)
        assert model.terms_.features == Terms.learn(long[["age", "ward", "dose"]], impute=True).features
        assert counts == count_outcomes(load_table(data).outcomes) and model.rows.weight.sum() == len(long)
        for key, words in (("cluster", "cannot honour clusters"), ("group", "needs the whole table")):
            with pytest.raises(InputError, match=words):
                StreamedCohort(data | {key: "ward"}).fit(model, NO_CHECKPOINTS)


def test_coarse_times_reach_the_batches_as_intervals(register, tmp_path):
    register[1::20].assign(time=lambda rows: np.ceil(4 * rows["time"])).to_csv(
        tmp_path / "a.csv", index=False
    )
    model = Recorder(inference="map", standardise=False)
    with collect_notices():
        StreamedCohort(resolve({"data": {"path": str(tmp_path / "a.csv"), "chunk_rows": 99}})["data"]).fit(
            model, NO_CHECKPOINTS
        )
    assert set((model.rows.upper - model.rows.time).tolist()) == {1, np.inf}
