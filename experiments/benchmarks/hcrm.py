"""The hCRM samplers' mixing and speed.

mixing: the effective sample size of the number of locations on EBMT, in runs of 20,000 sweeps.
speed:  sweeps a second on EBMT, one chain, against a plain NumPy loop of the same sampler.
samplers: both on melanoma, EBMT and 10,000 simulated rows: how far their incidences differ, and their
        effective samples a second.
racing: whole default fits to 100,000 rows, against model=wdr.
growth: the time of a blocked sweep and the process's peak memory, up to a million rows.
"""

import resource
import sys
import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any
from unittest.mock import patch

import jax
import numpy as np
import pandas as pd
from scipy.integrate import quad

from experiments.benchmarks.hcrm_numpy import Chain
from experiments.common import best_time, data_file, parser, print_table
from hcrm import MixtureHazards
from hcrm.blocked import state as blocked
from hcrm.blocked.sweep import Sweep as BlockedSweep
from hcrm.gibbs.state import State, initial_state, prepare
from hcrm.gibbs.sweep import Sweep
from hcrm.model.priors import Priors
from hcrm.priors import priors_of
from racing import DelegateRacing
from riskrace.cohort import Cohort, bucket
from riskrace.data import load_dataset
from riskrace.data.pairs import read_pair
from riskrace.estimator.fitting import fit_table
from riskrace.estimator.model import computing
from riskrace.notices import collect_notices
from riskrace.runtime.devices import make_key
from riskrace.sampling.chains import run_chains
from riskrace.sampling.diagnostics import ess

#: What the authors' own 20,000 sweeps on EBMT gave.
AUTHORS_ESS = 115
_KERNEL = "ornstein_uhlenbeck"
_THIN = 20
_COHORTS = ("melanoma", "ebmt", "simulated")
_SHAPES = np.array([0.8, 1.5])


def mixing(quick: bool) -> pd.DataFrame:
    """The effective sample sizes of the two halves of one chain, each as long as the authors' run."""
    table, sweeps = pd.read_csv(data_file("ebmt.csv")), 400 if quick else 20_000
    model = MixtureHazards(
        strict=False,
        coefficients="shared",
        priors="paper",
        standardise=False,
        capacity=32,
        sampler="marginal",
    )
    model.set_params(chains=1, warmup=sweeps // 20, draws=2 * sweeps // _THIN, thin=_THIN)
    with collect_notices():
        model.fit(table[["source"]], table[["time", "event"]])
    print_table(model.summary())
    sizes = np.array([ess(half[None]) for half in model.predictor_.locations().reshape(2, -1)])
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


def _simulated(rows: int) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Weibull causes of shapes 0.8 and 1.5, three covariates, and about a third of the rows censored."""
    rng = np.random.default_rng(0)
    design = rng.normal(size=(rows, 3))
    latent = (rng.exponential(size=(rows, 2)) / np.exp(0.5 * design[:, :2])) ** (1 / _SHAPES)
    ends = np.column_stack([rng.uniform(0, 1.5, rows), latent])
    return design, {"time": ends.min(axis=1), "event": ends.argmin(axis=1)}


def _true_incidences(times: np.ndarray) -> np.ndarray:
    """Those of a `_simulated` subject whose covariates are 0, one cause after the other."""
    return np.array(
        [
            quad(lambda t, a=shape: a * t ** (a - 1) * np.exp(-(t**_SHAPES).sum()), 0, end)[0]
            for shape in _SHAPES
            for end in times
        ]
    )


def _timed(model: Any, X: Any, y: Any) -> float:
    started = time.perf_counter()
    with collect_notices():
        fit_table(model, read_pair(X, y), check=False)
    return time.perf_counter() - started


def _sampling_seconds(model: MixtureHazards, X: Any, y: Any) -> float:
    """Fit, and time the sweeps after warm-up, by when all is compiled."""
    seconds = []

    def run(*arguments: Any, name: str, **options: Any) -> Any:
        started = time.perf_counter()
        result = run_chains(*arguments, name=name, **options)
        seconds.append((time.perf_counter() - started) * ("sampling" in name))
        return result

    with patch("hcrm.gibbs.schedule.run_chains", run), patch("hcrm.blocked.schedule.run_chains", run):
        _timed(model, X, y)
    return sum(seconds)


def samplers(quick: bool, names: Sequence[str]) -> pd.DataFrame:
    """One row's incidences when 1, 10, 25, 50, 75 and 90% of events have come. The table omits 1%."""
    lines = []
    for name in names:
        X: Any
        if name == "simulated":
            X, y = _simulated(100 if quick else 10_000)
            row = np.zeros((1, 3))
        elif name == "ebmt":
            table = pd.read_csv(data_file("ebmt.csv"))
            X, y, row = table[["source"]], table[["time", "event"]], table[["source"]][:1]
        else:
            X, y = load_dataset(name)
            row = X[:1]
        times = np.quantile(y["time"][y["event"] != 0], [0.01, 0.1, 0.25, 0.5, 0.75, 0.9])
        found = {}
        for sampler in ("marginal", "blocked"):
            large = name == "simulated"
            model = MixtureHazards(
                strict=False, sampler=sampler, chains=2, resolution=False, capacity=128 if large else None
            )
            model.set_params(warmup=200, draws=8 if quick else 400, thin=1 if large else 5)
            seconds = _sampling_seconds(model, X, y)
            with computing(model):
                curves = model.predictor_.curves(
                    model.terms_.design(row), times / model.predictor_.time_scale, np.arange(2 * model.draws)
                )
            draws = np.asarray(curves.cif, float).reshape(2 * model.draws, -1)
            found[sampler] = draws, ess(draws.reshape(2, model.draws, -1)), seconds
            if large:
                off = (draws.mean(axis=0) - _true_incidences(times)) / draws.std(axis=0)
                print(f"{sampler}: deviations from the truth, by cause and time: {off.round(1)}", flush=True)
        lines.append({"cohort": name, **_compared(found, np.arange(draws.shape[1]) % len(times) > 0)})
    return pd.DataFrame(lines)


def _compared(found: dict[str, Any], judged: np.ndarray) -> dict[str, float]:
    (one, sizes, seconds), (other, other_sizes, other_seconds) = (
        (a[:, judged], b[judged], c) for a, b, c in found.values()
    )
    gaps = np.abs(one.mean(axis=0) - other.mean(axis=0))
    widths = [np.diff(np.quantile(draws, [0.025, 0.975], axis=0), axis=0) for draws in (one, other)]
    rates = [sizes / seconds, other_sizes / other_seconds]
    return {
        "largest gap": gaps.max(),
        "in Monte Carlo errors": (
            gaps / np.sqrt(one.var(axis=0) / sizes + other.var(axis=0) / other_sizes)
        ).max(),
        "least ratio of widths": (widths[1] / widths[0]).min(),
        "largest": (widths[1] / widths[0]).max(),
        "median ESS/s, marginal": np.median(rates[0]),
        "blocked": np.median(rates[1]),
        "ratio": np.median(rates[1]) / np.median(rates[0]),
        "ratio of the least": rates[1].min() / rates[0].min(),
    }


def racing(quick: bool) -> pd.DataFrame:
    """Compiling is included. Racing takes several minutes."""
    data, lines = _simulated(100 if quick else 100_000), []
    for model in (MixtureHazards(strict=False), DelegateRacing()):
        lines.append((model.title, _timed(model, *data), model.diagnostics_["converged"]))
        print(*lines[-1], flush=True)
    table = pd.DataFrame(lines, columns=["model", "seconds", "converged"])
    return table.assign(ratio=table["seconds"] / table["seconds"].iloc[-1])


def growth(quick: bool) -> pd.DataFrame:
    """One chain, through the driver that a fit uses."""
    lines, keys = [], make_key(0)[None]
    for rows in (100,) if quick else (100_000, 1_000_000):
        design, y = _simulated(rows)
        data = jax.jit(partial(blocked.prepare, shared=False, warmup=20))(
            Cohort.of(design, y["time"], y["event"], 2), Priors()
        )
        states = jax.jit(jax.vmap(partial(blocked.initial_state, kernel=_KERNEL), (0, None)))(keys, data)
        seconds = best_time(
            partial(run_chains, BlockedSweep(_KERNEL), keys, states, data, name="sampling", draws=20), 1
        )
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
        lines.append((rows, 50 * seconds, 5e7 * seconds / rows, peak / 1e9))
    return pd.DataFrame(lines, columns=["rows", "ms a sweep", "ns a row", "peak GB"])


def main(argv: Sequence[str] | None = None) -> None:
    """Print a table for each part."""
    parts: dict[str, Any] = {part.__name__: part for part in (mixing, speed, samplers, racing, growth)}
    arguments = parser(__doc__)
    arguments.add_argument("--parts", nargs="+", choices=list(parts), default=list(parts))
    arguments.add_argument("--cohorts", nargs="+", choices=_COHORTS, default=_COHORTS, help="for samplers")
    options = arguments.parse_args(argv)
    for name in options.parts:
        print_table(parts[name](options.quick, *[options.cohorts] * (name == "samplers")))


if __name__ == "__main__":
    main()
