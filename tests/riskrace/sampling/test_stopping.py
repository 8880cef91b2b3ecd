"""The stopping rule, on autoregressions whose effective sample size is known."""

import jax
import numpy as np
import pytest

from riskrace.notices import collect_notices
from riskrace.runtime.checkpoint import Checkpoints
from riskrace.sampling.chains import run_chains
from riskrace.sampling.convergence import judge_chains
from riskrace.sampling.lengths import Lengths
from riskrace.sampling.stopping import advice, draw_until
from tests.riskrace.sampling.test_chains import autoregression

SETTINGS = {"warmup": None, "draws": 250, "thin": None, "chains": 4, "max_seconds": 600}
KEYS = jax.random.split(jax.random.key(0), 4)


def passes(kept):
    with collect_notices():
        return judge_chains({"x": kept}, "")["converged"]


def sample(correlation, converged=passes, folder=None, **changes):
    lengths, states = Lengths.of(SETTINGS | changes, (100, 8), (0, 1)), np.zeros(4, np.float32)

    watch = {"checkpoints": Checkpoints(folder), "draws": lengths.draws}

    def stretch(name, thin, deadline):
        nonlocal states
        states, kept = run_chains(
            autoregression,
            KEYS,
            states,
            np.float32(correlation),
            name=name,
            thin=thin,
            deadline=deadline,
            **watch,
        )
        return kept

    return draw_until(converged, stretch, lengths)


def test_chains_run_about_as_long_as_their_autocorrelation_needs():
    assert sample(0.0)[1] == {"sweeps": 250, "stopped": "convergence"}
    kept, info = sample(0.98)
    assert kept.shape == (4, 250) and passes(kept) and info["stopped"] == "convergence"
    assert 300 < 4 * info["sweeps"] / 99 < 2500  # the autocorrelation time is 1.98 / 0.02


@pytest.mark.parametrize(
    ("given", "sweeps"), [({"thin": 2}, 600), ({"warmup": 7}, 2007), ({"draws": 10}, 180)]
)
def test_given_lengths_are_kept(given, sweeps):
    assert sample(0.999, **given)[1] == {"sweeps": sweeps, "stopped": "length"}


def test_time_ends_a_run_that_never_converges():
    kept, info = sample(0.5, lambda _: False, max_seconds=0.2)
    assert kept.shape == (4, 250) and info["stopped"] == "time"
    assert sample(0.999, max_seconds=0)[1] == {"sweeps": 250, "stopped": "time"}
    assert "inference.max_seconds=3000" in advice(SETTINGS, "time")
    assert "inference.draws=500" in advice(SETTINGS | {"chains": 2}, "length")


def test_an_extended_run_resumes_to_the_uninterrupted_result(tmp_path):
    looks = iter(range(3))
    with pytest.raises(StopIteration):
        sample(0.98, lambda kept: next(looks) < 0, tmp_path)
    with collect_notices() as notices:
        kept, info = sample(0.98, folder=tmp_path)
    assert [notice.code for notice in notices] == ["resumed"]
    np.testing.assert_array_equal(kept, sample(0.98)[0])
