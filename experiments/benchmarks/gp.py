"""The speed of the Gaussian-process solver.

`evidence` times one evaluation of the exact evidence and its gradient, kernel and mode included, against one
Cholesky factorisation of the same size by JAX. It takes the evaluations that a real search makes: the first
has no warm start. `rows` times whole default fits of the sparse model, and gives the process's peak memory.
"""

import resource
import sys
import time
from collections.abc import Sequence
from typing import Any
from unittest.mock import patch

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import scipy.linalg

from experiments.common import best_time, parser, print_table
from gp import GPSurvival
from gp.model.hyperparameters import Vector
from gp.model.laws import Normal
from gp.solver.fitting import Evidence, Plan, event_counts
from gp.solver.search import Evaluation, minimise
from gp.stepwise import stepwise
from riskrace.cohort import Cohort
from riskrace.notices import collect_notices
from riskrace.runtime.devices import compute, make_key


def simulate(rows: int, n_causes: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Four covariates, log-normal times that bend with three of them, and about a third censored."""
    rng = np.random.default_rng(0)
    x = rng.standard_normal((rows, 4))
    location = np.sin(1.5 * x[:, :n_causes]) + 0.5 * x[:, 1:2] * np.tanh(x[:, 2:3])
    times = np.exp(location + 0.7 * rng.standard_normal(location.shape))
    limit, first = rng.exponential(3 / n_causes, rows), times.min(axis=1)
    return x, np.minimum(first, limit), (1 + times.argmin(axis=1)) * (first < limit)


def time_evidence(latent_values: int, n_causes: int, evaluations: int) -> dict[str, Any]:
    """Evaluations along a search, each in units of a Cholesky factorisation timed just before it."""
    cohort = Cohort.of(*simulate(latent_values // n_causes, n_causes), n_causes)
    evidence = jax.jit(Evidence.of, static_argnums=2)(make_key(0), cohort, Plan(Normal))
    starts, units = evidence.layout.starts(make_key(0), 0), evidence.layout.units(event_counts(cohort).sum())
    matrix, cholesky = jnp.eye(latent_values) + 0.5, jax.jit(jnp.linalg.cholesky)
    evaluate = eqx.filter_jit(evidence)
    jax.block_until_ready(evaluate(starts[0], evidence.cold()))
    seconds, baselines, factorisations = [], [], []

    def timed(point: Vector, warm: Any) -> Evaluation:
        baselines.append(best_time(lambda: cholesky(matrix), 1))
        started = time.perf_counter()
        result = jax.block_until_ready(evaluate(point, warm))
        seconds.append(time.perf_counter() - started)
        factorisations.append(float(result.warm.factorisations))
        return result

    def call(function: Any, *arguments: Any) -> Any:
        return (timed if function is timed else eqx.filter_jit(function))(*arguments)

    with stepwise() as loops, patch.object(loops, "call", call):
        minimise(timed, starts, evidence.cold(), units, 2e-3, evaluations, loops)
    baseline, columns = float(np.median(baselines)), np.asfortranarray(matrix)
    return {
        "causes": n_causes,
        "Cholesky, ms": 1e3 * baseline,
        "evaluations": len(seconds),
        "mean, in Choleskys": np.mean(seconds) / baseline,
        "first": seconds[0] / baseline,
        "slowest": max(seconds) / baseline,
        "SciPy's Cholesky, ms": 1e3 * best_time(lambda: scipy.linalg.cholesky(columns, check_finite=False)),
        "Newton factorisations": np.mean(factorisations),
    }


def time_fit(rows: int, n_causes: int, **settings: Any) -> dict[str, Any]:
    """A whole fit, after a fit of one step that compiles it."""
    x, times, causes = simulate(rows, n_causes)
    y = {"time": times, "event": causes}
    with collect_notices():
        GPSurvival(**settings, max_steps=1).fit(x, y)
    started = time.perf_counter()
    model = GPSurvival(**settings).fit(x, y)
    seconds, info = time.perf_counter() - started, model.fit_.info
    print(f"{rows:,} rows took {seconds:.1f} s", flush=True)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return {
        "rows": rows,
        "inducing points": info["inducing_points"],
        "seconds": seconds,
        "evaluations": info["evaluations"],
        "ms for each row": 1e3 * seconds / rows,
        "converged": info["converged"],
        "peak GB": peak / 1e9,
    }


def main(argv: Sequence[str] | None = None) -> None:
    """Print one of the tables."""
    arguments = parser(__doc__)
    arguments.add_argument("part", choices=["evidence", "rows"])
    arguments.add_argument("--causes", type=int, nargs="+", choices=[1, 2], default=[1, 2])
    arguments.add_argument("--rows", type=int, nargs="+", default=[12_500, 50_000])
    options = arguments.parse_args(argv)
    if options.part == "evidence":
        size, evaluations = (64, 3) if options.quick else (2000, 12)
        with compute("auto", "float64"):
            print_table(pd.DataFrame([time_evidence(size, causes, evaluations) for causes in options.causes]))
        return
    for causes in options.causes:
        print(f"Causes: {causes}")
        print_table(
            pd.DataFrame([time_fit(rows, causes) for rows in ([700] if options.quick else options.rows)])
        )


if __name__ == "__main__":
    main()
