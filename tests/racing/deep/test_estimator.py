"""Racing on learned features, against simulated truths. The fits share their compiled programs."""

import jax
import numpy as np
import pandas as pd
import pytest

import riskrace
from racing import DeepRacing
from racing.deep.problem import EnsembleProblem, with_blanks
from racing.map.problem import RacingProblem
from racing.priors import Priors
from riskrace.cohort import Cohort
from riskrace.config.resolving import resolve
from riskrace.data.pairs import read_pair
from riskrace.estimator.fitting import fit_table
from riskrace.estimator.streamed import StreamedCohort
from riskrace.optimise import ascent
from riskrace.optimise.steps import StepRange, Walk, advance
from riskrace.runtime.checkpoint import NO_CHECKPOINTS, Checkpoints
from riskrace.streaming import hosts
from riskrace.streaming.batches import Batches

pytestmark = pytest.mark.filterwarnings("ignore::riskrace.Notice")

SMALL = {"max_subrisks": 1, "width": 8}
TIMES = np.array([0.3, 1.0])


def cohort(interacting, rows=3000, seed=0):
    """Two constant hazards, whose incidences have a closed form."""
    random = np.random.default_rng(seed)
    X = pd.DataFrame(random.uniform(-1, 1, (rows, 2)), columns=["a", "b"])
    rates = np.exp(np.c_[3 * X["a"] * X["b"] if interacting else X["a"], -X["b"] / 2]) / 2
    waits = np.c_[np.full(rows, 2.0), random.exponential(1 / rates)]
    total = rates.sum(axis=1)[:, None, None]
    truth = rates[..., None] / total * -np.expm1(-total * TIMES)
    return X, pd.DataFrame({"time": waits.min(axis=1), "event": waits.argmin(axis=1)}), truth


@pytest.fixture(scope="module", params=[True, False], ids=["interaction", "linear"])
def interacting(request):
    return request.param


@pytest.fixture(scope="module")
def model(interacting):
    return DeepRacing(**SMALL).fit(*cohort(interacting)[:2])


def test_the_network_is_used_where_it_is_needed(model, interacting):
    X, _, truth = cohort(interacting, 200, 1)
    assert model.diagnostics_["converged"] and model.diagnostics_["model"]["network"] == interacting
    assert np.abs(model.predict(X, TIMES)[:, 1:] - truth).mean() < 0.02


def test_the_bands_hold_the_truth(interacting):
    """The errors of one fit go together, so coverage is a mean over cohorts."""
    X, _, truth = cohort(interacting, 100, 1)
    fits = [DeepRacing(**SMALL).fit(*cohort(interacting, seed=seed)[:2]) for seed in range(6)]
    curves = pd.concat([fit.predict_curves(X, TIMES).assign(truth=truth.ravel()) for fit in fits])
    assert curves["truth"].between(curves["lower"], curves["upper"]).mean() > 0.85
    assert fits[0].fit_.approximate and (curves["upper"] - curves["lower"]).mean() < 0.12


def test_the_hazard_of_the_ensemble_is_the_slope_of_its_incidence(model):
    X = cohort(False, 5)[0]
    risks = model.predict(X, [0.49, 0.51])[:, 1:]
    density = model.predict_curves(X, [0.5], "incidence")["incidence"]
    np.testing.assert_allclose(density, np.diff(risks).ravel() / 0.02, rtol=0.01)


def test_an_interrupted_fit_resumes_exactly(model, interacting, tmp_path, monkeypatch):
    X, y, _ = cohort(interacting)
    calls = []

    def interrupted(*arguments):
        calls.append(bool(arguments[4]))
        if sum(calls) == 2:  # in the second round with the network
            raise KeyboardInterrupt
        return advance(*arguments)

    monkeypatch.setattr(ascent, "advance", interrupted)
    with pytest.raises(KeyboardInterrupt):
        fit_table(DeepRacing(**SMALL, laplace=False), read_pair(X, y), Checkpoints(tmp_path))
    before = len(calls)
    fit_table(resumed := DeepRacing(**SMALL, laplace=False), read_pair(X, y), Checkpoints(tmp_path))
    assert all(calls[before:]) and resumed.fit_.draws == 0
    np.testing.assert_allclose(resumed.predict(X[:5], TIMES), model.predict(X[:5], TIMES), atol=1e-6)


@pytest.mark.parametrize("interacting", [True], indirect=True)
def test_a_streamed_table_gives_the_same_risks(model, interacting, tmp_path):
    X, y, _ = cohort(interacting)
    pd.concat([X, y], axis=1).to_parquet(tmp_path / "cohort.parquet")
    streamed = DeepRacing(**SMALL, laplace=False)
    StreamedCohort(resolve([f"data.path={tmp_path / 'cohort.parquet'}"])["data"]).fit(
        streamed, NO_CHECKPOINTS
    )
    np.testing.assert_allclose(streamed.predict(X, TIMES), model.predict(X, TIMES), atol=2e-3)


@pytest.mark.parametrize("setting", [{"members": 1}, {"width": 0}, {"gradient": "guess"}, {"laplace": "yes"}])
def test_a_wrong_setting_is_refused_by_name(setting):
    with pytest.raises(riskrace.InputError, match=next(iter(setting))):
        DeepRacing(**setting).fit(*cohort(False, 50)[:2])


def test_the_step_lowers_for_accelerators_with_the_score_gradient_and_hidden_times():
    kinds = frozenset({"delayed_entry", "interval"})
    rows = Cohort.of(np.eye(2), [0.5, 1.0], [1, 1], 1, entry=[0, 0.2], upper=[0.5, 2.0], kinds=kinds)
    head = RacingProblem.of(with_blanks(rows, 3), Priors(), 2, "per_subrisk", proposal="conditional")
    problem = EnsembleProblem(head.suited(rows, True), (2, 3), 2)
    adam = Walk.at(problem.start(np.random.default_rng(0), rows))
    with Batches.of(rows, 2, hosts.mesh("cpu"), 0) as batches:
        arguments = problem, np.array(True), adam, StepRange(0, 5, 0, 1, 0.01, 1.0, 0)
        step = jax.jit(lambda block: advance(batches.mesh, batches.packing, block, *arguments).values)
        exported = jax.export.export(step, platforms=["cuda", "tpu"])(batches.block(0))
    assert "all_reduce" in exported.mlir_module() and "callback" not in exported.mlir_module()
