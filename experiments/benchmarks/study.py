"""Replicates a second and the share that converge: in a study, a loop of ordinary fits, and NUTS under vmap.

Every model has its defaults, and no side is charged for compiling. NUTS fits racing with two sub-risks a
cause, on a batch of cohorts for each core. It has four chains of 300 steps of warm-up and 250 draws.
"""

import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd
from numpyro.infer import NUTS, init_to_median

from experiments.benchmarks.nuts_peer import CHAINS, WARMUP, joint
from experiments.common import parser, print_table
from riskrace.arrays import cohort_of
from riskrace.data.simulated import load_scenario
from riskrace.estimator.registry import build_model
from riskrace.notices import collect_notices
from riskrace.pure import Scaling, verdict
from riskrace.runtime.devices import cores, in_parallel, one_core_jit
from riskrace.sampling.convergence import poorest
from riskrace.study import run_study

#: Each case's model, scenario and rows.
CASES = {
    "wdr1": ("wdr", "wdr1_3d", 500),
    "wdr2": ("wdr", "wdr2_3d", 500),
    "gp": ("gp", "gp_competing", 64),
    "hcrm": ("hcrm", "hcrm_two", 96),
}
_LOOPED = 4


def second_run(work: Callable[[], Sequence[bool]]) -> tuple[float, float]:
    """The replicates that `work` makes in a second once it has compiled, and the share that converged."""
    work()
    started, converged = time.perf_counter(), work()
    return len(converged) / (time.perf_counter() - started), float(np.mean(converged))


def study(model: Any, source: str, rows: int, replicates: int) -> Sequence[bool]:
    return list(run_study(model, source, rows=rows, replicates=replicates).replicates["converged"])


def loop(model: Any, source: str, rows: int) -> Iterator[bool]:
    for seed in range(_LOOPED):
        X, y = load_scenario(source).simulate(rows, seed)
        model.fit(X, y).predict_curves(X[:16])
        yield model.diagnostics_["converged"]


def nuts(source: str, rows: int, batch: int, warmup: int, draws: int) -> tuple[float, float]:
    """As `second_run`, for NUTS under a vmap over cohorts and chains."""

    def replicate(key: jax.Array, x: jax.Array, times: jax.Array, cause: jax.Array) -> jax.Array:
        cohort = cohort_of(x, times, cause, 2, None, None, None, False)
        model = partial(joint, Scaling.of(cohort).cohort(cohort), 2, ())
        kernel = NUTS(model, init_strategy=init_to_median)

        def step(state: Any, _: None) -> tuple[Any, jax.Array]:
            state = kernel.sample(state, (), {})
            return state, kernel.postprocess_fn((), {})(state.z)["watched"]

        def chain(key: jax.Array) -> jax.Array:
            return jax.lax.scan(step, kernel.init(key, warmup), length=warmup + draws)[1][warmup:]

        return verdict(True, poorest(jax.vmap(chain)(jax.random.split(key, CHAINS))))[0]

    cohorts = [load_scenario(source).simulate(rows, seed) for seed in range(batch * cores())]
    columns = zip(*((X, y["time"], y["event"]) for X, y in cohorts), strict=True)
    arrays: Any = jax.random.split(jax.random.key(0), len(cohorts)), *map(np.array, columns)
    batches = [[one[core :: cores()] for one in arrays] for core in range(cores())]
    fit, started = one_core_jit(jax.vmap(replicate)).lower(*batches[0]).compile(), time.perf_counter()
    converged = np.concatenate(in_parallel(lambda arguments: np.asarray(fit(*arguments)), batches))
    return len(converged) / (time.perf_counter() - started), float(converged.mean())


def main(argv: list[str] | None = None) -> None:
    """Print the table."""
    options = parser(__doc__)
    options.add_argument("--cases", nargs="+", choices=list(CASES), default=list(CASES))
    options.add_argument("--replicates", type=int, default=64)
    arguments, lines = options.parse_args(argv), []
    quick = arguments.quick
    for case in arguments.cases:
        name, source, rows = CASES[case]
        model, rows = build_model(name), 60 if quick else rows
        with collect_notices():
            sides = {
                "study": second_run(
                    partial(study, model, source, rows, 4 if quick else arguments.replicates)
                ),
                "loop": second_run(lambda: list(loop(model, source, rows))),  # noqa: B023
            }
        if name == "wdr":
            sides["NUTS"] = nuts(source, rows, 2, *((4, 8) if quick else (WARMUP, 250)))
        lines += [(case, side, *found) for side, found in sides.items()]
    print_table(pd.DataFrame(lines, columns=["case", "by", "replicates a second", "converged"]))


if __name__ == "__main__":
    main()
