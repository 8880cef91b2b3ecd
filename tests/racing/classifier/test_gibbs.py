"""The classifier's sweep: the short version of experiments/calibration/classifier.py, and accelerators."""

import jax
import numpy as np

from experiments.calibration.classifier import LIMIT, z_scores
from racing.classifier.gibbs import Sweep
from racing.classifier.model import log_likelihood, subtype_probabilities
from racing.gibbs.state import prepare
from racing.priors import Priors
from riskrace.cohort import Cohort
from riskrace.runtime.devices import make_key


def test_sweep_keeps_the_joint_distribution():
    scores = z_scores(Sweep("inverse_gaussian"), chains=400, sweeps=25, pruned=True)
    print(f"largest |z| of {len(scores)}: {scores.abs().max():.2f}")
    assert len(scores) >= 19
    assert (scores.abs() < LIMIT).all(), scores


def test_sweep_prediction_and_gradient_lower_for_accelerators():
    def program():
        cohort = Cohort.of(np.eye(4), np.ones(4), [3, 1, 2, 1], 3)
        data, key = prepare(cohort, Priors(), 2), make_key(0)
        state, draw = Sweep("inverse_gaussian")(key, Sweep("inverse_gaussian", 10).init(key, data, 2), data)
        score = jax.grad(lambda racing: log_likelihood(racing, cohort.design, cohort.cause).sum())(
            state.racing
        )
        return jax.tree.leaves((state, draw, score, subtype_probabilities(state.racing, cohort.design)))

    exported = jax.export.export(jax.jit(program), platforms=["cuda", "tpu"])()
    assert exported.platforms == ("cuda", "tpu")
    assert "callback" not in exported.mlir_module()
