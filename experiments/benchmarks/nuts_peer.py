"""Seconds to the verdict of the default fit, against NumPyro's NUTS on the same model.

NUTS is given the fit's numbers of sub-risks, and shares only the likelihood and `Priors` with it. It has four
chains, as many at once as there are cores, 300 steps of warm-up, and a look after every 50 draws. Its verdict
is the fit's rule, on the log-likelihood and on 90 log hazards and survivals. Neither is charged for
compiling. Where NUTS runs out of time, its seconds and the ratio are lower bounds.
"""

import time
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd
from numpyro.infer import NUTS, init_to_median

from experiments.common import parser, print_table
from racing import DelegateRacing
from racing.distribution import racing_prior
from racing.draws import stored_racing, training_cohort
from racing.model.likelihood import Racing, log_hazards, log_likelihood, log_survival
from riskrace.cohort import Cohort
from riskrace.data.simulated import load_scenario
from riskrace.notices import collect_notices
from riskrace.runtime.devices import in_parallel, one_core_jit
from riskrace.sampling.convergence import judge_chains

CHAINS, WARMUP, _LOOK = 4, 300, 50


def identifiable(racing: Racing, cohort: Cohort) -> jax.Array:
    """The log-likelihood, then log survival and each log hazard of ten rows at the quartiles of time."""
    design = jnp.tile(cohort.design[:10], (3, 1))
    times = jnp.repeat(jnp.quantile(cohort.time, jnp.array([0.25, 0.5, 0.75])), 10)
    curves = log_survival(racing, design, None, times), log_hazards(racing, design, None, times).ravel()
    return jnp.concatenate([log_likelihood(racing, cohort).sum(keepdims=True), *curves])


def joint(cohort: Cohort, counts: int | tuple[int, ...], bent: tuple[int, ...]) -> None:
    """The default model, with so many sub-risks and these features bent."""
    sizes = cohort.n_causes, cohort.design.shape[1]
    racing = racing_prior(*sizes, max_subrisks=counts, plateau=True, proportional=True, bent=bent)
    numpyro.deterministic("watched", identifiable(racing, cohort))
    numpyro.factor("cohort", log_likelihood(racing, cohort).sum())


def nuts_seconds(model: DelegateRacing, limit: float) -> tuple[float, bool]:
    """How long NUTS runs on the posterior of a fitted model, and whether it converged."""
    cohort: Any = jax.device_put(training_cohort(model.predictor_))
    counts, bent = tuple(model.fit_.info["subrisks"]), stored_racing(model.predictor_).bent

    def step(state: Any) -> tuple[Any, jax.Array]:
        state = kernel.sample(state, (), {})
        return state, kernel.postprocess_fn((), {})(state.z)["watched"]

    kernel = NUTS(partial(joint, cohort, counts, bent), init_strategy=init_to_median)
    states = list(
        map(jax.jit(lambda key: kernel.init(key, WARMUP)), jax.random.split(jax.random.key(0), CHAINS))
    )
    advance, started = one_core_jit(step).lower(states[0]).compile(), time.perf_counter()
    traces: list[list[np.ndarray]] = [[] for _ in states]

    def extend(steps: int, chain: int) -> None:
        while len(traces[chain]) < steps and time.perf_counter() < started + limit:
            states[chain], watched = advance(states[chain])
            traces[chain].append(np.asarray(watched))

    while True:
        in_parallel(partial(extend, max(len(traces[0]), WARMUP + _LOOK) + _LOOK), range(CHAINS))
        if (seconds := time.perf_counter() - started) > limit:
            return seconds, False
        watched = np.moveaxis(np.array(traces, float)[:, WARMUP:], -1, 0)
        if judge_chains({str(number): one for number, one in enumerate(watched)}, "")["converged"]:
            return seconds, True


def main(argv: list[str] | None = None) -> None:
    """Print a line for each size."""
    options = parser(__doc__)
    options.add_argument("--rows", type=int, nargs="+", default=[800, 15_000])
    options.add_argument(
        "--patience", type=float, default=30, help="NUTS gets so many times the fit's seconds"
    )
    arguments, lines = options.parse_args(argv), []
    for rows in [100] if arguments.quick else arguments.rows:
        X, y = load_scenario("wdr2_3d").simulate(rows, 0)
        with collect_notices():
            DelegateRacing(warmup=0, draws=4, thin=1).fit(X, y)  # compiles
            started = time.perf_counter()
            model = DelegateRacing().fit(X, y)
            seconds = time.perf_counter() - started
            peer = nuts_seconds(model, seconds * (1 if arguments.quick else arguments.patience))
        lines.append((rows, seconds, model.diagnostics_["converged"], *peer, peer[0] / seconds))
    print_table(
        pd.DataFrame(lines, columns=["rows", "fit, s", "converged", "NUTS, s", "NUTS converged", "ratio"])
    )


if __name__ == "__main__":
    main()
