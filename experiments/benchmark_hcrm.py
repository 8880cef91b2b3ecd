"""The hCRM sampler's mixing and speed.

mixing: the effective sample size of the number of locations on EBMT, in runs of 20,000 sweeps.
speed:  sweeps a second on EBMT, one chain, against a plain NumPy loop of the same sampler.
growth: the cost of a sweep as a simulated cohort grows to 10,000 rows.
"""

import time
from collections.abc import Callable, Sequence
from functools import partial

import jax
import numpy as np
import pandas as pd

from experiments.common import best_time, data_file, parser, print_table
from experiments.hcrm_numpy import Chain
from hcrm import MixtureHazards
from hcrm.gibbs.state import State, initial_state, prepare
from hcrm.gibbs.sweep import Sweep
from hcrm.model.priors import Priors
from hcrm.priors import priors_of
from riskrace.cohort import Cohort, bucket
from riskrace.notices import collect_notices
from riskrace.runtime.devices import make_key
from riskrace.sampling.chains import run_chains
from riskrace.sampling.diagnostics import ess

#: What the authors' own 20,000 sweeps on EBMT gave.
AUTHORS_ESS = 115
_KERNEL = "ornstein_uhlenbeck"
_THIN = 20


def mixing(quick: bool) -> pd.DataFrame:
    """The effective sample sizes of the two halves of one chain, each as long as the authors' run."""
    table, sweeps = pd.read_csv(data_file("ebmt.csv")), 400 if quick else 20_000
    model = MixtureHazards(coefficients="shared", priors="paper", standardise=False, capacity=32)
    model.set_params(chains=1, warmup=sweeps // 20, draws=2 * sweeps // _THIN, thin=_THIN)
    with collect_notices():
        model.fit(table[["source"]], table[["time", "event"]])
    print_table(model.summary())
    sizes = np.array([ess(half[None]) for half in model._locations().reshape(2, -1)])
    columns = {"ESS of locations": sizes, "times the authors'": sizes / AUTHORS_ESS}
    return pd.DataFrame(columns, ["first", "second"]).rename_axis("half")


def _used(state: State, info: None) -> jax.Array:
    return state.events.any(axis=0).sum()


def _warm_chain(
    cohort: Cohort, priors: Priors, shared: bool, capacity: int, sweeps: int
) -> Callable[[], tuple[State, np.ndarray]]:
    """A function that runs `sweeps` more sweeps of one chain, through the driver that a fit uses."""
    room, keys = bucket(int((cohort.cause > 0).sum())), make_key(0)[None]
    arrange = partial(prepare, shared=shared, capacity=capacity, warmup=sweeps, room=room)
    data = jax.jit(arrange)(cohort.padded(bucket(cohort.n_rows)), priors)
    start = partial(initial_state, kernel=_KERNEL, n_causes=cohort.n_causes, capacity=capacity)
    run = partial(run_chains, Sweep(_KERNEL), keys, data=data, draws=sweeps, keep=_used)
    states, _ = run(jax.jit(jax.vmap(start, (0, None)))(keys, data), name="warm-up")
    return partial(run, states, name="sampling")


def speed(quick: bool) -> pd.DataFrame:
    """Both samplers with room for 32 locations."""
    table = pd.read_csv(data_file("ebmt.csv"))
    times, causes, source = (
        table["time"].to_numpy(),
        table["event"].to_numpy(),
        table["source"] != "bone_marrow",
    )
    covariate, sweeps, loops = source.to_numpy(float), 100 if quick else 2000, 10 if quick else 100
    run = _warm_chain(Cohort.of(covariate[:, None], times, causes, 2), priors_of("paper"), True, 32, sweeps)
    chain = Chain(times, causes, covariate, 32)
    counts: list[int] = []
    seconds = best_time(lambda: counts.extend(chain.sweep()[0] for _ in range(loops)), 3)
    rates = np.array([sweeps / best_time(run, 3), loops / seconds])
    columns = {
        "sweeps a second": rates,
        "ratio": rates / rates[1],
        "locations": [run()[1].mean(), np.mean(counts[loops:])],
    }
    return pd.DataFrame(columns, ["riskrace", "NumPy loop"]).rename_axis("sampler")


def growth(quick: bool) -> pd.DataFrame:
    """Two Weibull causes, three covariates, and about a third of the rows censored."""
    rng, lines = np.random.default_rng(0), []
    for rows in (100,) if quick else (1_000, 10_000):
        design = rng.normal(size=(rows, 3))
        latent = (rng.exponential(size=(rows, 2)) / np.exp(0.5 * design[:, :2])) ** (1 / np.array([0.8, 1.5]))
        ends = np.column_stack([rng.uniform(0, 1.5, rows), latent])
        cohort, sweeps = Cohort.of(design, 3 * ends.min(axis=1), ends.argmin(axis=1), 2), 20 if quick else 300
        capacity = 64 if rows <= 1_000 else 128
        while True:
            run, started = _warm_chain(cohort, Priors(), False, capacity, sweeps), time.perf_counter()
            states, used = run()
            if states.fullness.max() < 1:
                break
            capacity *= 2
        milliseconds, events = 1e3 * (time.perf_counter() - started) / sweeps, int((cohort.cause > 0).sum())
        lines.append((rows, events, used.mean(), capacity, milliseconds, 1e3 * milliseconds / events))
    return pd.DataFrame(lines, columns=["rows", "events", "locations", "room", "ms a sweep", "µs an event"])


def main(argv: Sequence[str] | None = None) -> None:
    """Print a table for each part."""
    parts = {part.__name__: part for part in (mixing, speed, growth)}
    arguments = parser(__doc__)
    arguments.add_argument("--parts", nargs="+", choices=list(parts), default=list(parts))
    options = arguments.parse_args(argv)
    for name in options.parts:
        print_table(parts[name](options.quick))


if __name__ == "__main__":
    main()
