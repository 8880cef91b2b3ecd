"""Expected values come from ArviZ and from the closed form for an autoregression."""

import arviz
import numpy as np
import pytest
from scipy.signal import lfilter

from riskrace.notices import collect_notices
from riskrace.sampling.convergence import judge_chains
from riskrace.sampling.diagnostics import ess, mcse, rhat, tail_ess


def autoregression(correlation, shape=(4, 1000)):
    return lfilter([1], [1, -correlation], np.random.default_rng(0).normal(size=shape), axis=1)


@pytest.mark.parametrize("correlation", [0.0, 0.5, 0.9])
@pytest.mark.parametrize("shift", [0.0, 0.3])
def test_diagnostics_match_arviz(correlation, shift):
    draws = np.exp(autoregression(correlation) + shift * np.arange(4)[:, None])
    assert rhat(draws) == pytest.approx(float(arviz.rhat(draws)), rel=1e-9)
    # The two cut the sum of autocorrelations by slightly different rules.
    assert ess(draws) == pytest.approx(float(arviz.ess(draws)), rel=0.02)
    assert tail_ess(draws) == pytest.approx(float(arviz.ess(draws, method="tail")), rel=0.03)
    assert mcse(draws) == pytest.approx(np.asarray(arviz.mcse(draws)).item(), rel=0.02)


def test_constant_and_short_traces_are_not_judged():
    assert np.isnan([rhat(np.ones((2, 50))), ess(np.ones((2, 50))), rhat(autoregression(0, (2, 4)))]).all()


def test_good_chains_pass_in_silence():
    with collect_notices() as notices:
        assert judge_chains({"x": autoregression(0.2)}, "")["converged"]
    assert not notices


def test_chains_that_disagree_get_a_warning_and_a_remedy():
    traces = {"good": autoregression(0.2), "bad": autoregression(0.2) + np.arange(4)[:, None]}
    with collect_notices() as notices:
        verdict = judge_chains(traces, "Go on.")
    assert (verdict["converged"], verdict["worst"]) == (False, "bad")
    assert "disagree about bad" in notices[0].message and "Go on." in notices[0].message


def test_a_sticky_tail_fails_where_the_bulk_passes():
    draws = autoregression(0.0)
    draws[:, 100:125] = draws[:, 600:625] = 5 + draws[:, 100:125]
    with collect_notices():
        verdict = judge_chains({"x": draws}, "")
    assert verdict["max_rhat"] < 1.01 and verdict["quantities"][0]["ess"] > 400
    assert not verdict["converged"] and verdict["min_ess"] < 400
