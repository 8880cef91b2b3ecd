"""The experiments run at their quick settings, and find what the paper found where so few rows can."""

import numpy as np
import pytest

from experiments.benchmarks import gp as benchmark_gp
from experiments.papers import gp_paper

pytestmark = pytest.mark.filterwarnings("ignore::riskrace.notices.Notice")


def quickly(finding):
    return finding(np.random.default_rng(0), True)


def test_a_wavy_function_is_found_where_the_weibull_model_fails():
    found = quickly(gp_paper.non_monotone)
    assert found["gp, right"]["error"] < found["weibull, right"]["error"] / 2


def test_dependent_risks_inform_each_other():
    found = quickly(gp_paper.dependence)
    assert found["dependent"]["its sd"] < found["independent"]["its sd"]


def test_the_first_covariate_is_the_more_relevant():
    found = quickly(gp_paper.relevance)["gp"]
    assert found["length[x0]"] < found["length[x1]"]


@pytest.mark.parametrize("finding", [gp_paper.monotone, gp_paper.monotone_risks])
def test_the_weibull_model_wins_on_its_own_data(finding):
    errors = [
        [one["error"] for one in finding(np.random.default_rng(seed), True).values()] for seed in range(3)
    ]
    assert np.diff(np.mean(errors, axis=0)) < 0


def test_the_gene_experiment_prints_its_table(public_data, capsys):
    public_data("dlbcl.csv")
    gp_paper.main(["--quick", "--findings", "gene"])
    printed = capsys.readouterr().out
    assert "validation MSE" in printed and "| weibull" in printed


def test_the_benchmark_prints_its_table(capsys):
    benchmark_gp.main(["evidence", "--quick", "--causes", "1"])
    assert "in Choleskys" in capsys.readouterr().out
