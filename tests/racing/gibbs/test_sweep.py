"""The sweep as a program for accelerators."""

import jax
import numpy as np
import pytest

from racing.gibbs.state import initial_state, prepare
from racing.gibbs.sweep import Sweep
from racing.model.likelihood import log_likelihood
from racing.priors import Priors
from riskrace.cohort import OUTCOME_KINDS, Cohort
from riskrace.runtime.devices import make_key


@pytest.mark.parametrize("kinds", [frozenset(), frozenset(OUTCOME_KINDS)])
def test_sweep_lowers_for_accelerators(kinds):
    def one_sweep(key, cohort):
        data = prepare(cohort, Priors(), 3)
        state, draw = Sweep("per_subrisk", "inverse_gaussian")(key, initial_state(key, data, 3), data)
        return jax.tree.leaves((state, draw, log_likelihood(state.racing, cohort)))

    cohort = Cohort.of(np.eye(4), np.arange(1, 5), [0, 1, 2, 1], 2, kinds=kinds)
    exported = jax.export.export(jax.jit(lambda: one_sweep(make_key(0), cohort)), platforms=["cuda", "tpu"])()
    assert exported.platforms == ("cuda", "tpu")
    assert "callback" not in exported.mlir_module()
