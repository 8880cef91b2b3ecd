"""The optimiser on ridge regression, whose posterior is known in closed form."""

from dataclasses import replace
from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import pytest

from riskrace.errors import FitError
from riskrace.notices import collect_notices
from riskrace.optimise import ascent as ascent
from riskrace.optimise.laplace import laplace_steps, precision
from riskrace.optimise.problem import Point, Prunable
from riskrace.optimise.search import maximise
from riskrace.optimise.settings import Settings
from riskrace.runtime.checkpoint import NO_CHECKPOINTS, Checkpoints
from riskrace.streaming import batches as batches_module
from riskrace.streaming import hosts
from riskrace.streaming.batches import Batches

PRIOR_PRECISION = 50.0
BLANK = SimpleNamespace(
    batch_size=None, learning_rate=None, max_steps=None, restarts=None, select="auto", optimiser="adam"
)


class Ridge(Prunable):
    def log_likelihood(self, point, rows):
        return -((rows["y"] - rows["x"] @ jnp.where(point.active[0], point.values, 0)) ** 2) / 2

    def log_prior(self, point):
        return -PRIOR_PRECISION / 2 * jnp.where(point.active[0], point.values**2, 0).sum()

    def start(self, random, sample):
        return Point(random.normal(size=4).astype(np.float32), np.ones((1, 4), bool))

    def free(self, active):
        return active[0]

    def idle(self, point, sample):
        return np.zeros_like(point.active)

    def without(self, point, dropped, sample):
        return Point(point.values, point.active & ~dropped)


@pytest.fixture(scope="module")
def rows():
    random = np.random.default_rng(0)
    x = random.normal(size=(6000, 4))
    x[:, 2] += x[:, 0]
    y = x @ [1.0, 0.0, -0.5, 0.0] + random.normal(size=len(x))
    return {"x": x[np.argsort(y)], "y": np.sort(y)}


@pytest.fixture
def batches(rows, monkeypatch):
    monkeypatch.setattr(batches_module, "_BLOCK_BYTES", 100_000)  # so that a pass takes two blocks
    with Batches.of(rows, 100, hosts.mesh("cpu"), 0) as dealt:
        yield dealt


def solve(batches, checkpoints=NO_CHECKPOINTS, **changes):
    with collect_notices() as notices:
        optimum = maximise(
            Ridge(), batches, replace(Settings.of(BLANK, 6000), restarts=2, **changes), 0, None, checkpoints
        )
    return optimum, [notice.code for notice in notices]


def posterior(rows, active):
    x = rows["x"][:, active[0]]
    inverse = x.T @ x + PRIOR_PRECISION * np.eye(x.shape[1])
    return np.linalg.solve(inverse, x.T @ rows["y"]), inverse


def test_the_mode_and_its_curvature_are_the_closed_form(rows, batches):
    optimum, notices = solve(batches, select="none")
    mode, inverse = posterior(rows, optimum.point.active)
    assert optimum.info["converged"] and optimum.info["validation_rows"] == 600 and not notices
    assert np.abs(optimum.point.values - mode).max() < 0.05 * np.diag(np.linalg.inv(inverse)).min() ** 0.5
    assert optimum.log_likelihood == pytest.approx(
        -np.square(rows["y"] - rows["x"] @ mode).sum() / 2, abs=0.1
    )
    np.testing.assert_allclose(precision(Ridge(), optimum.point, batches), inverse, atol=0.1)
    steps = laplace_steps(Ridge(), optimum.point, batches, 20_000, 0)
    np.testing.assert_allclose(np.cov(steps.T) @ inverse, np.eye(4), atol=0.07)


@pytest.mark.parametrize("select", ["validation", "bic"])
def test_parts_without_effect_are_dropped(batches, select):
    assert solve(batches, select=select)[0].point.active.tolist() == [[True, False, True, False]]


def test_a_divergence_is_told_and_repaired(rows, batches):
    optimum, notices = solve(batches, learning_rate=3000.0, select="none")
    assert notices == ["diverged"]
    np.testing.assert_allclose(optimum.point.values, posterior(rows, optimum.point.active)[0], atol=0.02)


def test_a_hopeless_divergence_is_an_error(batches):
    with pytest.raises(FitError, match="diverged from every start"):
        solve(batches, learning_rate=1e30)


def test_a_fit_cut_short_says_so(batches):
    optimum, notices = solve(batches, max_steps=50)
    assert notices == ["not_converged"] and optimum.info["steps"] == 50
    assert not optimum.info["converged"] and "max_steps" in optimum.info["remedy"]


@pytest.mark.parametrize("calls", [7, 100])
def test_an_interrupted_fit_resumes_exactly(batches, calls, tmp_path, monkeypatch):
    advance, made, limit = ascent.advance, [], None

    def counted(*arguments):
        if len(made) == limit:
            raise KeyboardInterrupt
        made.append(None)
        return advance(*arguments)

    monkeypatch.setattr(ascent, "advance", counted)
    expected, _ = solve(batches)
    total, limit = len(made), len(made) + calls
    with pytest.raises(KeyboardInterrupt):
        solve(batches, checkpoints=Checkpoints(tmp_path))
    limit = None
    resumed, notices = solve(batches, checkpoints=Checkpoints(tmp_path))
    assert notices == ["resumed"] and len(made) == 2 * total
    assert resumed.info == expected.info
    np.testing.assert_array_equal(resumed.point.values, expected.point.values)


@pytest.mark.parametrize("n_rows", [200, 5_000, 10**6, 10**8])
def test_the_defaults_hold_out_little_and_allow_many_passes(n_rows):
    settings = Settings.of(BLANK, n_rows)
    count = -(-n_rows // settings.batch_size)
    assert settings.held_out(n_rows, count) / count <= min(0.2, 70_000 / n_rows)
    assert bool(settings.held_out(n_rows, count)) == (settings.select == "validation") == (n_rows > 200)
    assert settings.max_steps > 10 * count
