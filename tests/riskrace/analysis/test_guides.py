"""The commands of the guides for R's users and for engineers are run, and give what the pages say."""

import numpy as np
import pytest

import riskrace
from riskrace.tasks import compare, fit, validate
from tests.test_docs import ROOT, blocks, commands

pytestmark = pytest.mark.filterwarnings("ignore::riskrace.Notice")


@pytest.fixture
def follow(tmp_path, monkeypatch):
    """Run a page's commands, after its first example if that makes their file."""
    monkeypatch.chdir(tmp_path)
    for task in (fit, validate, compare):
        monkeypatch.setattr(task, "write_report", lambda *_: None)

    def follow(name, prepare=False):
        page = ROOT / "docs" / "guide" / name
        exec(blocks(page, "python")[0] * prepare, {})
        return {result.output.name: result for result in map(riskrace.run, commands(page))}

    return follow


def test_coming_from_r(follow):
    """The figures are R's, from survival, cmprsk and riskRegression."""
    runs = follow("from_r.md")
    assert runs["cuminc"].tables["tests"]["test"].tolist() == ["gray", "gray"]
    np.testing.assert_allclose(
        runs["csc"].parameters["mean"][:4], [0.432817, 0.0121984, 0.108945, 1.164479], rtol=1e-5
    )
    assert runs["csc"].tables["tests"]["term"].tolist() == 2 * ["sex", "age", "thickness", "ulcer", "GLOBAL"]
    assert runs["crr"].tables["effects"]["measure"][0] == "subdistribution_hazard_ratio"
    assert "ulcer:sex" in runs["terms"].tables["tests"]["term"].tolist()
    assert runs["strata"].tables["baseline"]["stratum"].nunique() == 2
    assert runs["coxme"].tables["random_effects"]["factor"].unique().tolist() == ["year"]
    scores = runs["score"].metrics.query("cause == 1").set_index("metric")["value"]
    np.testing.assert_allclose(scores[["brier", "auc"]], [0.146516174, 0.758073100], rtol=1e-6)
    assert set(runs["cv"].metrics["model"]) == {"cox", "fine_gray"}


def test_the_pumps_failure_modes_are_found(follow):
    tables = follow("reliability.md", prepare=True)["fleet"].tables
    ratios = tables["effects"].query("measure == 'hazard_ratio'").set_index(["cause", "term"])
    for key, truth in {("seal", "supplier=B"): 2, ("bearing", "temperature"): 1.5**0.1}.items():
        assert 1 < ratios.loc[key, "lower"] < truth < ratios.loc[key, "upper"]
    assert tables["tests"].query("cause == 'seal'")["p"].item() < 0.05
