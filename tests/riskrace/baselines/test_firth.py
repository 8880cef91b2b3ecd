"""Firth's correction, which a cause with many coefficients and few events gets by default."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from experiments.calibration.intervals import CASES, LOG_RATIOS, Case, simulate
from gp import WeibullHazards
from riskrace.baselines import CauseSpecificCox, FineGray

pytestmark = pytest.mark.filterwarnings("ignore::riskrace.Notice")
every = pytest.mark.parametrize("model", [CauseSpecificCox, FineGray, WeibullHazards])


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    monkeypatch.setattr("riskrace.estimator.fitting.check_fit", lambda *_: {"verdict": "unchecked"})


def log_ratios(fitted):
    table = fitted.summary().set_index("name")
    return table.filter(regex=r"^(beta|log_hazard_ratio)\[1, ", axis=0)["mean"].to_numpy()


def test_the_estimate_tops_efrons_likelihood_under_jeffreys_prior():
    X, y = simulate(Case(80, 0.15, idle=10), 0)
    y["time"] = np.ceil(10 * y["time"])
    design, time, failed = X.to_numpy(float), y["time"].to_numpy(), y["event"].to_numpy() == 1
    terms = []
    for moment in np.unique(time[failed]):
        tied = failed & (time == moment)
        terms += [(time >= moment) - tied * k / tied.sum() for k in range(tied.sum())]
    assert len(terms) > len(np.unique(time[failed]))

    def likelihood(slopes):
        return (design[failed] @ slopes).sum() - jnp.log(np.array(terms) @ jnp.exp(design @ slopes)).sum()

    def penalised(slopes):
        return likelihood(slopes) + jnp.linalg.slogdet(-jax.hessian(likelihood)(slopes))[1] / 2

    for firth, height in ((True, penalised), (False, likelihood)):
        found = log_ratios(CauseSpecificCox(firth=firth, resolution=False).fit(X, y))
        with jax.enable_x64():
            assert np.abs(jax.jit(jax.grad(height))(found)).max() < 1e-3


@every
def test_only_a_cause_with_few_events_is_corrected_and_the_user_is_told(model):
    X, y = simulate(Case(600, 0.1, idle=10), 1)
    y["event"] = y["event"].mask((y["event"] == 2) & (y.index > 150), 0)
    corrected, plain = (model(firth=firth).fit(X, y) for firth in (True, False))
    (notice,) = (one for one in corrected.notices_ if one.code == "few_events")
    assert "of cause 2 for 12 coefficients" in notice.message
    assert all(one.code != "few_events" for one in plain.notices_)
    assert log_ratios(corrected) == pytest.approx(log_ratios(plain), abs=1e-4)
    assert not np.allclose(corrected.summary()["mean"], plain.summary()["mean"], atol=0.01)


@pytest.mark.slow
@every
def test_idle_covariates_inflate_a_real_effect_far_less(model):
    cohorts = [simulate(CASES["30 idle"], seed, model is FineGray) for seed in range(120)]
    corrected, plain = (
        np.array([log_ratios(model(firth=firth).fit(*one))[-2] for one in cohorts]) - LOG_RATIOS["x"]
        for firth in (True, False)
    )
    assert abs(corrected.mean()) < 2 / 3 * plain.mean()
    assert np.mean(corrected**2) < 0.85 * np.mean(plain**2)
