"""How fast a sweep of the papers' model is, with 2 causes, 10 unpruned sub-risks and one chain.

sweep     a whole sweep at 800 rows, against NumPy drawing the 80,000 gammas of the papers' sweep
scaling   time and memory of a sweep from 800 to 100,000 rows
"""

from collections.abc import Sequence
from functools import partial

import jax
import numpy as np
import pandas as pd

from experiments.common import best_time, parser, print_table
from racing import DelegateRacing
from racing.gibbs.pruning import Schedule
from racing.gibbs.schedule import Samples, sample
from racing.gibbs.state import Data, State, initial_state, prepare
from racing.gibbs.sweep import Sweep
from racing.priors import Priors
from riskrace.cohort import CENSORED, Cohort
from riskrace.runtime.devices import compute, make_key
from riskrace.sampling.scan import keep_info, scan_chain

ROWS = 800
SUBRISKS = 10
GAMMA_TERMS = 5
COHORTS = ("monotone", "nonmonotone")
DEFAULTS = DelegateRacing().get_params()


def simulate(name: str, rows: int) -> Cohort:
    """The two synthetic designs of Zhang and Zhou (2018), scaled as the estimator would scale them."""
    generator = np.random.default_rng(0)
    side = generator.choice([-1, 1], rows)
    x = np.stack(
        [generator.normal(size=rows), side * generator.random(rows), -side * generator.random(rows)], 1
    )
    z = np.array([[0, 3, 1], [0, 1, 3]]) @ x.T
    if name == "monotone":
        means, limit = np.exp(z) / generator.exponential(size=z.shape), np.inf
    else:
        means, limit = np.stack([np.cosh(z[0]), np.abs(np.sinh(z[1]))]), 6.5
    latent = generator.exponential(means)
    times = np.minimum(latent.min(0), limit)
    cause = np.where(times < limit, latent.argmin(0) + 1, CENSORED)
    return Cohort.of((x - x.mean(0)) / x.std(0), times / np.median(times), cause, n_causes=2)


def run_gibbs(cohort: Cohort, warmup: int, draws: int) -> Samples:
    """The sampler as a fit calls it, padding and recording included."""
    schedule = Schedule(SUBRISKS, prune=False, warmup=warmup, draws=draws, thin=1, chains=1)
    return sample(make_key(0), cohort, Priors(), Sweep(DEFAULTS["shape"], DEFAULTS["polya_gamma"]), schedule)


def gamma_shapes(samples: Samples, draw: int) -> np.ndarray:
    """The shape r + n of each term of each Pólya-Gamma variate, at one posterior draw."""
    weights = np.exp(samples.racing.log_weights[0, draw].astype(float))
    winners = np.repeat(np.arange(weights.size), samples.events[0, draw].ravel().astype(int))
    shapes = np.repeat(weights.reshape(-1, 1), ROWS, axis=1)
    shapes[winners, np.arange(len(winners))] += 1
    return np.tile(shapes.ravel(), GAMMA_TERMS)


def time_sweep(names: Sequence[str], quick: bool) -> pd.DataFrame:
    """A line for each cohort."""
    half, generator, rows = 20 if quick else 500, np.random.default_rng(0), []
    for name in names:
        run = partial(run_gibbs, simulate(name, ROWS), half, half)
        samples = run()
        sweep = best_time(run, 3) / (2 * half)
        shapes = [gamma_shapes(samples, draw) for draw in range(0, half, half // 10)]
        numpy = np.mean([best_time(partial(generator.standard_gamma, each), 3) for each in shapes])
        rows.append(
            {"cohort": name, "sweep, ms": 1e3 * sweep, "NumPy, ms": 1e3 * numpy, "ratio": sweep / numpy}
        )
    return pd.DataFrame(rows)


def measure_scaling(names: Sequence[str], quick: bool) -> pd.DataFrame:
    """Memory is the compiled sweep's arguments, results and scratch."""
    sweeps, key, rows = 2 if quick else 20, make_key(0), []

    @jax.jit
    def start(cohort: Cohort) -> tuple[State, Data]:
        data = prepare(cohort, Priors(), SUBRISKS)
        return initial_state(key, data, SUBRISKS), data

    @jax.jit
    def advance(key: jax.Array, state: State, data: Data) -> tuple:
        kernel = Sweep(DEFAULTS["shape"], DEFAULTS["polya_gamma"])
        return scan_chain(kernel, key, state, data, name="timing", draws=sweeps, keep=keep_info)

    for size in (ROWS, 1600) if quick else (ROWS, 4000, 20_000, 100_000):
        state, data = start(simulate(names[0], size))
        compiled = advance.lower(key, state, data).compile()
        state, _ = compiled(make_key(1), state, data)
        seconds = best_time(partial(compiled, key, state, data), max(2, 20_000 // size)) / sweeps
        used = compiled.memory_analysis()
        assert used is not None
        memory = used.argument_size_in_bytes + used.output_size_in_bytes + used.temp_size_in_bytes
        rows.append((size, 1e3 * seconds, 1e6 * seconds / size, memory / 1e6, memory / size))
    return pd.DataFrame(rows, columns=["rows", "sweep, ms", "µs a row", "memory, MB", "bytes a row"])


PARTS = {"sweep": time_sweep, "scaling": measure_scaling}


def main(argv: Sequence[str] | None = None) -> None:
    """Print one table for each part."""
    options = parser(__doc__)
    options.add_argument("--part", choices=PARTS, help="run this part only")
    options.add_argument("--cohort", choices=COHORTS, help="use this simulated cohort only")
    arguments = options.parse_args(argv)
    with compute("cpu", "float32"):
        for part in [arguments.part] if arguments.part else PARTS:
            print_table(PARTS[part]([arguments.cohort] if arguments.cohort else COHORTS, arguments.quick))


if __name__ == "__main__":
    main()
