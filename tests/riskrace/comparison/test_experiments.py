"""The racing papers' tables at their quick size, and the peers against R."""

import json

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from experiments import peers
from experiments.benchmarks import metrics as benchmark_metrics
from experiments.papers import ldr_tables, wdr_tables
from experiments.papers.holdout import Split


@pytest.fixture
def hasty_compiler():
    """These chains are so short that compiling them is nearly all of their cost."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", before)


def printed(text, method):
    """The figures in every printed line of a method."""
    cells = [line.strip("| ").replace("/", "|").split("|") for line in text.splitlines()]
    return np.array([line[1:] for line in cells if line[0].strip() == method], float)


@pytest.mark.usefixtures("hasty_compiler")
@pytest.mark.parametrize(
    ("experiment", "part"), [(ldr_tables, "synthetic"), (wdr_tables, "constant"), (wdr_tables, "varying")]
)
def test_quick_tables_come_near_the_score_of_the_truth(capsys, monkeypatch, tmp_path, experiment, part):
    monkeypatch.setenv("RISKRACE_DATA", str(tmp_path))
    experiment.main(["--quick", "--part", part])
    for text in capsys.readouterr().out.split("C-index"):
        ours, truth = printed(text, "ours, paper's settings"), printed(text, "true probabilities")
        assert ours.size >= 2
        assert abs(ours.mean() - truth.mean()) < 0.02


def test_the_lymphoma_tables_run_and_repeat_from_their_cache(public_data, capsys, tmp_path):
    public_data("dlbcl.csv")
    pytest.importorskip("comprisk")
    command = ["--quick", "--part", "dlbcl", "--methods", "fine_gray", "--cache", str(tmp_path)]
    wdr_tables.main(command)
    text = capsys.readouterr().out
    scores = printed(text.split("C-index")[0], "Fine-Gray")
    assert scores.shape == (6, 7) and (scores > 0).all() and (scores < 0.4).all()
    wdr_tables.main(command)
    assert capsys.readouterr().out == text


def test_the_cox_peer_matches_r(public_data):
    pytest.importorskip("lifelines")
    reference = json.loads(public_data("reference.json").read_text())["melanoma"]
    table = pd.read_csv(public_data(reference["file"]))
    X = table[reference["covariates"]]
    found = peers.cause_specific_cox(X, table[["time", "event"]], X[:5], np.array(reference["horizons"]))
    for cause in (1, 2):
        expected = reference["csc_first_5_rows"][f"cause_{cause}"]["product_limit"]["cif"]
        assert_allclose(found[:, cause], expected, atol=1e-4)


def test_the_rows_of_a_path_are_chained_or_chosen_by_horizon():
    y = pd.DataFrame({"id": [5, 5, 8], "entry": [1.0, 2.0, 1.0]})
    split, rates = Split(y, y, y, y, np.array([1.5, 2.0, 3.0])), np.array([[1.0], [3.0], [2.0]])

    def from_entry(times):
        survival = np.exp(-rates * (times - split.entry[:, None]))
        return np.stack([survival, 1 - survival], axis=1)

    assert_allclose(split.along_paths(from_entry)[:, 1], 1 - np.exp([[-0.5, -1, -4], [-1, -2, -4]]))
    assert_allclose(split.at_horizons(np.tile(rates[..., None], 3))[:, 0], [[1, 1, 3], [2, 2, 2]])


def test_the_benchmark_of_the_metrics_runs(capsys):
    benchmark_metrics.main(["--quick"])
    assert capsys.readouterr().out.count("concordance_index") == 2
