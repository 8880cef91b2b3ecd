"""The racing likelihood as a NumPyro distribution, against scipy's Burr XII law."""

import jax
import numpy as np
import pytest
from scipy import stats

from racing.distribution import RacingOutcome, observations
from riskrace.errors import InputError

pytestmark = pytest.mark.filterwarnings("ignore::riskrace.notices.Notice")

WEIGHTS = np.array([[0.5], [1.5]])


def test_log_prob_takes_a_scale_for_each_row():
    """With one shape and scale the first event is Burr XII, and its cause goes by the weights."""
    y = {"time": [0.7, 2, 1.5, 0], "event": ["b", 0, None, 0]}
    values, log_scales = observations(y, causes=["a", "b"]), np.array([-1.0, 0.0, 1.0, 2.0])
    found = jax.jit(lambda scales: RacingOutcome(np.log(WEIGHTS), 3.0, scales).log_prob(values))
    law = stats.burr12(3, 2, scale=np.exp(-log_scales / 3))
    density, survival = law.pdf(values[:, 0]), law.sf(values[:, 0])
    expected = np.log([0.75 * density[0], survival[1], density[2], 1])
    np.testing.assert_allclose(found(log_scales[:, None, None]), expected, atol=1e-5)


def test_draws_start_at_entry_and_follow_the_law():
    law = RacingOutcome(np.log(WEIGHTS), 3.0, 0.0, entry=0.5)
    time, upper, cause = np.float64(jax.jit(lambda law: law.sample(jax.random.key(0), (4000,)))(law)).T
    assert stats.kstest(time**3 - 0.5**3, stats.lomax(2).cdf).pvalue > 1e-3
    assert stats.binomtest(int((cause == 1).sum()), 4000, 0.25).pvalue > 1e-3
    assert (time == upper).all()


def test_outcomes_with_too_many_causes_are_refused():
    with pytest.raises(InputError, match="have 3 causes"):
        RacingOutcome(np.log(WEIGHTS), 1.0, 0.0).log_prob(np.array([1.0, 1.0, 3.0]))
